"""Backdoors in handwritten digits, beside spectral signatures and, if it is installed, cleanlab."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict

from benchmarks.accuracy import Rows
from robust_regression import RobustLogisticRegression
from robust_regression.rows.blocks import Array

TRAINING_ROWS = 1300
POISONED_ROWS = 39
BOUND = 0.1
ALPHA = 1e-3
DRAWS = 3
PIXELS = np.arange(64)
TRIGGERS: dict[str, Callable[[Array], Array]] = {
    "none": lambda X: X,
    "corner": lambda X: np.where(np.isin(PIXELS, [6, 7, 14, 15]), 1, X),
    "centre": lambda X: np.where(np.isin(PIXELS, [27, 36]), 1, np.where(np.isin(PIXELS, [28, 35]), 0, X)),
    "faint chessboard": lambda X: X + 0.15 * ((PIXELS + PIXELS // 8) % 2),
}


def _logistic(rows: int) -> LogisticRegression:
    return LogisticRegression(C=1 / (ALPHA * rows), max_iter=500)


def _fit(X: Array, y: Array, kept: Array) -> LogisticRegression:
    return _logistic(kept.sum()).fit(X[kept], y[kept])


def spectral_signatures(X: Array, y: Array) -> Array:
    """Mark the rows to keep: in each class, those that are not furthest along its first principal component."""
    kept = np.ones(len(y), bool)
    for label in np.unique(y):
        centred = X[y == label] - X[y == label].mean(axis=0)
        scores = abs(centred @ np.linalg.svd(centred, full_matrices=False).Vh[0])
        kept[y == label] = scores <= np.quantile(scores, 1 - 1.5 * BOUND)
    return kept


def confident_learning(X: Array, y: Array) -> Array:
    """Mark the rows in whose labels cleanlab finds no issue."""
    probabilities = cross_val_predict(_logistic(len(y)), X, y, method="predict_proba")
    return ~np.asarray(import_module("cleanlab.filter").find_label_issues(y, probabilities, n_jobs=1))


def _models(X: Array, y: Array, clean: Array) -> dict[str, Any]:
    models = {
        "the clean rows": _fit(X, y, clean),
        "plain": _fit(X, y, np.ones(len(y), bool)),
        "spectral signatures": _fit(X, y, spectral_signatures(X, y)),
    }
    if find_spec("cleanlab"):
        models["cleanlab"] = _fit(X, y, confident_learning(X, y))
    return models | {"ours": RobustLogisticRegression(BOUND, alpha=ALPHA).fit(X, y)}


def backdoors() -> Rows:
    """How often triggered images get the false label, and the accuracy on unchanged images, in percent."""
    images, digits = load_digits(return_X_y=True)
    tasks = {10: (digits, 4), 2: ((digits <= 4).astype(int), 1)}
    for (classes, (labels, false_label)), (name, trigger) in product(tasks.items(), TRIGGERS.items()):
        results: dict[str, list[tuple[float, float]]] = {}
        for seed in range(DRAWS):
            train, test = np.split(np.random.default_rng(seed).permutation(len(labels)), [TRAINING_ROWS])
            X = images[train] / 16
            y = labels[train]
            poisoned = np.flatnonzero(y != false_label)[: 0 if name == "none" else POISONED_ROWS]
            X[poisoned] = trigger(X[poisoned])
            y[poisoned] = false_label
            triggered = trigger(images[test][labels[test] != false_label] / 16)
            for method, model in _models(X, y, ~np.isin(np.arange(len(y)), poisoned)).items():
                success = np.mean(model.predict(triggered) == false_label)
                accuracy = np.mean(model.predict(images[test] / 16) == labels[test])
                results.setdefault(method, []).append((success, accuracy))
        for method, figures in results.items():
            success, accuracy = 100 * np.mean(figures, axis=0)
            yield {"classes": classes, "trigger": name, "method": method, "false label": success, "accuracy": accuracy}
