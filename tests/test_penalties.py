"""The elastic net, cross-validation, the trimmed score and class weights."""

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_same, large, parameters, random_sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.linear_model import ElasticNet, Lasso, LassoCV, LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from robust_regression import (
    RobustGammaRegression,
    RobustLinearSVC,
    RobustLogisticRegression,
    RobustPoissonRegression,
    audit,
    load,
    trimmed_scorer,
)
from robust_regression import RobustLinearRegression as Linear
from robust_regression.algorithms import Constants, Objective, SquaredLoss, Weights, as_rows, certify
from robust_regression.datasets import make_classification, poison_labels
from robust_regression.solvers.lasso import lasso_minimum
from robust_regression.spectral.curvature import DenseCurvature


def few_matter(rng, rows, columns):
    X, coef = rng.normal(size=(rows, columns)), np.r_[2, -2, 1, 1, np.zeros(columns - 4)]
    return X, X @ coef + rng.normal(size=rows), coef


def spoilt(X, y):
    bad = np.arange(len(y)) % 14 == 0
    return X + 6 * np.outer(bad, np.isin(np.arange(X.shape[1]), [4, 5])), y - 25 * bad


@given(st.integers(0, 10**6), st.integers(1, 30), st.floats(1e-3, 2))
def test_the_step_meets_the_lassos_optimality_condition(seed, rows, strength):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 10))[:, [*range(10), 0, 1]] + 3 * rng.normal(size=(rows, 1))
    gradient, lasso = -X.T @ rng.normal(size=rows), np.r_[0, np.full(11, strength)]
    theta = lasso_minimum(DenseCurvature(X.T @ X, np.zeros(12)), gradient, np.zeros(12), lasso, 1e-14)
    gradient += X.T @ X @ theta
    assert (abs(gradient) <= lasso + 1e-4).all()
    np.testing.assert_allclose(gradient[theta != 0], -(lasso * np.sign(theta))[theta != 0], atol=1e-4)


@pytest.mark.parametrize("shape", [(300, 12), (60, 150), (80, 2300), (20_000, 8)])
@pytest.mark.parametrize("l1_ratio", [0.4, 1])
def test_plain_elastic_net_is_scikit_learns(rng, shape, l1_ratio):
    X, y, _ = few_matter(rng, *shape)
    X, y = X * rng.uniform(0.5, 3, shape[1]) + 4, 7 * y
    ours, theirs = Linear(0, 2.0, l1_ratio=l1_ratio), ElasticNet(2.0, l1_ratio=l1_ratio, tol=1e-12, max_iter=10**5)
    np.testing.assert_allclose(ours.fit(X, y).coef_, theirs.fit(X, y).coef_, atol=1e-4)
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0) and ours.certificate_.gradient_norm < 1e-3


def test_lasso_on_sparse_and_lazy_rows(rng):
    X = random_sparse(rng, (3000, 2500), 0.01)
    y = X[:, :20].sum(axis=1) * 5 + rng.normal(size=3000)
    assert_same(Linear(0, 0.003, l1_ratio=1).fit(X, y), Lasso(0.003, tol=1e-12).fit(sparse.csc_matrix(X), y), 1e-4)
    X, y, bad, _ = large()
    lazy = Linear(alpha=0.2, l1_ratio=1, standardize=True).fit(da.from_array(X, (5000, -1)), da.from_array(y, 5000))
    weight = lazy.weights_.compute()
    scale = np.sqrt(np.cov(X.T, aweights=weight, ddof=0).diagonal())
    np.testing.assert_allclose(lazy.coef_ * scale, Lasso(0.2, tol=1e-12).fit(X / scale, y, weight).coef_, atol=1e-5)
    # Passes are compared on clean rows, since a lack of fit makes a fit hold the whole table and read it less often.
    lasso, ridge = (Linear(alpha=0.2, l1_ratio=ratio, standardize=True).fit(X[~bad], y[~bad]) for ratio in (1, 0))
    assert max(lazy.n_passes_, lasso.n_passes_) <= ridge.n_passes_


@pytest.mark.parametrize("classes", [2, 3])
def test_plain_logistic_lasso_is_scikit_learns(rng, classes):
    X, score, _ = few_matter(rng, 500, 10)
    y = np.digitize(score, [0, 2][: classes - 1])
    theirs = LogisticRegression(C=1 / (0.03 * 500), l1_ratio=0.8, solver="saga", tol=1e-9, max_iter=10**4)
    if theirs.get_params().get("penalty") == "l2":  # Before version 1.8, l1_ratio alone did not choose the penalty.
        theirs.set_params(penalty="elasticnet")
    theirs.fit(X, y)
    ours = RobustLogisticRegression(0, 0.03, l1_ratio=0.8).fit(X, y)
    assert_same(ours, theirs, 1e-4)
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0)


