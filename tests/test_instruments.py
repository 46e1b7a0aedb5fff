"""Two-stage least squares, against pyfixest and dense algebra."""

import json
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from robust_regression import (
    RobustFitWarning,
    RobustLinearRegression,
    RobustPoissonRegression,
    audit,
    contamination_path,
    fit_groups,
    load,
)
from robust_regression.cli import main


def study(rows=600, seed=0, strength=0.7):
    """The effect of d is 1 and that of e is -1. An unobserved variable moves both, and the target."""
    rng = np.random.default_rng(seed)
    z, z2, z3, x, u = rng.standard_normal((5, rows))
    firm, year = rng.integers(30, size=rows), rng.integers(6, size=rows)
    z = z + np.cos(firm) / 2
    d = strength * z + 0.5 * x + u + 0.5 * rng.standard_normal(rows) + np.sin(firm) / 3
    e = z2 + 0.5 * z3 - 0.5 * u + rng.standard_normal(rows)
    y = d + x + u + 0.5 * rng.standard_normal(rows)
    columns = {"y": y, "y2": y - e, "x": x, "d": d, "e": e, "z": z, "z2": z2, "z3": z3, "firm": firm, "year": year}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, rows), kind=np.array(list("abc"))[year % 3])


def attacked(table, where):
    bad = np.arange(len(table)) < 0.06 * len(table)
    side = np.sign(table.z)
    shifts = {"y": {"y": 8 * side}, "z": {"z": 8}, "d": {"d": -8 * side}, "all": {"z": 5, "d": 3.5, "y": 15}}[where]
    return table.assign(**{name: table[name] + bad * by for name, by in shifts.items()}), bad


def two_stages(y, X, W, weight=None):
    """Coefficients, fitted values and residuals, with each row scaled by the root of its weight."""
    root = np.ones(len(y)) if weight is None else np.sqrt(np.asarray(weight))
    y, X, W = root * np.asarray(y), root[:, None] * np.asarray(X), root[:, None] * np.asarray(W)
    fitted = W @ np.linalg.lstsq(W, X)[0]
    coef = np.linalg.lstsq(fitted, y)[0]
    return coef, fitted, y - X @ coef


def columns(table, *names, absorbed=()):
    dummies = [pd.get_dummies(table[name], drop_first=True) for name in absorbed]
    return np.column_stack([table[list(names)], np.ones(len(table)), *dummies]).astype(float)


def clustered_wald(target, W, clusters, tested):
    inverse = np.linalg.inv(W.T @ W)
    coef = inverse @ W.T @ target
    sums = pd.DataFrame(W * (target - W @ coef)[:, None]).groupby(np.asarray(clusters)).sum().to_numpy()
    factor = len(sums) / (len(sums) - 1) * (len(W) - 1) / (len(W) - W.shape[1])
    covariance = factor * inverse @ sums.T @ sums @ inverse
    return coef[:tested] @ np.linalg.solve(covariance[:tested, :tested], coef[:tested])


@pytest.mark.parametrize(
    ("formula", "weight"),
    [
        ("y ~ x | d ~ z", None),
        ("y ~ 1 | d ~ z + z2", "w"),
        ("y ~ x | year | d ~ z + z2", None),
        ("y ~ x | firm + year | d ~ z", "w"),
        ("y ~ x + C(kind) | d ~ z + z2:z3 + I(z**2)", None),
    ],
)
@pytest.mark.filterwarnings("ignore:::pyfixest")
def test_clustered_fit_equals_pyfixest(formula, weight):
    table = study()
    theirs = pytest.importorskip("pyfixest").feols(formula, table, vcov={"CRV1": "firm"}, weights=weight)
    ours = RobustLinearRegression(0, formula=formula).fit(table, sample_weight=weight, clusters="firm")
    assert ours.coef_table().coef["d"] == pytest.approx(theirs.coef()["d"], rel=1e-5)
    assert ours.coef_table().se["d"] == pytest.approx(theirs.se()["d"], rel=2e-3)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(["sampling", "precision"]), st.floats(-4, 4))
