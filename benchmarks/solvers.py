"""What acceleration buys, where its theorem stops, and which solver is cheapest."""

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
from robust_regression.solvers.oracles import NoisyGradientOracle
from robust_regression.solvers.regression import Constants


def _oracle(X: Array, y: Array, constants: Constants, weights: Weights | None = None) -> NoisyGradientOracle:
    return NoisyGradientOracle(Objective(as_rows(X, y), SquaredLoss()), constants, weights)


def acceleration() -> Rows:
    """Oracle calls to come within 1% of the starting distance, with 2% of gross poison and little noise."""
    for kappa in 10, 100, 1000, 10_000:
        X, y, coef = make_regression(1000, 5, kappa, noise=1e-5)
        y[:20] += 1e9
        constants, point, radius = Constants(0.02, 1e-5, 1.0, 1 / kappa), np.zeros(5), 3.0
        # Both start from the weights of one call, or every call would repeat the same first filter steps.
        first = _oracle(X, y, constants)
        first(point, radius)
        fast, slow = (_oracle(X, y, constants, first.latest.weights) for _ in range(2))
        while np.linalg.norm(point - coef) > 0.03:
            assert radius > 1e-3, "RobustAccel has stalled"
            point, radius = half_radius_accel(fast, point, radius, 1.0, 1 / kappa), radius / 2
        point = np.zeros(5)
        while np.linalg.norm(point - coef) > 0.03:
            assert slow.calls < 20 * kappa, "gradient descent has stalled"
            point = point - slow(point, 3.0)
        yield {"kappa": kappa, "RobustAccel": fast.calls, "gradient descent": slow.calls}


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
        "32,000 x 1,200 sparse": sparse.random_array((32_000, 1200), density=0.005, rng=rng, format="csr"),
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
