import dask.array as da
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

from robust_regression.datasets import make_classification, make_regression
from robust_regression.filtering.weights import Weights
from robust_regression.inputs.opening import as_rows
from robust_regression.losses import HingeLoss, LogisticLoss, SquaredLoss
from robust_regression.solvers.acceleration import half_radius_accel, robust_accel
from robust_regression.solvers.certificate import certify
from robust_regression.solvers.erm import newton
from robust_regression.solvers.moreau import approx_moreau_minimizer, envelope_oracle, lipschitz_accel
from robust_regression.solvers.objective import Objective
from robust_regression.solvers.oracles import NoisyGradientOracle, boost
from robust_regression.solvers.regression import Constants, fast_regression, half_radius_regression, last_phase


def attacked(lie, kappa=1.0, eps=0.05):
    X, y, coef = make_regression(4000, 6, kappa)
    bad = int(eps * 4000)
    y[:bad] += lie * X[:bad, 0]
    return Objective(as_rows(X, y), SquaredLoss()), coef, Constants(eps, 1.0, 1.0, 1 / kappa)


@pytest.mark.parametrize("lie", [400, 1000, 1e6])
def test_a_phase_halves_the_distance(lie):
    objective, coef, constants = attacked(lie)
    estimate = half_radius_regression(objective, coef + 20 * np.eye(6)[0], 20.0, constants)
    assert np.linalg.norm(estimate.theta - coef) <= 10 < np.linalg.norm(newton(objective, Weights(), coef) - coef)


def test_fast_regression_prunes_absurd_rows_and_reports_an_early_failure():
    X, y, coef = make_regression(2000, 3)
    X[0], y[1] = 1e6, 1e12
    objective = Objective(as_rows(X, y), SquaredLoss())
    estimate = fast_regression(objective, coef, 2.0, Constants(0.01, 1.0))
    assert np.flatnonzero(objective.rows.map(Weights(estimate.weights.steps[:1])) == 0).tolist() == [0, 1]
    assert estimate.reached and not fast_regression(objective, coef + 50, 2.0, Constants(0.01, 1.0)).reached


@pytest.mark.parametrize("lie", [5, 20, 1000])
def test_fast_regression_and_its_last_phase_reach_the_papers_rate(lie):
    objective, coef, constants = attacked(lie)
    for estimate in (
        fast_regression(objective, np.zeros(6), 100.0, constants),
        last_phase(objective, coef, 0.3, constants),
    ):
        lost = 1 - objective.rows.map(estimate.weights)
        assert np.linalg.norm(estimate.theta - coef) <= 1.5 * np.sqrt(0.05)
        assert lost[:200].sum() >= lost[200:].sum()


def test_the_erm_oracle_can_be_replaced():
    objective, _, constants = attacked(100)
    tile, calls = objective.rows.reduce(lambda tile: [tile])[0], []

    def lstsq(objective, weights, theta):
        calls.append(root := np.sqrt(objective.rows.map(weights)))
        return np.linalg.lstsq(tile.Z * root[:, None], tile.y * root)[0]

    ours, theirs = (fast_regression(objective, np.zeros(6), 8.0, constants, erm=erm).theta for erm in (newton, lstsq))
    assert calls
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_certificate_matches_its_definition_and_fails_a_fooled_fit():
    objective, coef, constants = attacked(100)
    tile = objective.rows.reduce(lambda tile: [tile])[0]
    gradients = tile.Z * (tile.Z @ coef - tile.y)[:, None]
    found = certify(objective, coef, Weights(), constants)
    assert found.gradient_norm == pytest.approx(np.linalg.norm(gradients.mean(axis=0)))
    assert found.gradient_spread == pytest.approx(np.linalg.eigvalsh(gradients.T @ gradients / 4000)[-1])
    assert not certify(objective, newton(objective, Weights(), coef), Weights(), constants).passed
    assert certify(objective, *fast_regression(objective, coef, 4.0, constants)[:2], constants).passed


@pytest.mark.parametrize("radius", [0.0, 1.0, 30.0])
@pytest.mark.parametrize("lie", [8, 100, 1e5])
def test_oracle_error_grows_with_the_radius_as_promised(radius, lie):
    objective, coef, constants = attacked(lie)
    offset = radius * np.eye(6)[1]
    found = NoisyGradientOracle(objective, constants)(coef + offset, radius)
    assert np.linalg.norm(found - offset) <= 2 * np.sqrt(0.05) * (1 + radius)


