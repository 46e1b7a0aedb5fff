"""Rows stay with their rows, whatever holds them."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import xarray as xr
from helpers import assert_same
from hypothesis import given, settings
from hypothesis import strategies as st

from robust_regression import RobustLinearRegression as Model
from robust_regression import RobustLogisticRegression, RobustPoissonRegression, load, read_table

FEATURES = ["a", "b"]
NEW = ["weight", "prediction", "residual", "leverage", "suspicion"]


def plain_table(n_rows=400):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.uniform(-1, 1, (n_rows, 2)), columns=FEATURES)
    return frame.assign(y=frame.a - frame.b + rng.uniform(-1, 1, n_rows) + 90 * (frame.index % 25 == 0))


HOLDERS = {
    "pandas": lambda data, parts: data,
    "numpy": lambda data, parts: data.to_numpy(),
    "dask frame": lambda data, parts: dd.from_pandas(data, npartitions=parts),
    "unsorted dask frame": lambda data, parts: dd.from_pandas(data, npartitions=parts, sort=False),
    "dask array": lambda data, parts: da.from_array(data.to_numpy(), len(data) // parts),
    "xarray": lambda data, parts: xr.DataArray(data.rename_axis("row")),
    "polars": lambda data, parts: pl.from_pandas(data),
}
LABELLED = ["pandas", "dask frame", "unsorted dask frame", "xarray"]


@settings(max_examples=80)
@given(
    st.sampled_from(list(HOLDERS)),
    st.sampled_from(list(HOLDERS)),
    st.integers(1, 5),
    st.integers(1, 5),
    st.integers(0, 3),
)
def test_any_container_chunking_and_order_give_the_same_fit_or_a_refusal(x_kind, y_kind, x_parts, y_parts, order):
    table = plain_table()
    moved = table.sample(frac=1, random_state=order) if order else table
    if "dask frame" in (x_kind, y_kind) and not {x_kind, y_kind} <= set(LABELLED):
        moved = moved.reset_index(drop=True)  # Dask sorts one side, and the other has no labels to show it.
    try:
        model = Model().fit(HOLDERS[x_kind](moved[FEATURES], x_parts), HOLDERS[y_kind](moved.y, y_parts))
    except ValueError as error:
        assert order and "another order" in str(error) and (x_kind == "dask frame") != (y_kind == "dask frame")
    else:
        assert_same(model, Model().fit(table, "y"))


@pytest.mark.parametrize(
    "index", [lambda n: np.arange(n), lambda n: np.arange(n) // 4, lambda n: np.arange(n).astype(str)]
)
@pytest.mark.parametrize("x_kind", ["pandas", "dask frame", "xarray"])
@pytest.mark.parametrize("y_kind", ["pandas", "unsorted dask frame", "xarray"])
def test_a_target_in_another_order_is_refused(index, x_kind, y_kind):
    table = plain_table().set_axis(index(400)).sort_index()
    with pytest.raises(ValueError, match=r"another order|coordinates"):
        Model().fit(HOLDERS[x_kind](table[FEATURES], 3), HOLDERS[y_kind](table.y[::-1], 2))


@pytest.mark.parametrize("shuffle", ["merge", "set_index", "shuffle"])
def test_a_shuffled_dask_frame_is_fitted_scored_and_annotated(shuffle):
    table = plain_table(12_000).assign(key=lambda frame: frame.index % 7)
    lazy = dd.from_pandas(table, npartitions=12)
    keys = dd.from_pandas(pd.DataFrame({"key": range(7), "z": 1}), npartitions=3)
    lazy = lazy.merge(keys, broadcast=False) if shuffle == "merge" else getattr(lazy, shuffle)("key")
    with dask.config.set(num_workers=6):
        model = Model().fit(lazy[FEATURES], lazy.y)
        assert model.score(lazy[FEATURES], lazy.y) == pytest.approx(model.score(table, "y"))
        marked = model.annotate(lazy, "y").compute()
    assert ((marked.weight < 0.5) == (marked.y > 50)).all()
    with pytest.raises(ValueError, match="shuffle"):
        Model().fit(lazy[FEATURES], lazy.y.to_dask_array())


def test_mixed_lazy_vectors_keep_their_roles(rng):
    X, hours, weight = rng.normal(size=(300, 1)), rng.uniform(1, 9, 300), rng.uniform(1, 2, 300)
    y = rng.poisson(hours)
    lazy = da.from_array(y), dd.from_pandas(pd.Series(weight), npartitions=2)
    assert_same(
        RobustPoissonRegression(0).fit(X, *lazy, exposure=da.from_array(hours)),
        RobustPoissonRegression(0).fit(X, y, weight, exposure=hours),
    )


def test_masks_survive_other_chunks():
    table, hidden = plain_table(), np.arange(400) % 40 == 1
    X = np.ma.masked_array(table[FEATURES], np.c_[np.roll(hidden, 1), 0 * hidden])
    model = Model(missing="drop").fit(
        da.from_array(X, (150, 1)), da.from_array(np.ma.masked_array(table.y, hidden), 70)
    )
    assert model.n_dropped_ == 20


def test_weights_notice_one_changed_value(tmp_path):
    (table := plain_table(3000)).to_parquet(tmp_path / "t.parquet")
    model = Model().fit(read_table(tmp_path / "t.parquet"), "y")
    table.loc[1001, "a"] += 1
    table.to_parquet(tmp_path / "t.parquet")
    with pytest.raises(ValueError, match="changed"):
        model.weights_.compute()


def test_a_lazy_prediction_names_the_bad_row():
    model, table = Model().fit(plain_table(), "y"), plain_table()
    table.loc[333, "a"] = np.nan
    with pytest.raises(ValueError, match=r"'a'.*row 333"):
        model.predict(dd.from_pandas(table, npartitions=4)).compute()


@pytest.mark.parametrize(
    "kind", ["pandas", "numpy", "dask frame", "dask array", "polars", "arrow", "dataset", "lazy dataset"]
)
def test_annotate_agrees_with_dense_linear_algebra(kind):
    table = plain_table()
    model, kept = Model().fit(table[FEATURES], table.y), (table.y < 50).to_numpy()
    others = {"arrow": pa.table(table[FEATURES]), "dataset": table[FEATURES].to_xarray()}
    X = (others | {"lazy dataset": others["dataset"].chunk(index=150)}).get(kind) or HOLDERS[kind](table[FEATURES], 3)
    found = model.annotate(X, table.y.to_numpy())
    assert dask.is_dask_collection(found) == ("dask" in kind or "lazy" in kind)
    found = found.compute() if dask.is_dask_collection(found) else found
    weight, prediction, residual, leverage, suspicion = (np.asarray(found[name]) for name in NEW)
    peer = sm.OLS(table.y[kept], sm.add_constant(table[FEATURES][kept])).fit()
    np.testing.assert_array_equal(weight, kept)
    np.testing.assert_allclose(prediction + residual, table.y)
    np.testing.assert_allclose(leverage[kept], peer.get_influence().hat_matrix_diag, rtol=1e-4)
    np.testing.assert_allclose(suspicion[kept], abs(peer.get_influence().resid_press) / peer.scale**0.5, rtol=1e-6)
    assert suspicion[~kept].min() > suspicion[kept].max()


def test_an_annotated_table_can_be_filtered_and_written(tmp_path):
    dd.from_pandas(plain_table(6000).assign(note="x"), npartitions=9).to_parquet(tmp_path / "in", write_index=False)
    lazy = dd.read_parquet(tmp_path / "in")
    marked = Model(formula="y ~ a + b").fit(lazy).annotate(lazy)
    marked[marked.weight > 0.5].to_parquet(tmp_path / "out")
    cleaned = pd.read_parquet(tmp_path / "out")
    assert len(cleaned) == 5760 and cleaned.y.max() < 50 and list(cleaned) == [*FEATURES, "y", "note", *NEW]


def test_annotate_keeps_the_tables_own_columns_and_its_gaps(table):
    table = table.assign(weight=70.0, a=table.a.mask(table.index == 40))
    model = RobustLogisticRegression(formula="site ~ a + y", missing="drop").fit(table)
    with pytest.warns(UserWarning, match="robust_weight"):
        marked = model.annotate(table)
    assert (marked.weight == 70).all() and marked.robust_weight[40] == 0
    assert marked[NEW[1:]].isna().sum().tolist() == [1] * 4


def test_a_named_exposure_is_reused_and_saved(rng, tmp_path):
    table = pd.DataFrame({"a": rng.normal(size=500), "hours": rng.uniform(1, 300, 500)})
    table["y"] = rng.poisson(table.hours)
    RobustPoissonRegression(formula="y ~ a").fit(table, exposure="hours").save(tmp_path / "m.json")
    model = load(tmp_path / "m.json")
    assert len(model.flagged(table)) < 3 and model.score(table) > 0.95
    np.testing.assert_allclose(model.annotate(table).prediction, model.predict(table, "hours"))
