"""Sources, panels and sensitivity."""

from functools import partial
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pandas as pd

from benchmarks.accuracy import Rows
from benchmarks.speed import seconds
from robust_regression import RobustLinearRegression


def sources() -> Rows:
    """10 of 100 sources share an offset. The bias is the worst over offsets, of a mean over 3 tables."""
    for size in 3, 10, 30, 100, 300, 1000:
        source, biases = np.arange(100 * size) // size, {"with sources=": [], "without": []}
        for offset in np.geomspace(0.1, 4, 12):
            found = []
            for rng in np.random.default_rng(size).spawn(3):
                X, noise = rng.normal(size=(len(source), 3)), rng.normal(size=len(source))
                y = X.sum(axis=1) + offset * (source < 10) + noise
                fits = [RobustLinearRegression(0.12).fit(X, y, sources=given) for given in (source, None)]
                found.append([fit.intercept_ - noise.mean() for fit in fits])
            for each, bias in zip(biases.values(), np.mean(found, axis=0), strict=True):
                each.append(abs(float(bias)))
        yield {"rows per source": size} | {name: max(each) for name, each in biases.items()}


def instruments() -> Rows:
    """A robust two-stage fit beside pyfixest's plain one. The aim is a ratio of at most 3."""
    rng, count = np.random.default_rng(0), 1_000_000
    table = pd.DataFrame(rng.normal(size=(count, 7)), columns=["x1", "x2", "x3", "x4", "x5", "z", "unobserved"])
    table["firm"] = rng.integers(1000, size=count)
    table["d"] = 0.7 * table.z + table.x1 + table.unobserved + rng.normal(size=count) / 2
    table["y"] = table.d + table.x2 + table.unobserved + rng.normal(size=count) / 2
    table.loc[::20, "y"] += 15
    for case, effects in {"no effects": "", "1,000 absorbed levels": "| firm"}.items():
        formula = f"y ~ x1 + x2 + x3 + x4 + x5 {effects} | d ~ z"
        theirs = seconds(partial(import_module("pyfixest").feols, formula, table, vcov="hetero"), 2)
        ours = seconds(partial(RobustLinearRegression(formula=formula).fit, table), 2)
        yield {"case": case, "seconds": ours, "pyfixest": theirs, "ratio": ours / theirs}


def panels() -> Rows:
    """A robust panel fit beside pyfixest's plain one, where that is installed, and a search beside its fit."""
    rng, count = np.random.default_rng(0), 1_000_000
    table = pd.DataFrame({"firm": rng.integers(50_000, size=count), "week": rng.integers(1000, size=count)})
    effect = rng.normal(size=50_000)[table.firm] + rng.normal(size=1000)[table.week]
    table["x"] = effect + rng.normal(size=count)
    table["y"] = 2 * table.x + effect + rng.normal(size=count)
    table.loc[::25, "x"] += 6
    formula = "y ~ x | firm + week"
    if find_spec("pyfixest"):
        theirs = seconds(partial(import_module("pyfixest").feols, formula, table, vcov={"CRV1": "firm+week"}), 2)
        ours = seconds(partial(RobustLinearRegression(formula=formula).fit, table, clusters=["firm", "week"]), 2)
        case = "1,000,000 rows, 50,000 and 1,000 levels, two-way clusters"
        yield {"case": case, "seconds": ours, "beside": "pyfixest's plain fit", "ratio": ours / theirs}
    X = rng.normal(size=(30_000, 10))
    y = X @ np.r_[0.03, np.ones(9)] + rng.normal(size=len(X)) + 20 * (np.arange(len(X)) % 20 == 0)
    model = RobustLinearRegression()
    fit = seconds(partial(model.fit, X, y), 5)
    ours = seconds(partial(model.sensitivity, X, y, term="x0"), 5)
    yield {"case": "sensitivity, 30,000 x 10", "seconds": ours, "beside": "our fit", "ratio": ours / fit}
    X = rng.normal(size=(10_000_000, 5))
    y, model = X @ [0.002, 1, 1, 1, 1] + rng.normal(size=len(X)), RobustLinearRegression()
    fit = seconds(partial(model.fit, X, y), 2)
    for name, job in {"sensitivity": partial(model.sensitivity, term="x0"), "influence": model.influence}.items():
        ours = seconds(partial(job, X, y), 1)
        yield {"case": f"{name}, 10,000,000 x 5", "seconds": ours, "beside": "our fit", "ratio": ours / fit}
