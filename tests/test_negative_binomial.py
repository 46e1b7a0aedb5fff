"""Negative binomial regression."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, parameters, random_sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, stats
from sklearn.utils.estimator_checks import parametrize_with_checks

from robust_regression import RobustFitWarning, audit, fit_groups, load
from robust_regression import RobustNegativeBinomialRegression as Model
from robust_regression import RobustPoissonRegression as Poisson
from robust_regression.cli import main
from robust_regression.families.negative_binomial import NegativeBinomial, NegativeBinomialLoss, search_dispersion

pytestmark = pytest.mark.filterwarnings(
    "ignore::robust_regression.RobustFitWarning", "error::sklearn.exceptions.ConvergenceWarning"
)

TRUTH = np.array([1, 0.5, -0.3])


def counts(rng, rows=2000, dispersion=0.5, factor=1.0):
    X = rng.normal(size=(rows, 2))
    mean = factor * np.exp(TRUTH[0] + X @ TRUTH[1:])
    return X, rng.poisson(rng.gamma(1 / dispersion, dispersion * mean))


def log_likelihood(y, mean, dispersion, repeats=1):
    return stats.nbinom.logpmf(y, repeats / dispersion, 1 / (1 + dispersion * mean))


def likeliest(y, mean, repeats=1):
    def cost(log_dispersion):
        return -log_likelihood(y, mean, np.exp(log_dispersion), repeats).sum()

    return np.exp(optimize.minimize_scalar(cost, bounds=(-8, 5), options={"xatol": 1e-8}).x)


def theirs(X, y, exposure=None, **options):
    start = np.r_[sm.Poisson(y, sm.add_constant(X), exposure=exposure).fit(disp=0).params, 0.5]
    model = sm.NegativeBinomial(y, sm.add_constant(X), exposure=exposure)
    return model.fit(model.fit(start, disp=0, maxiter=500).params, method="newton", disp=0, **options)


def assert_matches(model, result):
    np.testing.assert_allclose(np.r_[parameters(model), model.dispersion_], result.params, rtol=5e-4, atol=1e-5)


@given(st.floats(1e-3, 50), st.floats(-5, 5), st.integers(0, 200))
def test_loss_is_half_the_deviance_and_has_its_derivatives(dispersion, score, count):
    loss = NegativeBinomialLoss(dispersion)
    y = np.array([count])
    at = np.array([score])
    expected = log_likelihood(y, y, dispersion) - log_likelihood(y, np.exp(at), dispersion)
    assert loss.value(at, y) == pytest.approx(expected, abs=1e-7)
    for part, derivative in (loss.value, loss.slope), (loss.slope, loss.curvature):
        assert (part(at + 1e-5, y) - part(at - 1e-5, y)) / 2e-5 == pytest.approx(derivative(at, y), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(("dispersion", "factor"), [(0.5, 1), (8, 0.05), (0.01, 1e4)])
def test_plain_fit_and_its_errors_are_statsmodels(rng, dispersion, factor):
    years = rng.uniform(0.5, 2, 2000)
    X, y = counts(rng, 2000, dispersion, factor * years)
    model = Model(0).fit(X, y, exposure=years)
    expected = theirs(X, y, years, cov_type="HC0")
    assert_matches(model, expected)
    np.testing.assert_allclose(model.coef_table().se, expected.bse[:-1], rtol=0.06)  # Ours allow for leverage.


def test_clustered_errors_are_statsmodels(rng):
    firm = np.arange(2000) // 10
    X, y = counts(rng, factor=rng.lognormal(0, 0.5, 200)[firm])
    expected = theirs(X, y, cov_type="cluster", cov_kwds={"groups": firm})
    np.testing.assert_allclose(Model(0).fit(X, y, clusters=firm).coef_table().se, expected.bse[:-1], rtol=0.03)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_fit_is_maximum_likelihood_on_the_kept_rows(rng, lazy):
    X, y = counts(rng, 24_000 if lazy else 2000)
    y[::15] = 500
    model = Model().fit(da.from_array(X, (8000, 2)), da.from_array(y, 8000)) if lazy else Model().fit(X, y)
    kept = np.asarray(model.weights_) > 0.5
    assert not kept[::15].any() and kept.mean() > 0.925
    assert_matches(model, theirs(X[kept], y[kept]))
    assert model.certificate_.passed and model.n_passes_ <= 20


def test_rows_are_judged_by_the_negative_binomial_variance(rng):
    X = rng.normal(size=(3000, 1))
    mean = np.exp(3 + 2 * X[:, 0])
    y = rng.poisson(rng.gamma(5, mean / 5))
    wrong = np.flatnonzero(mean < 10)[:100]
    y[wrong] = 15 * mean[wrong] + 30  # Far less than the noise of the large counts.
    model = Model().fit(X, y)
    assert model.weights_[wrong].mean() < 0.05 and np.delete(model.weights_, wrong).mean() > 0.995


def with_false_claims(rng):
    """A group that is far out for the Poisson model, and whose rows are each plausible for the negative binomial."""
    X, y = counts(rng, 3000, 1.2)
    X[:90, 0] += 3
    y[:90] += 130
    return X, y


def test_a_larger_dispersion_does_not_bring_back_a_group_of_outliers(rng):
    X, y = with_false_claims(rng)
    assert_same(Model().fit(X, y), Model(0).fit(X[90:], y[90:]), 0.04)


def test_the_check_uses_the_constants_of_the_final_dispersion(rng):
    X, y = with_false_claims(rng)
    # The norm of the gradient is in units of the noise, so a like error has a like norm with or without the group.
    norms = []
    for rows in slice(None), slice(90, None):
        model = Model().fit(X[rows], y[rows])
        model.intercept_ += 0.5
        norms.append(audit(model, X[rows], y[rows]).gradient_norm)
    assert norms[0] == pytest.approx(norms[1], rel=0.15)


def test_counts_without_overdispersion_get_the_poisson_fit(rng, tmp_path):
    X = rng.normal(size=(1000, 2))
    y = rng.binomial(8, 1 / (1 + np.exp(-X[:, 0] / 3)))
    model = Model().fit(X, y)
    assert model.dispersion_ == 0
    assert_same(model, Poisson().fit(X, y))
    model.save(tmp_path / "m.json")
    np.testing.assert_allclose(load(tmp_path / "m.json").predict_interval(X), Poisson().fit(X, y).predict_interval(X))


def test_one_large_count_that_is_fitted_exactly_does_not_hide_the_dispersion(rng):
    y = np.r_[1e6, rng.negative_binomial(2, 0.4, 500)]
    mean = np.r_[1e6, np.full(500, 3.0)]
    found = search_dispersion(NegativeBinomial(), np.log(mean), y, np.ones(501))
    assert found.dispersion == pytest.approx(likeliest(y, mean), rel=0.02)


@pytest.mark.parametrize("kind", ["frequency", "sampling"])
def test_weights_repeat_rows(rng, kind):
    X, y = counts(rng, 600)
    times = 1 + (y > 3) + rng.integers(0, 3, 600)
    assert_matches(Model(0, weight_kind=kind).fit(X, y, times), theirs(X.repeat(times, axis=0), y.repeat(times)))


@pytest.mark.filterwarnings("error::robust_regression.RobustFitWarning")
def test_a_precision_is_the_number_of_counts_in_a_mean(rng):
    X = rng.normal(size=(2000, 1))
    repeats = rng.integers(1, 9, 2000)
    totals = rng.poisson(rng.gamma(2 * repeats, np.exp(X[:, 0] / 2) / 2))
    model = Model(0, weight_kind="precision").fit(X, totals / repeats, repeats)
    assert model.dispersion_ == pytest.approx(likeliest(totals, model.predict(X), repeats), rel=1e-3)


def test_absorbed_effects_give_the_fit_with_indicators(rng):
    shop = np.arange(3000) % 300
    X, y = counts(rng, 3000, factor=3 * rng.lognormal(0, 0.5, 300)[shop])
    y[:90] = 3000
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "shop": shop, "y": y})
    model = Model(formula="y ~ a + b | shop").fit(table)
    kept = model.weights_ > 0.5
    assert not kept[:90].any() and model.certificate_.passed
    expected = Model(0).fit(np.column_stack([X, np.eye(300)[shop, 1:]])[kept], y[kept])
    np.testing.assert_allclose([*model.coef_, model.dispersion_], [*expected.coef_[:2], expected.dispersion_], 1e-3)


@pytest.mark.parametrize(("columns", "options"), [(2100, {"alpha": 0.02}), (5, {"alpha": "cv", "l1_ratio": 1})])
def test_with_a_penalty_the_dispersion_is_the_likeliest_at_the_coefficients(rng, columns, options):
    X, y = counts(rng, 1500)
    X = sparse.hstack([X, random_sparse(rng, (1500, columns), 0.003)], "csr")
    model = Model(**options).fit(X, y)
    kept = model.weights_ > 0.5
    assert model.dispersion_ == pytest.approx(likeliest(y[kept], model.predict(X)[kept]), rel=1e-3)


def test_trusted_rows_count_and_bad_sources_do_not(rng):
    X, y = counts(rng, 3000)
    source = np.arange(3000) % 30
    y[source == 0] *= 4
    y[1] = 300
    model = Model().fit(X, y, sources=source, trusted=np.arange(3000) == 1)
    kept = model.weights_ > 0.5
    assert kept[1] and not kept[source == 0].any()
    assert_matches(model, theirs(X[kept], y[kept]))


def test_intervals_cover_and_quantile_residuals_are_normal(rng):
    X, y = counts(rng, 4000, factor=30)
    model = Model().fit(X, y)
    band = model.predict_interval(X, 0.8)
    assert [np.mean(y < band.lower), np.mean(y > band.upper)] == pytest.approx([0.1, 0.1], abs=0.025)
    scores = model._result.family.normal_scores(np.log(model.predict(X)), y)
    assert stats.kstest(scores, "norm").pvalue > 0.01
    model.plot(X, y)


def test_influence_and_audit(rng):
    X, y = counts(rng, 600)
    y[:30] = 400
    model = Model().fit(X, y)
    kept = model.weights_ > 0.5
    row = np.argmax(X[:, 0] * kept)
    kept[row] = False
    family = sm.families.NegativeBinomial(alpha=model.dispersion_)
    without = sm.GLM(y[kept], sm.add_constant(X[kept]), family).fit().params
    np.testing.assert_allclose(np.asarray(model.influence(X, y))[row, :3], without, atol=5e-4)
    assert [audit(each, X, y).passed for each in (model, Model(0).fit(X, y))] == [True, False]


def test_the_command_line_saves_a_model_that_judges_rows_as_the_fit_did(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    years = rng.uniform(0.5, 2, 1500)
    X, y = counts(rng, 1500, factor=years)
    y[:60] = 300
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y, "years": years})
    table.to_csv("t.csv", index=False)
    formula = "y ~ a + b + offset(np.log(years))"
    assert not main(["fit", "t.csv", "--formula", formula, "--model", "negative-binomial", "--output", "m.json"])
    expected = Model().fit(X, y, exposure=years)
    loaded = load("m.json")
    assert loaded.dispersion_ == pytest.approx(expected.dispersion_)
    np.testing.assert_array_equal(loaded.annotate(table).weight, expected.weights_)
    np.testing.assert_allclose(loaded.predict_interval(table), expected.predict_interval(X, exposure=years), rtol=1e-4)

    content = json.loads((tmp_path / "m.json").read_text())
    (tmp_path / "m.json").write_text(json.dumps(content | {"family": {"dispersion": -1}}))
    with pytest.raises(ValueError, match="dispersion"):
        load("m.json")


def test_each_group_has_its_own_dispersion(rng):
    parts = [counts(rng, 300, dispersion) for dispersion in (0.1, 2)]
    table = pd.concat(pd.DataFrame({"a": X[:, 0], "y": y, "part": i}) for i, (X, y) in enumerate(parts))
    fits = fit_groups(Model(0, formula="y ~ a"), table, "part")
    np.testing.assert_allclose(
        fits.query("term == 'a'").coef, [theirs(X[:, :1], y).params[1] for X, y in parts], atol=1e-4
    )


def test_what_does_not_apply_is_named(rng):
    X, y = counts(rng, 200)
    with pytest.raises(ValueError, match="negative count"):
        Model().fit(X, y - 1)
    with pytest.raises(ValueError, match="log link"):
        Model(method="paper").fit(X, y)
    with pytest.warns(RobustFitWarning, match="not whole numbers"):
        Model().fit(X, y / 7)


@pytest.mark.parametrize(
    ("model", "dispersion", "zeroed", "expected"),
    [
        (Poisson, 1e-6, 0, set()),
        (Poisson, 1.5, 0, {"NegativeBinomial"}),
        (Poisson, 1e-6, 0.3, {"NegativeBinomial", "excess zeros"}),
        (Model, 1.5, 0, set()),
        (Model, 0.05, 0.3, {"excess zeros"}),
    ],
)
def test_the_summary_tells_overdispersion_from_excess_zeros(rng, model, dispersion, zeroed, expected):
    X, y = counts(rng, 2000, dispersion, factor=3)
    text = model().fit(X, y * (rng.random(2000) >= zeroed)).summary().facts.get("Lack of fit", "")
    assert {words for words in ("NegativeBinomial", "excess zeros") if words in text} == expected


def expected_failures(estimator):
    names = ["check_sample_weight_equivalence_on_dense_data", "check_sample_weight_equivalence_on_sparse_data"]
    return dict.fromkeys(names, "more columns than rows, and a search that counts rows")


@parametrize_with_checks([Model()], expected_failed_checks=expected_failures)
def test_it_is_a_scikit_learn_regressor(estimator, check):
    check(estimator)