def test_two_endogenous_terms_equal_dense_algebra(seed, weight_kind, log_scale):
    table = study(300, seed)
    table = table.assign(z=table.z * 10**log_scale + 50, d=table.d * 10**-log_scale)
    model = RobustLinearRegression(0, formula="y2 ~ x | d + e ~ z + z2 + z3", weight_kind=weight_kind)
    model.fit(table, sample_weight="w")
    coef, fitted, residual = two_stages(
        table.y2, columns(table, "x", "d", "e"), columns(table, "x", "z", "z2", "z3"), table.w
    )
    hat = np.linalg.pinv(fitted)
    errors = np.linalg.norm(hat * residual / (1 - np.einsum("ij,ji->i", fitted, hat)), axis=1)
    np.testing.assert_allclose(model.coef_, coef[:3], rtol=1e-6)
    np.testing.assert_allclose(model.coef_table().se[["x", "d", "e"]], errors[:3], rtol=1e-5)


@pytest.mark.parametrize("where", ["y", "z", "d", "all"])
@pytest.mark.parametrize(("formula", "absorbed"), [("y ~ x | d ~ z", ()), ("y ~ x | firm | d ~ z", ("firm",))])
@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_wrong_rows_are_removed_and_the_rest_are_fitted(where, formula, absorbed):
    table, bad = attacked(study(3000), where)
    model = RobustLinearRegression(formula=formula).fit(table)
    kept = table[model.weights_ > 0.5]

    def effect(rows):
        return two_stages(rows.y, *(columns(rows, name, "x", absorbed=absorbed) for name in "dz"))[0][0]

    assert (model.weights_[bad] == 0).mean() > 0.9
    assert model.coef_[1] == pytest.approx(effect(kept), rel=1e-7)
    assert model.coef_[1] == pytest.approx(1, abs=0.1)
    assert model.summary().table.plain["d"] == pytest.approx(effect(table), rel=1e-6)


def test_a_row_that_only_the_first_stage_contradicts_is_removed():
    table = study(2000)
    bad = np.arange(2000) < 80
    # These rows follow the regression of y on x, d and z.
    joint = np.linalg.lstsq(columns(table, "z", "d", "x"), table.y)[0]
    shift = 9 * bad * np.sign(table.z)
    table = table.assign(d=table.d + shift, y=table.y + joint[1] * shift)
    with warnings.catch_warnings(action="ignore", category=RobustFitWarning):
        model = RobustLinearRegression(formula="y ~ x | d ~ z").fit(table)
    assert (model.weights_[bad] == 0).all()
    assert "first stage" in set(model.flagged(table).reason)


def test_the_treated_rows_of_a_rare_treatment_are_kept():
    table = study(3000)
    table = table.assign(treated=1.0 * (table.d > table.d.quantile(0.93)))
    table = table.assign(y=table.y - table.d + table.treated)
    model = RobustLinearRegression(formula="y ~ x | treated ~ z").fit(table)
    assert model.weights_[table.treated == 1].mean() > 0.95


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_first_stage_f_with_and_without_the_removed_rows():
    table, _ = attacked(study(2000), "z")
    model = RobustLinearRegression(formula="y ~ x | d ~ z + z2").fit(table, clusters="firm")
    for name, rows in {"F": table[model.weights_ > 0.5], "plain_F": table}.items():
        wald = clustered_wald(rows.d.to_numpy(), columns(rows, "z", "z2", "x"), rows.firm, 2)
        assert model.first_stage_[name]["d"] == pytest.approx(wald / 2, rel=1e-6)


