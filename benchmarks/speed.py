"""Time and memory in RAM, as ratios to a peer in the same run."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge

from benchmarks.accuracy import Rows
from benchmarks.peers import regressions
from robust_regression import RobustLinearRegression, RobustLinearSVC, RobustLogisticRegression
from robust_regression.datasets import make_classification, make_regression, poison, poison_labels


def seconds(job: Callable[[], Any], repeats: int) -> float:
    """The best of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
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
    """Fits to tables with a tenth of the rows in a far cluster."""
    fits, model = regressions(), RobustLinearRegression()
    X, y, _ = poison(*make_regression(2_000_000, 50)[:2])
    peers = {"least squares": partial(fits["least squares"], X, y, 0), "one X'X": partial(np.matmul, X.T, X)}
    tenth = {"ours on a tenth of the rows": partial(RobustLinearRegression().fit, X[:200_000], y[:200_000])}
    yield from _race("2,000,000 x 50", model, X, y, peers | tenth)
    for n_rows, n_columns, names in (200_000, 50, ["RLM", "lmrob"]), (1000, 10, ["least squares", "Huber"]):
        X, y, _ = poison(*make_regression(n_rows, n_columns)[:2])
        peers = {name: partial(fits[name], X, y, 0) for name in names if name in fits}
        yield from _race(f"{n_rows:,} x {n_columns}", model, X, y, peers, 5)
    X, y, _ = poison_labels(*make_classification(2_000_000, 50)[:2], 0.1)
    newton = {"plain logistic, Newton": partial(LogisticRegression(C=1e4, solver="newton-cholesky").fit, X, y)}
    yield from _race("logistic, 2,000,000 x 50", RobustLogisticRegression(), X, y, newton, 2)
    yield from _race("SVM, 2,000,000 x 50", RobustLinearSVC(), X, y, newton, 2)
    for n_rows in 100_000, 400_000:
        X, y = _sparse(n_rows)
        ridge = {"plain Ridge": partial(Ridge(1e-4 * n_rows).fit, X, y)}
        yield from _race(f"sparse, {n_rows:,} x 100,000", RobustLinearRegression(alpha=1e-4), X, y, ridge, 1)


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
