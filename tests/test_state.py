"""No answer depends on an earlier call, and no solver stops in silence."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from robust_regression import RobustLinearSVC, RobustLogisticRegression
from robust_regression import algorithms as paper
from robust_regression.datasets import make_classification, make_regression
from robust_regression.solvers import erm
from robust_regression.solvers.acceleration import settle
from robust_regression.spectral import curvature


def test_newton_does_not_reuse_a_looser_answer():
    X, y, _ = make_classification(1000, 3)
    objective, weights = paper.Objective(paper.as_rows(X, y), paper.LogisticLoss()), paper.Weights()
    paper.newton(objective, weights, np.zeros(3), 0.5)
    expected = LogisticRegression(C=np.inf, fit_intercept=False, tol=1e-12).fit(X, y).coef_[0]
    np.testing.assert_allclose(paper.newton(objective, weights, np.zeros(3), 1e-12), expected, atol=1e-5)


def test_changing_theta_in_place_changes_the_verdict_and_not_the_weights():
    X, y, theta = make_regression(2000, 3)
    y[:60] += 50
    objective, constants = paper.Objective(paper.as_rows(X, y), paper.SquaredLoss()), paper.Constants(0.05, 1.0)
    weights, _ = paper.function_filter(objective.rows, objective.loss, theta, 0.5)
    theta, weights, _ = paper.last_phase(objective, theta, 0.1, constants, weights)
    before = objective.rows.map(weights)
    assert paper.certify(objective, theta, weights, constants).passed
    theta += 100
    assert not paper.certify(objective, theta, weights, constants).passed
    np.testing.assert_array_equal(objective.rows.map(weights), before)


def test_a_point_answers_a_repeated_question_without_a_pass():
    X, y, theta = make_regression(100, 3)
    rows = paper.as_rows(X, y)
    point, before = paper.Objective(rows, paper.SquaredLoss(), 0.5).at(theta, paper.Weights()), rows.passes.count
    np.testing.assert_allclose(point.curvature.matrix, X.T @ X / 100 + 0.5 * np.eye(3))
    np.testing.assert_allclose(point.gradient, X.T @ (X @ theta - y) / 100 + 0.5 * theta)
    assert point.moved(0 * theta).curvature is point.curvature and rows.passes.count == before + 1


@pytest.mark.parametrize("Model", [RobustLogisticRegression, RobustLinearSVC])
def test_newton_warns_when_it_runs_out(monkeypatch, Model):
    X, y, _ = make_classification(20_000, 3)
    assert Model().fit(X, y).n_iter_ > 1
    monkeypatch.setattr(erm, "MOST_NEWTON_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="Newton"):
        Model().fit(X, y)


def test_conjugate_gradients_warn_when_they_run_out(monkeypatch, rng):
    root = rng.normal(size=(30, 30))
    hessian = root @ root.T
    monkeypatch.setattr(curvature, "MOST_PRODUCTS", 2)
    with pytest.warns(ConvergenceWarning, match="Conjugate"):
        curvature.ImplicitCurvature(hessian.diagonal(), np.zeros(30), hessian.dot).solve(np.ones(30), 1e-8)


def test_leading_directions_save_products(rng):
    Z = rng.normal(size=(3000, 300)) + rng.normal(size=(3000, 12)) @ (
        rng.normal(size=(12, 300)) * np.geomspace(1, 30, 12)[:, None]
    )
    hessian, gradient, counts = Z.T @ Z, rng.normal(size=300), []
    for leading in None, curvature.leading_directions(Z[:1000], 32, rng):
        calls = []
        implicit = curvature.ImplicitCurvature(
            hessian.diagonal(), np.zeros(300), lambda v, calls=calls: calls.append(1) or hessian @ v, leading
        )
        np.testing.assert_allclose(hessian @ implicit.solve(gradient, 1e-8), gradient, atol=1e-4)
        counts.append(len(calls))
    assert counts[1] < 0.7 * counts[0]


def test_settle_warns_when_it_runs_out():
    def oracle(point, radius):
        return np.array([1, 1e-6]) * (point - 1e6)

    with pytest.warns(ConvergenceWarning, match="RobustAccel"):
        settle(
            oracle,
            lambda at, radius, convexity: paper.robust_accel(oracle, at, radius, 1, convexity, radius / 3),
            2,
            1.0,
            1e-9,
            2,
        )
