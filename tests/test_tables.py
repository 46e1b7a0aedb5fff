"""Columns of every type, formulas, and scikit-learn's tools on data frames."""

import datetime
import decimal

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from helpers import assert_same, parameters
from sklearn import calibration, compose, ensemble, inspection, metrics, model_selection, multiclass

from robust_regression import RobustFitWarning, RobustLinearSVC, RobustLogisticRegression, RobustPoissonRegression
from robust_regression import RobustLinearRegression as Model

TOOLS = {
    "search": lambda X, y: (
        model_selection.GridSearchCV(RobustLogisticRegression(), {"alpha": [9, 0.01]}, scoring="neg_log_loss", cv=2)
        .fit(X, y > 26)
        .cv_results_["mean_test_score"]
    ),
    "auc": lambda X, y: model_selection.cross_val_score(RobustLogisticRegression(), X, y > 26, scoring="roc_auc", cv=2),
    "held out": lambda X, y: model_selection.cross_val_predict(
        RobustLogisticRegression(), X, y > 26, method="predict_proba", cv=2
    ),
    "calibration": lambda X, y: (
        calibration.CalibratedClassifierCV(RobustLinearSVC(), cv=2).fit(X, y > 26).predict_proba(X)
    ),
    "stacking": lambda X, y: (
        ensemble.StackingClassifier([("ours", RobustLogisticRegression())], cv=2).fit(X, y > 26).predict_proba(X)
    ),
    "stacked regression": lambda X, y: ensemble.StackingRegressor([("ours", Model())], cv=2).fit(X, y).predict(X),
    "voting": lambda X, y: (
        ensemble.VotingClassifier([("ours", RobustLogisticRegression())], voting="soft").fit(X, y > 26).predict(X)
    ),
    "against the rest": lambda X, y: (
        multiclass.OneVsRestClassifier(RobustLogisticRegression()).fit(X, np.digitize(y, [25, 28])).predict_proba(X)
    ),
    "pairs": lambda X, y: multiclass.OneVsOneClassifier(RobustLinearSVC()).fit(X, np.digitize(y, [25, 28])).predict(X),
    "transformed": lambda X, y: (
        compose.TransformedTargetRegressor(Model(), func=np.log, inverse_func=np.exp).fit(X, y).predict(X)
    ),
    "dependence": lambda X, y: (
        inspection.partial_dependence(RobustLogisticRegression().fit(X, y > 26), X, [0], grid_resolution=3).average
    ),
}


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
@pytest.mark.parametrize("tool", TOOLS)
def test_scikit_learns_tools_treat_frames_as_arrays(table, tool):
    table = table[30:].sample(frac=1, random_state=0)
    X, y = table[["a", "b"]], table.y
    np.testing.assert_allclose(TOOLS[tool](X, y), TOOLS[tool](X.to_numpy(), y.to_numpy()), rtol=1e-6, equal_nan=False)


@pytest.mark.parametrize(
    "wrap", [lambda frame: frame, lambda frame: dd.from_pandas(frame, npartitions=3), pd.DataFrame.to_xarray]
)
def test_scores_match_scikit_learns(table, wrap):
    table = table.assign(count=table.y.round(), high=table.y > 26)[["a", "b", "y", "count", "high"]]
    for model, target, metric in (
        (Model(), "y", metrics.r2_score),
        (
            RobustPoissonRegression(),
            "count",
            lambda *given, **options: metrics.d2_tweedie_score(*given, power=1, **options),
        ),
        (RobustLogisticRegression(), "high", metrics.accuracy_score),
    ):
        model.set_params(formula=f"{target} ~ a").fit(table)
        expected = metric(table[target], model.predict(table), sample_weight=table.b)
        assert model.score(wrap(table), sample_weight="b") == pytest.approx(expected)


def test_a_formula_can_be_cross_validated(table):
    assert model_selection.cross_val_score(Model(formula="y ~ a + b + site"), table[30:], cv=3).min() > 0.8


@pytest.mark.parametrize("wrap", [pl.from_pandas, pa.table, lambda frame: pl.from_pandas(frame).lazy()])
def test_other_frames_are_matched_by_name(table, wrap):
    model = Model(formula="y ~ a + b + site").fit(wrap(table))
    assert_same(model, Model(formula="y ~ a + b + site").fit(table))
    np.testing.assert_allclose(model.predict(wrap(table[["site", "b", "a"]])), model.predict(table))


