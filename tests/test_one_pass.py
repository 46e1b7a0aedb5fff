"""A long least squares table is summed once, where that gives the answer of two passes."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from robust_regression import RobustLinearRegression as Model
from robust_regression.rows.blocks import Block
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
    X = sparse.random_array((9, 5), density=0.4, format="csr", rng=0)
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
