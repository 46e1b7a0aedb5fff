"""Tables on disk that are far larger than the memory allowed, and clusters on loopback."""

import multiprocessing
import os
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.csv
import xarray as xr
from distributed import Client

from benchmarks.accuracy import Rows
from benchmarks.peers import flat
from benchmarks.speed import seconds
from robust_regression import RobustLinearRegression, fit_along, read_table
from robust_regression.rows.blocks import Array

LIMIT = 10**9


def _truth(width: int) -> Array:
    return np.cos(np.arange(width)) / np.sqrt(width)


def _block(n_rows: int, width: int, block_id: tuple[int, int]) -> Array:
    """Features, then the target. One row in 16 is in a far cluster with a false target."""
    block = np.random.default_rng(block_id[0]).standard_normal((n_rows, width + 1))
    block[::16, 0] += 12
    block[::16, -1] += 15
    block[:, -1] += block[:, :-1] @ _truth(width)
    return block


def _table(blocks: int, n_rows: int, width: int) -> da.Array:
    return da.map_blocks(_block, n_rows, width, chunks=((n_rows,) * blocks, (width + 1,)), meta=np.empty((0, 0)))


def _measure(X: Any, y: Any) -> dict[str, Any]:
    start = time.perf_counter()
    model = RobustLinearRegression().fit(X, y)
    error = float(np.linalg.norm(flat(model) - np.r_[0, _truth(model.n_features_in_)]))
    return {"seconds": time.perf_counter() - start, "passes": model.n_passes_, "error": error}


def _limit_memory() -> None:
    """End this process the moment that its resident memory passes the limit, as a container's kernel would."""

    def watch() -> None:
        while psutil.Process().memory_info().rss <= LIMIT:
            time.sleep(0.01)
        os._exit(137)

    threading.Thread(target=watch, daemon=True).start()


def _fit_stored(path: Path) -> dict[str, Any]:
    start = time.perf_counter()
    if path.name == "grid.zarr":
        grid = xr.open_zarr(path, consolidated=False)
        slopes = fit_along(RobustLinearRegression(formula="y ~ t + wind"), grid, "t").coef.sel(term="t")
        found = {"error": float(np.sqrt(np.mean((slopes - 1) ** 2)))}
    elif path.suffix == ".zarr":
        table = da.from_zarr(path)
        found = _measure(table[:, :-1], table[:, -1])
    elif path.name == "panel":
        model = RobustLinearRegression(formula="y ~ . | firm + week").fit(read_table(path), clusters=["firm", "week"])
        found = {"passes": model.n_passes_, "error": float(np.linalg.norm(model.coef_ - _truth(len(model.coef_))))}
    else:
        found = _measure(read_table(path), "y")
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return found | {"seconds": time.perf_counter() - start, "peak, MB": int(peak.split()[1]) / 1e3}


def _confined(case: str, path: Path) -> dict[str, Any]:
    """Fit in a new process, which is ended if it passes the limit."""
    size = sum(file.stat().st_size for file in [path, *path.rglob("*")] if file.is_file())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _limit_memory) as pool:
        return {"case": case, "on disk, GB": size / 1e9, "limit, GB": LIMIT / 1e9} | pool.submit(
            _fit_stored, path
        ).result()


def disk() -> Rows:
    """Zarr, Parquet and CSV with 30 columns."""
    table, names = _table(450, 100_000, 30), [*(f"x{column}" for column in range(30)), "y"]
    with tempfile.TemporaryDirectory() as folder:
        table.to_zarr(path := Path(folder, "table.zarr"))
        yield _confined("Zarr, 45,000,000 x 30", path)
    with tempfile.TemporaryDirectory() as folder:
        dd.from_dask_array(table, names).to_parquet(
            path := Path(folder, "table"), write_index=False, use_dictionary=False
        )
        yield _confined("Parquet, 45,000,000 x 30", path)
    with tempfile.TemporaryDirectory() as folder:
        with pyarrow.csv.CSVWriter(
            path := Path(folder, "table.csv"), pa.schema((name, pa.float64()) for name in names)
        ) as writer:
            for number in range(34):
                writer.write(pa.table(list(_block(100_000, 30, (number, 0)).T), names))
        yield _confined("CSV, 3,400,000 x 30", path)


