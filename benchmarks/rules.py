"""What each rule of the selection earns: the same fits, with one rule left out at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks import corpus
from benchmarks.accuracy import ATTACKS, Rows
from benchmarks.peers import flat
from benchmarks.switches import RULES, without
from robust_regression import RobustLinearRegression, RobustLogisticRegression, RobustTweedieRegression
from robust_regression.datasets import make_regression, poison
from robust_regression.rows.blocks import Array

Problem = tuple[Any, Array, Array, Callable[[Array], float]]


def _distance(truth: Array, fit: Array) -> float:
    return float(np.linalg.norm(fit - truth))


def _attacks() -> Iterator[Problem]:
    for seed, attack in enumerate(ATTACKS):
        X, y, coef = make_regression(2000, 15, random_state=seed)
        yield (
            RobustLinearRegression(),
            *poison(X, y, 0.1, *attack, random_state=seed)[:2],
            partial(_distance, np.r_[0, coef]),
        )


def _wild() -> Iterator[Problem]:
    """Rows multiplied by up to a million, under a large bound."""
    for seed in range(6):
        X, y, coef = make_regression(3000, 15, random_state=seed)
        yield (
            RobustLinearRegression(0.3),
            *poison(X, y, 0.1, "wild", random_state=seed)[:2],
            partial(_distance, np.r_[0, coef]),
        )


def _hard() -> Iterator[Problem]:
    """Lies of many sizes, lies in many directions, and lies just inside the band."""
    for seed in range(6):
        rng, (X, y, coef) = np.random.default_rng([seed, 2]), make_regression(2000, 15, random_state=seed)
        size, error, bad = rng.lognormal(size=200), partial(_distance, np.r_[0, coef]), np.arange(2000) < 200
        for moves, lies in (np.outer(size, np.eye(15)[0]), 3 * size), (9 * np.eye(15)[np.arange(200) % 15], 6):
            moved = np.r_[X[bad] + moves, X[~bad]]
            yield (
                RobustLinearRegression(),
                moved,
                y + (moved - X) @ coef + np.r_[lies + 0 * size, np.zeros(1800)],
                error,
            )
        noise = y - X @ coef
        opposed = X[:, 0] * noise < np.quantile(X[:, 0] * noise, 0.1)
        yield RobustLinearRegression(), X, X @ coef + np.where(opposed, 3 * np.sign(X[:, 0]), noise), error


def _tails() -> Iterator[Problem]:
    for seed, fan in enumerate([0, 0, 0, 0.4, 0.4, 0.4]):
        rng, (X, y, coef) = np.random.default_rng([seed, 2]), make_regression(4000, 4, noise=0, random_state=seed)
        noise = (rng.lognormal(0, 0.8, 4000) - np.exp(0.32)) * np.exp(fan * X[:, 0])
        yield RobustLinearRegression(), X, y + noise, partial(_distance, np.r_[0, coef])


def _fans() -> Iterator[Problem]:
    """Skewed errors whose variance changes too slightly to show as a clear lack of fit."""
    for seed in range(20):
        rng = np.random.default_rng([seed, 5])
        X, y, coef = make_regression(4000, 4, noise=0, random_state=seed)
        noise = (rng.lognormal(0, 0.8, 4000) - np.exp(0.32)) * np.exp(0.2 * X[:, 0])
        yield RobustLinearRegression(), X, y + noise, partial(_distance, np.r_[0, coef])


def _labels() -> Iterator[Problem]:
    for seed, (side, depth, spread) in enumerate(
        [(2, 1, 0.1), (2, 1, 1), (3, 1, 0.1), (5, 1, 1), (0, 2, 1), (3, 3, 1)]
    ):
        rng, truth = np.random.default_rng(seed), np.r_[0, 3, np.zeros(9)]
        X = rng.normal(size=(3000, 10))
        y = rng.random(3000) < expit(3 * X[:, 0])
        X[:270], y[:270] = spread * X[:270] + np.r_[-depth, side, np.zeros(8)], True
        yield RobustLogisticRegression(), X, y, partial(_distance, truth)


def _few() -> Iterator[Problem]:
    """Forty rows, a third of them in two groups that mask each other."""
    for seed in range(30):
        X, y, coef = make_regression(40, 3, random_state=seed)
        X[:7, :2], y[7:13] = X[:7, :2] / 3 + [2, -2], y[7:13] - 9
        y[:7] = X[:7] @ coef + 9
        yield RobustLinearRegression(0.35), X, y, partial(_distance, np.r_[0, coef])


def _far() -> Iterator[Problem]:
    """Honest rows, of which a few lie far out where the response to a weak column levels off."""
    for seed in range(8):
        X, y, _ = make_regression(2000, 4, noise=0, random_state=seed)
        rng, weak = np.random.default_rng([seed, 2]), np.random.default_rng(seed).normal(size=4000)
        weak[::200] += 150
        X = np.column_stack([np.tile(X, (2, 1)), weak])
        y = np.tile(y, 2) + 0.25 * np.clip(weak, -5, 5) + rng.normal(size=4000) * np.exp(X[:, 0] / 3)
        best = np.std(y - RobustLinearRegression(0).fit(X, y).predict(X))
        yield RobustLinearRegression(), X, y, lambda fit, X=X, y=y, best=best: np.std(y - X @ fit[1:]) / best


def _curves() -> Iterator[Problem]:
    """Clean rows whose mean is a smooth curve. The error is the distance from least squares on all of them."""
    for seed in range(3):
        rng = np.random.default_rng([seed, 4])
        X, noise = rng.normal(size=(2000, 4)), rng.normal(size=2000)
        for mean in np.exp(X[:, 0]) / 2, 2 * np.tanh(X[:, 0]), X[:, 0] * X[:, 1] / 2:
            plain = flat(RobustLinearRegression(0).fit(X, mean + noise))
            yield RobustLinearRegression(), X, mean + noise, partial(_distance, plain)


def _claims() -> Iterator[Problem]:
    """A quarter of the policies have a claim. The false claims are a fifth of those, and have no gap before them."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(4000, 2))
        mean = 20 * np.exp(0.3 * X[:, 0])
        rate = 0.3 * np.sqrt(mean / 20)
        y = rng.gamma(rng.poisson(rate), mean / rate)
        y[:240] = 35 * mean[:240] * rng.lognormal(0, 0.15, 240)
        yield RobustTweedieRegression(), X, y, partial(_distance, np.r_[np.log(20), 0.3, 0])


def _real(classes: bool) -> Iterator[Problem]:
    for case in corpus.cases(classes):
        yield RobustLogisticRegression(0.06) if classes else RobustLinearRegression(), case.X, case.y, case.harm


KINDS = {
    "attacks": _attacks,
    "hard": _hard,
    "few": _few,
    "tails": _tails,
    "fans": _fans,
    "labels": _labels,
    "wild": _wild,
    "far": _far,
    "curves": _curves,
    "claims": _claims,
}
KINDS |= {"real": partial(_real, False), "real classes": partial(_real, True)}


def rules() -> Rows:
    """The mean error, or on real tables the mean harm, without each rule."""
    problems = {name: list(kind()) for name, kind in KINDS.items()}
    for rule in None, *RULES:
        row: dict[str, Any] = {"without": rule or "nothing"}
        with without(rule):
            for name, listed in problems.items():
                row[name] = float(np.mean([error(flat(model.fit(X, y))) for model, X, y, error in listed]))
        yield row
