"""What acceleration buys, where its theorem stops, and which solver is cheapest."""

import math
from itertools import product

import numpy as np
from scipy import sparse

from benchmarks.accuracy import Rows
from robust_regression import RobustLinearRegression, RobustLinearSVC, RobustLogisticRegression
from robust_regression.datasets import make_regression
from robust_regression.filtering.weights import Weights
from robust_regression.inputs.opening import as_rows
from robust_regression.losses import SquaredLoss
from robust_regression.rows.blocks import Array
from robust_regression.solvers.acceleration import half_radius_accel, robust_accel
from robust_regression.solvers.objective import Objective
from robust_regression.solvers.oracles import GradientOracle, NoisyGradientOracle
from robust_regression.solvers.regression import Constants


def _oracle(X: Array, y: Array, constants: Constants, weights: Weights | None = None) -> NoisyGradientOracle:
    return NoisyGradientOracle(Objective(as_rows(X, y), SquaredLoss()), constants, weights)


class _Poisoner:
    """An oracle whose table is poisoned afresh for each call, by lies that are given as multiples of the radius."""

    def __init__(self, kappa: float, lies: Array) -> None:
        self.lies = lies
        self.X, self.y, self.coef = make_regression(1000, 5, kappa, noise=1e-4)
        self.constants, self.rng = Constants(0.02, 1e-4, 1.0, 1 / kappa), np.random.default_rng(0)
        self.errors: list[float] = []

    def __call__(self, point: Array, radius: float | None) -> Array:
        y, lies = self.y.copy(), (radius or 0) * self.lies * self.rng.choice([-1, 1], 20)
        y[self.rng.choice(1000, 20, replace=False)] += lies
        found, clean = _oracle(self.X, y, self.constants)(point, radius), self.X.T @ (self.X @ point - self.y) / 1000
        self.errors.append(float(np.linalg.norm(found - clean) / np.linalg.norm(clean)))
        return found


def acceleration() -> Rows:
    """Oracle calls to come within 1% of the starting distance."""
    sizes = {"small or gross": np.repeat([0.2, 1e4], 10), "of every size": np.geomspace(0.1, 1000, 20)}
    for lies, kappa in [*product(["small or gross"], [10, 100, 1000]), *product(["of every size"], [10, 30, 100])]:
        row: dict[str, float | str] = {"lies": lies, "kappa": kappa}
        for name, halve in ("RobustAccel", half_radius_accel), ("gradient descent", _half_radius_descent):
            oracle, point = _Poisoner(kappa, sizes[lies]), np.zeros(5)
            while (radius := float(np.linalg.norm(point - oracle.coef))) > 0.03:
                assert len(oracle.errors) < 100 * kappa, f"{name} has stalled"
                point = halve(oracle, point, radius, 1.0, 1 / kappa)
            row[name] = len(oracle.errors)
            row.setdefault("oracle's error over the gradient", float(np.median(oracle.errors)))
        yield row


def _half_radius_descent(
    oracle: GradientOracle, point: Array, radius: float, smoothness: float, convexity: float
) -> Array:
    """Steps of 1 / L, as many as halve the distance."""
    for _ in range(math.ceil(math.log(2) * smoothness / convexity)):
        point = point - oracle(point, 2 * radius) / smoothness
    return point


def breakdown() -> Rows:
    """Poison along the weakest direction, placed so that it does not show against the strongest."""
    for kappa in 1, 3, 10, 100, 1000:
        X, y, coef = make_regression(4000, 5, kappa)
        weakest = np.linalg.eigh(X.T @ X)[1][:, 0]
        X[:200] = weakest * min(1.0, 4 / np.sqrt(kappa))
        y[:200] = X[:200] @ coef + 3 / np.linalg.norm(X[0])
        oracle = _oracle(X, y, Constants(0.05, 1.0, 1.0, 1 / kappa))
        raw = (
            robust_accel(oracle, np.zeros(5), 64.0, 1.1, 0.9 / kappa, 0.5)
            if kappa > 1
            else robust_accel(oracle, np.zeros(5), 8.0, 1.1, 0.9, 0.1)
        )
        model = RobustLinearRegression(0.05, fit_intercept=False, solver="accelerated").fit(X, y)
        errors = [float(np.sqrt(np.mean((X[200:] @ (found - coef)) ** 2))) for found in (raw, model.coef_)]
        yield {
            "kappa": kappa,
            "eps * kappa^2": 0.05 * kappa**2,
            "robust_accel alone": errors[0],
            "through the estimator": errors[1],
        }


def choice() -> Rows:
    """Passes for each solver, on each shape, with 5% of wrong targets."""
    rng = np.random.default_rng(0)
    shapes = {
        "100,000 x 20": make_regression(100_000, 20, 100)[0],
        "30,000 x 120": make_regression(30_000, 120, 100)[0],
        "32,000 x 2,400 sparse": sparse.random_array((32_000, 2400), density=0.0025, rng=rng, format="csr"),
    }
    for (shape, X), Model in product(
        shapes.items(), [RobustLinearRegression, RobustLogisticRegression, RobustLinearSVC]
    ):
        score = X @ rng.normal(size=X.shape[1])
        y = 3 * (score - score.mean()) / score.std() + rng.logistic(size=len(score))
        y[: len(y) // 20] = 40
        for solver in ["filter", "accelerated", "moreau"][
            : 2 if Model is RobustLinearRegression or sparse.issparse(X) else 3
        ]:
            model = Model(alpha=1e-3, solver=solver).fit(X, y if Model is RobustLinearRegression else y > 0)
            yield {
                "shape": shape,
                "model": Model.__name__,
                "solver": solver,
                "passes": model.n_passes_,
            }
