"""Other regressions. Each takes X, y and the stated contamination, and returns the intercept and coefficients."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import statsmodels.api as sm
from sklearn.linear_model import HuberRegressor, LinearRegression, RANSACRegressor
from statsmodels.robust.resistant_linear_model import RLMDetSMM

from robust_regression import RobustLinearRegression
from robust_regression.rows.blocks import Array

Fit = Callable[[Array, Array, float], Array]


def flat(model: Any) -> Array:
    """A fitted model's intercept and coefficients, as one vector."""
    return np.r_[np.ravel(model.intercept_), np.ravel(model.coef_)]


def listen(model: Any, X: Array, y: Array) -> tuple[Array, bool]:
    """Our fit, and whether it doubted its reading of the table. A small or separable class is no such doubt."""
    doubts = model.fit(X, y)._result.doubts
    return flat(model), any(not doubt.startswith(("Class", "The kept rows are separable")) for doubt in doubts)


def with_ones(X: Array) -> Array:
    """Put a column of ones first."""
    return np.column_stack([np.ones(len(X)), X])


def in_r(X: Array, y: Array, coefficients: str) -> Array:
    """The value of an R expression, in which `table` has the target as V1."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "table"), np.column_stack([y, X]))
        program = f"set.seed(1); table <- read.table('table'); cat({coefficients})"
        words = subprocess.run(
            ["Rscript", "-e", program], cwd=folder, capture_output=True, text=True, check=True
        ).stdout
    return np.array(words.replace("NA", "0").split(), float)


def lmrob(X: Array, y: Array, eps: float) -> Array:
    """R's robustbase::lmrob, with its defaults."""
    return in_r(X, y, "coef(robustbase::lmrob(V1 ~ ., table, cov='none'))")


def sparse_lts(X: Array, y: Array) -> Array:
    """R's robustHD::sparseLTS, with its strength chosen from five by BIC."""
    grid = "lambda=c(0.4, 0.2, 0.1, 0.05, 0.025), mode='fraction'"
    return in_r(X, y, f"coef(robustHD::sparseLTS(as.matrix(table[-1]), table$V1, {grid}))")


def has_r(package: str) -> bool:
    """Whether R and one of its packages are installed."""
    command = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True).returncode


def _outlying(vectors: Array) -> Array:
    """Each vector's distance from the mean along their top principal axis."""
    centred = vectors - vectors.mean(axis=0)
    return abs(centred @ np.linalg.svd(centred, full_matrices=False)[2][0])


def sever(X: Array, y: Array, eps: float) -> Array:
    """Our rendering of Sever (Diakonikolas et al., 2019): four rounds, each dropping eps / 2 of the rows."""
    Z, count = with_ones(X), int(eps * len(y) / 2)
    for _ in range(4):
        order = np.argsort(_outlying(Z * (Z @ np.linalg.lstsq(Z, y)[0] - y)[:, None]))[: len(y) - count]
        Z, y = Z[order], y[order]
    return np.linalg.lstsq(Z, y)[0]


def robust_descent(X: Array, y: Array, eps: float) -> Array:
    """Our rendering of robust gradient descent (Prasad et al., 2020), with a spectral filter for the mean gradient."""
    Z, theta = with_ones(X), np.zeros(X.shape[1] + 1)
    for _ in range(40):
        gradients = Z * (Z @ theta - y)[:, None]
        for _ in range(3):
            gradients = gradients[np.argsort(_outlying(gradients))[: len(gradients) - int(eps * len(y) / 2)]]
        theta -= 0.5 * gradients.mean(axis=0)
    return theta


def regressions() -> dict[str, Fit]:
    """Ours, then every peer that is installed."""
    found: dict[str, Fit] = {
        "ours": lambda X, y, eps: flat(RobustLinearRegression(eps).fit(X, y)),
        "ours, paper": lambda X, y, eps: flat(RobustLinearRegression(eps, method="paper").fit(X, y)),
        "least squares": lambda X, y, eps: flat(LinearRegression().fit(X, y)),
        "Huber": lambda X, y, eps: flat(HuberRegressor(max_iter=300).fit(X, y)),
        "RANSAC": lambda X, y, eps: flat(RANSACRegressor(random_state=0).fit(X, y).estimator_),
        "RLM": lambda X, y, eps: sm.RLM(y, with_ones(X), sm.robust.norms.TukeyBiweight()).fit().params,
        "MM": lambda X, y, eps: RLMDetSMM(y, with_ones(X)).fit().params,
        "Sever": sever,
        "robust descent": robust_descent,
    }
    return found | ({"lmrob": lmrob} if has_r("robustbase") else {})