@pytest.mark.parametrize("Model", [RobustPoissonRegression, RobustGammaRegression])
def test_log_link_lasso_meets_its_optimality_condition(rng, Model):
    X, score, _ = few_matter(rng, 800, 10)
    y = rng.poisson(np.exp(3 + score / 8)) + 1
    model = Model(0, 0.1 if Model is RobustGammaRegression else 1.5, l1_ratio=1).fit(X, y)
    mean = model.predict(X)
    gradient = X.T @ ((y - mean) / (mean if Model is RobustGammaRegression else 1)) / 800 / model.alpha
    chosen = model.coef_ != 0
    assert 0 < chosen.sum() < 10 and abs(gradient).max() < 1.001
    np.testing.assert_allclose(gradient[chosen], np.sign(model.coef_[chosen]), atol=1e-3)


@pytest.mark.parametrize("shape", [(200, 300), (150, 2500), (2000, 20)])
def test_a_tuned_lasso_under_poison_is_near_the_clean_one(rng, shape):
    X, y, coef = few_matter(rng, *shape)
    model, clean = Linear(alpha="cv", l1_ratio=1).fit(*spoilt(X, y)), LassoCV().fit(X, y)
    assert np.linalg.norm(model.coef_ - coef) < 1.4 * np.linalg.norm(clean.coef_ - coef)
    assert_same(model, Linear(alpha=model.alpha_, l1_ratio=1).fit(*spoilt(X, y)))


def test_a_tuned_ridge_finds_the_strength_of_its_prior(rng):
    X = rng.normal(size=(30_000, 60))
    y = X @ rng.normal(0, 0.005, 60) + rng.normal(size=30_000)
    lazy = [da.from_array(part, (6000, -1)[: part.ndim]) for part in spoilt(X, y)]
    model, best = Linear(alpha="cv").fit(*lazy), RidgeCV(np.geomspace(1e3, 1e6, 30)).fit(X, y).alpha_ / 30_000
    assert best / 2.5 < model.alpha_ < 2.5 * best and model.n_passes_ <= Linear().fit(*lazy).n_passes_ + 2


def test_a_lasso_says_why_it_has_no_errors_and_survives_saving(rng, tmp_path):
    X, y = spoilt(*few_matter(rng, 500, 10)[:2])
    model = Linear(alpha="cv", l1_ratio=0.9).fit(X, y)
    model.save(tmp_path / "m.json")
    loaded = load(tmp_path / "m.json")
    assert (loaded.alpha, loaded.alpha_) == ("cv", model.alpha_) and loaded.summary().table.p_value.isna().all()
    assert "lasso chose" in str(loaded.summary()) and loaded.annotate(X, y).equals(model.annotate(X, y))
    np.testing.assert_allclose(
        model.summary().table.plain, parameters(ElasticNet(model.alpha_, l1_ratio=0.9, tol=1e-12).fit(X, y)), atol=1e-4
    )


def test_the_certificate_checks_the_coefficients_that_are_zero(rng):
    X, y, _ = few_matter(rng, 2000, 10)
    model = Linear(alpha=0.3, l1_ratio=1).fit(X, y)
    assert audit(model, X, y).gradient_norm < 1e-3
    model.coef_[2] = 0
    assert not audit(model, X, y).passed
    # At zero the frame holds one coefficient, and the others' gradients are beyond their penalty.
    objective, zeros = Objective(as_rows(X, y), SquaredLoss(), lasso=0.3), np.zeros(10)
    constants = Constants(0.1, 1.0, frame=objective.at(zeros, Weights()).curvature.frame)
    beyond = np.maximum(abs(X.T @ y) / 2000 - 0.3, 0) / np.sqrt(np.mean(X**2, axis=0))
    assert certify(objective, zeros, Weights(), constants).gradient_norm == pytest.approx(np.linalg.norm(beyond))


def test_trimmed_score_is_the_mean_of_the_smaller_losses(rng):
    X, y = spoilt(*few_matter(rng, 900, 6)[:2])
    for model in Ridge(), Linear(), make_pipeline(StandardScaler(), Linear()):
        smaller = np.sort((model.fit(X, y).predict(X) - y) ** 2 / 2)[:783]
        assert trimmed_scorer(0.1)(model, X, y) == pytest.approx(-smaller.mean(), rel=0.01)


