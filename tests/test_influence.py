"""`influence` and `sensitivity`, against refits."""

from itertools import combinations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import robust_regression as rr
from robust_regression import RobustLinearRegression as Linear
from robust_regression.influence import deletion, refitting

pytestmark = pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")


def study(rng, rows=240, slope=0.2):
    table = pd.DataFrame({"x": rng.normal(size=rows), "z": rng.normal(size=rows), "w": rng.uniform(1, 3, rows)})
    table = table.assign(state=rng.choice(list("abcdefghijkl"), rows), year=rng.integers(6, size=rows))
    signal = slope * table.x + 0.3 * table.z
    return table.assign(
        y=signal + rng.normal(size=rows),
        n=rng.poisson(np.exp(signal)),
        cost=rng.gamma(2, np.exp(signal)),
        label=rng.random(rows) < expit(2 * signal),
        kind=np.argmax(np.outer(signal, [0, 1, 2]) + rng.gumbel(size=(rows, 3)), axis=1),
    ).set_axis([f"r{number:05}" for number in range(rows)])


@pytest.mark.parametrize("right", ["x + z + state + C(year)", "x + z | state + year", "x + z | state"])
@pytest.mark.parametrize("by", [None, "state", "year"])
def test_least_squares_influence_is_exact(rng, right, by):
    table = study(rng)
    table.iloc[0, table.columns.get_loc("y")] += 50
    model = Linear(formula=f"y ~ {right}").fit(table, sample_weight="w")
    found, kept = model.influence(table, by=by), table[model.weights_ > 0.5]
    formula = "y ~ x + z + state" + " + C(year)" * ("year" in right)
    assert len(kept) < len(table)
    for label in found.index[:4]:
        rest = kept[(kept[by] if by else kept.index) != label]
        expected = smf.wls(formula, rest, weights=rest.w).fit().params[["x", "z"]]
        np.testing.assert_allclose(found.loc[label, ["x", "z"]], expected, atol=1e-8)


def test_a_coefficient_that_needs_the_group_is_missing(rng):
    table = study(rng).assign(only=lambda t: t.x * (t.state == "c"), first=np.arange(240) == 0)
    for formula in "y ~ x + only + first", "y ~ x + only + first | year":
        model = Linear(0, formula=formula).fit(table)
        assert list(model.influence(table, by="state").only.isna()) == [name == "c" for name in "abcdefghijkl"]
        by_row = model.influence(table)
        assert by_row.isna().sum().sum() == 1 and np.isnan(by_row["first"].iloc[0])


def test_many_nested_groups_need_no_refits(rng, monkeypatch):
    table = study(rng)
    model = Linear(0, formula="y ~ x + z | state").fit(table)
    exact = model.influence(table, by="state")
    monkeypatch.setattr("robust_regression.influence.answers.MOST_REFITTED", 0)
    monkeypatch.setattr(deletion, "newton_step", None)
    pd.testing.assert_frame_equal(model.influence(table, by="state"), exact)


SMOOTH = [
    (rr.RobustPoissonRegression, "n ~ x + z"),
    (rr.RobustPoissonRegression, "n ~ x + z | year"),
    (rr.RobustGammaRegression, "cost ~ x + z"),
    (rr.RobustTweedieRegression, "n ~ x + z"),
    (rr.RobustLogisticRegression, "label ~ x + z"),
    (rr.RobustLogisticRegression, "kind ~ x + z"),
]


@pytest.mark.parametrize(("make", "formula"), SMOOTH)
@pytest.mark.parametrize("by", [None, "state"])
def test_one_newton_step_is_near_the_refit(rng, make, formula, by):
    table = study(rng, 600)
    model = make(0, formula=formula).fit(table)
    before, found = model.coef_table().coef.to_numpy(), model.influence(table, by=by)
    rest = table[(table[by] if by else table.index) != found.index[1]]
    change = make(0, formula=formula).fit(rest).coef_table().coef.to_numpy() - before
    assert np.linalg.norm(found.iloc[1] - before - change) < 0.06 * np.linalg.norm(change)


@pytest.mark.parametrize(("make", "formula"), [*SMOOTH, (Linear, "y ~ x + z"), (Linear, "y ~ x + z | state + year")])
@pytest.mark.parametrize("clusters", [None, "state"])
def test_each_answer_is_a_refit(rng, make, formula, clusters):
    table, term = study(rng, slope=0.1), (2, "x") if "kind" in formula else "x"
    model = make(0, formula=formula).fit(table, clusters=clusters)
    before, found = model.coef_table().loc[term], model.sensitivity(table, term=term, max_share=0.3)
    for goal, line in found.iterrows():
        after = make(0, formula=formula).fit(table.drop(index=line.rows), clusters=clusters).coef_table().loc[term]
        names = ["coef", "se", "p_value"]
        np.testing.assert_allclose(line[names].to_numpy(float), after[names], rtol=1e-3, atol=1e-5)
        flipped, significant = after.coef * before.coef < 0, after.p_value < 0.05
        changed = significant != (before.p_value < 0.05)
        assert {"sign": flipped, "significance": changed, "opposite": flipped and significant}[goal]
        assert line.dropped == len(line.rows) == round(line.share * 240)


