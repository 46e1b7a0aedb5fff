"""Tables with too many columns for a square matrix."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from robust_regression import RobustLinearRegression
from robust_regression.filtering.weights import Weights
from robust_regression.inputs.opening import as_rows
from robust_regression.spectral.curvature import leading_directions, refined_leading
from robust_regression.spectral.moments import SecondMoment, Vectors
from robust_regression.spectral.power import power_iteration


def with_factors(rng, rows, columns):
    return rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 8)) @ rng.normal(size=(8, columns))


@pytest.mark.parametrize("ridge", [0.0, 3.0])
def test_refined_directions_leave_only_the_condition_number_of_independent_columns(rng, ridge):
    Z = with_factors(rng, 4000, 400) * np.geomspace(0.5, 5, 400)
    kept = np.arange(4000) >= 100
    Z[~kept] += 1000 * rng.normal(size=400)
    hessian = Z[kept].T @ Z[kept] / kept.sum()
    rough = leading_directions(Z[100:200], 32, rng)
    refined = refined_leading(rough, hessian.diagonal(), as_rows(Z, 1.0 * kept), lambda tile: tile.y)
    frame = refined.frame(hessian.diagonal(), np.full(400, ridge))
    values = np.linalg.eigvalsh(frame.whiten(frame.whiten(hessian + ridge * np.eye(400)).T))
    # By Marchenko and Pastur's law, independent columns would give 0.46 and 1.74.
    assert 0.4 < values[0] < values[-1] < 2


@pytest.mark.parametrize(("store", "most_passes"), [(np.asarray, 7), (sparse.csr_array, 13)])
def test_power_iteration_is_within_a_tenth_with_many_vectors_or_one(store, most_passes):
    values = np.r_[1.0, np.linspace(0, 0.89, 299)]
    rows = as_rows(store(np.diag(np.sqrt(300 * values))))
    moment = SecondMoment(rows, Vectors(), Weights(), dense=False)
    before = rows.passes.count
    found = np.array([power_iteration(moment, random_state=seed)[0] for seed in range(100)])
    assert np.mean(found < 0.9) <= 0.02
    assert rows.passes.count - before <= 100 * most_passes


@pytest.mark.parametrize(("noise", "most_passes"), [(1, 17), (0.01, 25)])
def test_a_lazy_fit_stops_far_within_the_sampling_error(rng, noise, most_passes):
    X, truth = with_factors(rng, 9000, 2060), rng.normal(size=2060) / 45
    y = X @ truth + noise * rng.normal(size=9000) + 200 * (np.arange(9000) % 16 == 0)
    model = RobustLinearRegression().fit(da.from_array(X, (1000, -1), name=False), da.from_array(y, 1000))
    root = np.sqrt(model.weights_.compute())
    design = np.c_[root, X * root[:, None]]
    exact = np.linalg.solve(design.T @ design, design.T @ (root * y))[1:]
    assert np.linalg.norm(model.coef_ - exact) < 0.04 * np.linalg.norm(exact - truth)
    assert model.certificate_.passed
    assert model.n_passes_ <= most_passes
