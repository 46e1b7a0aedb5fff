"""Errors, tests and intervals, against statsmodels and against their own promises."""

import sys
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr
from helpers import assert_same
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.datasets import load_digits
from sklearn.preprocessing import scale

from robust_regression import RobustFitWarning, RobustLinearSVC, RobustLogisticRegression, RobustPoissonRegression, load
from robust_regression import RobustLinearRegression as Linear
from robust_regression.cli import main
from robust_regression.inference.clusters import cluster_sums
from robust_regression.inputs.columns import cluster_hashes

FAMILIES = {
    "y": (Linear, sm.families.Gaussian()),
    "count": (RobustPoissonRegression, sm.families.Poisson()),
    "label": (RobustLogisticRegression, sm.families.Binomial()),
}


def panel(rng, rows=1200, firms=60):
    firm = np.arange(rows) % firms
    table = pd.DataFrame({"a": rng.normal(size=rows) + rng.normal(size=firms)[firm], "b": rng.normal(size=rows)})
    table = table.assign(firm=firm, site=rng.choice(list("pqr"), rows), w=rng.integers(1, 5, rows))
    score = (table.a + table.b + rng.normal(size=firms)[firm]) / 3
    return table.assign(
        y=score + rng.normal(size=rows),
        count=rng.poisson(np.exp(score)),
        label=1 * (score + rng.logistic(size=rows) > 0),
    )


@pytest.mark.parametrize("target", FAMILIES)
@pytest.mark.parametrize("rows", [1200, 12_000])
def test_clustered_covariance_is_statsmodels(rng, target, rows):
    table, (Model, family), formula = panel(rng, rows), FAMILIES[target], f"{target} ~ a + b + site"
    theirs = smf.glm(formula, table, family=family).fit(cov_type="cluster", cov_kwds={"groups": table.firm})
    named = table.assign(firm="firm " + table.firm.astype(str))
    for data, clusters in (table, table.firm.to_numpy()), (dd.from_pandas(named, npartitions=5), "firm"):
        ours = Model(0, formula=formula).fit(data, clusters=clusters).cov_params()
        np.testing.assert_allclose(ours, theirs.cov_params().loc[ours.index, ours.index], rtol=2e-3, atol=1e-7)


def test_a_cluster_has_one_hash_however_it_is_stored():
    forms = [[3, 7], [3.0, 7.0], pd.array([3, 7], "Int32"), pd.Categorical([3, 7]), np.array([3, 7], object)]
    assert len({tuple(cluster_hashes(pd.Series(form))) for form in forms}) == 1
    assert len(set(cluster_hashes(pd.Series([2**60, 2**60 + 1])))) == 2


def test_very_many_clusters_share_buckets_without_bias(rng):
    ids, values = np.arange(800_000) % 400_000, rng.normal(2, 1, (800_000, 1))
    keys = cluster_hashes(pd.Series(ids))
    first, *rest = (
        cluster_sums(keys[part], values[part], values[part, :0]) for part in np.split(np.arange(800_000), 8)
    )
    found = sum(rest, first)
    assert len(found.keys) <= 2**17
    assert np.sum(found.sums**2) == pytest.approx(np.sum(np.bincount(ids, values[:, 0]) ** 2), rel=0.015)


def test_a_count_of_clusters_that_share_buckets_is_a_floor_even_after_saving(rng, tmp_path):
    X = rng.normal(size=(200_000, 1))
    model = Linear(0).fit(X, rng.normal(size=200_000), clusters=np.arange(200_000))
    model.save(tmp_path / "model.json")
    fact = model.summary().facts["Clusters"]
    assert load(tmp_path / "model.json").summary().facts["Clusters"] == fact
    assert 100_000 < int(fact.removeprefix("at least ").replace(",", "")) <= 2**17 and fact.startswith("at least")