@pytest.mark.parametrize("Model", [RobustLogisticRegression, RobustLinearSVC])
def test_a_search_on_poisoned_folds_picks_the_robust_fit(Model):
    X, y, _ = poison_labels(*make_classification(2400, 5)[:2], 0.08, distance=8)
    search = GridSearchCV(Model(), {"contamination": [0, 0.1]}, scoring=trimmed_scorer(0.1), cv=3).fit(X, y)
    assert search.best_params_ == {"contamination": 0.1}


@pytest.mark.parametrize("weights", ["balanced", {1: 5.0}])
@pytest.mark.parametrize("rows", [1500, 15_000])
def test_class_weights_weigh_the_loss_of_the_same_kept_rows(rng, weights, rows):
    X, score, _ = few_matter(rng, rows, 6)
    y = 1 * (score + rng.logistic(size=rows) > 3)
    X[::25], y[::25] = X[::25] + np.array([-6, 6, 0, 0, 5, 0]), 1
    model, kept = (
        RobustLogisticRegression(class_weight=weights).fit(X, y),
        RobustLogisticRegression().fit(X, y).weights_,
    )
    np.testing.assert_array_equal(model.weights_, kept)
    by_class = {0: 1, 1: kept @ (1 - y) / (kept @ y)} if weights == "balanced" else weights
    theirs = LogisticRegression(C=1e10, class_weight=by_class, solver="newton-cholesky", tol=1e-10).fit(X, y, kept)
    assert kept[::25].max() < 0.01
    assert_same(model, theirs, 1e-4)
    each = kept * np.where(y, 5 if weights != "balanced" else kept @ (1 - y) / (kept @ y), 1)
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Binomial(), var_weights=each + 1e-300).fit(cov_type="HC0")
    np.testing.assert_allclose(model.coef_table().se, peer.bse, rtol=0.15)


def test_class_weights_of_the_support_vector_machine(rng):
    X, score, _ = few_matter(rng, 600, 5)
    theirs = SVC(kernel="linear", C=1 / 6, class_weight="balanced", tol=1e-6).fit(X, score > 2)
    assert_same(RobustLinearSVC(0, 0.01, class_weight="balanced").fit(X, score > 2), theirs, 0.01)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Linear(l1_ratio=1.5), "l1_ratio"),
        (Linear(alpha="auto"), "alpha"),
        (Linear(l1_ratio=1, solver="accelerated"), "smooth penalty"),
        (RobustLogisticRegression(class_weight="even"), "class_weight"),
        (RobustLogisticRegression(class_weight={1: -1}), "class_weight"),
        (RobustLogisticRegression(class_weight={"yes": 2}), "names 'yes'"),
    ],
)
def test_bad_arguments_are_named(rng, model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(rng.normal(size=(60, 2)), np.arange(60) % 2)


@pytest.mark.parametrize(("shape", "seed"), [((60, 8), 0), ((600, 4), 1)])
@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("Model", [Linear, RobustLogisticRegression])
def test_cross_validation_does_not_depend_on_how_the_rows_are_held(Model, l1_ratio, shape, seed):
    X, y, _ = few_matter(np.random.default_rng(seed), *shape)
    X = 3 * X + 2  # An array's columns are centred for the fit, and a sparse matrix's are not.
    y = y if Model is Linear else y > 0
    model = Model(0, alpha="cv", l1_ratio=l1_ratio)
    dense = model.fit(X, y).alpha_
    assert model.fit(sparse.csr_array(X), y).alpha_ == pytest.approx(dense, rel=0.01)
    assert model.fit(da.from_array(X, chunks=(len(X) // 2, -1)), y).alpha_ == pytest.approx(dense)


@pytest.mark.parametrize(("l1_ratio", "power"), [(0, 1), (1, 0.5)])
def test_a_strength_chosen_on_the_sample_is_lowered_for_the_whole_table(rng, monkeypatch, l1_ratio, power):
    X, y, _ = few_matter(rng, 8000, 170)  # The sample has 5,000 rows, and the table has under 50 a coefficient.
    monkeypatch.setattr("robust_regression.steps.strength.best_strength", lambda *_: 0.1)
    model = RobustLogisticRegression(0, alpha="cv", l1_ratio=l1_ratio).fit(X, y > 0)
    assert model.alpha_ == pytest.approx(0.1 * (5000 / 8000) ** power)
