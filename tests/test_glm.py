import warnings

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_same, parameters
from scipy import sparse
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from robust_regression import RobustFitWarning, RobustLinearSVC, RobustLogisticRegression, RobustPoissonRegression
from robust_regression.datasets import LABEL_ATTACKS, make_classification, poison_labels

pytestmark = pytest.mark.filterwarnings("error::robust_regression.RobustFitWarning")
CLASSIFIERS = [RobustLogisticRegression, RobustLinearSVC]


def several(rng, n_rows, classes=3):
    X = rng.normal(size=(n_rows, 5))
    chances = softmax(X @ np.random.default_rng(1).normal(0, 1.2, (5, classes)), axis=1)
    return X, (rng.random((n_rows, 1)) > chances.cumsum(axis=1)).sum(axis=1)


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("n_rows", [500, 12_000])
@pytest.mark.parametrize("alpha", [0, 0.02])
def test_plain_logistic_matches_scikit_learn(rng, classes, n_rows, alpha):
    X, y = several(rng, n_rows, classes)
    peer = LogisticRegression(C=1 / (alpha * n_rows) if alpha else np.inf, tol=1e-12, max_iter=5000).fit(X, y)
    model = RobustLogisticRegression(0, alpha).fit(X, y)
    assert_same(model, peer, 2e-5)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=2e-5)


@pytest.mark.parametrize("classes", [2, 3])
def test_plain_svm_matches_libsvm(rng, classes):
    X, y = several(rng, 600, classes)
    model = RobustLinearSVC(0, 0.01).fit(X, y)
    for row, label in enumerate([1] if classes == 2 else range(classes)):
        peer = SVC(kernel="linear", C=1 / 6, tol=1e-5).fit(X, y == label)
        np.testing.assert_allclose(np.r_[model.intercept_[row], model.coef_[row]], parameters(peer), atol=3e-3)


@pytest.mark.parametrize("Model", CLASSIFIERS)
@pytest.mark.parametrize("attack", LABEL_ATTACKS)
def test_label_attacks(Model, attack):
    X, y, coef = make_classification(5000, 8)
    model = Model().fit(*poison_labels(X, y, 0.08, attack)[:2])
    assert model.score(X, y) > np.mean((X @ coef > 0) == y) - 0.01


@pytest.mark.parametrize("Model", CLASSIFIERS)
@pytest.mark.parametrize("solver", ["filter", "accelerated", "moreau"])
def test_every_solver_out_of_core(Model, solver):
    X, y, _ = make_classification(9000, 3)
    X, y, bad = poison_labels(X, y, 0.05)
    model = Model(solver=solver).fit(da.from_array(X, (5000, 3)), y)
    assert_same(model, Model(solver=solver).fit(X, y), 1e-6)
    assert_same(model, Model(0).fit(X[~bad], y[~bad]), 0.08)
    assert solver != "filter" or model.n_passes_ <= 10


def test_probabilities_are_calibrated_on_clean_data():
    X, y, coef = make_classification(30_000, 5)
    assert abs(RobustLogisticRegression().fit(X, y).predict_proba(X)[:, 1] - expit(X @ coef)).mean() < 0.008


@pytest.mark.parametrize("labels", [["no", "yes"], [False, True], [-1, 1], [0.5, 2.5]])
def test_any_two_labels(labels):
    X, y, _ = make_classification(400, 3)
    model = RobustLogisticRegression().fit(X, np.array(labels)[y])
    assert_same(model, RobustLogisticRegression().fit(X, y))
    assert set(model.predict(X)) == set(labels)


@pytest.mark.parametrize("Model", CLASSIFIERS)
@pytest.mark.parametrize(("n_rows", "rare"), [(2000, 20), (100_000, 8)])
def test_a_rare_class_is_kept(rng, Model, n_rows, rare):
    X, y = rng.normal(size=(n_rows, 3)), np.arange(n_rows) < rare
    model = Model().fit(X, y)
    assert model.weights_[:rare].mean() >= 0.5


def test_separable_rows_give_a_finite_fit_and_a_warning(rng):
    X = rng.normal(size=(300, 2))
    with pytest.warns(RobustFitWarning, match="separable"):
        model = RobustLogisticRegression().fit(X, X[:, 0] > 0)
    assert np.isfinite(parameters(model)).all() and model.score(X, X[:, 0] > 0) > 0.99