@pytest.mark.parametrize("common", ["b", "bc", "bbbc"])
@pytest.mark.parametrize("by_hand", [False, True])
def test_a_rare_reference_level_of_a_long_table_has_its_own_errors(rng, common, by_hand):
    table = pd.DataFrame({"x": rng.normal(size=40_000), "site": rng.choice(list(common), 40_000)})
    table.loc[:4, "site"] = "a"
    y = table.x + rng.normal(size=40_000)
    found = Linear(0).fit(pd.get_dummies(table, drop_first=True) if by_hand else table, y).coef_table()
    found = found.loc["site_b" if by_hand else "site[T.b]"]
    expected = smf.ols("y ~ x + site", table.assign(y=y)).fit(cov_type="HC3").bse["site[T.b]"]
    assert found.se == pytest.approx(expected, rel=1e-6)
    assert (found.upper - found.coef) / found.se == pytest.approx(2.776, abs=0.01)  # Student's t with four degrees.


def test_a_formula_may_use_the_column_of_clusters_but_a_dot_does_not(rng):
    table = panel(rng, firms=12)[["y", "a", "firm"]]
    assert list(Linear(formula="y ~ .").fit(table, clusters="firm").feature_names_in_) == ["a"]
    with pytest.warns(RobustFitWarning, match="one or two clusters"):
        found = Linear(formula="y ~ b + C(firm)").fit(panel(rng, firms=12), clusters="firm").coef_table()
    assert found.p_value.notna().tolist() == [False, True] + [False] * 11


@pytest.mark.parametrize("target", FAMILIES)
@pytest.mark.parametrize(("rows", "bound"), [(500, 0.1), (9000, 0)])
@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_frequencies_are_repeated_rows(rng, target, rows, bound):
    table, Model, formula = panel(rng, rows), FAMILIES[target][0], f"{target} ~ a + site"
    table.loc[:9, "a"] += 30 * bound / 0.1
    weighted = Model(bound, formula=formula, weight_kind="frequency").fit(table, sample_weight="w")
    repeated = Model(bound, formula=formula).fit(table.loc[table.index.repeat(table.w)])
    np.testing.assert_allclose(weighted.coef_table().iloc[:, :2], repeated.coef_table().iloc[:, :2], rtol=1e-3)


@pytest.mark.parametrize("kind", ["sampling", "precision"])
@pytest.mark.parametrize("rows", [400, 9000])
def test_weighted_errors_are_statsmodels(rng, kind, rows):
    table = panel(rng, rows).assign(w=rng.lognormal(size=rows))
    theirs = smf.wls("y ~ a + b", table, weights=table.w).fit(cov_type="HC3")
    ours = Linear(0, formula="y ~ a + b", weight_kind=kind).fit(table, sample_weight="w").coef_table()
    np.testing.assert_allclose(ours.coef, theirs.params)
    np.testing.assert_allclose(ours.se, theirs.bse, rtol=1e-6 if kind == "sampling" else 0.01)


def test_precisions_judge_each_row_on_its_own_scale(rng, tmp_path):
    size = np.where(rng.random(3000) < 0.07, 1, 400)
    table = pd.DataFrame({"x": rng.normal(size=3000), "size": size})
    table["y"] = table.x + 5 * rng.normal(size=3000) / np.sqrt(size)
    bad = (size > 1) & (table.index < 100)
    table.loc[bad, "y"] += 4  # Less than a small group's noise.
    Linear(formula="y ~ x", weight_kind="precision").fit(table, sample_weight="size").save(tmp_path / "m.json")
    model = load(tmp_path / "m.json")
    marked = model.annotate(table)
    assert (marked.weight[bad] == 0).all() and (marked.weight[~bad] < 0.5).sum() < 5
    np.testing.assert_allclose(marked.residual, table.y - marked.prediction, atol=1e-9)
    assert float(model.summary().facts["Noise scale"].split(",")[0]) == pytest.approx(5, rel=0.05)
    band = model.predict_interval(table)
    assert table.y.between(band.lower, band.upper)[size == 1].mean() == pytest.approx(0.95, abs=0.04)
    with pytest.raises(ValueError, match="sample_weight"):
        model.flagged(table[["x", "y"]])


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_a_rate_with_its_precision_is_a_count_with_its_exposure(rng):
    X, years = rng.normal(size=(3000, 2)), rng.lognormal(2, 1, 3000)
    count = rng.poisson(years * np.exp(X @ [0.4, -0.2]))
    count[:150] = count[:150] * 9 + 60
    rates = RobustPoissonRegression(weight_kind="precision").fit(X, count / years, years)
    counts = RobustPoissonRegression().fit(X, count, exposure=years)
    np.testing.assert_allclose(rates.coef_table().iloc[:, :2], counts.coef_table().iloc[:, :2], atol=1e-3)


