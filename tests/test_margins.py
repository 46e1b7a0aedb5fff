"""Marginal effects equal statsmodels', or differences of predictions, and ratios equal exponentiated coefficients."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import sparse

import robust_regression as rr

Linear, Logistic, Poisson = rr.RobustLinearRegression, rr.RobustLogisticRegression, rr.RobustPoissonRegression


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"a": rng.normal(size=900), "b": rng.lognormal(size=900), "g": rng.choice(list("pqr"), 900)})
    rows = rows.assign(k=rng.integers(0, 6, 900), flag=rng.random(900) < 0.4, w=rng.integers(1, 4, 900))
    rows = rows.assign(firm=np.arange(900) % 15, years=rng.uniform(0.5, 2, 900))
    score = 0.5 * rows.a + 0.3 * np.log(rows.b) + 0.5 * (rows.g == "q") + 0.4 * rows.flag + rows.firm / 20
    rows["y"] = score + rng.normal(size=900)
    rows["n"] = rng.poisson(rng.gamma(5, rows.years * np.exp(score) / 5))
    rows["won"] = 1 * (score + rng.logistic(size=900) > 0.5)
    return rows.assign(three=np.digitize(score + rng.logistic(size=900), [0, 1.5]), cost=np.exp(rows.y))


def test_logistic_and_poisson_effects_equal_statsmodels(rows):
    for ours, theirs, target in (Logistic, smf.logit, "won"), (Poisson, smf.poisson, "n"):
        formula = f"{target} ~ a + b + k"
        expected = theirs(formula, rows).fit(disp=0, cov_type="cluster", cov_kwds={"groups": rows.firm}).get_margeff()
        for found in (
            ours(0, formula=formula).fit(rows, clusters="firm").marginal_effects(rows),
            ours(0).fit(rows[["a", "b", "k"]], rows[target], clusters=rows.firm).marginal_effects(rows),
        ):
            assert found.index.tolist() == ["a", "b", "k"]
            np.testing.assert_allclose(found.effect, expected.margeff, rtol=1e-5)
            np.testing.assert_allclose(found.se, expected.margeff_se, rtol=1e-3)


def test_several_classes_equal_statsmodels(rows):
    expected = smf.mnlogit("three ~ a + k", rows).fit(disp=0, cov_type="HC0").get_margeff()
    X = rows[["a", "k"]].to_numpy()
    for found in (
        Logistic(0, formula="three ~ a + k").fit(rows).marginal_effects(rows),
        Logistic(0).fit(X, rows.three).marginal_effects(X),
    ):
        assert found.index.names == ["class", "variable"]
        np.testing.assert_allclose(found.effect, expected.margeff.T.ravel(), rtol=1e-4)
        np.testing.assert_allclose(found.se, expected.margeff_se.T.ravel(), rtol=0.02)


def _by_prediction(model, rows):
    """The effects, from the model's predictions for altered tables."""
    altered = [rows.assign(**{name: rows[name] + step}) for name in "ab" for step in (1e-5, -1e-5)]
    altered += [rows.assign(g=level) for level in "pqrq"] + [rows.assign(flag=value) for value in (True, False)]
    table = pd.concat(altered, ignore_index=True)
    means = np.asarray(model.predict_proba(table))[:, 1] if hasattr(model, "classes_") else model.predict(table)
    after, before = np.asarray(means).reshape(5, 2, -1).mean(axis=2).T
    return (after - before) / [2e-5, 2e-5, 1, 1, 1]


@pytest.mark.parametrize(
    ("kind", "left"),
    [
        (Linear, "y ~"),
        (rr.RobustQuantileRegression, "y ~"),
        (Logistic, "won ~"),
        (Poisson, "n ~ offset(np.log(years * b)) +"),
        (rr.RobustNegativeBinomialRegression, "n ~"),
        (rr.RobustGammaRegression, "cost ~"),
        (rr.RobustTweedieRegression, "n ~"),
    ],
)
def test_effects_and_errors_through_any_formula(rows, kind, left):
    model = kind(0, formula=f"{left} bs(a, df=4) + np.log(b) * C(g, Treatment('q')) + a:flag").fit(rows)
    found = model.marginal_effects(rows)
    assert found.index.tolist() == ["a", "b", "C(g, Treatment('q'))[T.p]", "C(g, Treatment('q'))[T.r]", "flag"]
    effects = _by_prediction(model, rows)
    np.testing.assert_allclose(found.effect, effects, rtol=1e-5)
    if kind in (Logistic, Poisson):
        gradients = []
        for values in [np.atleast_1d(0.0), *np.eye(model.coef_.size)]:
            coef, intercept = model.coef_, model.intercept_
            model.coef_, model.intercept_ = coef + 1e-4 * values, intercept + 1e-4 * (not values.any())
            gradients.append((_by_prediction(model, rows) - effects) / 1e-4)
            model.coef_, model.intercept_ = coef, intercept
        gradients = np.array(gradients)
        np.testing.assert_allclose(found.se**2, np.diag(gradients.T @ model.cov_params() @ gradients), rtol=2e-3)


def test_a_linear_effect_is_its_coefficient(rows):
    for formula in "y ~ a + g + I(k > 2) + C(b > 1)", "y ~ a + i(k, ref=2) | firm":
        model = Linear(0, formula=formula).fit(rows, clusters="firm")
        expected = model.coef_table(0.9).drop("Intercept", errors="ignore").rename(columns={"coef": "effect"})
        pd.testing.assert_frame_equal(model.marginal_effects(rows, 0.9), expected, check_names=False)


