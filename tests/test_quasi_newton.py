import numpy as np
import pytest
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression

from robust_regression import RobustLogisticRegression
from robust_regression.families.classifiers import logistic
from robust_regression.filtering.filters import Slope
from robust_regression.filtering.weights import Weights
from robust_regression.inputs.opening import as_rows
from robust_regression.losses import LogisticLoss, MultinomialLoss
from robust_regression.problem.task import sample_of
from robust_regression.rows.tiles import Fixed
from robust_regression.selection import sample as sample_module
from robust_regression.solvers import quasi_newton
from robust_regression.solvers.erm import minimise
from robust_regression.solvers.objective import Objective
from robust_regression.solvers.quasi_newton import block_curvature
from robust_regression.spectral.moments import SecondMoment, Vectors, whitening
from robust_regression.spectral.power import top_eigenvalue


def embeddings(rng, classes, columns, rows=1500):
    y = rng.integers(classes, size=rows)
    centres = 2 * rng.normal(size=(classes, columns)) / columns**0.5
    return (centres[y] + rng.normal(size=(rows, columns))) * np.geomspace(1, 0.1, columns), y


@pytest.mark.parametrize("classes", [2, 5])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_the_minimum_is_that_of_scikit_learn(rng, classes, store):
    X, y = embeddings(rng, classes, 20)
    objective = Objective(as_rows(store(X), y), logistic(classes).loss, ridge=1e-3)
    start = objective.at(rng.normal(size=20 * logistic(classes).vectors) / 5, Weights())
    found = quasi_newton.quasi_newton(start, block_curvature(start), 1e-10)
    peer = LogisticRegression(C=1e3 / len(y), fit_intercept=False, solver="newton-cholesky", tol=1e-10).fit(X, y)
    assert found.converged
    np.testing.assert_allclose(found.point.theta, peer.coef_.ravel(), atol=1e-3)


def test_newtons_method_takes_over_from_a_search_that_does_not_converge(rng, monkeypatch):
    monkeypatch.setattr(quasi_newton, "MOST_GRADIENTS", 1)
    X, y = embeddings(rng, 5, 20)
    start = Objective(as_rows(X, y), MultinomialLoss(), ridge=1e-3).at(np.zeros(100), Weights())
    found = minimise(start, preconditioner=block_curvature(start))
    assert found.converged
    assert abs(found.point.gradient).max() < 1e-7


@pytest.mark.parametrize("size", [3, 1e5])
def test_a_parents_blocks_are_corrected_for_the_rows_that_differ(rng, size):
    X, y = embeddings(rng, 5, 45)
    X[:30, 0] = size * rng.normal(size=30)
    sample = sample_of(X, y, logistic(5))
    far = abs(sample.tile.Z[:, 1]) > 4
    parent = sample.fit(far | (rng.random(sample.size) < 0.9), np.zeros(230))
    kept = ~far & (rng.random(sample.size) < 0.9)
    start = sample.objective.at(parent.theta, Weights((Fixed(1.0 * kept),)))
    blocks = start.curvature.data * np.kron(np.eye(5), np.ones((46, 46)))
    np.testing.assert_allclose(sample_module._from_parent(start, sample.tile, parent).data, blocks, atol=1e-12)


def test_least_squares_from_a_parent_sums_only_the_rows_that_differ(rng, monkeypatch):
    X = rng.normal(size=(1500, 210))
    X[:, 0] = X[:, 1] + X[:, 2]
    sample = sample_of(X, X[:, 5] + rng.normal(size=1500))
    parent = sample.fit(rng.random(1500) < 0.9, np.zeros(211))
    kept = rng.random(1500) < 0.9
    monkeypatch.setattr("robust_regression.solvers.objective.hessian_sum", None)
    fit = sample.fit(kept, parent.theta, parent=parent)
    Z = sample.tile.Z
    np.testing.assert_allclose(fit.prediction, Z @ np.linalg.lstsq(Z[kept], sample.tile.y[kept])[0], atol=1e-9)
    assert fit.curvature.frame.size == 210


@pytest.mark.parametrize(("classes", "columns"), [(2, 200), (5, 45)])
def test_both_methods_remove_the_same_rows(rng, monkeypatch, classes, columns):
    X, y = embeddings(rng, classes, columns, rows=2500)
    X[:100] = 6 * X[y == 1].mean(axis=0) + 0.1 * X[:100]
    y[:100] = 0
    quick = RobustLogisticRegression(0.05, 1e-3).fit(X, y)
    monkeypatch.setattr(quasi_newton, "FEWEST_COEFFICIENTS", np.inf)
    exact = RobustLogisticRegression(0.05, 1e-3).fit(X, y)
    assert quick.weights_[:100].max() == 0
    assert np.count_nonzero(quick.weights_ != exact.weights_) <= 3
    assert np.linalg.norm(quick.coef_ - exact.coef_) < 0.05 * np.linalg.norm(exact.coef_)


@pytest.mark.parametrize("difference", [1, 1e-5])
def test_single_precision_does_not_change_the_errors(rng, monkeypatch, difference):
    X, y = embeddings(rng, 5, 40, rows=800)
    X[:, 1] = X[:, 0] + difference * X[:, 1]
    single = RobustLogisticRegression(0, 0).fit(X, y).coef_table()
    monkeypatch.setattr("robust_regression.inference.contributions.FEWEST_COEFFICIENTS", np.inf)
    double = RobustLogisticRegression(0, 0).fit(X, y).coef_table()
    np.testing.assert_allclose(single.iloc[:, 1], double.iloc[:, 1], rtol=1e-5)


def test_a_fit_to_the_sample_forms_no_whole_hessian_of_many_classes(rng, monkeypatch):
    sample = sample_of(*embeddings(rng, 5, 45), logistic(5))
    monkeypatch.delattr("robust_regression.solvers.objective.Point.with_curvature")
    fit = sample.fit(np.ones(sample.size), np.zeros(230))
    residuals = special.softmax(fit.prediction, axis=1) - np.eye(5)[sample.classes]
    assert abs(sample.tile.Z.T @ residuals).max() < 1e-4 * sample.size


@pytest.mark.parametrize("size", [0, 1])
def test_the_top_eigenvalue_of_a_large_formed_matrix(rng, size):
    X = rng.normal(size=(700, 520)) * np.geomspace(1, 100, 520)
    y = 1.0 * (rng.random(700) < 0.5)
    frame = whitening(X.var(axis=0))
    vectors = Vectors(frame, Slope(LogisticLoss(), np.zeros(520)))
    moment = SecondMoment(as_rows(X, y), vectors, Weights(), known=size * X.T @ X / 2800)
    largest = np.linalg.norm(X / X.std(axis=0), 2) ** 2 / 2800
    assert top_eigenvalue(moment, rng) == pytest.approx(size * largest, rel=1e-5)
