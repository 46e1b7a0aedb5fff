"""A Dask worker's memory between the tiles of a block."""

import os
import platform
import subprocess
import sys

import pytest

COUNT_FAULTS = """
import resource
import dask.array as da
import numpy as np
from robust_regression.inputs.opening import as_rows

rows = as_rows(da.from_array(np.ones((100_000, 30)), -1))
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
rows.reduce(lambda tile: sum((tile.Z * k).sum() for k in range(10)))
print((resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before) * resource.getpagesize())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Only the GNU C library reads the variable.")
def test_the_tiles_of_a_block_reuse_their_pages_under_a_workers_setting():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    cleared = int(subprocess.check_output([sys.executable, "-c", COUNT_FAULTS], env=environment))
    assert cleared < 3 * 100_000 * 30 * 8  # The kernel makes ten copies of the table.