DAYS = pd.date_range("1969-12-01", periods=200)
TIMES = {
    "seconds": DAYS.as_unit("s"),
    "nanoseconds": DAYS.as_unit("ns"),
    "a zone": DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
    "dates": DAYS.date,
    "arrow": pd.array(DAYS.date, pd.ArrowDtype(pa.date32())),
    "periods": DAYS.to_period("D"),
    "durations": DAYS - datetime.datetime(1970, 1, 1),
    "decimals": [decimal.Decimal(day) for day in range(-31, 169)],
}


@pytest.mark.parametrize("formula", [None, "~ when"])
@pytest.mark.parametrize("kind", TIMES)
def test_dates_are_a_trend_in_days(kind, formula):
    model = Model(formula=formula).fit(pd.DataFrame({"when": TIMES[kind]}), 5 + 0.25 * np.arange(-31, 169))
    np.testing.assert_allclose(parameters(model), [5, 0.25])


def test_a_time_coordinate_is_a_trend_and_its_bounds_are_no_feature():
    data = xr.Dataset({"y": ("time", np.arange(200.0)), "edges": (("time", "side"), np.ones((200, 2)))}, {"time": DAYS})
    data.time.attrs["bounds"] = "edges"
    np.testing.assert_allclose(parameters(Model(formula="y ~ . + time").fit(data)), [31, 1])


def test_categories_and_codes_need_no_formula(table):
    table = table.assign(code=np.tile(["007", "101"], 300), b=table.b.astype(str))
    model = Model().fit(dd.from_pandas(table, npartitions=2), "y")
    assert list(model.feature_names_in_) == ["a", "b", "site[T.north]", "site[T.south]", "code[T.101]"]
    assert_same(model, Model(formula="y ~ a + b + site + code").fit(table.astype({"b": float})))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ Q('a')",
        "y ~ I(u & v) + I(u | (a > 1))",
        "y ~ C(np.where(a > 0, 'up', 'down'))",
        "y ~ scale(b, center=20, scale=3)",
        "y ~ scale(b, 20)",
    ],
)
def test_more_formulas_match_formulaic_at_any_size(table, formula):
    table = pd.concat([table.assign(u=table.a > 0, v=table.b > 100)] * 260, ignore_index=True)
    y, X = formulaic.model_matrix(formula.replace("np.where(a > 0, 'up', 'down')", "a > 0"), table)
    np.testing.assert_allclose(
        parameters(Model(0, formula=formula).fit(table)), np.linalg.lstsq(np.asarray(X, float), y)[0].ravel(), rtol=1e-7
    )


@pytest.mark.parametrize("target", ["center(y)", "scale(y)", "I(y - a)"])
def test_a_dot_leaves_out_what_the_target_is_made_from(table, target):
    assert "y" not in Model(formula=f"{target} ~ .").fit(table).feature_names_in_


@pytest.mark.parametrize("basis", ["poly(x, 3)", "cr(x, df=4, constraints='center')"])
def test_a_sentinel_does_not_set_a_basis(rng, basis):
    x = rng.uniform(0, 40, 3000)
    table = pd.DataFrame(
        {"x": np.where(np.arange(3000) < 30, 99999, x), "y": np.sin(x / 15) + rng.normal(0, 0.5, 3000)}
    )
    predicted = Model(formula=f"y ~ {basis}").fit(table).predict(table[30:])
    assert np.std(predicted - np.sin(x[30:] / 15)) < 0.1


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("cr(a, df=20000)", "limit"),
        ("poly(a, 10**5)", "limit"),
        ("bs(a, df=900):bs(b, df=900)", "limit"),
        ("*".join(f"I(a + {k})" for k in range(30)), "too many"),
        ("I(~u)", "comparison"),
    ],
)
def test_formulas_are_refused_before_they_are_expanded(table, terms, words):
    with pytest.raises(ValueError, match=words):
        Model(formula=f"y ~ {terms}").fit(table.assign(u=True))


def test_columns_too_alike_to_tell_apart_warn():
    x = np.linspace(-8.5, -3.5, 90)
    with pytest.warns(RobustFitWarning, match="too alike"):
        Model(0).fit(x[:, None] ** np.arange(1, 11), np.cos(x))
