"""Logistic regression on shares of successes, weighted by their trials."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from robust_regression import RobustLinearSVC, RobustLogisticRegression, audit, contamination_path, load
from robust_regression.cli import main

FORMULA = "I(s / n) ~ a + b"
WRONG = 15


def grouped(rows=300, spread=0.0, wrong=0, seed=0):
    """Rows of trials whose log-odds have noise of this spread. The first few count failures in place of successes."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["a", "b"])
    table["n"] = rng.integers(30, 120, rows)
    table["s"] = rng.binomial(table.n, expit(-2.5 + 0.5 * table.a + rng.normal(0, spread, rows)))
    table["s"] = table.s.where(table.index >= wrong, table.n - table.s)
    return table.assign(share=table.s / table.n, site=table.index % 20)


def model_of(contamination=0.1, formula=FORMULA, **options):
    return RobustLogisticRegression(contamination, formula=formula, weight_kind="frequency", **options)


def glm_of(table):
    columns = sm.add_constant(table[["a", "b"]])
    return sm.GLM(table[["s"]].assign(f=table.n - table.s), columns, sm.families.Binomial()).fit()


@pytest.fixture(scope="module")
def table():
    return grouped(wrong=WRONG)


@pytest.fixture(scope="module")
def model(table):
    return model_of().fit(table, sample_weight="n")


