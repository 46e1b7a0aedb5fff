"""Several absorbed factors, two-way clusters and tables of models."""

import warnings

import dask.dataframe as dd
import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import robust_regression as rr
from robust_regression import RobustLinearRegression as Linear
from robust_regression.cli import main
from robust_regression.rows.levels import no_levels
from robust_regression.spectral.effects import indicators, inverse_of, level_hessian


def panel(rng, rows=1500, firms=40, years=8):
    table = pd.DataFrame({"firm": rng.integers(firms, size=rows), "year": 2000 + rng.integers(years, size=rows)})
    effect = rng.normal(size=firms)[table.firm] + rng.normal(size=years)[table.year - 2000]
    table = table.assign(state=np.array(list("abcd"))[table.firm % 4], x=effect + rng.normal(size=rows))
    table["z"], mean = rng.normal(size=rows), np.exp(1 + 0.3 * table.x)
    return table.assign(
        y=2 * table.x + effect + rng.normal(size=rows), n=rng.poisson(mean), cost=rng.gamma(3, mean / 3)
    )


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("make", "target", "family"),
    [
        (Linear, "y", sm.families.Gaussian()),
        (rr.RobustPoissonRegression, "n", sm.families.Poisson()),
        (rr.RobustGammaRegression, "cost", sm.families.Gamma(sm.families.links.Log())),
        (rr.RobustTweedieRegression, "n", sm.families.Tweedie(var_power=1.5)),
    ],
)
def test_effects_after_a_bar_give_the_fit_with_dummies(rng, make, target, family, lazy):
    table = panel(rng, 9000 if lazy else 1500)
    model = make(0, formula=f"{target} ~ x + z | firm + year + state^year")
    model.fit(dd.from_pandas(table, npartitions=3) if lazy else table)
    dummies = pd.get_dummies(table.assign(cell=table.state + table.year.astype(str))[["firm", "cell"]].astype(str))
    basis = np.linalg.svd(dummies.to_numpy(float), full_matrices=False)
    theirs = sm.GLM(table[target], np.c_[table[["x", "z"]], basis.U[:, basis.S > 1e-8]], family).fit(tol=1e-12)
    assert list(model.coef_table().index) == list(model.feature_names_in_) == ["x", "z"]
    np.testing.assert_allclose(model.coef_, theirs.params[:2], atol=1e-5)
    np.testing.assert_allclose(model.predict(table), theirs.fittedvalues, rtol=2e-3, atol=1e-6)


def test_fixed_effects_add_up_to_the_prediction_and_are_saved(rng, tmp_path):
    table = panel(rng).drop(columns=["n", "cost"])
    Linear(formula="y ~ . | firm + state^year").fit(table).save(tmp_path / "m.json")
    model = rr.load(tmp_path / "m.json")
    firms, cells = model.fixed_effects_.values()
    effects = firms[table.firm].to_numpy() + cells[list(zip(table.state, table.year, strict=True))].to_numpy()
    np.testing.assert_allclose(model.predict(table), table[["x", "z"]] @ model.coef_ + model.intercept_ + effects)
    assert model.cov_params().shape == (2, 2) and model.wald_test("x = 2").p_value > 0.01
    bounds = model.predict_interval(table)
    assert 0.93 < table.y.between(bounds.lower, bounds.upper).mean() < 0.98
    with pytest.raises(ValueError, match="firm"):
        model.predict(table.assign(firm=999))


def test_the_spelling_with_terms_keeps_its_table(rng):
    table, formula = panel(rng, 9000, 220, 210), "y ~ x + C(firm) + C(year)"
    ours, theirs = Linear(0, formula=formula).fit(table).coef_table(), smf.ols(formula, table).fit(cov_type="HC3")
    np.testing.assert_allclose(ours.coef, theirs.params[ours.index], atol=1e-8)
    np.testing.assert_allclose(ours.se, theirs.bse[ours.index], rtol=0.03)
    assert np.median(ours.se / theirs.bse) == pytest.approx(1, abs=0.004)
    assert ours.se["x"] == pytest.approx(theirs.HC2_se["x"], rel=0.002)