def grid() -> Rows:
    """A trend for each cell of a Zarr grid, with values in a quarter of them, of which the last 6% are wrong."""
    t, (wind, noise) = (
        np.linspace(-2, 2, 120),
        da.random.default_rng(0).standard_normal((2, 1_000_000, 120), chunks=(1, 16_000, -1)),
    )
    values = da.where(np.arange(1_000_000)[:, None] % 4, np.nan, t + wind + noise + 40 * (t > 1.76)).rechunk(
        wind.chunks
    )
    data = xr.Dataset({"y": (("cell", "t"), values), "wind": (("cell", "t"), wind)}, {"t": t})
    with tempfile.TemporaryDirectory() as folder:
        data.to_zarr(
            path := Path(folder, "grid.zarr"),
            consolidated=False,
            encoding={name: {"compressors": None} for name in data},
        )
        yield _confined("fit_along, 1,000,000 cells x 120", path)


def absorbed() -> Rows:
    """Absorbed effects and two-way clusters, from Parquet. With 20,000 firms, most rows are a new pair of levels."""
    names = [*(f"x{column}" for column in range(5)), "y"]
    for (firms, weeks), files in product([(2000, 100), (20_000, 500)], [3, 30]):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "panel")
            path.mkdir()
            for number in range(files):
                table = pd.DataFrame(_block(100_000, 5, (number, 0)), columns=names)
                table[["firm", "week"]] = np.random.default_rng([1, number]).integers([firms, weeks], size=(100_000, 2))
                table["y"] += np.sin(table.firm) + np.cos(table.week)
                table.to_parquet(path / f"{number}.parquet")
            yield _confined(f"{firms:,} firms and {weeks} weeks, {100_000 * files:,} x 5", path)


def _correlated(n_rows: int, width: int, block_id: tuple[int, int]) -> Array:
    """Columns that share twenty factors. One target in 16 is wrong."""
    rng, loadings = np.random.default_rng(block_id[0]), np.random.default_rng(10**6).standard_normal((20, width))
    X = rng.standard_normal((n_rows, width), np.float32) + rng.standard_normal(
        (n_rows, 20), np.float32
    ) @ loadings.astype(np.float32)
    y = X @ _truth(width) + rng.standard_normal(n_rows) + 50 * (np.arange(n_rows) % 16 == 0)
    return np.column_stack([X, y.astype(np.float32)])


def widths() -> Rows:
    """Lazy tables of correlated columns, with six rows a column."""
    for width in 1000, 3000, 10_000:
        chunks = (1000,) * (6 * width // 1000), (width + 1,)
        table = da.map_blocks(_correlated, 1000, width, chunks=chunks, meta=np.empty((0, 0), np.float32)).persist()
        yield {"columns": width, **_measure(table[:, :-1], table[:, -1]), "least squares' error, if clean": 0.2**0.5}


def cluster() -> Rows:
    """One worker against two, each with less memory than the table, and the cost of many tiny blocks."""
    options = {"threads_per_worker": 1, "memory_limit": "700MB", "host": "127.0.0.1", "dashboard_address": None}
    for workers, blocks, n_rows in (1, 80, 100_000), (2, 80, 100_000), (2, 2000, 40):
        table = _table(blocks, n_rows, 30)
        with (
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}),
            Client(n_workers=workers, **options),
        ):
            RobustLinearRegression().fit(table[:40, :-1], table[:40, -1])
            found, bare = _measure(table[:, :-1], table[:, -1]), seconds(table.sum().compute, 1)
        each = found["seconds"] / found["passes"]
        costs = {"ms a block and pass": 1e3 * each / blocks, "a pass over a bare sum": each / bare}
        yield {"workers": workers, "blocks": blocks, "GB": table.nbytes / 1e9, **found, **costs}
