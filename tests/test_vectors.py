"""A vector beside the table means what it would mean in the table, and levels do not depend on the order of rows."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import robust_regression as rr
from robust_regression.inputs.opening import Options, open_input

pytestmark = pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
WORDS = ["yes", None, "no", "yes"]
LABELS = {
    "list": [word or np.nan for word in WORDS],
    "null position": pa.chunked_array([pa.array(WORDS).dictionary_encode()]),
    "null label": pa.array(WORDS).dictionary_encode(null_encoding="encode"),
    "two dictionaries": pa.chunked_array(
        [pa.array(half).dictionary_encode(null_encoding="encode") for half in (WORDS[:2], WORDS[2:])]
    ),
    "polars": pl.Series(WORDS, dtype=pl.Categorical),
    "polars through arrow": pa.chunked_array(pl.Series(WORDS, dtype=pl.Categorical)),
    "one column": pa.table({"c": pa.array(WORDS).dictionary_encode()}),
}
FEATURES = {
    "numpy": np.ones((4, 1)),
    "dask": da.ones((4, 1), chunks=3),
    "shuffled pandas": pd.DataFrame({"a": np.ones(4)}, index=[2, 0, 3, 1]),
    "dataset": pd.DataFrame({"a": np.ones(4)}).to_xarray(),
}


def read(X, field, **given):
    with open_input(X, options=Options(classes=True), **given) as data:
        return data.source.reduce(lambda block, start: list(field(block)), list.__add__)


@pytest.mark.parametrize("features", FEATURES)
@pytest.mark.parametrize("labels", LABELS)
def test_a_missing_label_stays_missing(features, labels):
    for argument, field in {"y": lambda block: block.y, "sources": lambda block: block.roles.source}.items():
        found = read(FEATURES[features], field, **{argument: LABELS[labels]})
        assert [None if pd.isna(label) else label for label in found] == WORDS


IDS = [2**62, 2**62 + 1, None, 2**62]


@pytest.mark.parametrize("ids", [pa.array(IDS), pl.Series(IDS), pa.table({"first": IDS, "second": IDS})], ids=type)
def test_long_identifiers_beside_the_table_stay_distinct(ids):
    table = pa.table({"a": np.ones(4), "id": IDS})
    beside = read(table.select(["a"]), lambda block: block.roles.cluster, clusters=ids)
    np.testing.assert_array_equal(beside, read(table, lambda block: block.roles.cluster, clusters="id"))
    assert beside[0] == beside[3] != beside[1]


def terms(table):
    with open_input(table, options=Options("~ g")) as data:
        return data.design.names


@pytest.mark.parametrize("rows", ["abc", "cba", "bca"])
def test_the_reference_level_is_the_first_in_sorted_or_declared_order(rows):
    rows = list(rows)
    assert terms(pa.table({"g": pa.array(rows).dictionary_encode()})) == ["g[T.b]", "g[T.c]"]
    assert terms(pl.DataFrame({"g": rows}, {"g": pl.Categorical})) == ["g[T.b]", "g[T.c]"]
    declared = pd.DataFrame({"g": pd.Categorical(rows, ["c", "a", "b"])})
    for table in (declared, pa.table(declared), pl.DataFrame({"g": rows}, {"g": pl.Enum(["c", "a", "b"])})):
        assert terms(table) == ["g[T.a]", "g[T.b]"]


@pytest.mark.parametrize(
    ("orders", "expected"), [(["cab", "bac"], ["g[T.b]", "g[T.c]"]), (["cab", "cb"], ["g[T.a]", "g[T.b]"])]
)
def test_the_reference_level_does_not_depend_on_the_order_of_partitions(orders, expected):
    def part(order):
        return pd.DataFrame({"g": pd.Categorical(list(order), list(order))})

    for parts in (orders, orders[::-1]):
        assert terms(dd.from_map(part, parts, enforce_metadata=False)) == expected


@pytest.mark.parametrize("labels", [[], [None, None], [1.5, np.nan]])
def test_a_dictionary_may_have_no_labels_or_a_nan(labels):
    ones = np.ones((len(labels), 1))
    found = read(ones, lambda block: block.y, y=pa.array(labels).dictionary_encode())
    assert list(pd.isna(found)) == list(pd.isna(labels))


def test_a_fit_and_its_score_leave_out_rows_with_null_labels():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 1))
    words = np.where(X[:, 0] + rng.logistic(size=300) > 0, "yes", "no")
    missing = np.arange(300) % 3 == 0
    y = pa.chunked_array([pa.array(words, mask=missing).dictionary_encode()])
    model = rr.RobustLogisticRegression(0, missing="drop").fit(X, y)
    assert model.n_dropped_ == 100
    assert model.score(X, y) == pytest.approx(np.mean((model.predict(X) == words)[~missing]))


def test_polars_integers_of_128_bits_are_exact():
    wide = pl.Series([2**100, 2**100 + 1, 2**100], dtype=pl.Int128)
    found = read(np.ones((3, 1)), lambda block: block.roles.cluster, clusters=wide)
    assert found[0] == found[2] != found[1]


def test_a_cleaned_polars_column_of_decimals_keeps_its_type():
    a = np.random.default_rng(0).normal(size=200).round(2)
    table = pl.DataFrame({"a": a, "b": [None, *(2 * a[1:])]}).cast({"b": pl.Decimal(9, 2)})
    cleaned = rr.CellCleaner().fit_transform(table)
    assert cleaned.schema == table.schema
    assert float(cleaned["b"][0]) == pytest.approx(2 * a[0], abs=0.1)
