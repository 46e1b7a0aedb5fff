import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from robust_regression import robust_mean
from robust_regression.filtering.filters import fast_cov_filter, function_filter
from robust_regression.filtering.weights import Budget, Weights, downweight, widen
from robust_regression.inputs.opening import as_rows
from robust_regression.losses import SquaredLoss


def clustered(seed, distance, clusters=1):
    X = np.random.default_rng(seed).normal(size=(2000, 12))
    for axis, rows in enumerate(np.array_split(np.arange(200), clusters)):
        X[rows, axis] += distance
    return X


@given(st.integers(0, 1000), st.sampled_from([6, 20, 1e3, 1e12]), st.integers(1, 6), st.booleans())
def test_filter_bounds_the_norm_and_removes_more_bad_than_good(seed, distance, clusters, dense):
    X = clustered(seed, distance, clusters)
    rows = as_rows(X)
    result = fast_cov_filter(rows, 1.2, dense=dense, random_state=seed)
    weight = rows.map(result.weights)
    assert result.reached
    assert np.linalg.eigvalsh((X.T * weight) @ X / weight.sum())[-1] <= 5 * 1.2
    assert (1 - weight[:200]).sum() >= (1 - weight[200:]).sum()


def test_matrix_free_dense_and_dask_filters_agree():
    X = clustered(0, 15)
    found = []
    for rows, dense in (as_rows(X), True), (as_rows(X), False), (as_rows(da.from_array(X, (700, 5))), True):
        found.append(np.asarray(rows.map(fast_cov_filter(rows, 1.2, dense=dense).weights)))
    np.testing.assert_allclose(found[1], found[0], atol=0.01)
    np.testing.assert_allclose(found[2], found[0], atol=1e-9)


def test_clean_rows_are_left_alone(rng):
    assert not fast_cov_filter(as_rows(rng.normal(size=(2000, 12))), 1.0).weights.steps


def test_exponent_is_close_to_the_least_that_works_and_takes_one_pass(rng):
    scores = np.r_[rng.exponential(size=900), rng.uniform(50, 5000, 100)]
    rows = as_rows(scores[:, None])
    before = rows.passes.count
    weights, reached = downweight(rows, lambda tile: tile.Z[:, 0], 2.0)
    assert reached and rows.passes.count == before + 1
    least = next(k for k in range(1, 999) if np.average(scores, weights=(1 - scores / scores.max()) ** k) <= 2)
    assert weights.steps[0].exponents[0] == pytest.approx(least, rel=0.05)
    assert np.average(scores, weights=rows.map(weights)) <= 2.0


@given(st.floats(0.5, 0.99))
def test_steps_keep_to_the_budget(floor):
    rows = as_rows(np.geomspace(10, 1e6, 500)[:, None])
    weights, reached = downweight(rows, lambda tile: tile.Z[:, 0], 1.0, budget=Budget(floor))
    assert not reached and rows.map(weights).mean() >= floor - 1e-9
    kept = rows.map(Weights((widen(rows, lambda tile: tile.Z[:, 0], Budget(floor)),))).mean()
    assert floor - 1e-9 <= kept < floor + 0.01


def test_function_filter_bounds_the_loss(rng):
    X, y = rng.normal(size=(1000, 2)), rng.normal(size=1000)
    y[:100] = 10 ** rng.uniform(1, 9, 100)
    rows = as_rows(X, y)
    weight = rows.map(function_filter(rows, SquaredLoss(), np.zeros(2), 0.5)[0])
    assert np.average(y**2 / 2, weights=weight) <= 1.0
    assert (1 - weight[:100]).sum() > (1 - weight[100:]).sum()


@pytest.mark.parametrize("shift", [0, 0.7, 3, 1e300])
@pytest.mark.parametrize("variance", [None, 1.0])
def test_robust_mean(rng, shift, variance):
    X = rng.normal(5, 1, size=(6000, 40))
    X[:600] += shift
    assert np.linalg.norm(robust_mean(X, 0.1, variance) - 5) < (0.33 if shift else 0.11)


def test_robust_mean_of_dask_rows_and_without_contamination(rng):
    X = clustered(1, 30) * np.geomspace(1, 1e6, 12)
    np.testing.assert_allclose(robust_mean(da.from_array(X, (300, 12))), robust_mean(X))
    np.testing.assert_allclose(robust_mean(X, 0), X.mean(axis=0))
