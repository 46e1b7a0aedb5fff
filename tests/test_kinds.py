"""A column means the same by every route, and keeps the kind that it had at the fit."""

import datetime
import decimal
import json
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.calibration import CalibratedClassifierCV

import robust_regression as rr
from robust_regression.inputs.columns import cluster_hashes

pytestmark = pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
GRADES = ["low", "medium", "high"]
# For each kind: its column from the codes 0, 1 and 2, its term, and that term's value for each code.
KINDS = {
    "long ids": (lambda k: pd.array(2**62 + k, "Int64"), "C(v)", [[0, 0], [1, 0], [0, 1]]),
    "compared ids": (lambda k: pd.array(2**62 + k, "Int64"), f"I(v == {2**62 + 1})", [[0], [1], [0]]),
    "decimals": (lambda k: [decimal.Decimal(int(each)) / 4 for each in k], "v", [[0], [0.25], [0.5]]),
    "Booleans": (lambda k: pd.array(k > 0, "boolean"), "v", [[0], [1], [1]]),
    "Boolean levels": (lambda k: pd.array(k > 0, "boolean"), "C(v)", [[0], [1], [1]]),
    "ordered": (lambda k: pd.Categorical.from_codes(k, GRADES, True), "I(v >= 'medium')", [[0], [1], [1]]),
    "durations": (lambda k: pd.to_timedelta(100 * k, "ns"), "I(v * 864e9)", [[0], [1], [2]]),
    "dates": (lambda k: pd.to_datetime(k, unit="D"), "v", [[0], [1], [2]]),
}


def routes(table, kind, folder):
    table.to_parquet(folder / "t.parquet")
    arrow = pa.Table.from_pandas(table)
    yield from (table, arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), rr.read_table(folder / "t.parquet"))
    with dask.config.set({"dataframe.convert-string": False}):
        yield dd.from_pandas(table, 3)
    yield pl.from_pandas(table).with_columns([pl.col("v").cast(pl.String).cast(pl.Enum(GRADES))] * (kind == "ordered"))
    if kind not in ("ordered", "durations"):
        table.to_csv(folder / "t.csv", index=False)
        yield rr.read_table(folder / "t.csv")
    if kind in ("durations", "dates", "decimals"):
        yield xr.Dataset.from_dataframe(table)


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 99), gaps=st.integers(0, 3))
@settings(max_examples=3, deadline=None, derandomize=True)
def test_every_route_gives_the_least_squares_fit(tmp_path_factory, kind, seed, gaps):
    rng, (make, term, values) = np.random.default_rng(seed), KINDS[kind]
    codes = rng.integers(0, 3, 60)
    table = pd.DataFrame({"v": make(codes), "y": codes + rng.normal(size=60)})
    table.loc[: gaps - 1, "v"] = None
    expected = np.linalg.lstsq(np.c_[np.ones(60), np.array(values)[codes]][gaps:], table.y[gaps:])[0]
    for route in routes(table, kind, tmp_path_factory.mktemp("routes")):
        model = rr.RobustLinearRegression(0, formula=f"y ~ {term}", missing="drop").fit(route)
        np.testing.assert_allclose(model.coef_, expected[1:], atol=1e-6)
        assert model.n_dropped_ == gaps


def saved(model, folder):
    model.save(folder / "m.json")
    return rr.load(folder / "m.json")


@pytest.mark.parametrize(
    ("levels", "new"),
    [
        ([2023, 2024], [2023, 2024]),
        ([2023, 2024], [2023.0, 2024.0]),
        (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
        (pd.date_range("2024-01-01", periods=2), [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)]),
    ],
)
def test_a_category_stays_one_after_saving(tmp_path, levels, new):
    codes = np.arange(40) % 2
    model = rr.RobustLinearRegression(0).fit(pd.DataFrame({"v": pd.Categorical.from_codes(codes, levels)}), 3 * codes)
    np.testing.assert_allclose(saved(model, tmp_path).predict(pd.DataFrame({"v": new})), [0, 3], atol=1e-9)


