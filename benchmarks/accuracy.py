"""Error under attack, on clean rows and on real tables, and the coverage of intervals."""

import time
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.linear_model import LassoCV

from benchmarks.peers import Fit, flat, has_r, regressions, sparse_lts, with_ones
from robust_regression import RobustLinearRegression, RobustLinearSVC, RobustLogisticRegression, RobustPoissonRegression
from robust_regression.datasets import LABEL_ATTACKS, make_classification, make_regression, poison, poison_labels
from robust_regression.rows.blocks import Array

Rows = Iterator[dict[str, Any]]
ATTACKS = [
    *product(["shift", "slope", "nudge"], [0], [1.5, 2.5, 4, 30]),
    *product(["cluster", "crowd", "mirror"], [2, 4, 20], [2, 4, 20]),
    ("wild", 0, 10),
]


def _errors(fit: Fit, n_rows: int, n_columns: int, eps: float, kappa: float = 1.0) -> Iterator[float]:
    """The root mean square error of the predictions, in noise sigmas, under each attack."""
    for seed, attack in enumerate(ATTACKS):
        X, y, coef = make_regression(n_rows, n_columns, kappa, random_state=seed)
        miss = fit(*poison(X, y, eps, *attack, random_state=seed)[:2], eps) - np.r_[0, coef]
        yield float(np.sqrt(np.mean((with_ones(X) @ miss) ** 2)))


def rates() -> Rows:
    """Our worst error as eps, the width and kappa vary in turn."""
    ours, base = regressions()["ours"], {"n_rows": 20_000, "n_columns": 20, "eps": 0.1, "kappa": 1.0}
    grids = {"eps": [0.01, 0.02, 0.05, 0.1, 0.2, 0.3], "n_columns": [5, 20, 50, 120], "kappa": [1.0, 1e2, 1e4, 1e6]}
    for name, values in grids.items():
        for value in values:
            errors = list(_errors(ours, **base | {name: value}))
            yield {"varied": name, "value": value, "worst": max(errors), "median": float(np.median(errors))}


def overstated() -> Rows:
    """Our error with a tenth of the rows bad, as the stated bound grows."""
    for stated in 0.1, 0.2, 0.3, 0.45:
        errors = list(_errors(lambda X, y, _, eps=stated: flat(RobustLinearRegression(eps).fit(X, y)), 3000, 15, 0.1))
        yield {"stated": stated, "mean": float(np.mean(errors)), "worst": max(errors)}


def attacks() -> Rows:
    """Every method under every attack."""
    for method, fit in regressions().items():
        errors = list(_errors(fit, 3000, 15, 0.1))
        worst = "{} {} {}".format(*ATTACKS[int(np.argmax(errors))])
        yield {"method": method, "worst": max(errors), "median": float(np.median(errors)), "worst attack": worst}


def clean() -> Rows:
    """Error with no poison, over that of least squares."""
    noises = {
        "normal, 2000 rows": (2000, lambda rng, x: rng.normal(size=len(x))),
        "normal, 40 rows": (40, lambda rng, x: rng.normal(size=len(x))),
        "Student t3": (2000, lambda rng, x: rng.standard_t(3, len(x))),
        "exponential": (2000, lambda rng, x: rng.exponential(size=len(x)) - 1),
        "exponential, unequal variances": (2000, lambda rng, x: (rng.exponential(size=len(x)) - 1) * np.exp(x / 4)),
    }
    fits = {
        name: fit for name, fit in regressions().items() if name in ("ours", "least squares", "Huber", "RLM", "lmrob")
    }
    for name, (n_rows, noise) in noises.items():
        rng, errors = np.random.default_rng(0), dict.fromkeys(fits, 0.0)
        for _ in range(30):
            X = rng.normal(size=(n_rows, 5))
            y = noise(rng, X[:, 0])
            errors = {method: errors[method] + float(np.linalg.norm(fit(X, y, 0.1))) for method, fit in fits.items()}
        yield {"noise": name} | {
            method: error / errors["least squares"] for method, error in errors.items() if method != "least squares"
        }


def lasso() -> Rows:
    """Tuned lassos on 200 x 300 tables in which six columns matter, with 8% of the rows in a far cluster."""
    fits = {
        "ours": lambda X, y: flat(RobustLinearRegression(alpha="cv", l1_ratio=1).fit(X, y)),
        "LassoCV": lambda X, y: flat(LassoCV(max_iter=5000).fit(X, y)),
    }
    truth = np.r_[0, np.ones(6), np.zeros(294)]
    for name, fit in (fits | ({"sparse LTS": sparse_lts} if has_r("robustHD") else {})).items():
        errors, began = [], time.perf_counter()
        for rng in np.random.default_rng(0).spawn(3):
            X, bad = rng.normal(size=(200, 300)), np.arange(200) < 16
            y = X @ truth[1:] + rng.normal(size=200)
            spoilt = X + 5 * np.outer(bad, np.arange(300) >= 296), y + 20 * bad
            errors.append([np.linalg.norm(fit(*table) - truth) for table in ((X, y), spoilt)])
        clean, poisoned = np.mean(errors, axis=0).tolist()
        yield {"method": name, "clean": clean, "poisoned": poisoned, "seconds": (time.perf_counter() - began) / 6}