@pytest.mark.parametrize("rows", [300, 9000])
def test_a_rare_level_has_the_freedom_of_its_rows(rng, rows):
    table = panel(rng, rows).assign(one=lambda t: 1.0 * (t.index == 0), five=lambda t: 1.0 * t.index.isin(range(1, 6)))
    ours = Linear(0, formula="y ~ one + five").fit(table).coef_table()
    assert ((ours.upper - ours.coef) / ours.se)["five"] == pytest.approx(stats.t(4).ppf(0.975), rel=0.02)
    assert ours.se["one"] == pytest.approx(smf.ols("y ~ one + five", table).fit().bse["one"], rel=0.01)


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
@pytest.mark.parametrize("target", ["label", "count"])
@pytest.mark.parametrize("rows", [600, 30_000])
def test_a_separated_coefficient_has_no_p_value(rng, target, rows):
    table = panel(rng, rows).assign(rare=lambda t: 1.0 * (t.index < 8))
    table.loc[:7, target] = 0
    model = FAMILIES[target][0](formula=f"{target} ~ a + rare").fit(table)
    assert model.coef_table().p_value.isna().tolist() == [False, False, True]
    with pytest.raises(ValueError, match="'rare' cannot be estimated"):
        model.wald_test("rare")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("site", "site[T.q] = 0, site[T.r] = 0"),
        ("site:a", "a:site[T.q] = 0, a:site[T.r] = 0"),
        ("w", "C(w)[T.2] = 0, C(w)[T.3] = 0, C(w)[T.4] = 0"),
        ("a = b", "a = b"),
        ("2 * a - site[T.q] = 0.5, Intercept", "2 * a - site[T.q] = 0.5, Intercept = 0"),
    ],
)
def test_wald_statistic_is_statsmodels(rng, ours, theirs):
    table, formula = panel(rng), "y ~ a * site + b + C(w)"
    found = Linear(0, formula=formula).fit(table).wald_test(ours)
    expected = smf.ols(formula, table).fit(cov_type="HC3").wald_test(theirs, use_f=False, scalar=True)
    assert (found.statistic, found.df) == (pytest.approx(expected.statistic), theirs.count("="))
    assert found.p_value == pytest.approx(expected.pvalue, abs=0.01)


def test_a_test_of_many_terms_keeps_its_level_with_few_clusters():
    rejected = []
    for rng in np.random.default_rng(0).spawn(200):
        firm = np.arange(240) % 12
        y = rng.normal(size=12)[firm] + rng.normal(size=240)
        model = Linear(0).fit(rng.normal(size=(240, 5)), y, clusters=firm)
        rejected.append(model.wald_test("x0, x1, x2, x3, x4").p_value < 0.05)
    assert 0.01 < np.mean(rejected) < 0.09


def test_a_term_is_tested_for_all_classes_at_once(rng):
    X = rng.normal(size=(3000, 2))
    y = np.argmax(np.outer(X[:, 0], [0, 0.2, -0.1]) + rng.gumbel(size=(3000, 3)), axis=1)
    model, theirs = RobustLogisticRegression(0).fit(X, y), sm.MNLogit(y, sm.add_constant(X)).fit(disp=0, cov_type="HC0")
    slopes, covariance = theirs.params[1], theirs.cov_params()[1::3, 1::3]
    found = model.wald_test("x0")
    assert (found.df, found.statistic) == (2, pytest.approx(slopes @ np.linalg.solve(covariance, slopes), rel=0.02))
    band = model.predict_interval(X, kind="mean")
    np.testing.assert_allclose(band.prediction, model.predict_proba(X).max(axis=1))