@pytest.mark.parametrize("scale", [0, 1, 1000])
def test_radiusless_oracle_is_accurate_anywhere(scale):
    X, y, _ = make_classification(4000, 5)
    point = np.full(5, float(scale))
    clean = X.T @ LogisticLoss().slope(X @ point, y) / 4000
    X[:200], y[:200] = 50.0, 0
    found = NoisyGradientOracle(Objective(as_rows(X, y), LogisticLoss()), Constants(0.05, 1.0))(point)
    assert np.linalg.norm(found - clean) <= 1.5 * np.sqrt(0.05)


def test_boosting_follows_the_majority():
    answers = [[100.0, 0], [0.1, 0], [100.0, 0], [0, -0.1], [0, 0.1]]
    boosted = boost([lambda point, radius, answer=answer: np.array(answer) for answer in answers])
    assert np.linalg.norm(boosted(np.zeros(2), None)) == pytest.approx(0.1)


@pytest.mark.parametrize("kappa", [1, 30, 3000])
def test_an_accelerated_phase_halves_the_distance_in_root_kappa_calls(rng, kappa):
    curvatures, calls = np.geomspace(1, 1 / kappa, 8), []

    def oracle(point, radius):
        calls.append(radius)
        return curvatures * point + 0.01 * radius / kappa * rng.normal(size=8)

    assert np.linalg.norm(half_radius_accel(oracle, np.eye(8)[-1], 1.0, 1.0, 1 / kappa)) <= 0.5
    assert len(calls) <= 7 * np.sqrt(kappa)


def test_robust_accel_resists_poison_out_of_core():
    X, y, coef = make_regression(3000, 4, kappa=2)
    y[:60] += 500 * X[:60, 0]
    found = []
    for rows in as_rows(X, y), as_rows(da.from_array(X, (1500, 4)), y):
        oracle = NoisyGradientOracle(Objective(rows, SquaredLoss()), Constants(0.02, 1.0, 1.0, 0.5))
        found.append(robust_accel(oracle, np.zeros(4), 4.0, 1.1, 0.45, accuracy=0.2))
    assert np.linalg.norm(found[0] - coef) < 0.3
    np.testing.assert_allclose(found[1], found[0], atol=1e-8)


def far_labels(n_rows, n_columns):
    """Clean rows, and the same with one in fifty moved far out under a wrong label."""
    X, y, coef = make_classification(n_rows, n_columns)
    bad = np.arange(n_rows) < n_rows // 50
    return (X[~bad], y[~bad]), (np.where(bad[:, None], -100 * coef, X), np.where(bad, 1, y))


def test_robust_accel_finds_the_clean_optimum_under_poison():
    clean, dirty = far_labels(1000, 4)
    oracle = NoisyGradientOracle(Objective(as_rows(*dirty), LogisticLoss(), ridge=0.05), Constants(0.02, 0.5))
    expected, fooled = (
        LogisticRegression(C=1 / 50, fit_intercept=False).fit(*rows).coef_[0] for rows in (clean, dirty)
    )
    found = robust_accel(lambda point, radius: oracle(point), np.zeros(4), 4.0, 0.35, 0.05, 0.01)
    assert np.linalg.norm(found - expected) < 0.1 < 1 < np.linalg.norm(fooled - expected)


def test_moreau_minimizer_and_envelope_match_soft_thresholding():
    centre, oracle = np.array([3.0, -2.0, 0.2]), lambda point, radius: np.sign(point)
    np.testing.assert_allclose(approx_moreau_minimizer(oracle, centre, 0.5, 2.0, 0.01), [2.5, -1.5, 0], atol=0.02)
    np.testing.assert_allclose(envelope_oracle(oracle, 0.5, 2.0, 0.01)(centre, None), [1, -1, 0.4], atol=0.04)


def test_lipschitz_solver_finds_the_clean_svm_under_poison():
    clean, dirty = far_labels(600, 3)
    oracle = NoisyGradientOracle(Objective(as_rows(*dirty), HingeLoss(), ridge=0.1), Constants(0.02, 1.0))
    peer = LinearSVC(loss="hinge", C=1 / 60, fit_intercept=False, max_iter=10**6, random_state=0)
    expected, fooled = (peer.fit(*rows).coef_[0] for rows in (clean, dirty))
    found = lipschitz_accel(oracle, np.zeros(3), 2.0, 2.0, 1.0, 0.1, 0.1, 0.2)
    assert np.linalg.norm(found - expected) < 0.1 < 0.8 < np.linalg.norm(fooled - expected)