@pytest.mark.parametrize("Model", CLASSIFIERS)
def test_sparse_rows_and_standardize(rng, Model):
    X, y, _ = make_classification(1500, 6)
    X[abs(X) < 0.7] = 0
    scales = np.geomspace(1e-3, 1e3, 6)
    model = Model(0, 0.05, standardize=True).fit(sparse.csr_array(X * scales), y)
    np.testing.assert_allclose(
        model.coef_ * scales * X.std(axis=0), Model(0, 0.05).fit(X / X.std(axis=0), y).coef_, atol=1e-3
    )


@pytest.mark.parametrize("Model", CLASSIFIERS)
def test_enormous_poison_in_a_classifier(Model):
    X, y, _ = make_classification(2000, 3)
    clean = Model(0).fit(X[100:], y[100:])
    X[:100] = 1e300
    assert_same(Model().fit(X, y), clean, 0.15)


@pytest.mark.parametrize(
    ("y", "words"), [(np.ones(200), "one class"), (np.linspace(0, 1, 200), "continuous"), (np.arange(200), "50")]
)
def test_bad_labels(rng, y, words):
    with pytest.raises(ValueError, match=words):
        RobustLogisticRegression().fit(rng.normal(size=(200, 2)), y)


@pytest.mark.parametrize("Model", CLASSIFIERS)
@pytest.mark.parametrize("classes", [3, 6])
@pytest.mark.parametrize("distance", [4, 30])
def test_several_classes_under_attack(rng, Model, classes, distance):
    X, y = several(rng, 9000, classes)
    clean, (test, labels) = Model(0).fit(X[720:], y[720:]), several(rng, 20_000, classes)
    X[:720], y[:720] = 0.5 * X[:720] - distance * clean.coef_[0] / np.linalg.norm(clean.coef_[0]), 0
    warnings.filterwarnings("ignore", "Class")
    assert Model().fit(X, y).score(test, labels) > clean.score(test, labels) - 0.01


def counts(rng, n_rows):
    X, exposure = rng.normal(size=(n_rows, 4)), rng.uniform(0.5, 4, n_rows)
    return X, rng.poisson(exposure * np.exp(0.7 + X @ [0.5, -0.4, 0.2, 0])), exposure


def test_plain_poisson_matches_statsmodels(rng):
    X, y, exposure = counts(rng, 800)
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), exposure=exposure).fit(cov_type="HC0")
    model = RobustPoissonRegression(0).fit(X, y, exposure=exposure)
    np.testing.assert_allclose(parameters(model), peer.params, atol=1e-6)
    np.testing.assert_allclose(model.predict(X, exposure), peer.fittedvalues, rtol=1e-5)
    Z, mean = sm.add_constant(X), peer.fittedvalues
    pulls = Z @ np.linalg.inv(Z.T @ (mean[:, None] * Z))
    left_out = pulls * ((y - mean) / (1 - mean * np.sum(pulls * Z, axis=1)))[:, None]
    np.testing.assert_allclose(model.coef_table().se, np.linalg.norm(left_out, axis=0), rtol=1e-3)


@pytest.mark.parametrize("n_rows", [3000, 20_000])
@pytest.mark.parametrize(("shift", "count"), [(-6, 60), (6, 0), (0, 500), (40, 3), (1e300, 1e300)])
def test_poisson_under_attack(rng, n_rows, shift, count):
    warnings.filterwarnings("ignore", "The fit(ted total| removed)")
    (X, y, exposure), bad, truth = counts(rng, n_rows), n_rows * 8 // 100, [0.7, 0.5, -0.4, 0.2, 0]
    clean = RobustPoissonRegression(0).fit(X[bad:], y[bad:], exposure=exposure[bad:])
    X[:bad, 0] += shift
    model = RobustPoissonRegression().fit(X, np.r_[np.full(bad, count), y[bad:]], exposure=exposure)
    assert np.linalg.norm(parameters(model) - truth) < 2 * np.linalg.norm(parameters(clean) - truth)


def test_bad_counts(rng):
    X, y, exposure = counts(rng, 50)
    with pytest.raises(ValueError, match="negative count"):
        RobustPoissonRegression().fit(X, y - 5)
    with pytest.raises(ValueError, match="not positive in exposure"):
        RobustPoissonRegression().fit(X, y, exposure=0 * exposure)