@pytest.mark.parametrize("instruments", [["z"], ["z", "z2", "z3"]])
def test_anderson_rubin_ends_are_where_its_test_rejects(instruments):
    table = study()
    model = RobustLinearRegression(0, formula=f"y ~ x | d ~ {' + '.join(instruments)}").fit(table, clusters="firm")
    count = len(instruments)
    ends = model.first_stage_.loc["d", ["ar_lower", "ar_upper"]]
    W = columns(table, *instruments, "x")
    lower, upper = (clustered_wald((table.y - end * table.d).to_numpy(), W, table.firm, count) / count for end in ends)
    assert ends.ar_lower < model.coef_[1] < ends.ar_upper
    assert lower == pytest.approx(upper, rel=1e-6)
    assert stats.f.ppf(0.95, count, 29) <= lower <= stats.f.ppf(0.95, count, 15)


def test_a_useless_instrument_is_called_weak_and_bounds_nothing():
    with pytest.warns(RobustFitWarning, match="instruments for d are weak.*Anderson-Rubin"):
        model = RobustLinearRegression(0, formula="y ~ x | d ~ z3").fit(study())
    assert model.first_stage_.loc["d", ["ar_lower", "ar_upper"]].tolist() == [-np.inf, np.inf]


def test_instruments_that_contradict_each_other_are_reported():
    z, w, u, noise = np.random.default_rng(0).normal(size=(4, 300))
    rows = pd.DataFrame({"z": z, "w": w, "d": z + w + u, "y": z + 2 * w + 2 * u + noise})
    with pytest.warns(RobustFitWarning, match="contradict each other"):
        RobustLinearRegression(formula="y ~ 1 | d ~ z + w").fit(rows)


@pytest.mark.parametrize("last_part", ["d ~ y", "d ~ z + d", "d + d:x ~ z + x:d"])
def test_a_term_is_not_its_own_instrument(last_part):
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 4)), columns=list("yxdz"))
    with pytest.raises(ValueError, match="as an instrument, and also"):
        RobustLinearRegression(formula=f"y ~ x | {last_part}").fit(rows)


def test_instruments_that_move_two_terms_together_are_called_weak():
    table = study()
    table = table.assign(e=table.d + np.random.default_rng(1).standard_normal(len(table)))
    with pytest.warns(RobustFitWarning, match="conditional first-stage F"):
        model = RobustLinearRegression(0, formula="y ~ x | d + e ~ z + z3").fit(table)
    assert (model.first_stage_.F > 10).all()


