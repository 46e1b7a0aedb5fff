"""Errors that are correlated over time, against statsmodels."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from robust_regression import RobustLinearRegression, RobustLogisticRegression, RobustPoissonRegression, load
from robust_regression.cli import main
from robust_regression.inference import serial


def series(periods=200, units=1, seed=0):
    rng = np.random.default_rng(seed)
    x, noise = np.repeat(signal.lfilter([1], [1, -0.7], rng.standard_normal((2, periods))), units, axis=1)
    x = x + rng.standard_normal(len(x)) / 2
    y = x + noise + rng.standard_normal(len(x)) / 2
    t = np.repeat(np.arange(periods), units)
    month = pd.date_range("1990-01-01", periods=periods, freq="MS")[t]
    count = rng.poisson(np.exp(y / 5))
    return pd.DataFrame({"x": x, "y": y, "t": t, "month": month, "count": count, "up": 1 * (y > 0)})


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(2, 30), st.integers(0, 29))
def test_the_meat_equals_its_definition(periods, lags):
    sums = np.random.default_rng(periods).standard_normal((periods, 2))
    apart = abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    np.testing.assert_allclose(serial.serial_meat(sums, lags), sums.T @ np.maximum(1 - apart / (lags + 1), 0) @ sums)


@pytest.mark.parametrize(
    ("ours", "theirs", "formula"),
    [
        (RobustLinearRegression, smf.ols, "y ~ x"),
        (RobustLogisticRegression, smf.logit, "up ~ x"),
        (RobustPoissonRegression, smf.poisson, "count ~ x"),
    ],
)
def test_newey_west_of_shuffled_months(ours, theirs, formula):
    table = series()
    expected = theirs(formula, table).fit(cov_type="HAC", cov_kwds={"maxlags": 5}).bse * np.sqrt(200 / 198)
    model = ours(0, formula=formula).fit(table.sample(frac=1, random_state=0), time="month", lags=5)
    np.testing.assert_allclose(model.coef_table().se, expected, rtol=1e-3)


def test_driscoll_kraay_on_dask_is_saved(tmp_path):
    table = series(100, units=90).sample(frac=1, random_state=0)
    theirs = smf.ols("y ~ x", table).fit(cov_type="hac-groupsum", cov_kwds={"time": table.t.to_numpy(), "maxlags": 4})
    lazy = dd.from_pandas(table.reset_index(drop=True), npartitions=4)
    RobustLinearRegression(0, formula="y ~ x").fit(lazy, time="t").save(tmp_path / "model.json")
    loaded = load(tmp_path / "model.json")
    np.testing.assert_allclose(loaded.coef_table().se, theirs.bse, rtol=1e-6)
    assert loaded.summary().facts["Periods"] == "100, with Driscoll-Kraay errors and lags=4"


def test_a_removed_row_keeps_its_place_in_time():
    table = series()
    table.loc[10::20, "y"] += 50
    model = RobustLinearRegression(formula="y ~ x").fit(table, time="t", lags=3)
    kept = np.asarray(model.weights_)
    X = np.column_stack([np.ones(200), table.x]) * kept[:, None]
    changes = np.linalg.pinv(X) * (table.y - model.predict(table)).to_numpy()
    apart = abs(np.subtract.outer(np.arange(200), np.arange(200)))
    factor = 200 / 199 * (kept.sum() - 1) / (kept.sum() - 2)
    assert kept.sum() == 190
    np.testing.assert_allclose(
        model.cov_params(), factor * changes @ np.maximum(1 - apart / 4, 0) @ changes.T, rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_sensitivity_keeps_the_lags():
    table = series(60).assign(y=lambda t: t.y - 0.4 * t.x)
    model = RobustLinearRegression(0, formula="y ~ x").fit(table, time="t", lags=7)
    found = model.sensitivity(table, term="x", max_share=0.3).loc["significance"]
    again = RobustLinearRegression(0, formula="y ~ x").fit(table.drop(index=found.rows), time="t", lags=7)
    assert found.se == pytest.approx(again.coef_table().se["x"])


def test_the_command_line_takes_time_and_lags(tmp_path, capsys):
    series()[["x", "y", "t"]].to_csv(tmp_path / "series.csv", index=False)
    main(["fit", str(tmp_path / "series.csv"), "--target", "y", "--time", "t", "--lags", "0"])
    assert "Newey-West errors and lags=0" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lags": 2}, "lags needs time"),
        ({"time": "t", "lags": -1}, "whole number"),
        ({"time": "t", "lags": 1.5}, "whole number"),
        ({"time": "t", "lags": 200}, "only 200 distinct"),
        ({"time": "t", "clusters": "up"}, "not both"),
        ({"time": np.zeros(200)}, "at least two periods"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        RobustLinearRegression(formula="y ~ x").fit(series(), **arguments)


def test_too_many_periods_are_refused(monkeypatch):
    monkeypatch.setattr(serial, "MOST_PERIOD_SUMS", 100)
    with pytest.raises(ValueError, match="Round it to longer periods"):
        RobustLinearRegression(formula="y ~ x").fit(dd.from_pandas(series(100, units=90), npartitions=3), time="t")
