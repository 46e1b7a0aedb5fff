"""Single wrong values in real tables: how many are found, and what their repair costs."""

import tracemalloc
from functools import partial
from importlib import import_module
from importlib.util import find_spec

import dask.array as da
import numpy as np
import pandas as pd

from benchmarks.accuracy import Rows
from benchmarks.corpus import cases
from benchmarks.speed import seconds
from robust_regression import CellCleaner, RobustLinearRegression
from robust_regression.datasets import make_regression
from robust_regression.rows.blocks import Array


def _ours(table: Array) -> Array:
    found, marks = CellCleaner().fit(frame := pd.DataFrame(table)).suspects(frame), np.zeros(table.shape, bool)
    marks[found.row, found.column] = True
    return marks


def _ddc(table: Array) -> Array:
    frame = pd.DataFrame(table).add_prefix("c")
    return np.asarray(import_module("robpy.outliers").DDC().fit(frame).predict(frame)[0], bool)


def wrong_values() -> Rows:
    """3% of the cells are multiplied by 0.1, 10 or 1,000, or replaced by -9999. DDC runs where robpy is installed."""
    rng, found = np.random.default_rng(0), []
    methods = {"ours": _ours} | ({"robpy's DDC": _ddc} if find_spec("robpy") else {})
    for case in (case for case in cases(False) if case.clean):
        table = np.column_stack([case.X, case.y])
        table = table[:, [len(np.unique(column)) > 10 for column in table.T]]
        slips = np.choose(rng.integers(4, size=table.shape), [table / 10, table * 10, table * 1000, -9999])
        spoilt = np.where(rng.random(table.shape) < 0.03, slips, table)
        wrong = spoilt != table
        try:
            marks = {name: (method(spoilt), method(table)) for name, method in methods.items()}
        except ValueError:  # DDC refuses some tables, and the methods are compared on the same ones.
            continue
        for name, (dirty, clean) in marks.items():
            found.append((name, (dirty & ~wrong).sum() / max(dirty.sum(), 1), 1 - dirty[wrong].mean(), clean.mean()))
    names = ["method", "% of suspects that are right", "% of wrong cells missed", "% of clean tables' cells suspect"]
    for name, own in pd.DataFrame(found, columns=names).groupby("method"):
        yield {"method": name, "tables": len(own)} | (100 * own[names[1:]].mean()).to_dict()


def repair_cost() -> Rows:
    """A fit with `cells="repair"` beside the default one, with 20 columns of which 0.1% of the cells are wrong."""
    for n_rows, lazy in (1_000_000, False), (1_000_000, True), (4_000_000, True):
        X, y, _ = make_regression(n_rows, 20)
        X.ravel()[::997] = -999
        table = (da.from_array(X, (100_000, 20), name=False), da.from_array(y, 100_000, name=False)) if lazy else (X, y)
        fits = [partial(RobustLinearRegression(cells=cells).fit, *table) for cells in ("keep", "repair")]
        default, repair = (seconds(fit, 2) for fit in fits)
        tracemalloc.start()
        fits[1]()
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        case = f"{n_rows:,} rows, {'Dask' if lazy else 'NumPy'}"
        yield {"case": case, "seconds": repair, "over the default fit": repair / default, "extra memory, MB": peak}
