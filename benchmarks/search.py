"""An adversary who searches, and what each stage of a fit does against ours."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import differential_evolution

from benchmarks.accuracy import ATTACKS, Rows
from benchmarks.peers import Fit, regressions
from robust_regression.datasets import make_regression, poison
from robust_regression.fit.pipeline import fit_arrays
from robust_regression.inference.coefficients import coefficient_table
from robust_regression.rows.blocks import Array

SHARE, ROWS, COLUMNS = 0.1, 5000, 15


def attacked(knobs: Array, seed: int) -> tuple[Array, Array]:
    """Pure noise, in which two groups replace a tenth of the rows. Each of the thirteen knobs is from 0 to 1."""
    rng, count = np.random.default_rng([seed, 3]), int(SHARE * ROWS)
    X, y = rng.normal(size=(ROWS, COLUMNS)), rng.normal(size=ROWS)
    opposing, split, mirrored, *groups = knobs
    # The rows replaced may be those that would pull hardest the other way.
    rows = rng.permutation(np.argsort(X[:, 0] * y)[:count] if opposing > 0.3 else count)
    for own, (place, lie, spread, scatter, smear) in zip(
        np.split(rows, [int(split * count)]), np.reshape(groups, (2, 5)), strict=True
    ):
        side = rng.choice([-1, 1] if mirrored > 0.5 else [1], len(own)) * rng.lognormal(0, smear, len(own))
        X[own, 0], X[own, 1:] = side * (60**place / 2 + 0.1 * X[own, 0]), 1.3 * spread * X[own, 1:]
        y[own] = side * 20**lie + 4 * scatter**2 * rng.normal(size=len(own))
    return X, y


def hardest(fit: Fit) -> list[Array]:
    """The knobs of the five worst attacks that about 430 tries find."""
    seeds = iter(range(10**6))
    found = differential_evolution(
        lambda knobs: -np.linalg.norm(fit(*attacked(knobs, next(seeds)), SHARE)),
        [(0, 1)] * 13,
        x0=[1, 0.7, 1, 0.2, 0.25, 0.3, 0.3, 0.3, 0.45, 0.4, 0.3, 0.3, 0.3],  # Lies that trail off like an honest tail.
        popsize=3,
        maxiter=10,
        polish=False,
        rng=0,
    )
    return list(found.population[np.argsort(found.population_energies)[:5]])


def adversary() -> Rows:
    """Each method under the worst of the attacks that were found against any, measured again on five new tables."""
    fits = {
        name: fit for name, fit in regressions().items() if name in ("ours", "ours, paper", "lmrob", "Sever", "Huber")
    }
    attacks = [knobs for fit in fits.values() for knobs in hardest(fit)[:3]]
    for name, fit in fits.items():
        errors = [
            [np.linalg.norm(fit(*attacked(knobs, 10**7 + seed), SHARE)) for seed in range(5)] for knobs in attacks
        ]
        yield {"method": name, "error": float(np.mean(errors, axis=1).max())}
    yield {"method": "no method can beat", "error": math.tan(math.pi * SHARE)}


def _stages(X: Array, y: Array) -> Iterator[tuple[str, Array]]:
    fitted = fit_arrays(X, y, contamination=SHARE)
    task, selection = fitted.solution.task, fitted.check.selector.selection
    fits = {
        "the plain fit, on the sample": selection.plain.theta,
        "the raw estimate": selection.raw.theta,
        "the chosen estimate": selection.fit.theta,
        "the fit to all rows": fitted.solution.theta,
    }
    for name, theta in fits.items():
        yield name, coefficient_table(task.family, task.rows.units, theta)[0]


def stages() -> Rows:
    """The error after each stage, on 60,000 rows."""
    errors: dict[str, list[float]] = {}
    for seed, attack in enumerate(ATTACKS):
        X, y, coef = make_regression(60_000, COLUMNS, random_state=seed)
        for name, fit in _stages(*poison(X, y, SHARE, *attack, random_state=seed)[:2]):
            errors.setdefault(name, []).append(float(np.linalg.norm(fit - np.r_[0, coef])))
    for name, found in errors.items():
        yield {"after": name, "median": float(np.median(found)), "mean": float(np.mean(found)), "worst": max(found)}