def test_the_plain_fit_is_the_binomial_glm():
    table = grouped()
    model = model_of(0).fit(table, sample_weight="n")
    glm = glm_of(table)
    assert_allclose(model.coef_table().coef, glm.params, atol=1e-6)
    assert_allclose(model.coef_table().se, glm.bse, rtol=0.15)
    assert_allclose(model.predict_proba(table)[1], glm.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("alpha", [0, 0.05])
def test_the_plain_fit_is_that_of_the_trials_written_out(alpha):
    table = grouped(60).assign(a=lambda table: table.a / 3)
    table["s"] = np.random.default_rng(0).binomial(table.n, expit(3 * table.a))
    trials = table.loc[table.index.repeat(table.n)]
    trials = trials.assign(y=(trials.groupby(level=0).cumcount() < trials.s).astype(int))
    shares = model_of(0, alpha=alpha).fit(table, sample_weight="n")
    labels = RobustLogisticRegression(0, alpha, formula="y ~ a + b").fit(trials)
    assert_array_equal(shares.classes_, labels.classes_)
    assert_allclose(shares.coef_, labels.coef_, atol=1e-5, strict=True)
    assert_allclose(shares.intercept_, labels.intercept_, atol=1e-5, strict=True)
    assert_array_equal(shares.predict(table), labels.predict(table))
    assert shares.score(table) == pytest.approx(labels.score(trials))


def test_two_distinct_shares_are_not_two_classes():
    x = np.repeat([[0.0], [1.0]], 5, axis=0)
    model = model_of(0, None).fit(x, 0.25 + 0.25 * x[:, 0], sample_weight=np.full(10, 8))
    assert_allclose(model.predict_proba([[0.0], [1.0]])[:, 1], [0.25, 0.5], atol=1e-6)


def test_wrong_rows_are_removed_whole(table, model):
    assert_array_equal(model.weights_, table.index >= WRONG)
    assert_allclose(model.coef_table().coef, glm_of(table[WRONG:]).params, atol=1e-5)
    assert sorted(model.flagged(table).index) == list(range(WRONG))
    notes = model.annotate(table)
    assert_allclose(notes.residual, table.share - model.predict_proba(table)[1], atol=1e-9)
    assert notes.suspicion[:WRONG].min() > notes.suspicion[WRONG:].max()
    assert "trials" in str(model.summary())
    assert len(model.plot(table)) == 3


@pytest.mark.filterwarnings("ignore:A coefficient rests on one row")
def test_extra_binomial_variation_is_kept_in_the_largest_rows():
    rng = np.random.default_rng(0)
    table = grouped()
    table["n"] = np.where(table.index < 12, 100_000, table.n)
    table["s"] = rng.binomial(table.n, expit(-1 + 0.5 * table.a + rng.normal(0, 0.3, len(table))))
    assert model_of().fit(table, sample_weight="n").weights_.min() > 0.5


def test_errors_and_intervals_allow_for_extra_binomial_variation():
    table = grouped(1000, spread=0.6)
    model = model_of().fit(table, sample_weight="n")
    assert_allclose(model.coef_table().se, quasi_errors(table), rtol=0.2)
    new = grouped(2000, spread=0.6, seed=1)
    bounds = model.predict_interval(new, 0.9)
    assert 0.87 < new.share.between(bounds.lower, bounds.upper).mean() < 0.96


def quasi_errors(table):
    glm = glm_of(table)
    return glm.bse * np.sqrt(glm.pearson_chi2 / glm.df_resid)


def test_clustered_errors_match_statsmodels():
    table = grouped(spread=0.5)
    columns = sm.add_constant(table[["a", "b"]])
    glm = sm.GLM(table.share, columns, sm.families.Binomial(), var_weights=table.n)
    with pytest.warns(Warning, match="cov_type"):
        expected = glm.fit(cov_type="cluster", cov_kwds={"groups": table.site}).bse
    assert_allclose(model_of(0).fit(table, sample_weight="n", clusters="site").coef_table().se, expected, rtol=0.02)


def test_absorbed_effects_match_indicators(table):
    absorbed = model_of(formula=f"{FORMULA} | site").fit(table, sample_weight="n")
    clean = table[WRONG:]
    columns = pd.get_dummies(clean[["a", "b", "site"]], columns=["site"], dtype=float)
    glm = sm.GLM(clean.share, columns, sm.families.Binomial(), var_weights=clean.n).fit()
    assert_allclose(absorbed.coef_[0], glm.params[:2], atol=1e-4)
    assert_allclose(absorbed.predict_proba(clean)[1], glm.fittedvalues, atol=1e-4)


def test_a_source_with_wrong_shares_is_removed():
    table = grouped(1000)
    table["s"] = table.s.where(table.site != 3, table.s // 2)
    model = model_of().fit(table, sample_weight="n", sources="site")
    assert model.sources_.query("weight == 0").index.tolist() == [3]


def test_dask_gives_the_same_fit():
    table = grouped(20_000, spread=0.2, wrong=600)
    lazy = dd.from_pandas(table, npartitions=3)
    model = model_of().fit(lazy, sample_weight="n")
    assert_allclose(model.coef_table().coef, glm_of(table[600:]).params, atol=0.01)
    assert_allclose(model.coef_, model_of().fit(table, sample_weight="n").coef_, atol=1e-6)
    assert_allclose(model.predict_proba(lazy).compute(), model.predict_proba(table))
    assert model.score(lazy) == pytest.approx(model.score(table))


def test_a_saved_model_judges_rows_as_before(table, model, tmp_path):
    model.save(tmp_path / "model.json")
    loaded = load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.annotate(table), model.annotate(table))
    assert str(loaded.summary()) == str(model.summary())


def test_the_other_tools_take_shares(table, model):
    assert audit(model, table, sample_weight="n").passed
    path = contamination_path(model_of(), table, sample_weight="n")
    assert_allclose(path.coef.loc[0], glm_of(table).params, atol=1e-4)
    assert_allclose(path.coef.loc[0.1], model.coef_table().coef, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The search found no set")
def test_sensitivity_counts_a_row_of_trials_once():
    table = grouped()
    found = model_of(0).fit(table, sample_weight="n").sensitivity(table, term="b").loc["sign"]
    without = model_of(0).fit(table.drop(index=found.rows), sample_weight="n").coef_table().loc["b"]
    assert_allclose([found.coef, found.se, found.p_value], [without.coef, without.se, without.p_value], rtol=1e-3)


def test_the_command_line(table, model, tmp_path, capsys):
    data, saved, output = (str(tmp_path / name) for name in ("data.csv", "model.json", "predictions.csv"))
    table.to_csv(data, index=False)
    weights = ["--sample-weight", "n", "--weight-kind", "frequency"]
    main(["fit", data, "--model", "logistic", "--formula", FORMULA, *weights, "--output", saved, "--json"])
    assert json.loads(capsys.readouterr().out)["coefficients"]["a"] == pytest.approx(model.coef_[0, 0])
    main(["predict", saved, data, "--output", output])
    assert_allclose(pd.read_csv(output).probability_1, model.predict_proba(table)[1])


@pytest.mark.parametrize(
    ("estimator", "weighted", "message"),
    [
        (model_of(formula=None), False, "trials were not given"),
        (RobustLogisticRegression(), True, 'weight_kind is "sampling"'),
        (RobustLinearSVC(weight_kind="frequency"), True, "needs classes.*RobustLogisticRegression"),
        (model_of(formula=None, class_weight="balanced"), True, "class_weight needs a label"),
        (model_of(formula=None, method="paper"), True, "paper. needs a label"),
        (model_of(formula=None, solver="moreau"), True, "moreau. needs a label"),
    ],
)
@pytest.mark.parametrize("values", [[0.25, 0.5], [0.0, 0.25, 1.0]])
def test_shares_that_cannot_be_fitted_are_refused(estimator, weighted, message, values):
    with pytest.raises(ValueError, match=message):
        estimator.fit(np.arange(30.0)[:, None], np.resize(values, 30), np.full(30, 4) if weighted else None)


def test_a_share_out_of_range_is_named(table, model):
    wrong = table.assign(s=table.s.where(table.index != 250, 1.5 * table.n))
    with pytest.raises(ValueError, match=r"1\.5 in the target, at row 250 .* from 0 to 1"):
        model_of().fit(dd.from_pandas(wrong, npartitions=3), sample_weight="n")
    assert model.flagged(wrong).reason[250] == "unusable"


def test_judging_a_share_needs_its_trials(table):
    X = table[["a", "b"]].to_numpy()
    model = model_of(formula=None).fit(X, table.share.astype(object), sample_weight=table.n)
    with pytest.raises(ValueError, match="pass the trials"):
        model.flagged(X, table.share)
