"""Factors with many levels, against the same fits with dense indicators."""

import tracemalloc

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same

from robust_regression import (
    RobustGammaRegression,
    RobustLinearSVC,
    RobustLogisticRegression,
    RobustPoissonRegression,
    contamination_path,
    load,
)
from robust_regression import RobustLinearRegression as Linear
from robust_regression.inference import errors as inference

pytestmark = pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")


def shops(rng, rows=4000, count=220):
    shop = np.arange(rows) % count
    effect = rng.normal(size=count)[shop]
    table = pd.DataFrame({"shop": shop, "x": effect + rng.normal(size=rows), "z": rng.normal(2000, 3, rows)})
    mean = np.exp(1 + table.x / 4 + effect / 3)
    return table.assign(
        site=rng.choice(list("pqr"), rows),
        w=rng.integers(1, 4, rows),
        y=2 * table.x + 5 * effect + rng.normal(size=rows),
        count=rng.poisson(mean),
        cost=mean * rng.gamma(3, 1, rows),
        label=1 * (table.x / 3 + rng.logistic(size=rows) > 0),
    )


@pytest.fixture
def dense(monkeypatch):
    """Fit with an ordinary column for each level."""

    def fit(model, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr("robust_regression.inputs.learning.MANY_LEVELS", 1000)
            return type(model)(**model.get_params()).fit(*arguments, **options)

    return fit


@pytest.mark.parametrize(
    ("Model", "target", "kind"),
    [
        *((Linear, "y", kind) for kind in (None, "sampling", "frequency", "precision")),
        (RobustPoissonRegression, "count", None),
        (RobustGammaRegression, "cost", "precision"),
        (RobustLogisticRegression, "label", None),
    ],
)
@pytest.mark.parametrize("rows", [5000, 9000])
def test_absorbed_levels_give_the_fit_with_indicators(rng, dense, Model, target, kind, rows):
    table, model = (
        shops(rng, rows),
        Model(0, formula=f"{target} ~ x + C(shop) + site + z", weight_kind=kind or "sampling"),
    )
    theirs = dense(model, table, sample_weight=kind and "w")
    ours = model.fit(dd.from_pandas(table, npartitions=3), sample_weight=kind and "w")
    found, expected = ours.coef_table(), theirs.coef_table()
    pd.testing.assert_series_equal(found.coef, expected.coef, atol=1e-3)
    # HC3 counts the leverage on indicator columns twice, and that on absorbed effects is counted once.
    inflation = 1 / (1 - 220 / (table.w.sum() if kind == "frequency" else rows))
    np.testing.assert_allclose(found.se, expected.se, rtol=0.06)
    np.testing.assert_allclose(
        *(each.predict_interval(table[:9], kind="mean") for each in (ours, theirs)), rtol=0.05, atol=0.05
    )
    assert ours.wald_test("site").statistic == pytest.approx(inflation * theirs.wald_test("site").statistic, rel=0.05)
    assert ours.wald_test("C(shop)[T.1] = C(shop)[T.2]").p_value == pytest.approx(
        theirs.wald_test("C(shop)[T.1] = C(shop)[T.2]").p_value, abs=0.02
    )
    np.testing.assert_allclose(*(each.annotate(table).suspicion for each in (ours, theirs)), rtol=0.1, atol=0.02)


def test_errors_clustered_by_the_levels_are_statsmodels(rng):
    table = shops(rng)
    within = table[["x", "y"]] - table.groupby("shop")[["x", "y"]].transform("mean")
    theirs = smf.ols("y ~ x", within).fit(cov_type="cluster", cov_kwds={"groups": table.shop})
    ours = Linear(0, formula="y ~ x + C(shop)").fit(table, clusters="shop").coef_table().se
    assert ours["x"] == pytest.approx(theirs.bse["x"]) and ours.drop("x").isna().all()


def test_a_column_that_is_constant_within_levels_has_no_error(rng):
    table = shops(rng).assign(area=lambda t: np.sqrt(t.shop + 0.1))
    found = Linear(formula="y ~ area + x + C(shop)").fit(table).coef_table()
    assert np.isnan(found.se["area"]) and found.coef["x"] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("lie", [15, 1e9])
def test_poison_goes_and_the_model_survives_saving(rng, tmp_path, lie):
    table = shops(rng, 40_000, 2500).astype({"shop": str})
    bad, clean = rng.random(40_000) < 0.06, table.copy()
    table.loc[bad, ["x", "y"]] += [6, -lie]
    table.loc[7, "shop"] = None
    model = Linear(formula="y ~ x + shop", missing="drop").fit(table)
    assert model.weights_[bad].mean() < 0.01 and model.weights_[~bad].mean() > 0.995 and model.n_dropped_ == 1
    kept = clean[model.weights_ > 0.5]
    within = kept[["x", "y"]] - kept.groupby("shop")[["x", "y"]].transform("mean")
    assert model.coef_[0] == pytest.approx(within.x @ within.y / (within.x @ within.x), abs=2e-3)
    model.save(tmp_path / "m.json")
    loaded = load(tmp_path / "m.json")
    marked = loaded.annotate(table)
    np.testing.assert_allclose(marked.weight, model.weights_)
    np.testing.assert_allclose(marked.residual, table.y - marked.prediction, atol=1e-4)
    assert len(loaded.flagged(table)) == (model.weights_ < 0.5).sum() - 1 and loaded.score(clean) > 0.97
    assert len(loaded.plot(table)) == 3 and np.isnan(loaded.predict(table[:1].assign(shop="new"))).all()
    plt.close("all")


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (Linear(0, 0.01), "y"),
        (Linear(0, fit_intercept=False), "y"),
        (RobustLinearSVC(0, 0.01), "label"),
        (RobustLogisticRegression(0, 0.01), "w"),
    ],
)
def test_a_penalty_or_several_classes_keep_the_columns_but_sparse(rng, dense, model, target):
    table = shops(rng, 3000).assign(town=rng.integers(0, 210, 3000))
    model.set_params(formula=f"{target} ~ C(shop) + x + C(town) + x:site")
    theirs = dense(model, table)
    assert list(model.fit(table).feature_names_in_) == list(theirs.feature_names_in_)
    assert_same(model, theirs, 2e-3)


