"""A long least squares table is summed once, where that gives the answer of two passes."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import random_sparse
from hypothesis import given
from hypothesis import strategies as st

from robust_regression import RobustLinearRegression as Model
from robust_regression import RobustLogisticRegression
from robust_regression.rows import chunks, survey
from robust_regression.rows.blocks import Block
from robust_regression.rows.tiles import Tile, Units
from robust_regression.solvers import objective
from robust_regression.spectral.moments import single_gram, suits_single
from robust_regression.steps import one_pass, paper


def long_table(rng, first):
    X = np.column_stack([first, rng.normal(size=(len(first), 5))])
    y = X.sum(axis=1) + rng.normal(size=len(X)) * np.hypot(1, X[:, 1] / 4)
    y[::20] += 40
    return X, y


@pytest.mark.parametrize("bound", [0, 0.1])
@pytest.mark.parametrize(("rare", "passes"), [(False, 2), (True, 4)])
def test_the_errors_are_those_of_statsmodels(rng, bound, rare, passes):
    X, y = long_table(rng, rng.random(120_000) < 0.001 if rare else rng.normal(size=120_000))
    model = Model(bound).fit(X, y)
    kept = model.weights_ > 0.5
    theirs = sm.OLS(y[kept], sm.add_constant(X[kept])).fit(cov_type="HC3")
    assert model.n_passes_ == passes
    np.testing.assert_allclose(model.coef_table().coef, theirs.params, atol=1e-10)
    np.testing.assert_allclose(model.coef_table().se, theirs.bse, rtol=0.005)


def test_the_summary_is_that_of_two_passes(rng, monkeypatch):
    X, y = long_table(rng, rng.normal(size=120_000))
    once = Model().fit(X, y)
    monkeypatch.setattr(one_pass, "LONG_TABLE", np.inf)
    twice = Model().fit(X, y)
    assert twice.n_passes_ == once.n_passes_ + 1
    np.testing.assert_allclose(once.summary().table.plain, twice.summary().table.plain)
    for name in "Noise scale", "Robust R2", "Stakes":
        assert once.summary().facts[name] == twice.summary().facts[name]


def test_a_plainly_poisoned_table_needs_no_second_estimator(rng, monkeypatch):
    monkeypatch.setattr(paper, "estimate_constants", None)
    X = rng.normal(size=(3000, 5))
    assert Model().fit(X, X[:, 0] + rng.normal(size=3000) + 50 * (np.arange(3000) < 200)).certificate_.passed


@given(st.integers(-12, 12), st.integers(-12, 12))
def test_a_sparse_slice_is_scipys(first, stop):
    X = random_sparse(np.random.default_rng(0), (9, 5), 0.4)
    np.testing.assert_array_equal(Block(X)[first:stop].X.toarray(), X.toarray()[first:stop])


def test_a_step_that_is_uneven_over_the_rows_costs_a_second_pass(rng, monkeypatch):
    X, y = long_table(rng, rng.lognormal(0, 1.5, 120_000))
    guarded = Model().fit(X, y)
    kept = guarded.weights_ > 0.5
    expected = sm.OLS(y[kept], sm.add_constant(X[kept])).fit(cov_type="HC0")
    sums = guarded._result.sums
    units = guarded._result.units
    bread = np.linalg.inv(sums.kept.hessian)
    errors = np.sqrt(np.diag(bread @ sums.outer_products @ bread))[1:] * units.y_scale / units.scale
    np.testing.assert_allclose(errors, expected.bse[1:], rtol=1e-6)
    monkeypatch.setattr(one_pass, "is_step_even", lambda *_: True)
    assert Model().fit(X, y).n_passes_ == guarded.n_passes_ - 1


def many_columns(rng, gap):
    """A long table of twenty columns, of which the first two differ by noise of this size."""
    X = rng.normal(size=(100_000, 20))
    X[:, 0] = X[:, 1] + gap * X[:, 0]
    y = X.sum(axis=1) + rng.normal(size=len(X))
    y[::20] += 40
    return X, y


@pytest.mark.parametrize(
    ("gap", "forced", "in_single", "passes"), [(0.05, False, True, 2), (1e-4, False, False, 2), (1e-4, True, True, 3)]
)
def test_single_precision_serves_only_where_it_keeps_the_errors(rng, monkeypatch, gap, forced, in_single, passes):
    calls = []
    monkeypatch.setattr(objective, "single_gram", lambda *given: calls.append(1) or single_gram(*given))
    monkeypatch.setattr(objective, "SINGLE_PRODUCTS", 0)
    if forced:
        single = objective.InSingle(moment=True)
        monkeypatch.setattr(objective.Point, "expecting", lambda point, _: replace(point, single=single))
    X, y = many_columns(rng, gap)
    model = Model().fit(X, y)
    kept = model.weights_ > 0.5
    theirs = sm.OLS(y[kept], sm.add_constant(X[kept])).fit(cov_type="HC3")
    np.testing.assert_allclose(model.coef_table().se, theirs.bse, rtol=0.005)
    np.testing.assert_allclose((model.coef_table().coef - theirs.params) / theirs.bse, 0, atol=1e-4)
    assert (bool(calls), model.n_passes_) == (in_single, passes)


@pytest.mark.parametrize(
    ("gap", "forced", "expected"),
    [(1, False, (True, True)), (0.05, False, (True, False)), (1e-4, False, (False, False)), (1e-4, True, (True, True))],
)
def test_a_logistic_fit_in_single_precision_is_that_in_double(rng, monkeypatch, gap, forced, expected):
    X = many_columns(rng, gap)[0][:20_000]
    y = X[:, 1] + rng.logistic(size=len(X)) > 0
    exact = RobustLogisticRegression().fit(X, y)
    monkeypatch.setattr(objective, "SINGLE_PRODUCTS", 0)
    if forced:
        monkeypatch.setattr(objective, "SINGLE_MARGIN", 0)
    chosen = []
    choose = objective.Point._precision_like
    monkeypatch.setattr(objective.Point, "_precision_like", lambda *given: chosen.append(choose(*given)) or chosen[-1])
    model = RobustLogisticRegression().fit(X, y)
    assert max(chosen) == expected
    assert (model.n_passes_ > exact.n_passes_) == forced
    np.testing.assert_allclose(model.coef_, exact.coef_, rtol=0, atol=1e-9)
    np.testing.assert_allclose(model.coef_table().se, exact.coef_table().se, rtol=1e-3)


@given(st.integers(-30, 30), st.integers(-30, 30), st.integers(0, 6))
def test_a_sum_that_suits_single_precision_is_the_plain_one(row_digits, factor_digits, collinear_digits):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(300, 3)) @ [[1, 1, 0], [0, 10.0**-collinear_digits, 0], [0, 0, 10.0**row_digits]]
    factors = rng.normal(size=300) * 10.0**factor_digits
    found = single_gram(Tile(Z, np.zeros(300), np.ones(300)), factors**2)
    suits = suits_single(found, objective.SINGLE_EIGENVALUE)
    if max(abs(row_digits), abs(factor_digits)) < 5:
        assert suits == (collinear_digits < 3)
    if suits:
        whitener = np.linalg.inv(np.linalg.qr(Z * factors[:, None], mode="r"))
        np.testing.assert_allclose(whitener.T @ found @ whitener, np.eye(3), atol=0.01)


def test_a_tile_predicts_afresh_after_its_last_answer_or_the_coefficients_are_changed(rng):
    tile = Tile(rng.normal(size=(9, 3)), np.zeros(9), np.ones(9))
    theta = np.ones(3)
    tile.predict(theta)[:] = 0
    np.testing.assert_array_equal(tile.predict(theta), tile.Z @ theta)
    theta[0] = 5
    np.testing.assert_array_equal(tile.predict(theta), tile.Z @ theta)


@given(st.integers(0, 200), st.integers(1, 5), st.booleans())
def test_rows_in_runs_are_standardised_as_single_rows_are(length, width, intercept):
    X = np.random.default_rng(0).normal(size=(length, width))
    units = Units(np.arange(1.0, width + 1), np.arange(2.0, width + 2), intercept)
    expected = np.column_stack([np.ones((length, int(intercept))), (X - units.centre) / units.scale])
    np.testing.assert_allclose(units.tile(Block(X)).Z, expected, rtol=1e-14)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_some_columns_of_a_wider_array_are_checked_without_the_others(rng, dtype):
    wider = rng.normal(size=(50, 4)).astype(dtype)
    wider[:, -1] = np.nan
    X = wider[:, :-1]
    assert chunks._fingerprint(X) == sum(X.copy().view(f"u{X.itemsize}").ravel().tolist()) % 2**64
    assert abs(X).max() <= survey._magnitude(X) <= np.linalg.norm(X) + 1e-9
    X[-1, -1] = np.inf
    assert survey._magnitude(X) == np.inf