@pytest.mark.parametrize(("make", "target", "slope"), [(Linear, "y", 2), (rr.RobustPoissonRegression, "n", 0.3)])
def test_outliers_go_and_clean_rows_stay(rng, make, target, slope):
    table = panel(rng, 30_000, 1500, 100)
    table.loc[:1199, "x"] += 18
    table.loc[:1199, "n"] = 0
    with warnings.catch_warnings(action="ignore"):
        model = make(formula=f"{target} ~ x | firm + year").fit(table)
    assert abs(model.coef_[0] - slope) < 0.015
    assert model.weights_[:1200].mean() < 0.03 and model.weights_[1200:].mean() > 0.995


def test_workers_who_move_between_firms_are_not_outliers(rng):
    worker = np.repeat(np.arange(3000), 6)
    moved = (worker % 10 == 0) & (np.arange(18_000) % 6 >= 3)
    firm = np.where(moved, rng.integers(60, size=3000)[worker], worker // 50)
    table = pd.DataFrame({"worker": worker, "firm": firm, "x": rng.normal(size=18_000)})
    table["y"] = table.x + (3 * rng.normal(size=3000) + np.arange(3000) / 100)[worker] + rng.normal(size=60)[firm]
    table["y"] += 0.3 * rng.normal(size=18_000)
    assert Linear(formula="y ~ x | worker + firm").fit(table).weights_[worker % 10 == 0].mean() > 0.98


@pytest.mark.parametrize("formula", ["y ~ x | firm", "y ~ x + C(firm)"])
@pytest.mark.parametrize("firms", [60, 400])
@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_nested_effects_and_singletons_are_not_counted(rng, formula, firms):
    table = panel(rng, 3 * firms).assign(firm=np.r_[np.arange(2 * firms) // 2, firms + np.arange(firms)])
    pairs = table[: 2 * firms]
    within = pairs[["x", "y"]] - pairs.groupby("firm")[["x", "y"]].transform("mean")
    theirs = smf.ols("y ~ x", within).fit(cov_type="cluster", cov_kwds={"groups": pairs.firm})
    model = Linear(0, formula=formula).fit(table, clusters="firm")
    assert model.coef_table().se["x"] == pytest.approx(theirs.bse["x"])
    assert model.summary().facts["Clusters"] == str(firms)


def test_singletons_raise_no_alarm(rng):
    table = panel(rng, 3000).assign(firm=np.r_[np.arange(800) // 4, 200 + np.arange(2200)])
    with warnings.catch_warnings(action="error"):
        model = Linear(formula="y ~ x | firm").fit(table)
    assert model.certificate_.passed and model.weights_.mean() > 0.998


def test_two_way_clusters_are_statsmodels(rng):
    table = panel(rng, firms=25, years=25)
    groups = table[["firm", "year"]].to_numpy()
    theirs = smf.ols("y ~ x + z", table).fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    expected, model = theirs.bse * np.sqrt(25 / 24 * 1499 / 1497), Linear(0, formula="y ~ x + z")
    lazy = dd.from_pandas(table, npartitions=3)
    for data, clusters in (table, ["firm", "year"]), (table, groups), (lazy, lazy[["firm", "year"]]):
        np.testing.assert_allclose(model.fit(data, clusters=clusters).coef_table().se, expected)
    with pytest.raises(ValueError, match="one column or two"):
        model.fit(table, clusters=["firm", "year", "state"])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Linear(alpha=0.1, formula="y ~ x | firm"), "Write each factor as a term"),
        (Linear(formula="y ~ x | firm | year"), "more than one bar"),
        (Linear(formula="y ~ x | plant"), "names 'plant'"),
        (Linear(formula="y ~ 0 + x | firm"), "include the intercept"),
    ],
)
def test_what_cannot_be_absorbed_is_refused(rng, model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(panel(rng))


def test_a_bar_inside_a_call_or_a_name_is_not_the_formulas(rng):
    table = panel(rng).rename(columns={"z": "a|b", "firm": "my firm"})
    model = Linear(formula="y ~ `a|b` + I((x > 1) | (x < 0)) | `my firm`").fit(table)
    assert len(model.coef_) == 2 and list(model.fixed_effects_) == ["my firm"]


def test_the_command_line_fits_and_predicts_a_panel(rng, tmp_path):
    table, (data, saved, out) = panel(rng), (str(tmp_path / name) for name in ("d.csv", "m.json", "p.csv"))
    table.to_csv(data, index=False)
    formula = "y ~ x | firm + state^year"
    assert main(["fit", data, "--formula", formula, "--clusters", "firm", "--clusters", "year", "--output", saved]) == 0
    assert main(["predict", saved, data, "--output", out]) == 0
    model = Linear(formula=formula).fit(table, clusters=["firm", "year"])
    pd.testing.assert_frame_equal(rr.load(saved).coef_table(), model.coef_table())
    np.testing.assert_allclose(pd.read_csv(out).prediction, model.predict(table))


@pytest.mark.parametrize("kind", ["tex", "html"])
def test_maketables_shows_models_side_by_side(rng, kind):
    table = panel(rng)
    table.loc[:29, "y"] += 100 * table.x
    models = [Linear(bound, formula="y ~ x | firm + year").fit(table, clusters="firm") for bound in (0.1, 0)]
    text = maketables.ETable(models).make(type="tex") if kind == "tex" else maketables.ETable(models).make("gt")
    text = text if kind == "tex" else text.as_raw_html()
    assert all(f"{model.coef_[0]:.3f}" in text for model in models) and "Rows removed" in text and "firm" in text


@given(st.integers(0, 1000))
def test_leverages_on_effects_are_those_of_the_dummies(seed):
    rng = np.random.default_rng(seed)
    level, weight = rng.integers([6, 4, 3], size=(30, 3)) + np.array([0, 6, 10]), rng.uniform(1, 2, 30)
    D, levels = indicators(level, np.ones(30), 13), no_levels([slice(0, 5), slice(5, 8), slice(8, 10)], 10)
    scaled = D.toarray() * np.sqrt(weight)[:, None]
    found = weight * inverse_of(level_hessian(level, weight, 13), levels).variances(D)
    np.testing.assert_allclose(found, np.diag(scaled @ np.linalg.pinv(scaled)), atol=1e-8)


def test_a_name_cannot_put_a_command_into_a_table(rng):
    model = Linear(formula="y ~ .").fit(panel(rng)[["x", "y"]].rename(columns={"x": r"\input{secret}"}))
    assert r"\input" not in maketables.ETable([model]).make(type="tex")


def test_the_effects_of_dates_are_labelled_by_date(rng):
    table = panel(rng).assign(day=lambda t: pd.to_datetime(t.year.astype(str)))
    assert Linear(formula="y ~ x | firm + day").fit(table).fixed_effects_["day"].index[0] == pd.Timestamp("2000-01-01")


def test_zeros_with_high_leverage_do_not_set_their_levels_effects(rng):
    table = panel(rng, 30_000, 1500, 100)
    table["n"] = rng.poisson(np.exp(0.5 * table.z))
    table.loc[:1199, "z"] += 8
    table.loc[:1199, "n"] = 0
    with warnings.catch_warnings(action="ignore"):
        assert abs(rr.RobustPoissonRegression(formula="n ~ z | firm + year").fit(table).coef_[0] - 0.5) < 0.03


@pytest.mark.parametrize("factors", [["firm"], ["firm", "year"]])
def test_absorbed_factors_cost_the_degrees_of_freedom_of_their_dummies(rng, factors):
    table = panel(rng, 150, 20, 5)
    ours = Linear(0, formula=f"y ~ x | {' + '.join(factors)}").fit(table)
    theirs = smf.ols("y ~ x + " + " + ".join(f"C({name})" for name in factors), table).fit()
    assert ours.summary().facts["Noise scale"] == f"{np.sqrt(theirs.scale):.4g}, on the kept rows"