def _several(rng: np.random.Generator, n_rows: int, coef: Array) -> tuple[Array, Array]:
    X = rng.normal(size=(n_rows, len(coef)))
    return X, (rng.random((n_rows, 1)) > softmax(X @ coef, axis=1).cumsum(axis=1)).sum(axis=1)


def classifiers() -> Rows:
    """The worst loss against a plain fit to the clean rows: points of accuracy, or for counts a ratio of errors."""
    for Model in RobustLogisticRegression, RobustLinearSVC:
        two, four = [], []
        for seed, (attack, distance) in enumerate(product(LABEL_ATTACKS, [1, 2, 5, 30])):
            X, y, _ = make_classification(60_000, 15, seed)
            spoilt = poison_labels(X[:10_000], y[:10_000], 0.08, attack, distance, seed)[:2]
            best = Model(0).fit(X[:10_000], y[:10_000]).score(X[10_000:], y[10_000:])
            two.append([best - Model(eps).fit(*spoilt).score(X[10_000:], y[10_000:]) for eps in (0.1, 0)])
        for seed, distance in enumerate([4, 8, 30, 100] * 2):
            rng = np.random.default_rng(seed)
            (X, y), test = _several(rng, 10_000, coef := rng.normal(size=(8, 4))), _several(rng, 50_000, coef)
            best, away = Model(0).fit(X[800:], y[800:]).score(*test), coef[:, 1] - coef[:, 0]
            X[:800], y[:800] = X[:800] + distance * away / np.linalg.norm(away), 0
            four.append([best - Model(eps).fit(X, y).score(*test) for eps in (0.1, 0)])
        for name, losses in ("two classes", two), ("four classes", four):
            ours, plain = (100 * np.max(losses, axis=0)).tolist()
            yield {
                "model": f"{Model.__name__}, {name}",
                "measure": "points of accuracy lost",
                "ours": ours,
                "plain": plain,
            }
    ratios = []
    for seed, (shift, count) in enumerate(product([-8, -4, 4, 8], [0, 200])):
        X, _, coef = make_regression(10_000, 8, random_state=seed)
        truth, y = np.r_[1, coef / 6], np.random.default_rng(seed).poisson(np.exp(1 + X @ coef / 6))
        best = np.linalg.norm(flat(RobustPoissonRegression(0).fit(X[800:], y[800:])) - truth)
        X[:800], y[:800] = X[:800] + shift * coef / 3, count
        ratios.append([np.linalg.norm(flat(RobustPoissonRegression(eps).fit(X, y)) - truth) / best for eps in (0.1, 0)])
    ours, plain = np.max(ratios, axis=0).tolist()
    yield {"model": "RobustPoissonRegression", "measure": "error over the clean fit's", "ours": ours, "plain": plain}


def coverage() -> Rows:
    """How often 95% intervals hold the true coefficients, on clean rows."""
    truth = np.array([0.5, 0.6, -0.4, 0.2, 0.0])
    models = {
        "linear": (RobustLinearRegression, lambda rng, X, mean: mean + rng.normal(size=len(X))),
        "linear, unequal variances": (
            RobustLinearRegression,
            lambda rng, X, mean: mean + (0.5 + abs(X[:, 0])) * rng.normal(size=len(X)),
        ),
        "logistic": (RobustLogisticRegression, lambda rng, X, mean: mean + rng.logistic(size=len(X)) > 0),
        "Poisson": (RobustPoissonRegression, lambda rng, X, mean: rng.poisson(np.exp(mean))),
    }
    for (name, (Model, draw)), (n_rows, repeats) in product(models.items(), [(200, 1000), (2000, 400), (30_000, 200)]):
        rng, held = np.random.default_rng(0), []
        for _ in range(repeats):
            X = rng.normal(size=(n_rows, 4))
            table = Model().fit(X, draw(rng, X, with_ones(X) @ truth)).coef_table()
            held.append((table.lower < truth) & (truth < table.upper))
        yield {
            "model": name,
            "rows": n_rows,
            "fits": repeats,
            "coverage": float(np.mean(held)),
            "least of one term": float(np.mean(held, axis=0).min()),
        }
