"""Absorbed effects and clustered errors on awkward panels, against dense algebra and pyfixest."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import robust_regression as rr
from robust_regression import RobustFitWarning
from robust_regression import RobustLinearRegression as Linear
from robust_regression import RobustPoissonRegression as Poisson
from robust_regression.effects import medians
from robust_regression.effects.overlap import with_overlap
from robust_regression.rows.levels import no_levels
from robust_regression.spectral.effects import indicators, level_hessian


def balanced(rng, firms, years):
    table = pd.DataFrame({"firm": np.repeat(np.arange(firms), years), "year": np.tile(np.arange(years), firms)})
    table["state"] = table.firm // 3
    table["x"] = rng.normal(size=len(table))
    table["y"] = table.x + rng.normal(size=firms)[table.firm] + rng.normal(size=len(table))
    table["n"] = rng.poisson(np.exp(1 + 0.5 * table.x))
    return table


@pytest.mark.parametrize(("make", "target"), [(Linear, "y"), (Poisson, "n")])
@pytest.mark.parametrize(
    ("effects", "by_firm", "by_year"),
    [("firm", 1e9, 0), ("firm + year", 1e6, 0), ("firm + year", 1e9, 0), ("firm + year", 1e5, 1e5)],
)
def test_variation_between_levels_changes_no_slope(rng, make, target, effects, by_firm, by_year):
    table = balanced(rng, 60, 12).sample(frac=0.8, random_state=0)
    shifted = table.assign(x=table.x + by_firm * np.sin(table.firm) + by_year * np.sin(table.year))
    expected, found = (make(0, formula=f"{target} ~ x | {effects}").fit(t).coef_table() for t in (table, shifted))
    np.testing.assert_allclose(found[["coef", "se"]], expected[["coef", "se"]], rtol=1e-4)


@pytest.mark.parametrize("effects", ["firm", "firm + year"])
def test_outliers_are_found_under_huge_differences_between_levels(rng, effects):
    table = balanced(rng, 100, 12).sample(frac=0.9, random_state=0)
    between = 1e7 * np.sin(table.firm)
    wrong = np.arange(len(table)) < 30
    table = table.assign(x=table.x + between + 5 * wrong, y=table.y + between - 15 * wrong)
    model = Linear(formula=f"y ~ x | {effects}").fit(table)
    assert model.coef_[0] == pytest.approx(1, abs=0.1)
    assert model.weights_[wrong].max() == 0 and model.weights_[~wrong].mean() > 0.98


@pytest.mark.parametrize("size", [1, 1e9])
@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_a_sum_of_effects_still_has_no_slope(rng, size):
    table = balanced(rng, 60, 12).sample(frac=0.5, random_state=0)
    table["age"] = size * (np.exp(3 * rng.normal(size=60))[table.firm] + np.sqrt(table.year))
    found = Linear(0, formula="y ~ x + age | firm + year").fit(table).coef_table()
    expected = Linear(0, formula="y ~ x | firm + year").fit(table).coef_table()
    assert found.coef["age"] == 0 and np.isnan(found.se["age"])
    np.testing.assert_allclose(found.loc["x"], expected.loc["x"], rtol=1e-6)


@pytest.mark.parametrize("clusters", [None, "firm"])
@pytest.mark.parametrize(
    ("short", "long"), [("firm", "state + firm"), ("firm + state^year", "year + firm + state + state^year")]
)
def test_redundant_effects_change_nothing(rng, short, long, clusters):
    table = balanced(rng, 150, 2)
    expected, found = (Linear(0, formula=f"y ~ x | {text}").fit(table, clusters=clusters) for text in (short, long))
    np.testing.assert_allclose(found.coef_table(), expected.coef_table(), rtol=1e-6)
    assert found.summary().facts["Noise scale"] == expected.summary().facts["Noise scale"]


@given(st.integers(0, 1000), st.sampled_from([2, 3]))
def test_the_rank_and_the_determined_rows_are_those_of_the_dummies(seed, factors):
    rng = np.random.default_rng(seed)
    level = rng.integers(6, size=(9, factors)) + 6 * np.arange(factors)
    count = 6 * factors
    levels = no_levels([slice(5 * place, 5 * place + 5) for place in range(factors)], 5 * factors)
    levels = with_overlap(levels, level_hessian(level, rng.uniform(1, 2, 9), count))
    dummies = indicators(level, np.ones(9), count).toarray()
    rank = np.linalg.matrix_rank(dummies)
    assert levels.rank == rank if factors == 2 else levels.rank >= rank
    new = np.column_stack([rng.choice(column, 30) for column in level.T])
    rows = indicators(new, np.ones(30), count).toarray()
    outside = abs(rows - rows @ np.linalg.pinv(dummies) @ dummies).max(axis=1) > 1e-8
    np.testing.assert_array_equal(levels.unconnected(new), outside)


def test_two_periods_give_the_errors_of_first_differences(rng):
    table = balanced(rng, 50, 2)
    table["y"] += table.x * rng.normal(size=100)
    differences = table.groupby("firm")[["x", "y"]].diff().dropna()
    expected = smf.ols("y ~ 0 + x", differences).fit(cov_type="HC3").bse["x"]
    assert Linear(0, formula="y ~ x | firm").fit(table).coef_table().se["x"] == pytest.approx(expected)


def test_unconnected_levels_get_no_prediction(rng, tmp_path):
    table = balanced(rng, 40, 6)
    table["year"] += 6 * (table.firm >= 20)
    Linear(formula="y ~ x | firm + year").fit(table[1:]).save(tmp_path / "model.json")
    model = rr.load(tmp_path / "model.json")
    assert np.isfinite(model.predict(table)).all()
    new = pd.DataFrame({"x": 0.0, "firm": [0, 0, 30], "year": [0, 7, 7]})
    lazy = dd.from_pandas(new, npartitions=1)
    for predict in model.predict, lambda t: model.predict_interval(t).upper, lambda _: model.predict(lazy).compute():
        with pytest.warns(RobustFitWarning, match="row 1 .* do not connect"):
            assert np.isnan(predict(new)).tolist() == [False, True, False]


@pytest.mark.parametrize("effects", ["firm", "firm + year"])
@pytest.mark.parametrize("firm", [0, 7])
def test_a_level_without_weight_gets_no_prediction(rng, tmp_path, effects, firm):
    table = balanced(rng, 30, 6)
    used = table.firm != firm
    Linear(0, formula=f"y ~ x | {effects}").fit(table, sample_weight=1.0 * used).save(tmp_path / "model.json")
    model = rr.load(tmp_path / "model.json")
    without = Linear(0, formula=f"y ~ x | {effects}").fit(table[used])
    with pytest.warns(RobustFitWarning, match="had no weight"):
        predictions = np.asarray(model.predict(table))
    assert np.isnan(predictions[~used]).all()
    np.testing.assert_allclose(predictions[used], without.predict(table[used]))
    np.testing.assert_allclose(model.coef_table(), without.coef_table())


@pytest.mark.parametrize("effects", ["firm", "firm + year"])
def test_groups_of_zeros_are_not_clusters(rng, effects):
    pyfixest = pytest.importorskip("pyfixest")
    table = balanced(rng, 20, 10)
    table["n"] *= (table.firm >= 8) & (table.year > 0)
    model = Poisson(0, formula=f"n ~ x | {effects}").fit(table, clusters="firm")
    with pytest.warns(UserWarning):
        theirs = pyfixest.fepois(f"n ~ x | {effects}", table, vcov={"CRV1": "firm"})
    assert model.coef_table().se["x"] == pytest.approx(theirs.se()["x"], rel=1e-3)
    assert model.summary().facts["Clusters"] == "12"


def test_labels_that_are_all_alike_are_not_clusters(rng):
    table = balanced(rng, 20, 30)
    table["won"] = np.where(table.firm < 8, table.firm % 2, table.x + rng.logistic(size=600) > 0)
    model = rr.RobustLogisticRegression(0, formula="won ~ x | firm")
    expected, found = (model.fit(t, clusters="firm").coef_table().se["x"] for t in (table[table.firm >= 8], table))
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_a_two_way_variance_that_collapses_gives_way_to_a_one_way_variance():
    collapsed = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"x": rng.normal(size=200), "y": rng.normal(size=200)})
        table[["g", "h"]] = rng.integers(5, size=(200, 2))
        plain = smf.ols("y ~ x", table)
        first, second, both = (
            plain.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}).bse["x"] ** 2
            for groups in (table.g, table.h, 5 * table.g + table.h)
        )
        found = Linear(0, formula="y ~ x").fit(table, clusters=["g", "h"]).coef_table()
        assert found.p_value["x"] > 0.005
        if first + second < both:
            collapsed += 1
            assert found.se["x"] ** 2 == pytest.approx(max(first, second) * 5 / 4 * 199 / 198, rel=0.05)
            assert "negative or nearly zero" in found.attrs["note"]
    assert collapsed >= 2


def test_effects_alone_are_fitted_summarised_and_saved(rng, tmp_path):
    table = balanced(rng, 20, 6)
    Poisson(0, formula="n ~ 1 | firm + year").fit(table, clusters="firm").save(tmp_path / "model.json")
    model = rr.load(tmp_path / "model.json")
    expected = table.groupby("firm").n.transform("sum") * table.groupby("year").n.transform("sum") / table.n.sum()
    np.testing.assert_allclose(model.predict(table), expected, rtol=1e-4)
    assert model.coef_table().empty
    assert "only absorbed effects" in str(model.summary()) and "Empty" not in str(model.summary())


def test_the_rows_drawn_for_the_first_effects_do_not_grow_with_the_table(rng, monkeypatch):
    drawn = []
    first_few = medians._first_few

    def counted(keys, factors, most):
        drawn.append(len(keys))
        return first_few(keys, factors, most)

    monkeypatch.setattr(medians, "_first_few", counted)
    for years in 200, 2000:
        Linear(0, formula="y ~ x | firm").fit(balanced(rng, 20, years))
    assert drawn == pytest.approx([20 * 39] * 2, rel=0.15)