def test_levels_alone_two_large_factors_and_a_path(rng, dense):
    table = shops(rng).assign(town=rng.integers(0, 205, 4000))
    for formula in "y ~ C(shop)", "y ~ C(town) + x + C(shop)":
        assert_same(Linear(0, formula=formula).fit(table), dense(Linear(0, formula=formula), table), 1e-6)
    path = contamination_path(Linear(formula="y ~ x + C(shop)"), table, contaminations=[0, 0.05])
    np.testing.assert_allclose(path.coef["x"], 2, atol=0.05)


def test_memory_is_not_rows_times_levels(rng):
    table = shops(rng, 60_000, 6000)
    tracemalloc.start()
    Linear(formula="y ~ x + C(shop)").fit(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60_000 * 6000 * 8 / 50


def test_many_levels_in_an_interaction_are_refused(rng):
    with pytest.raises(ValueError, match="a term of its own"):
        Linear(formula="y ~ x * C(shop)").fit(shops(rng, 6000, 1100))


def test_weights_mean_the_same_after_the_levels_move(rng):
    table = shops(rng, 9000, 1500)
    table.loc[::13, "y"] += 5
    model = Linear(formula="y ~ x + C(shop)").fit(table)
    assert model.weights_.mean() < 0.99
    np.testing.assert_allclose(model.annotate(table).weight, model.weights_, atol=1e-6)


def test_the_errors_of_a_fit_with_levels_are_measured_once(rng, monkeypatch):
    table, passes = shops(rng, 20_000), []
    meat_of = inference.meat_of
    monkeypatch.setattr(inference, "meat_of", lambda *arguments: (passes.append(1), meat_of(*arguments))[1])
    Linear(formula="y ~ x + C(shop)").fit(table)
    assert len(passes) == 1
