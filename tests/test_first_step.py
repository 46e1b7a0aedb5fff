"""The early stop of the selection, against the whole estimator."""

import warnings
from itertools import product

import numpy as np
import pytest

from robust_regression import RobustLinearRegression
from robust_regression.datasets import make_regression, poison
from robust_regression.problem.task import sample_of
from robust_regression.selection.departures import departs
from robust_regression.selection.estimator import select
from robust_regression.selection.first_step import first_step, settled
from robust_regression.selection.stack import Stack
from robust_regression.steps import default

ATTACKS = [
    *product(["shift", "slope", "nudge"], [0], [1.5, 2.5, 4, 30]),
    *product(["cluster", "crowd", "mirror"], [2, 4, 20], [2, 4, 20]),
    ("wild", 0, 10),
]


def stack_of(x, y):
    tables, rows = y.shape
    return Stack(np.dstack([np.ones((tables, rows)), x]), y, np.full(tables, rows), intercept=True)


@pytest.mark.parametrize(("rows", "columns", "share"), [(480, 1, 0.1), (1000, 10, 0.05)])
def test_what_is_settled_is_what_the_whole_selection_gives(rows, columns, share):
    distances = []
    for seed, attack in enumerate(ATTACKS):
        X, y, _ = poison(*make_regression(rows, columns, random_state=seed)[:2], share, *attack, random_state=seed)
        sample = sample_of(X, y)
        if first := settled(sample):
            whole = select(sample).fit
            distances.append(
                np.std((first.fit.prediction - whole.prediction)[whole.kept > 0]) / whole.kept_variance**0.5
            )
            np.testing.assert_array_equal(first.fit.weights(sample.tile), first.fit.kept)
    assert 10 < len(distances) < len(ATTACKS)
    assert max(distances) < np.sqrt((columns + 1) / rows)  # The sampling error.


@pytest.mark.parametrize("columns", [1, 4])
def test_nearly_every_table_with_only_gross_outliers_is_settled(rng, columns):
    x = rng.standard_normal((200, 480, columns))
    wrong = rng.random((200, 480)) < 0.04
    step = first_step(stack_of(x, x.sum(axis=2) + rng.standard_normal((200, 480)) + 15 * wrong), 0.1)
    assert step.settled.mean() > 0.9
    assert not step.fits.kept[wrong].any()


DEPARTURES = {
    "a curve": lambda x, e: (x, e + 0.3 * x**2),
    "a cubic": lambda x, e: (x, e + 0.15 * x**3),
    "a fan": lambda x, e: (x, e * (1 + 0.2 * x)),
    "a waist": lambda x, e: (x, e * (1 + 0.15 * x**2)),
    "skewed errors": lambda x, e: (x, e + 0.1 * e**2),
    "two modes": lambda x, e: (x, e + 1.5 * np.sign(e)),
    "distant rows": lambda x, e: (x + 8 * (np.arange(len(x)) < 60), e),
}


@pytest.mark.parametrize("name", DEPARTURES)
def test_each_departure_is_found(rng, name):
    x, noise, other = rng.uniform(-2, 2, 2000), rng.standard_normal(2000), rng.standard_normal(2000)
    changed_x, changed_noise = DEPARTURES[name](x, noise)
    stack = stack_of(np.dstack([[x, changed_x], [other, other]]), np.array([noise, changed_noise]))
    assert departs(stack, stack.fit(stack.present), 0.1).tolist() == [False, True]


def test_a_settled_fit_runs_no_later_stage(monkeypatch):
    X, y, bad = poison(*make_regression(1000, 5)[:2], 0.05, "shift")
    monkeypatch.setattr(default, "select", None)
    with warnings.catch_warnings(action="error"):
        model = RobustLinearRegression().fit(X, y)
    np.testing.assert_array_equal(model.weights_, ~bad)