def test_the_order_of_a_category_is_saved(tmp_path):
    codes = np.arange(60) % 3
    table = pd.DataFrame({"v": pd.Categorical.from_codes(codes, GRADES, True), "y": 4 * (codes > 0)})
    model = rr.RobustLinearRegression(0, formula="y ~ I(v >= 'medium')").fit(dd.from_pandas(table, 2))
    np.testing.assert_allclose(saved(model, tmp_path).predict(pd.DataFrame({"v": GRADES})), [0, 4, 4], atol=1e-9)


@pytest.mark.parametrize("formula", [None, "~ v"])
def test_numbers_in_place_of_dates_are_refused(tmp_path, formula):
    table = pd.DataFrame({"v": pd.date_range("2024", periods=30)})
    model = saved(rr.RobustLinearRegression(formula=formula).fit(table, np.arange(30)), tmp_path)
    with pytest.raises(ValueError, match="'v' held dates at the fit, and now holds numbers"):
        model.predict(table.astype("int64"))


def test_keys_hash_alike_in_any_unit_and_apart_by_a_nanosecond():
    times = pd.Series(pd.to_datetime([1_700_000_000 * 10**9, 1_700_000_000 * 10**9 + 1]))
    assert len(set(cluster_hashes(times))) == 2
    assert cluster_hashes(times[:1].dt.as_unit("s"))[0] == cluster_hashes(times)[0]


NAMES = ["1", "0", "Q", "C", "np", "scale", "in", "a b", "a_b", "a`b", "a:b", "Intercept", "\u00b5g", "_x61_", "it's"]


@pytest.mark.parametrize("name", NAMES)
def test_any_name_works_in_a_dot_and_in_a_transform(rng, tmp_path, name):
    table = pd.DataFrame(rng.normal(5, 1, (80, len(NAMES))), columns=NAMES)
    table["y"] = 2 * table[name]
    model = rr.RobustLinearRegression(0, formula="y ~ .").fit(table)
    np.testing.assert_allclose(model.coef_, 2 * (np.array(NAMES) == name), atol=1e-7)
    assert list(model.feature_names_in_) == NAMES and model.coef_table().index.is_unique
    for spelling in [f"Q({name!r})", *[f"`{name}`"] * ("`" not in name)]:
        model = rr.RobustLinearRegression(0, formula=f"y ~ scale({spelling}) + np.log(`a b` + a_b)").fit(table)
        np.testing.assert_allclose(saved(model, tmp_path).predict(table[:3]), table.y[:3])


def test_a_dot_takes_columns_that_are_named_by_numbers(rng):
    table = pd.DataFrame(rng.normal(size=(50, 3))).assign(y=lambda own: own[1])
    np.testing.assert_allclose(rr.RobustLinearRegression(0, formula="y ~ .").fit(table).coef_, [0, 1, 0], atol=1e-9)


def test_transforms_of_quoted_names_in_version_2_keep_their_state():
    path = Path(__file__).parent / "data" / "quoted-names"
    cases = json.loads(path.with_suffix(".cases").read_text())
    np.testing.assert_allclose(rr.load(path.with_suffix(".model")).predict(pd.DataFrame(cases["rows"])), cases["y"])


def test_features_with_labels_that_are_not_text_are_matched_by_label(rng, tmp_path):
    X = xr.DataArray(rng.normal(size=(50, 3)), {"band": [450, 550, 650]}, ("row", "band"))
    y = X.to_numpy() @ [1, 2, 3]
    for rows, other in (X, X[:, ::-1]), (X.to_pandas(), X.to_pandas().iloc[:, ::-1]):
        np.testing.assert_allclose(saved(rr.RobustLinearRegression(0).fit(rows, y), tmp_path).predict(other), y)


@pytest.fixture
def rows(rng):
    return pd.DataFrame({"x": rng.normal(size=600), "k": np.arange(600) % 9}).assign(y=lambda own: 2 * own.x)


