"""What an import loads, and how large a pass's graph is."""

import subprocess
import sys

import dask.array as da
import pytest

from robust_regression import RobustLinearRegression
from robust_regression.cli.flags import MODEL_NAMES
from robust_regression.estimators.loading import MODELS


@pytest.mark.parametrize(
    ("program", "unwanted"),
    [
        ("import robust_regression.cli", ["numpy", "sklearn", "dask"]),
        (
            "from robust_regression import RobustLinearRegression as R; R().fit([[1], [2], [4]], [1, 2, 3]).summary()",
            ["dask.dataframe", "dask.array", "xarray", "matplotlib"],
        ),
        ("import robust_regression as r; r.rows.inputs.as_rows, r.solvers.erm.newton", ["matplotlib"]),
    ],
)
def test_libraries_load_when_they_are_used(program, unwanted):
    check = f"{program}; import sys; print([name for name in {unwanted} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_the_command_line_lists_every_model():
    assert set(MODEL_NAMES) == set(MODELS)


def test_layers_do_not_grow_with_the_blocks(rng):
    X, y = rng.normal(size=(400, 2)), rng.normal(size=400)
    few, many = (RobustLinearRegression().fit(da.from_array(X, (size, 2)), y).weights_ for size in (200, 5))
    assert len(few.dask.layers) == len(many.dask.layers)