@given(st.floats(-30, 30), st.floats(-30, 30))
def test_a_test_does_not_depend_on_units(x_power, y_power):
    table = panel(np.random.default_rng(0), 200)
    scaled = table.assign(a=table.a * 10**x_power, y=table.y * 10**y_power)
    first, second = (Linear(0, formula="y ~ a + b").fit(each).wald_test("a, b") for each in (table, scaled))
    assert first.statistic == pytest.approx(second.statistic)


@pytest.mark.parametrize("target", FAMILIES)
def test_interval_for_the_mean_is_statsmodels(rng, target):
    table, (Model, family), formula = panel(rng, 5000), FAMILIES[target], f"{target} ~ a + site"
    theirs = smf.glm(formula, table, family=family).fit(cov_type="HC0").get_prediction(table[:20]).summary_frame(0.1)
    ours = Model(0, formula=formula).fit(table).predict_interval(table[:20], 0.9, "mean")
    np.testing.assert_allclose(ours, theirs.iloc[:, [0, 2, 3]], atol=2e-3)


def test_prediction_interval_follows_skew_and_fanning_and_not_poison(rng):
    x = rng.uniform(-2, 2, (44_000, 1))
    y = x[:, 0] + np.exp(x[:, 0] / 2) * (rng.gamma(3, size=44_000) - 3)
    band = Linear().fit(x[:4000], y[:4000] + 200 * (np.arange(4000) < 200)).predict_interval(x, 0.9)
    for part in x[:, 0] < -1, x[:, 0] > 1:
        assert [(y < band.lower)[part].mean(), (y > band.upper)[part].mean()] == pytest.approx([0.05] * 2, abs=0.025)


@pytest.mark.parametrize("shape", [1e6, 2])
def test_prediction_interval_of_counts(rng, shape):
    x, years = rng.normal(size=(6000, 1)), rng.uniform(1, 2, 6000)
    y = rng.poisson(years * np.exp(2.5 + x[:, 0] / 2) * rng.gamma(shape, 1 / shape, 6000))
    band = RobustPoissonRegression().fit(x, y, exposure=years).predict_interval(x, 0.9, exposure=years)
    assert 0.89 < np.mean((band.lower <= y) & (y <= band.upper)) < 0.95


def test_intervals_keep_their_labels_stay_lazy_and_survive_saving(table, tmp_path):
    table = table.set_axis(table.index + 7)
    model = Linear(formula="y ~ a + site", missing="drop").fit(table, clusters=table.index % 30)
    model.save(tmp_path / "m.json")
    table.loc[9, "a"], loaded = np.nan, load(tmp_path / "m.json")
    expected = model.predict_interval(table)
    assert expected.index.equals(table.index) and expected.isna().sum().tolist() == [1, 1, 1]
    pd.testing.assert_frame_equal(loaded.predict_interval(dd.from_pandas(table, npartitions=3)).compute(), expected)
    grid = loaded.predict_interval(xr.Dataset.from_dataframe(table).chunk(index=200))
    assert grid.lower.chunks and np.allclose(grid.lower, expected.lower, equal_nan=True)
    assert loaded.wald_test("site") == model.wald_test("site") and str(loaded.summary()) == str(model.summary())
    X = table[["b"]].to_numpy()
    plain = Linear().fit(X, table.y)
    np.testing.assert_allclose(plain.predict_interval(da.from_array(X, 100)).compute(), plain.predict_interval(X))