def test_a_jump_adds_nothing_to_a_slope(rows):
    model = Linear(0, formula="y ~ k + I(k >= 3) + I(k * (k == 2))").fit(rows)
    assert model.marginal_effects(rows).effect.to_dict() == pytest.approx({"k": model.coef_[0]})


def test_absorbed_effects_act_as_indicators(rows):
    for kind, target, tolerance in (Poisson, "n", 0.05), (Logistic, "won", 0.02):
        absorbed = kind(0, formula=f"{target} ~ a + g | firm + k").fit(rows).marginal_effects(rows)
        expected = kind(0, formula=f"{target} ~ a + g + C(firm) + C(k)").fit(rows).marginal_effects(rows)[:3]
        np.testing.assert_allclose(absorbed.effect, expected.effect, rtol=1e-5)
        np.testing.assert_allclose(absorbed.se, expected.se, rtol=tolerance)


def test_weights_and_exposures_are_those_of_the_fit(rows):
    model = Poisson(0, formula="n ~ a", weight_kind="frequency").fit(rows, sample_weight="w", exposure="years")
    # The fitted total of a Poisson regression is the observed one.
    assert model.marginal_effects(rows).effect["a"] == pytest.approx(
        model.coef_[0] * np.average(rows.n, weights=rows.w)
    )
    with pytest.warns(rr.RobustFitWarning, match="count equally"), pytest.warns(rr.RobustFitWarning, match="the rate"):
        assert model.marginal_effects(rows[["a"]]).effect["a"] == pytest.approx(
            model.coef_[0] * model.predict(rows).mean()
        )


def test_every_kind_of_input_gives_the_same_effects(rows, tmp_path):
    gaps = rows.assign(a=rows.a.mask(rows.index < 320), g=pd.Categorical(rows.g, list("rqp"), ordered=True))
    model = Logistic(0, formula="won ~ poly(a, 2) * g + flag + I(g > 'q'):b", missing="drop").fit(gaps)
    expected = model.marginal_effects(gaps.dropna())
    model.save(tmp_path / "model.json")
    for table in dd.from_pandas(gaps, 3), pl.from_pandas(gaps), gaps.astype({"g": object}).to_xarray():
        pd.testing.assert_frame_equal(rr.load(tmp_path / "model.json").marginal_effects(table), expected)
    X = rows[["a", "flag"]].to_numpy(float)
    model = Logistic(0).fit(X, rows.won)
    for array in da.from_array(X, (200, 2)), sparse.csr_array(X):
        pd.testing.assert_frame_equal(model.marginal_effects(array), model.marginal_effects(X))
    by_name = Logistic(0).fit(rows[["a", "flag"]], rows.won).marginal_effects(rows)
    pd.testing.assert_frame_equal(by_name, Logistic(0, formula="won ~ a + flag").fit(rows).marginal_effects(rows))


def test_corrupted_features_in_the_average_are_reported(rows):
    spoilt = rows.assign(a=rows.a.mask(rows.index < 30, 15))
    with warnings.catch_warnings(action="ignore"):
        model = Poisson(formula="n ~ a").fit(spoilt)
    with pytest.warns(rr.RobustFitWarning, match="sample_weight=model.weights_"):
        model.marginal_effects(spoilt)
    with warnings.catch_warnings(action="error"):
        kept = model.marginal_effects(spoilt, sample_weight=model.weights_)
        assert kept.effect["a"] == pytest.approx(model.marginal_effects(rows).effect["a"], rel=0.1)


def test_what_is_undefined_is_said(rows):
    for model, cause in (
        (Linear(0, formula="y ~ a + np.sqrt(k)"), "no derivative"),
        (Linear(0, formula="y ~ a + k + I(2 * k)"), "repeat others"),
        (rr.RobustLinearSVC(0, formula="won ~ k"), "no p-value"),
    ):
        with warnings.catch_warnings(action="ignore"):
            model.fit(rows)
        with pytest.warns(rr.RobustFitWarning, match=cause):
            assert model.marginal_effects(rows).se.isna().loc[lambda undefined: undefined].index.tolist() == ["k"]
    with pytest.raises(ValueError, match="no rows"):
        model.marginal_effects(rows, sample_weight=np.zeros(900))
    with pytest.raises(ValueError, match="row 0"):
        model.marginal_effects(rows.assign(k=np.nan))


def test_ratios(rows):
    theirs = smf.logit("won ~ a + k", rows).fit(disp=0, cov_type="HC0")
    model = Logistic(0, formula="won ~ a + k").fit(rows)
    ratios = model.coef_table(exponentiate=True)
    np.testing.assert_allclose(ratios.coef, np.exp(theirs.params), rtol=1e-6)
    np.testing.assert_allclose(ratios.se, np.exp(theirs.params) * theirs.bse, rtol=0.01)
    np.testing.assert_allclose(ratios[["lower", "upper"]], np.exp(theirs.conf_int()), rtol=0.01)
    assert ratios.p_value.equals(model.coef_table().p_value)
    logged = Linear(0, formula="np.log(cost) ~ a").fit(rows)
    assert logged.coef_table(exponentiate=True).coef["a"] == pytest.approx(np.exp(logged.coef_[0]))
    for model in Linear(0, formula="y ~ a"), rr.RobustLinearSVC(0, formula="won ~ a"):
        with pytest.raises(ValueError, match=type(model).__name__):
            model.fit(rows).coef_table(exponentiate=True)