@pytest.mark.parametrize("seed", range(4))
def test_the_count_is_the_least_on_a_tiny_table(seed):
    table = study(np.random.default_rng(seed), 16, 0)
    x, y, before = table.x.to_numpy(), table.y.to_numpy(), np.cov(table.x, table.y)[0, 1]
    sets = (list(rows) for size in range(1, 8) for rows in combinations(range(16), size))
    least = next(len(rows) for rows in sets if np.cov(np.delete(x, rows), np.delete(y, rows))[0, 1] * before < 0)
    assert Linear(0, formula="y ~ x").fit(table).sensitivity(table, term="x", max_share=0.5).dropped["sign"] == least


def test_rows_that_each_matter_little_are_dropped_in_few_rounds_at_no_cost(rng):
    X = rng.normal(size=(40_000, 3))
    y = X @ [0.015, 1, 1] + rng.normal(size=len(X))
    found = Linear(0).fit(X, y).sensitivity(X, y, term="x0")
    Z, rest = np.column_stack([X, np.ones(len(X))]), y
    while (theta := np.linalg.lstsq(Z, rest)[0])[0] > 0:
        pseudo_inverse = np.linalg.pinv(Z)
        leverage = np.einsum("ij,ji->i", Z, pseudo_inverse)
        worst = np.argmax(pseudo_inverse[0] * (rest - Z @ theta) / (1 - leverage))
        Z, rest = np.delete(Z, worst, axis=0), np.delete(rest, worst)
    assert found.dropped["sign"] == len(X) - len(rest) > 20
    assert len(found.attrs["paths"]["sign"]) <= 6


def test_the_search_starts_from_the_kept_rows_and_drops_groups(rng):
    table = study(rng, slope=0.05)
    table.iloc[:5, table.columns.get_loc("y")] += 100 * table.x[:5]
    model = Linear(formula="y ~ x + z").fit(table)
    line = model.sensitivity(table, term="x", by="state", max_share=0.5).loc["sign"]
    rest = table[(model.weights_ > 0.5) & ~table.state.isin(line.rows)]
    assert line.coef == pytest.approx(smf.ols("y ~ x + z", rest).fit().params["x"]) and line.coef * model.coef_[0] < 0


def test_a_lazy_table_gives_the_same_answers_without_being_held(rng, monkeypatch):
    table = study(rng, 9000, 0.02)
    model, lazy = Linear(formula="y ~ x + z").fit(table), dd.from_pandas(table, npartitions=4)
    expected = model.sensitivity(table, term="x"), model.influence(table), model.influence(table, by="year")
    monkeypatch.setattr(refitting, "MOST_COPIED", 0)
    found = model.sensitivity(lazy, term="x"), model.influence(lazy).compute(), model.influence(lazy, by="year")
    for ours, theirs in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_index_type=False)


def test_a_firm_result_says_that_nothing_was_found(rng):
    table = study(rng, slope=3)
    model = Linear(formula="y ~ x").fit(table)
    with pytest.warns(rr.RobustFitWarning, match=r"no set of at most 24 rows \(10%\)"):
        found = model.sensitivity(table, term="x")
    assert found.dropped.isna().all() and "upper bound" in str(found)


def test_the_plot_follows_the_coefficient(rng):
    table = study(rng)
    model = Linear(0, formula="y ~ x").fit(table)
    found = model.sensitivity(table, term="x", max_share=0.3)
    for goal, line in zip(["opposite", "significance", "sign"], model.plot_sensitivity(found).lines, strict=False):
        np.testing.assert_allclose(
            line.get_xydata()[[0, -1]], [[0, model.coef_[0]], [found.dropped[goal], found.coef[goal]]]
        )


def test_what_cannot_be_answered_is_refused(rng, tmp_path):
    table = study(rng)
    model = Linear(formula="y ~ x").fit(table, clusters=table.state.to_numpy())
    assert len(model.influence(table)) == 240
    model.save(tmp_path / "m.json")
    for call, message in [
        (lambda: rr.load(tmp_path / "m.json").influence(table), "pass clusters="),
        (lambda: model.sensitivity(table, term="q"), "term must be one of"),
        (lambda: model.influence(table.assign(y=table.y + table.x)), "rows that the model was fitted to"),
        (lambda: rr.RobustLinearSVC(formula="label ~ x").fit(table).influence(table), "has standard errors"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("kind", ["sampling", "frequency", "precision"])
def test_a_refit_has_the_fits_kind_of_weights(rng, kind):
    table, model = study(rng).round({"w": 0}), Linear(0, formula="y ~ x + z", weight_kind=kind)
    line = model.fit(table, sample_weight="w").sensitivity(table, term="x", max_share=0.3).loc["sign"]
    after = model.fit(table.drop(index=line.rows), sample_weight="w").coef_table().loc["x"]
    assert (line.coef, line.se) == pytest.approx((after.coef, after.se))
