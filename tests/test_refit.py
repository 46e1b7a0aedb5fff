"""`refit` reproduces results of statsmodels and pyfixest, or refuses them by name."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from robust_regression import RobustFitWarning, RobustLinearRegression, load, refit

families = sm.families
LOG = families.links.Log()


def _table(rows=600):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=rows), "z": rng.normal(size=rows)}, index=rng.permutation(rows))
    table = table.assign(g=rng.choice(list("pqr"), rows), flag=rng.random(rows) < 0.4, v=rng.uniform(0.5, 2, rows))
    table = table.assign(firm=np.arange(rows) // 20, year=2000.0 + np.arange(rows) % 20, w=rng.integers(2, 6, rows))
    score = 0.5 * table.a + 0.3 * (table.g == "q")
    table = table.assign(y=score + rng.normal(size=rows), d=table.z + rng.normal(size=rows), log_v=np.log(table.v))
    table = table.assign(n=rng.poisson(rng.gamma(3, table.v * np.exp(score) / 3)), cost=rng.gamma(3, np.exp(score)))
    table = table.assign(won=1 * (table.y > 0), s=rng.binomial(table.w, 1 / (1 + np.exp(-score))))
    table = table.assign(t=table.y > 0, answer=np.where(table.y > 0, "yes", "no"), treated=1 * (table.firm < 15))
    return table.assign(a=table.a.mask(table.index % 19 == 0), day=np.arange(rows), pair=np.arange(rows) // 2)


T = _table()
USED = T.dropna()
HC0 = {"cov_type": "HC0"}


def _clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def _glm(formula, family, **given):
    return smf.glm(formula, T, family=family, **given).fit(**HC0)


# Each has the relative difference that is allowed between the standard errors.
STATSMODELS = {
    "HC3": (lambda: smf.ols("y ~ a * g + C(year) + flag", T).fit(cov_type="HC3"), 1e-6),
    "a Boolean's two columns": (lambda: smf.ols("y ~ a:flag + I(z > 0):v", T).fit(cov_type="HC3"), 1e-6),
    "classical": (lambda: smf.wls("y ~ a", T, weights=T.v).fit(), 1e-6),
    "HC0": (lambda: smf.ols("y ~ a * g", T).fit(**HC0), 1e-6),
    "HC1": (lambda: smf.wls("y ~ a * g", T, weights=T.v).fit(cov_type="HC1"), 1e-6),
    "HC2": (lambda: smf.ols("y ~ a * g", T).fit(cov_type="HC2"), 1e-6),
    "classical counts": (lambda: smf.glm("n ~ a", T, family=families.Poisson(), var_weights=T.w).fit(), 1e-4),
    "classical labels": (lambda: smf.glm("won ~ a", T, family=families.Binomial(), var_weights=T.w).fit(), 1e-4),
    "a spline": (lambda: smf.ols("y ~ bs(z, df=4) + C(g, Sum)", T).fit(cov_type="HC3"), 1e-6),
    "clusters": (lambda: smf.ols("y ~ a", T).fit(**_clustered(USED.firm)), 1e-6),
    "clusters in no column": (lambda: smf.ols("y ~ a", T).fit(**_clustered(USED.firm // 2)), 1e-6),
    "two ways": (lambda: smf.ols("y ~ a", T).fit(**_clustered(USED[["firm", "year"]].astype(int))), 0.05),
    "HAC": (lambda: smf.ols("y ~ a", T).fit(cov_type="HAC", cov_kwds={"maxlags": 9, "use_correction": True}), 0.002),
    "WLS": (lambda: smf.wls("y ~ a", T, weights=1 / T.v).fit(cov_type="HC3"), 1e-6),
    "no formula": (lambda: sm.OLS(T.y, sm.add_constant(T[["a", "z"]]), missing="drop").fit(cov_type="HC3"), 1e-6),
    "logit": (lambda: smf.logit("won ~ a + g", T).fit(disp=0, **_clustered(USED.firm)), 1e-4),
    "a Boolean target": (lambda: _glm("t ~ a", families.Binomial()), 1e-4),
    "a text target": (lambda: _glm("answer ~ a", families.Binomial()), 1e-4),
    "successes and failures": (lambda: _glm("s + I(w - s) ~ a", families.Binomial()), 1e-4),
    "frequencies": (lambda: smf.glm("won ~ a", T, family=families.Binomial(), freq_weights=T.w).fit(), 1e-4),
    "an exposure": (lambda: _glm("n ~ a", families.Poisson(), exposure=T.v), 1e-4),
    "an offset": (lambda: smf.poisson("n ~ a", T, offset=T.log_v).fit(disp=0, **HC0), 1e-4),
    "negative binomial": (lambda: smf.negativebinomial("n ~ a", T).fit(disp=0, gtol=1e-9, **HC0), 0.03),
    "Gamma": (lambda: _glm("cost ~ a", families.Gamma(LOG), var_weights=T.w), 1e-4),
    "Tweedie": (lambda: _glm("n ~ a", families.Tweedie(var_power=1.3)), 0.03),
    "quantile": (lambda: smf.quantreg("y ~ a", T).fit(q=0.7), 0.2),
}


@pytest.mark.parametrize("case", STATSMODELS)
def test_a_statsmodels_result_is_reproduced(case):
    make, tolerance = STATSMODELS[case]
    theirs = make()
    ours = refit(theirs, T, contamination=0).coef_table()
    width = theirs.model.exog.shape[1]
    assert len(ours) == width
    order = np.argsort(theirs.params.to_numpy()[:width])  # The libraries order and name the columns differently.
    ours = ours.sort_values("coef")
    np.testing.assert_allclose(ours.coef, theirs.params.iloc[order], atol=1e-4)
    np.testing.assert_allclose(ours.se, theirs.bse.iloc[order], rtol=tolerance)


def test_several_classes_are_reproduced_as_differences():
    theirs = smf.mnlogit("w ~ a", T).fit(disp=0)
    coef = refit(theirs, T, contamination=0).coef_[:, 0]
    np.testing.assert_allclose(coef[1:] - coef[0], theirs.params.loc["a"], atol=1e-5)


def test_arrays_follow_their_rows_into_any_table():
    theirs = smf.wls("y ~ a", T, weights=1 / T.v).fit(**_clustered(USED.firm // 2))
    for table in T.sort_index(), USED.reset_index(), dd.from_pandas(T, 3, sort=False):
        np.testing.assert_allclose(refit(theirs, table, 0).coef_table().se, theirs.bse)


BY_FIRM = {"vcov": {"CRV1": "firm"}}
PYFIXEST = {
    "two ways": ("feols", "y ~ a + g | firm", {"vcov": {"CRV1": "firm+year"}, "weights": "v"}),
    "an event study": ("feols", "y ~ i(year, treated, ref=2005) | firm + year", BY_FIRM),
    "a collinear term": ("feols", "y ~ a + I(2 * a) + treated | firm", BY_FIRM),
    "an instrument": ("feols", "y ~ a | firm | d ~ z", BY_FIRM),
    "no intercept": ("feols", "y ~ a", {"vcov": {"CRV1": "firm"}, "drop_intercept": True}),
    "Newey-West": ("feols", "y ~ z", {"vcov": "NW", "vcov_kwargs": {"time_id": "day", "lag": 3}}),
    "iid": ("feols", "y ~ a | firm | d ~ z", {"vcov": "iid"}),
    "hetero with singletons": ("feols", "y ~ a | pair", {"vcov": "hetero"}),
    "iid with levels of zeros": ("fepois", "n ~ a | pair", {"vcov": "iid"}),
    "Poisson": ("fepois", "n ~ a | firm", {"offset": "log_v", **BY_FIRM}),
}


@pytest.fixture
def pf():
    with warnings.catch_warnings(action="ignore"):
        yield pytest.importorskip("pyfixest")


@pytest.mark.parametrize("case", PYFIXEST)
def test_a_pyfixest_result_is_reproduced(pf, case):
    function, formula, given = PYFIXEST[case]
    theirs = getattr(pf, function)(formula, T, **given)
    ours = refit(theirs, T, contamination=0).coef_table()
    assert sorted(ours.index) == sorted(name.replace(".0:", ":") for name in theirs.coef().index)
    np.testing.assert_allclose(ours.coef, theirs.coef(), rtol=1e-5)
    np.testing.assert_allclose(ours.se, theirs.se(), rtol=2e-3)


@pytest.mark.filterwarnings("ignore:The fit removed")
def test_the_robust_fit_is_the_one_that_would_be_written_by_hand():
    table = T.assign(y=T.y - 20 * T.a * (T.index < 30))
    theirs = smf.wls("y ~ a", table, weights=table.v).fit(**_clustered(USED.firm))
    by_hand = RobustLinearRegression(formula="y ~ a", missing="drop", weight_kind="precision")
    by_hand.fit(table, sample_weight="v", clusters="firm")
    ours = refit(theirs, table)
    assert theirs.params["a"] < 0 < ours.coef_[0]
    pd.testing.assert_frame_equal(ours.coef_table(), by_hand.coef_table())
    pd.testing.assert_frame_equal(ours.flagged(table), by_hand.flagged(table))


def test_errors_that_differ_from_ours_are_reported():
    table = T.assign(cost=T.cost.where(abs(T.z) > 1.5, 1.0))
    with pytest.warns(RobustFitWarning, match="standard error of 'z'"):
        refit(smf.glm("cost ~ z", table, family=families.Gamma(LOG)).fit(), table, 0)


@pytest.mark.filterwarnings("ignore:The (fit removed|search found)")
def test_the_kind_of_error_holds_once_rows_are_removed_or_dropped():
    table = USED.assign(y=USED.y + 50 * (USED.day < 20))
    ours = refit(smf.ols("y ~ z", table).fit(), table)
    on_kept = smf.ols("y ~ z", table[ours.weights_ > 0.5]).fit()
    assert "errors are classical" in str(ours.summary())
    assert ours.coef_table().se["z"] == pytest.approx(on_kept.bse["z"], rel=0.05)

    table = USED.assign(y=USED.y + 0.15 * USED.z).reset_index()
    found = refit(smf.ols("y ~ z", table).fit(), table, 0).sensitivity(table, term="z").loc["significance"]
    assert found.se == pytest.approx(smf.ols("y ~ z", table.drop(found.rows)).fit().bse["z"])


def test_a_saved_fit_keeps_its_errors(pf, tmp_path):
    ours = refit(pf.fepois("n ~ a | firm", T, vcov="hetero"), T, contamination=0)
    ours.save(tmp_path / "model.json")
    loaded = load(tmp_path / "model.json")
    assert "errors are HC1" in str(loaded.summary())
    pd.testing.assert_frame_equal(loaded.marginal_effects(T), ours.marginal_effects(T))


def test_what_cannot_be_reproduced_is_refused_by_name():
    panel = {"cov_type": "hac-panel", "cov_kwds": {"groups": T.firm, "maxlags": 2}}
    for result, cause in (
        (smf.probit("won ~ a", T).fit(disp=0), "Probit"),
        (_glm("won ~ a", families.Binomial(families.links.CLogLog())), "cloglog link"),
        (_glm("won ~ a", families.Binomial(), offset=T.v), "with an offset"),
        (_glm("n ~ a", families.Poisson(), freq_weights=T.w, var_weights=T.v), "both freq_weights"),
        (_glm("n ~ a", families.NegativeBinomial(alpha=20)), "holds alpha"),
        (smf.rlm("y ~ a", T).fit(), "RLM"),
        (smf.ols("y ~ a", T).fit_regularized(alpha=0.1), "penalty"),
        (smf.ols("y ~ z", T).fit(**panel), "hac-panel"),
        (smf.ols("y ~ z", T[:200]).fit(), "used 200 rows"),
        (smf.ols("y ~ z.abs()", T).fit(), "OLS.*not allowed"),
        (sm.OLS(T.y, pd.get_dummies(T.g, dtype=float)).fit(), "lacks its features"),
        (RobustLinearRegression(), "not RobustLinearRegression"),
    ):
        with pytest.raises(ValueError, match=cause):
            refit(result, T)


@pytest.mark.skipif(np.lib.NumpyVersion(np.__version__) < "2.1.0", reason="pyfixest's i() needs NumPy 2.1")
def test_pyfixest_results_that_are_refused(pf):
    within_firms = {"vcov": "NW", "vcov_kwargs": {"time_id": "year", "panel_id": "firm", "lag": 2}}
    for result, cause in (
        (pf.feglm("won ~ a", T, family="probit"), "probit"),
        (pf.feols("y ~ sw(a, z)", T), "several models"),
        (pf.feols("y ~ z", T, **within_firms), "panel_id"),
        (pf.feols("y ~ i(g, flag, ref='p')", T), "Boolean second argument"),
    ):
        with pytest.raises(ValueError, match=cause):
            refit(result, T)
