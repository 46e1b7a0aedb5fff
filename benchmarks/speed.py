"""Time and memory in RAM, as ratios to a peer in the same run."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import GammaRegressor, Lasso, LassoCV, LogisticRegression, Ridge, TweedieRegressor
from statsmodels.api import QuantReg, add_constant

from benchmarks.accuracy import Rows
from benchmarks.peers import regressions
from robust_regression import (
    RobustGammaRegression,
    RobustLinearRegression,
    RobustLinearSVC,
    RobustLogisticRegression,
    RobustQuantileRegression,
    RobustTweedieRegression,
    fit_along,
)
from robust_regression.datasets import make_classification, make_regression, poison, poison_labels


def seconds(job: Callable[[], Any], repeats: int, clock: Callable[[], float] = time.perf_counter) -> float:
    """The best of some runs."""
    times = []
    for _ in range(repeats):
        start = clock()
        job()
        times.append(clock() - start)
    return min(times)


def _race(case: str, model: Any, X: Any, y: Any, peers: dict[str, Callable[[], Any]], repeats: int = 3) -> Rows:
    ours = seconds(lambda: model.fit(X, y), repeats)
    for name, peer in peers.items():
        theirs = seconds(peer, repeats if ours > 0.5 or X.shape[0] < 10_000 else 1)
        yield {
            "case": case,
            "passes": model.n_passes_,
            "seconds": ours,
            "peer": name,
            "peer's seconds": theirs,
            "ratio": ours / theirs,
        }


def speed() -> Rows:
    """Fits to long, wide and sparse tables. In most of them a tenth of the rows form a far cluster."""
    fits, model = regressions(), RobustLinearRegression()
    X, y, _ = poison(*make_regression(2_000_000, 50)[:2])
    peers = _cholesky(X, y) | {"LinearRegression": partial(fits["least squares"], X, y, 0)}
    tenth = {"ours on a tenth of the rows": partial(RobustLinearRegression().fit, X[:200_000], y[:200_000])}
    yield from _race("2,000,000 x 50", model, X, y, peers | tenth)
    X, y, _ = poison(*make_regression(100_000, 300)[:2])
    yield from _race("100,000 x 300", model, X, y, _cholesky(X, y))
    for n_rows, n_columns, names in (200_000, 50, ["RLM", "lmrob"]), (1000, 10, ["least squares", "Huber"]):
        X, y, _ = poison(*make_regression(n_rows, n_columns)[:2])
        peers = {name: partial(fits[name], X, y, 0) for name in names if name in fits}
        yield from _race(f"{n_rows:,} x {n_columns}", model, X, y, peers, 5)
    X, y, _ = poison_labels(*make_classification(2_000_000, 50)[:2], 0.1)
    newton = {"plain logistic, Newton": partial(LogisticRegression(C=1e4, solver="newton-cholesky").fit, X, y)}
    yield from _race("logistic, 2,000,000 x 50", RobustLogisticRegression(), X, y, newton, 2)
    yield from _race("SVM, 2,000,000 x 50", RobustLinearSVC(), X, y, newton, 2)
    X, y = _sparse(100_000)
    ridge = {"plain Ridge": partial(Ridge(10.0).fit, X, y)}
    yield from _race("sparse, 100,000 x 100,000", RobustLinearRegression(alpha=1e-4), X, y, ridge, 1)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 20))
    y = np.argmax(X @ rng.normal(0, 0.5, (20, 30)) + rng.gumbel(size=(20_000, 30)), axis=1)
    newton = {"plain logistic, Newton": partial(LogisticRegression(C=1e4, solver="newton-cholesky").fit, X, y)}
    yield from _race("30 classes, 20,000 x 20", RobustLogisticRegression(0.02), X, y, newton, 1)
    for n_rows, n_columns, classes in (20_000, 384, 2), (10_000, 100, 10):
        X, y = _embeddings(n_rows, n_columns, classes)
        lbfgs = {"plain logistic, L-BFGS": partial(LogisticRegression(C=1e4 / n_rows, max_iter=1000).fit, X, y)}
        case = f"{classes} classes, {n_rows:,} x {n_columns}"
        yield from _race(case, RobustLogisticRegression(0.05, 1e-4), X, y, lbfgs)
    shops, few = RobustLinearRegression(formula="y ~ x + C(shop)"), _shops(50)
    for count in 1000, 20_000, 100_000:
        peer = {"ours with 50 levels": partial(shops.fit, few)}
        yield from _race(f"400,000 rows, {count:,} levels", clone(shops), _shops(count), None, peer, 1)


def quantiles() -> Rows:
    """The median at 200,000 x 20 beside statsmodels, in processor time. The aim is a ratio of at most 0.2."""
    X, y, _ = make_regression(200_000, 20)
    tables = {"clean": (X, y), "a tenth in a far cluster": poison(X, y)[:2]}
    for case, (X, y) in tables.items():
        model = RobustQuantileRegression()
        ours = seconds(partial(model.fit, X, y), 3, time.process_time)
        theirs = seconds(lambda X=X, y=y: QuantReg(y, add_constant(X)).fit(0.5), 1, time.process_time)
        yield {"case": case, "passes": model.n_passes_, "seconds": ours, "QuantReg": theirs, "ratio": ours / theirs}


def options() -> Rows:
    """The default fit and each option, at two sizes. Memory is what a fit allocates beside its table."""
    for n_rows in 200_000, 2_000_000:
        X, y, _ = poison(*make_regression(n_rows, 20)[:2], 0.05)
        supplier = np.random.default_rng(0).integers(100, size=n_rows)
        fits = {
            "default": partial(RobustLinearRegression().fit, X, y),
            'method="paper"': partial(RobustLinearRegression(method="paper").fit, X, y),
            "sources=, 100 of them": partial(RobustLinearRegression().fit, X, y, sources=supplier),
            'cells="repair"': partial(RobustLinearRegression(cells="repair").fit, X, y),
        }
        times = {name: seconds(fit, 2) for name, fit in fits.items()}
        for name, fit in fits.items():
            tracemalloc.start()
            passes, peak = fit().n_passes_, tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            found = {"seconds": times[name], "over the default": times[name] / times["default"], "passes": passes}
            yield {"option": name, "rows": n_rows, **found, "memory, MB": peak / 1e6, "X, MB": X.nbytes / 1e6}


def _cholesky(X: Any, y: Any) -> dict[str, Callable[[], Any]]:
    return {"Ridge, by Cholesky": partial(Ridge(1e-9, solver="cholesky").fit, X, y)}


def _embeddings(n_rows: int, n_columns: int, classes: int) -> tuple[Any, Any]:
    """Overlapping classes in columns of falling variance. One label in 50 is replaced at random."""
    rng = np.random.default_rng(0)
    y = rng.integers(classes, size=n_rows)
    centres = rng.normal(0, 3 / np.sqrt(n_columns), (classes, n_columns))
    X = rng.normal(centres[y]) / np.arange(1, n_columns + 1) ** 0.4
    y[::50] = rng.integers(classes, size=len(y[::50]))
    return X, y


def _shops(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    shop, x, bad = rng.integers(0, count, 400_000), rng.normal(size=400_000), np.arange(400_000) % 16 == 0
    y = x + rng.normal(size=count)[shop] + rng.normal(size=400_000)
    return pd.DataFrame({"shop": shop, "x": x + 9 * bad, "y": y})


def costs() -> Rows:
    """Gamma, Tweedie and lasso fits, plain and robust, beside the faster of scikit-learn and glum."""
    rng, (X, y, coef) = np.random.default_rng(1), make_regression(500_000, 30)
    mean, wide = np.exp(X @ coef / 6), rng.normal(size=(400, 600))
    gamma, tweedie = mean * rng.gamma(2, 0.5, len(y)), rng.gamma(rng.poisson(np.sqrt(mean) / 2), 2 * np.sqrt(mean))
    newton = {"alpha": 0, "solver": "newton-cholesky"}
    cases = {
        "Gamma, 500,000 x 30": (RobustGammaRegression(), GammaRegressor(**newton), {"family": "gamma"}, X, gamma),
        "Tweedie, the same": (
            RobustTweedieRegression(),
            TweedieRegressor(power=1.5, **newton),
            {"family": "tweedie (1.5)"},
            X,
            tweedie,
        ),
        "lasso, the same": (
            RobustLinearRegression(alpha=0.1, l1_ratio=1),
            Lasso(0.1),
            {"alpha": 0.1, "l1_ratio": 1},
            X,
            y,
        ),
        "tuned lasso, the same": (RobustLinearRegression(alpha="cv", l1_ratio=1), LassoCV(), None, X, y),
        "tuned lasso, 400 x 600": (
            RobustLinearRegression(alpha="cv", l1_ratio=1),
            LassoCV(),
            None,
            wide,
            wide[:, :8].sum(axis=1) + y[:400] - X[:400] @ coef,
        ),
    }
    for case, (ours, theirs, options, X, y) in cases.items():
        peers = {"scikit-learn": theirs}
        if options and find_spec("glum"):
            peers["glum"] = import_module("glum").GeneralizedLinearRegressor(**options)
        best, peer = min((seconds(partial(model.fit, X, y), 2), name) for name, model in peers.items())
        times = {
            name: seconds(partial(clone(ours).set_params(contamination=bound).fit, X, y), 2)
            for name, bound in (("plain", 0), ("robust", 0.1))
        }
        yield {"case": case, "faster peer": peer, "peer's seconds": best} | {
            name: time / best for name, time in times.items()
        }


def cells() -> Rows:
    """A trend for each of 4,000 cells, in half of which the last 6% of the values are wrong."""
    yield from map(_cells, (120, 480))


def _cells(length: int) -> dict[str, float]:
    rng, t, fits = np.random.default_rng(0), np.linspace(-2, 2, length), regressions()
    values = rng.normal(size=(4000, 1)) * t + rng.normal(size=(4000, length))
    values[::2, -length // 16 :] += 15
    grid = xr.Dataset({"y": (("cell", "t"), values)}, {"t": t}).chunk(cell=1000)
    ours = seconds(lambda: fit_along(RobustLinearRegression(formula="y ~ t"), grid, "t").compute(), 2)
    row = {"length": length, "seconds": ours, "over polyfit": ours / seconds(grid.y.polyfit("t", 1).compute, 2)}
    for name in "RLM", "ours":
        loop = 40 * seconds(lambda fit=fits[name]: [fit(t[:, None], y, 0.1) for y in values[:100]], 1)
        row[f"over a loop of {name}"] = ours / loop
    return row


def _sparse(n_rows: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    X = sparse.random_array((n_rows, 100_000), density=5e-4, rng=rng, format="csr", data_sampler=rng.standard_normal)
    return X, X @ rng.normal(0, 0.2, 100_000) + rng.normal(size=n_rows) + 100 * (np.arange(n_rows) % 20 == 0)


def memory() -> Rows:
    """The most that a fit allocates, beside the size of X."""
    X, y, _ = poison(*make_regression(1_000_000, 50)[:2])
    cases = {
        "1,000,000 x 50": (RobustLinearRegression(), X, y),
        "the same, float32": (RobustLinearRegression(), X.astype(np.float32), y),
        "logistic, float32": (RobustLogisticRegression(), X.astype(np.float32), y > 0),
        "100,000 x 10": (RobustLinearRegression(), X[:100_000, :10].copy(), y[:100_000]),
        "sparse, 100,000 x 100,000": (RobustLinearRegression(alpha=1e-4), *_sparse(100_000)),
    }
    for case, (model, X, y) in cases.items():
        tracemalloc.start()
        model.fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        size = X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
        yield {"case": case, "X, MB": size / 1e6, "allocated, MB": peak / 1e6, "ratio": peak / size}