@pytest.mark.parametrize(("bar", "absorbed"), [("", ()), ("| firm + year", ("firm", "year"))])
def test_influence_equals_fitting_again(bar, absorbed):
    table = study(300)
    model = RobustLinearRegression(0, formula=f"y ~ x {bar} | d ~ z + z2").fit(table, sample_weight="w")

    def effect(rows):
        X, W = columns(rows, "d", "x", absorbed=absorbed), columns(rows, "z", "z2", "x", absorbed=absorbed)
        return two_stages(rows.y, X, W, rows.w)[0][0]

    np.testing.assert_allclose(model.influence(table).d[:8], [effect(table.drop(row)) for row in range(8)], rtol=1e-7)
    by_year = [effect(table[table.year != year]) for year in range(6)]
    np.testing.assert_allclose(model.influence(table, by="year").d, by_year, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_sensitivity_is_confirmed_by_fitting_again():
    table, _ = attacked(study(300, strength=0.5), "y")
    model = RobustLinearRegression(formula="y ~ x | year | d ~ z").fit(table)
    found = model.sensitivity(table, term="d", max_share=0.3).loc["significance"]
    rest = table[model.weights_ > 0.5].drop(index=found.rows)
    again = RobustLinearRegression(0, formula=model.formula).fit(rest).coef_table().loc["d"]
    assert found.coef == pytest.approx(again.coef, rel=1e-6)
    assert again.p_value > 0.05


@pytest.mark.parametrize("formula", ["y ~ x | d ~ z", "y ~ x | firm | d ~ z"])
@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_a_long_lazy_table_is_fitted_saved_and_predicted(formula, tmp_path):
    table, bad = attacked(study(20_000), "all")
    model = RobustLinearRegression(formula=formula).fit(dd.from_pandas(table, npartitions=3))
    model.save(tmp_path / "model.json")
    loaded = load(tmp_path / "model.json")
    weights = loaded.annotate(table).weight
    in_memory = RobustLinearRegression(0, formula=formula).fit(table[weights > 0.5])
    assert (weights[bad] == 0).mean() > 0.99
    np.testing.assert_array_equal(weights, np.asarray(model.weights_))
    np.testing.assert_allclose(loaded.coef_table()[["coef", "se"]], in_memory.coef_table()[["coef", "se"]], rtol=2e-3)
    np.testing.assert_allclose(loaded.predict(table[["x", "d", "firm"]]), in_memory.predict(table), atol=1e-6)
    pd.testing.assert_frame_equal(loaded.first_stage_, model.first_stage_)


def test_a_missing_instrument_is_refused_or_dropped():
    table = study()
    table.loc[7, "z"] = np.nan
    with pytest.raises(ValueError, match="an instrument, at row 7"):
        RobustLinearRegression(formula="y ~ x | d ~ z").fit(table)
    model = RobustLinearRegression(0, formula="y ~ x | d ~ z", missing="drop").fit(table)
    rest = table.dropna()
    assert model.n_dropped_ == 1
    assert model.coef_[1] == pytest.approx(two_stages(rest.y, columns(rest, "d", "x"), columns(rest, "z", "x"))[0][0])


def test_a_dot_leaves_out_the_instruments():
    model = RobustLinearRegression(0, formula="y ~ . | d ~ z").fit(study()[["y", "x", "d", "z"]])
    assert model.feature_names_in_.tolist() == ["x", "d"]


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_the_path_and_the_command_line_give_the_same_fit(tmp_path, capsys):
    table, _ = attacked(study(), "y")
    model = RobustLinearRegression(formula="y ~ x | d ~ z")
    path = contamination_path(model, table, contaminations=[0, 0.1])
    table.to_parquet(tmp_path / "study.parquet")
    main(["fit", str(tmp_path / "study.parquet"), "--formula", model.formula, "--output", str(tmp_path / "m.json")])
    effect = model.fit(table).coef_[1]
    assert path.coef.d[0.1] == pytest.approx(effect)
    assert json.loads((tmp_path / "m.json").read_text())["coefficients"]["values"][0][2] == pytest.approx(effect)
    assert "First stage" in capsys.readouterr().out


def test_the_summary_says_that_one_bar_absorbs():
    assert "absorbed as fixed effects" in str(RobustLinearRegression(formula="y ~ d | year").fit(study()).summary())


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ x | d + e ~ z", {}, "an instrument of its own"),
        ("y ~ x + z | d ~ z", {}, "do not identify 'd'"),
        ("y ~ x | firm | d ~ np.sin(firm)", {}, "do not identify 'd'"),
        ("y ~ x + I(d**2) | d ~ z", {}, "treats 'd' as endogenous"),
        ("y ~ x | d ~ z | firm", {}, "out of order"),
        ("y ~ x | d ~", {}, "needs an endogenous term and an instrument"),
        ("y ~ x | d ~ zz", {}, "'zz', which the table lacks"),
        ("y ~ x | d ~ z", {"alpha": 1.0}, "a penalty"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, arguments, message):
    with pytest.raises(ValueError, match=message):
        RobustLinearRegression(formula=formula, **arguments).fit(study())


def test_what_does_not_take_instruments_says_so():
    table = study()
    model = RobustLinearRegression(formula="y ~ x | d ~ z")
    with pytest.raises(ValueError, match="need RobustLinearRegression"):
        RobustPoissonRegression(formula="year ~ x | d ~ z").fit(table)
    with pytest.raises(ValueError, match="do not take instruments"):
        fit_groups(model, table, "kind")
    with pytest.raises(ValueError, match="model with instruments"):
        audit(model.fit(table), table)