@pytest.mark.parametrize("method", ["disk", "tasks"])
def test_arrays_from_a_shuffle_are_refused(rows, method):
    table = dd.from_pandas(rows, 4).shuffle("k", shuffle_method=method)
    with pytest.raises(ValueError, match="shuffle"):
        rr.RobustLinearRegression().fit(table[["x"]].to_dask_array(True), table.y.to_dask_array(True))
    assert rr.RobustLinearRegression().fit(table[["x"]], table.y).coef_[0] == pytest.approx(2)


def test_a_dask_target_is_never_joined_by_label(rows):
    table = dd.from_pandas(rows[::-1], 1, sort=False)
    with pytest.raises(ValueError, match="another order"):
        rr.RobustLinearRegression().fit(table[["x"]].reset_index(drop=True), table.y)


def test_a_series_in_another_order_than_its_grid_is_refused(rng):
    data = xr.Dataset({"x": (("t", "lat"), rng.normal(size=(30, 2)))}, {"t": np.arange(30), "lat": [40.0, 30.0]})
    assert rr.RobustLinearRegression().fit(data, 2 * data.x.to_series()).coef_[0] == pytest.approx(2)
    for y in data.x.to_series().sort_index(), data.x.T.to_series():
        with pytest.raises(ValueError, match="another order"):
            rr.RobustLinearRegression().fit(data, y)


def test_a_lazyframe_is_collected_once(rows):
    lazy = pl.from_pandas(rows).lazy().map_batches(lambda own: own.sample(fraction=1, shuffle=True))
    found = rr.RobustLinearRegression(formula="y ~ x").fit(rows).annotate(lazy)
    np.testing.assert_allclose(found["prediction"], found["y"], atol=1e-9)


def test_groups_are_whole_when_files_differ_in_time_unit(rows, tmp_path):
    for unit in "ns", "us", "ms":
        day = pa.array(rows.k.to_numpy().astype("M8[D]").astype(f"M8[{unit}]"))
        pq.write_table(pa.table({"day": day, "x": rows.x, "y": rows.y}), tmp_path / f"{unit}.parquet")
    fits = rr.fit_groups(rr.RobustLinearRegression(0, formula="y ~ x"), rr.read_table(tmp_path), "day").compute()
    assert set(fits.rows) == {198, 201}
    assert len(fits) == 18


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [("y", 0, "the target"), ("y", -5, "the target"), ("x", np.inf, "x"), ("x", "?", "x"), ("g", "new", "g")],
)
def test_a_bad_new_row_is_listed_with_its_reason(rng, column, value, cause):
    table = pd.DataFrame({"x": rng.normal(size=200), "g": ["a", "b"] * 100, "y": rng.uniform(1, 2, 200)})
    model = rr.RobustLinearRegression(formula="np.log(y) ~ x + g", missing="drop").fit(table)
    new = table[:9].assign(**{column: [*table[column][:8], value]})
    notes, flagged = model.annotate(new), model.flagged(new)
    assert list(notes.weight) == [1] * 8 + [0] and list(flagged.reason) == ["unusable"]
    assert notes.reason[8] == flagged.set_apart_by[8] and notes.reason[8].startswith(cause)


def test_a_spline_continues_its_polynomial():
    table = pd.DataFrame({"x": np.arange(30.0), "y": np.arange(30.0) ** 3})
    model = rr.RobustLinearRegression(0, formula="y ~ bs(x, df=5)").fit(table)
    np.testing.assert_allclose(model.predict(pd.DataFrame({"x": [-2, 33]})), [-8, 33**3], rtol=1e-6)


def test_a_missing_value_is_blamed_on_its_own_column(rows):
    table = rows.assign(status=["u"] * 599 + [None])
    with pytest.raises(ValueError, match="'status' has a missing value"):
        rr.RobustLinearRegression(formula="y ~ x + status").fit(table)


def test_three_classes_of_a_frame_can_be_calibrated(rows):
    X, y = rows[["x"]], np.digitize(rows.x + rows.k / 4, [0.5, 1.5])
    model = CalibratedClassifierCV(rr.RobustLogisticRegression(), cv=2)
    np.testing.assert_allclose(model.fit(X, y).predict_proba(X), model.fit(X.values, y).predict_proba(X.values))
