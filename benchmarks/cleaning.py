"""Single wrong values in real tables: how many are found, and what their repair costs."""

from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pandas as pd

from benchmarks.accuracy import Rows
from benchmarks.corpus import cases
from robust_regression import CellCleaner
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
    names = [
        "method",
        "false alarms, as a % of the suspects",
        "% of wrong cells missed",
        "% of clean tables' cells suspect",
    ]
    for name, own in pd.DataFrame(found, columns=names).groupby("method"):
        yield {"method": name, "tables": len(own)} | (100 * own[names[1:]].mean()).to_dict()