@pytest.mark.parametrize("target", FAMILIES)
@pytest.mark.parametrize("rows", [900, 20_000])
@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_robust_r2_is_that_of_the_kept_rows(rng, target, rows):
    table, (Model, family), formula = panel(rng, rows), FAMILIES[target], f"{target} ~ a + b"
    table.loc[: rows // 30, "a"] += 40
    model = Model(formula=formula).fit(table)
    theirs = smf.glm(formula, table, family=family, var_weights=model.weights_ + 1e-300).fit()
    found = float(model.summary().facts["Robust R2"].split(",")[0])
    assert found == pytest.approx(1 - theirs.deviance / theirs.null_deviance, abs=2e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, t: m.wald_test("region"), "'region' is not a term.*'site'"),
        (lambda m, t: m.wald_test("a * b = 0"), "linear constraints"),
        (lambda m, t: m.wald_test("a = 1, a = 2"), "contradict"),
        (lambda m, t: m.wald_test("a = a"), "involves no"),
        (lambda m, t: m.wald_test(3), "must be text"),
        (lambda m, t: m.predict_interval(t, 95), "level"),
        (lambda m, t: m.predict_interval(t, kind="new"), "kind"),
        (lambda m, t: m.predict_interval(t, exposure="b"), "no exposure"),
        (lambda m, t: m.fit(t, clusters=np.ones(600)), "one cluster"),
        (lambda m, t: m.fit(t, clusters="firm"), "lacks 'firm'"),
        (lambda m, t: m.fit(t, clusters=t.site.mask(t.index == 4)), "in clusters, at row 4"),
        (lambda m, t: m.set_params(weight_kind="analytic").fit(t), "weight_kind"),
        (lambda m, t: RobustLogisticRegression(weight_kind="precision").fit(t[["a"]], t.a > 0), "weight_kind"),
        (lambda m, t: RobustLinearSVC().fit(t[["a"]], t.b > 99).cov_params(), "hinge"),
    ],
)
def test_bad_input_is_named(table, call, message):
    with pytest.raises(ValueError, match=message):
        call(Linear(formula="y ~ a + b + site").fit(table), table)


def test_a_version_1_model_says_what_it_lacks(table):
    model = load(Path(__file__).parent / "data" / "released" / "linear.json")
    for call in model.cov_params, lambda: model.wald_test("a"):
        with pytest.raises(ValueError, match=r"version 1.*Fit it again"):
            call()


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_suspicion_finds_flipped_labels(rng):
    (X, y), flipped = load_digits(return_X_y=True), rng.random(1797) < 0.08
    X, y = scale(X[y < 4]), (y + flipped)[y < 4] % 4
    flipped = flipped[load_digits().target < 4]
    suspicion = RobustLogisticRegression(alpha=0.01).fit(X, y).annotate(X, y).suspicion
    assert flipped[suspicion.nlargest(flipped.sum()).index].mean() > 0.85


def test_the_new_panels_show_the_kept_rows(table):
    model = Linear(formula="y ~ a + b + site").fit(table)
    *_, fitted, quantiles = model.plot(table)[0].figure.axes
    kept = model.annotate(table).query("weight >= 0.5")
    np.testing.assert_allclose(
        np.sort(fitted.collections[0].get_offsets(), axis=0), np.sort(kept[["prediction", "residual"]], axis=0)
    )
    np.testing.assert_allclose(
        quantiles.collections[0].get_offsets()[:, 1], np.sort(kept.residual / kept.residual.std(ddof=0))
    )
    plt.close("all")


def test_the_bar_in_jupyter_is_not_an_error(table, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    Linear(formula="y ~ a", progress=True).fit(table)
    shown = capsys.readouterr()
    assert "pass" in shown.out and not shown.err


def test_the_command_line_has_clusters_and_intervals(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = table.assign(firm=table.index % 20)
    table.to_csv("t.csv", index=False)
    assert not main(["fit", "t.csv", "--target", "y", "--clusters", "firm", "--output", "m.json", "--flagged", "f.csv"])
    assert not main(["predict", "m.json", "t.csv", "--interval", "mean", "--level", "0.8", "--output", "p.csv"])
    model = Linear().fit(table, "y", clusters="firm")
    assert_same(model, load("m.json"))
    np.testing.assert_allclose(pd.read_csv("p.csv"), model.predict_interval(table, 0.8, "mean"))


def test_the_error_of_the_samples_fit_is_passed_on_through_the_feedback(rng, monkeypatch):
    rows, sampled, feedback = 50_000, 5000, 0.2
    X = rng.normal(size=(rows, 2))
    y = X[:, 0] + rng.normal(size=rows)
    monkeypatch.setattr("robust_regression.inference.errors.feedback_of", lambda *_: feedback * np.eye(3))
    factor = np.sqrt(1 + (rows / sampled - 1) * feedback**2) / (1 - feedback)
    plain = sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC3").bse
    np.testing.assert_allclose(Linear(0).fit(X, y).coef_table().se, factor * plain, rtol=1e-3)
