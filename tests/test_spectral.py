import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from robust_regression.filtering.filters import Slope
from robust_regression.inputs.opening import as_rows
from robust_regression.losses import HingeLoss, LogisticLoss, MultinomialLoss, PoissonLoss, SquaredLoss, curvature_times
from robust_regression.solvers.objective import hessian_sum
from robust_regression.spectral.moments import SecondMoment, Vectors, whitening
from robust_regression.spectral.power import power_iteration, rademacher_sketch


@given(st.integers(1, 300), st.sampled_from(["random", "small gap", "rank one", "zero"]), st.integers(0, 1000))
def test_power_estimate_is_within_a_tenth(size, kind, seed):
    rng = np.random.default_rng(seed)
    values = {
        "random": rng.random(size),
        "small gap": np.r_[1.0, np.linspace(0, 0.89, size - 1)],
        "rank one": np.eye(size)[0],
        "zero": np.zeros(size),
    }[kind]
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix = axes * values @ axes.T
    value, vector = power_iteration(matrix, random_state=seed)
    assert 0.9 * values.max() <= value <= values.max() + 1e-9
    assert vector @ matrix @ vector == pytest.approx(value, abs=1e-9)


def test_sketch_leans_on_every_large_direction():
    mass = (rademacher_sketch(np.diag(np.r_[4.0, 4.0, np.ones(98)]), power=7) ** 2).sum(axis=1)
    np.testing.assert_allclose(mass[:2], 0.5, atol=1e-3)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dense", [True, False])
def test_second_moment_of_gradients_matches_dense_algebra(rng, store, dense):
    X, y, theta, block = rng.normal(size=(300, 5)), rng.normal(size=300), rng.normal(size=5), rng.normal(size=(5, 3))
    weight, gradients = np.cos(y) ** 2, X * (X @ theta - y)[:, None]
    vectors = Vectors(slope=Slope(SquaredLoss(), theta))
    moment = SecondMoment(as_rows(store(X), y), vectors, lambda tile: np.cos(tile.y) ** 2, dense)
    np.testing.assert_allclose(moment @ block, (gradients.T * weight) @ gradients @ block / weight.sum())


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(12,), (12, 2)])
def test_second_moment_of_several_classes_matches_dense_algebra(rng, store, shape):
    X = rng.normal(size=(50, 4))
    y = rng.integers(3, size=50)
    theta = rng.normal(size=12)
    slopes = MultinomialLoss().slope(X @ theta.reshape(3, 4).T, y)
    gradients = np.array([np.kron(slope, row) for slope, row in zip(slopes, X, strict=True)])
    vectors = Vectors(whitening(np.ones(12)), Slope(MultinomialLoss(), theta))
    moment = SecondMoment(as_rows(store(X), y), vectors, lambda tile: np.full(len(tile), 0.5), dense=False)
    block = rng.normal(size=shape)
    np.testing.assert_allclose(moment @ block, gradients.T @ gradients @ block / 50)


def test_whitening_leaves_out_constant_and_repeated_columns(rng):
    X = rng.normal(size=(50, 3)) * [1e-8, 1, 1e8]
    X = np.c_[X, X[:, 0], np.zeros(50)]
    frame = whitening(X.T @ X)
    np.testing.assert_allclose(frame.root.T @ X.T @ X @ frame.root, np.eye(3), atol=1e-9)


@pytest.mark.parametrize("loss", [SquaredLoss(), LogisticLoss(), PoissonLoss(), HingeLoss(0.5)])
def test_derivatives_match_differences(rng, loss):
    prediction, y = rng.normal(size=50), rng.integers(0, 2, 50) * 1.0
    for function, derivative in (loss.value, loss.slope), (loss.slope, loss.curvature):
        difference = (function(prediction + 1e-6, y) - function(prediction - 1e-6, y)) / 2e-6
        np.testing.assert_allclose(derivative(prediction, y), difference, atol=1e-6)


def test_multinomial_derivatives_match_differences(rng):
    loss, scores, y, step = MultinomialLoss(), rng.normal(size=(20, 3)), rng.integers(0, 3, 20), np.array([0, 1e-6, 0])
    second = curvature_times(loss.curvature(scores, y), step / 1e-6)
    for function, derivative in (loss.value, loss.slope(scores, y)[:, 1]), (loss.slope, second):
        difference = (function(scores + step, y) - function(scores - step, y)) / 2e-6
        np.testing.assert_allclose(derivative, difference, atol=1e-6)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_multinomial_hessian_is_the_sum_of_kronecker_products(rng, convert):
    Z, weight, chances = rng.normal(size=(30, 4)), rng.random(30), rng.dirichlet(np.ones(3), 30)
    parts = (
        w * np.kron(np.diag(p) - np.outer(p, p), np.outer(z, z)) for z, w, p in zip(Z, weight, chances, strict=True)
    )
    np.testing.assert_allclose(hessian_sum(convert(Z), weight, chances, dense=True), sum(parts), atol=1e-12)
