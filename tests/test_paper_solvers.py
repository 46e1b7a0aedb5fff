"""Each solver and family of `method="paper"` under attack, and what each of the paper's algorithms contributes."""

import warnings

import dask.array as da
import numpy as np
import pytest
from helpers import assert_same, error
from scipy import stats
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression

from robust_regression import (
    RobustLinearRegression,
    RobustLinearSVC,
    RobustLogisticRegression,
    RobustQuantileRegression,
)
from robust_regression.datasets import REGRESSION_ATTACKS, make_regression, poison
from robust_regression.filtering import filters
from robust_regression.filtering.filters import Filtered, fast_cov_filter
from robust_regression.filtering.kurtosis import largest_kurtosis
from robust_regression.inputs.opening import as_rows
from robust_regression.solvers import acceleration, moreau, oracles, regression
from robust_regression.steps import paper, screening

pytestmark = [
    pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning"),
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
]
SEEDS = range(2)
CLASSIFIERS = [RobustLogisticRegression, RobustLinearSVC]
SOLVERS = ["filter", "accelerated", "moreau"]


def attacked(attack, seed=0, rows=3000, size=10):
    X, y, coef = make_regression(rows, 5, random_state=seed)
    return *poison(X, y, 0.08, attack, size=size)[:2], coef


def wrong_labels(centre, seed=0, rows=2000, columns=4):
    """The true boundary is x0 = 0. A tight group of 8% has the label 1, at `centre` in the first two columns."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    y = 3 * X[:, 0] + rng.logistic(size=rows) > 0
    if centre:
        bad = np.arange(rows) < 0.08 * rows
        X[bad] *= 0.1
        X[bad, :2] += centre
        y[bad] = True
    return X, y


def degrees_off(model):
    return np.degrees(np.arccos(model.coef_[0, 0] / np.linalg.norm(model.coef_)))


@pytest.mark.parametrize("attack", REGRESSION_ATTACKS)
@pytest.mark.parametrize(
    ("Model", "solver"),
    [
        (RobustLinearRegression, "filter"),
        (RobustLinearRegression, "accelerated"),
        (RobustQuantileRegression, "filter"),
        (RobustQuantileRegression, "moreau"),
    ],
)
def test_each_regression_solver_resists_each_attack(Model, solver, attack):
    for seed in SEEDS:
        X, y, coef = attacked(attack, seed)
        assert error(Model(method="paper", solver=solver).fit(X, y), coef) < 0.5


@pytest.mark.parametrize("centre", [None, (-5, 0), (-3, 5), (-50, 100)])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("Model", CLASSIFIERS)
def test_each_classifier_resists_a_distant_group_and_passes(Model, solver, centre):
    for seed in SEEDS:
        model = Model(method="paper", solver=solver).fit(*wrong_labels(centre, seed))
        assert degrees_off(model) < 8 and model.certificate_.passed


def test_the_default_method_takes_the_accelerated_solver_too():
    X, y, coef = attacked("shift")
    assert error(RobustLinearRegression(solver="accelerated").fit(X, y), coef) < 0.1


def _lacks_halving(monkeypatch):
    monkeypatch.setattr(regression, "halving", lambda point, *_: (point, True))


def _lacks_last_phase(monkeypatch):
    monkeypatch.setattr(paper, "with_bounded_loss", lambda point, *_: point)  # It can make up for LastPhase.
    for module in regression, paper:
        monkeypatch.setattr(module, "last_phases", lambda point, *_: (point, True))


def _lacks_filter_in_oracle(monkeypatch):
    monkeypatch.setattr(oracles, "filter_gradients", lambda point, *_: (point, Filtered(point.weights, 0, True)))


@pytest.mark.parametrize(
    ("stub", "solver"),
    [(_lacks_halving, "filter"), (_lacks_last_phase, "filter"), (_lacks_filter_in_oracle, "accelerated")],
)
def test_least_squares_fails_without_an_algorithm(monkeypatch, stub, solver):
    X, y, coef = attacked("shift", size=8)
    y, coef = y + 9 * X @ coef, 10 * coef
    model = RobustLinearRegression(method="paper", solver=solver)
    assert error(model.fit(X, y), coef) < 0.25 and model.certificate_.passed
    stub(monkeypatch)
    assert error(model.fit(X, y), coef) > 0.5


def test_without_half_radius_accel_the_fit_stays_at_the_samples(monkeypatch):
    X, y, _ = attacked("cluster", rows=40_000)
    model = RobustLinearRegression(method="paper", solver="accelerated").fit(X, y)
    assert_same(model, LinearRegression().fit(X, y, model.weights_), 1e-3)
    monkeypatch.setattr(acceleration, "half_radius_accel", lambda oracle, centre, *_: centre)
    with pytest.warns(ConvergenceWarning, match="RobustAccel"):
        model.fit(X, y)
    assert abs(model.coef_ - LinearRegression().fit(X, y, model.weights_).coef_).max() > 5e-3


def test_without_the_moreau_minimizer_the_fit_does_not_converge(monkeypatch):
    X, y = wrong_labels((-3, 5), rows=30_000)
    model = RobustLinearSVC(method="paper", solver="moreau").fit(X, y)
    assert degrees_off(model) < 2
    monkeypatch.setattr(moreau, "approx_moreau_minimizer", lambda oracle, centre, *_: centre)
    with pytest.warns(ConvergenceWarning, match="RobustAccel"):
        model.fit(X, y)


def test_either_filter_removes_far_rows_that_the_sample_lacks(monkeypatch):
    X, y, coef = make_regression(60_000, 3, random_state=2)
    X[:, 1] = X[:, 0] + 1e-3 * X[:, 1]
    X[-1, 1] += 2  # Ordinary in each column, and 2,000 standard deviations out in their difference.
    y = X @ coef + np.random.default_rng(1).normal(size=len(X))
    model = RobustLinearRegression(method="paper")
    for stubbed in [screening], [regression], [screening, regression]:
        with monkeypatch.context() as patch:
            for module in stubbed:
                patch.setattr(module, "fast_cov_filter", lambda *given, **_: Filtered(given[3], 0, True))
            assert (model.fit(X, y).weights_[-1] < 0.01) == (len(stubbed) == 1)


def test_a_sketch_that_misses_costs_a_round_and_not_the_bound(monkeypatch):
    X = np.random.default_rng(0).normal(size=(2000, 2))
    X[:100, 0] += 20
    misses = [np.array([[0.0], [1.0]])]
    sketch = filters.rademacher_sketch
    monkeypatch.setattr(filters, "rademacher_sketch", lambda *a, **k: misses.pop() if misses else sketch(*a, **k))
    rows = as_rows(X)
    found = fast_cov_filter(rows, bound=1.0)
    weights = rows.map(found.weights)
    assert not misses and found.reached
    assert np.linalg.eigvalsh(X.T * weights @ X / weights.sum())[-1] <= 2


@pytest.mark.parametrize(("attack", "rows"), [("shift", 50_000), ("nudge", 100_000), ("wild", 100_000)])
def test_a_long_lazy_table_is_read_at_most_eight_times(attack, rows):
    X, y, coef = attacked(attack, rows=rows)
    reads = []
    lazy = da.from_array(X, (rows // 2, 5)).map_blocks(lambda part: (reads.append(1), part)[1], meta=X[:0])
    model = RobustLinearRegression(method="paper").fit(lazy, da.from_array(y, rows // 2))
    assert len(reads) == 2 * model.n_passes_ <= 2 * 8
    assert error(model, coef) < 0.15 and model.certificate_.passed


def test_a_group_whose_rows_are_as_long_as_the_others_is_found():
    for seed in range(5):
        X = np.random.default_rng(seed).normal(size=(3000, 10))
        X[:240] *= 0.1
        X[:240, 0] = np.resize([14, -14], 240)
        kurtosis, _ = largest_kurtosis(PCA(whiten=True).fit_transform(X), np.full(3000, 1 / 3000))
        assert kurtosis == pytest.approx(stats.kurtosis(X[:, 0], fisher=False), rel=0.02)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("Model", CLASSIFIERS)
def test_a_classifier_that_a_near_group_turns_says_so(Model, solver):
    for seed in SEEDS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = Model(method="paper", solver=solver).fit(*wrong_labels((-1, 3), seed))
        assert degrees_off(model) > 12 and not model.certificate_.passed
        assert "another boundary" in str(caught[0].message)
