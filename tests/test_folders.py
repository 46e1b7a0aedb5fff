"""Parquet as pyarrow reads it, the files of a folder, and the notes under a table."""

import datetime
import warnings
from pathlib import Path

import dask.dataframe as dd
import fsspec
import maketables
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from robust_regression import RobustLinearRegression, read_table
from robust_regression.cli import main
from robust_regression.files import column_types, parquet, text


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def quietly(path):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return read_table(path).compute()


def test_a_range_of_ids_is_not_given_to_the_wrong_rows(table):
    table = table.set_axis(pd.RangeIndex(1001, 1601, name="id"))
    table.to_parquet("lost", partition_cols=["site"])
    with pytest.warns(UserWarning, match="index 'id' is not stored"):
        assert read_table("lost").compute().index.name is None
    table.to_parquet("kept", partition_cols=["site"], index=True)
    assert quietly("kept").a.sort_index().equals(table.a)


@pytest.mark.parametrize("most", [2**25, 500])
@pytest.mark.parametrize(
    "form",
    [
        lambda table: table.set_axis(pd.RangeIndex(5, 1205, 2, name="id")),
        lambda table: table.set_axis(pd.RangeIndex(600, name="a")),
        lambda table: table.set_axis(np.arange(600) ** 2),
        lambda table: table.set_index(["site", "a"]),
        lambda table: table.set_index("a", drop=False),
        lambda table: table.set_axis(pd.date_range("2020", periods=600, tz="Asia/Tokyo", name="day")),
        lambda table: table.set_axis([3, 0, 1, 2], axis=1),
        lambda table: table.assign(__n=pd.array(range(600), "Int16"), site=table.site.astype("category")),
    ],
)
def test_parquet_files_come_back_as_they_were_saved(table, monkeypatch, form, most):
    monkeypatch.setattr(parquet, "PART_BYTES", most)
    monkeypatch.setattr(parquet, "JOINED_BYTES", most)
    table = form(table)
    table.iloc[:300].to_parquet("1.parquet", row_group_size=100)
    table.iloc[300:, ::-1].to_parquet("2.parquet")
    found = read_table(".")
    assert found.npartitions == (4 if most == 500 else 1)
    assert list(found.partitions[-1].compute()) == list(table)
    pd.testing.assert_frame_equal(found.compute(), table, check_freq=False)
    last = [table.columns[-1]]
    pd.testing.assert_frame_equal(found[last].compute(), table[last], check_freq=False)


def test_an_index_that_only_some_files_have_is_not_used(table):
    table[:300].set_axis(np.arange(300) ** 2).to_parquet("1.parquet")
    table[300:].to_parquet("2.parquet", index=False)
    pd.testing.assert_frame_equal(quietly("."), table)


def test_numbered_columns_can_be_named_on_the_command_line(table):
    pd.DataFrame(table[["a", "b", "y"]].to_numpy()).to_parquet("t.parquet")
    assert main(["fit", "t.parquet", "--target", "2", "--output", "m.json", "--cleaned", "c.parquet"]) == 0
    assert main(["predict", "m.json", "t.parquet", "--output", "p.csv"]) == 0
    expected = RobustLinearRegression(formula="y ~ a + b").fit(table).predict(table)
    np.testing.assert_allclose(pd.read_csv("p.csv").prediction, expected)


def test_int96_dates_outside_the_range_of_nanoseconds():
    days = [datetime.datetime(1, 1, 1), datetime.datetime(9999, 12, 31)]
    pq.write_table(pa.table({"day": days}), "t.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert quietly("t.parquet").day.tolist() == days


def test_every_file_in_a_folder_is_read_or_named(table):
    for number, name in enumerate(["0.parquet", "1_0", "2.snappy"]):
        table[200 * number : 200 * number + 200].to_parquet(name, index=False)
    for name in "_SUCCESS", ".0.parquet.crc":
        Path(name).touch()
    pd.testing.assert_frame_equal(quietly("."), table)
    table.to_parquet("_old.parquet")
    Path("more.txt").write_text("a,b\n1,2\n")
    with pytest.warns(UserWarning, match="not read: '_old.parquet', 'more.txt'"):
        assert len(read_table(".")) == 600


def test_small_text_files_are_counted_together_and_an_error_names_the_right_one(monkeypatch):
    for number in range(30):
        Path(f"{number}.csv").write_text(f"x,y\n1.5,2\n{'oops' if number == 17 else 3},4\n")
    calls = []
    see = column_types.Tally.see
    monkeypatch.setattr(column_types.Tally, "see", lambda *args: calls.append(see(*args)))
    with pytest.raises(ValueError, match=r"17\.csv, line 3 \(row 36 "):
        read_table(".").compute()
    assert len(calls) == 2


ROWS = "area,x,y\n" + "".join(f"a{row},{row}.5,{row}\n" for row in range(400))


@pytest.mark.parametrize("piece", [2**24, len(ROWS) - 5, 1000])
@pytest.mark.parametrize(
    ("notes", "count"),
    [
        ("\nSource: the survey\nPage 1 of 1\n", 2),
        (",,\nSource: the survey,,\n,,\n(1) Estimated,,\n,,\n", 2),
        ("\nSource: the survey, 2024\nSee a, b, c, and d", 2),
        ('\n"A long\n\nnote"\n', 2),
    ],
)
def test_notes_under_a_blank_line_are_counted_and_left_out(monkeypatch, notes, count, piece):
    monkeypatch.setattr(text, "PIECE_BYTES", piece)
    Path("t.csv").write_text(ROWS + notes)
    with pytest.warns(UserWarning, match=f"left out {count} lines of notes"):
        assert read_table("t.csv").y.compute().tolist() == list(range(400))


@pytest.mark.parametrize(
    "content",
    [ROWS + f"\n{row}\n" for row in ("other,1,2", "other,,2", "other,NA,NA", "a400,,", "a400,1")]
    + ["name,town\nAl,York\n\nBo,Bath\n", "name\nAl\n\nBo\n"],
    ids=lambda content: content[-12:],
)
def test_rows_under_a_blank_line_are_kept(content):
    Path("t.csv").write_text(content)
    assert len(quietly("t.csv")) == len(pd.read_csv("t.csv"))


def test_labels_stay_text_in_latex_and_in_html(table):
    levels = dict(zip(sorted(set(table.site)), ["A", "R&D", "Top_10%"], strict=True))
    table = table.replace({"site": levels}).rename(columns={"a": "net_cost", "y": "US$"})
    model = RobustLinearRegression(formula="`US$` ~ net_cost + site").fit(table)
    latex = maketables.ETable([model]).make(type="tex")
    assert latex.isascii() and all(label in latex for label in (r"R\&D", r"Top\_10\%", r"net\_cost", r"US\$"))
    html = maketables.ETable([model]).make(type="gt").as_raw_html()
    assert all(label in html for label in ("=R&amp;D", "=Top_10%", "net_cost", "US$"))
    assert "Cost" in maketables.ETable([model], labels={"net_cost": "Cost"}, keep=["net_cost"]).make(type="tex")


def test_a_last_row_that_is_labelled_as_totals_is_pointed_out():
    Path("t.csv").write_text(ROWS + "Total,80000,79800\n")
    with pytest.warns(UserWarning, match="line 402: the last row is labelled 'Total'"):
        read_table("t.csv")


def test_a_last_row_of_means_is_pointed_out():
    Path("t.csv").write_text(ROWS + "Mean,200,199.5\n")
    with pytest.warns(UserWarning, match="the last row is labelled 'Mean'"):
        read_table("t.csv")


def test_a_markdown_fence_is_not_a_row():
    Path("t.csv").write_text(f"```csv\n{ROWS}```\n")
    assert quietly("t.csv").y.tolist() == list(range(400))


def test_a_folder_of_text_as_dask_names_it(table):
    dd.from_pandas(table, 12).to_csv("parts", index=False)
    np.testing.assert_allclose(quietly("parts").y, table.y)


def test_folder_names_that_text_files_do_not_get_are_pointed_out():
    for month in 1, 2:
        Path(f"t/month={month}").mkdir(parents=True)
        Path(f"t/month={month}/0.csv").write_text(ROWS)
    with pytest.warns(UserWarning, match="the names of the folders give 'month'"):
        read_table("t")


def test_a_number_that_becomes_a_category_is_pointed_out(table):
    table.assign(years=np.arange(600) % 3).to_parquet("t", partition_cols=["years", "site"])
    with pytest.warns(UserWarning, match="The values of 'years' come from the names of folders"):
        read_table("t")


def test_one_level_of_an_index_can_be_kept(table):
    table = table.assign(id=np.arange(600) + 1000, y=table.y.mask(table.index == 7, 1e6))
    table.set_index(["site", "id"]).to_parquet("t.parquet")
    assert main(["fit", "t.parquet", "--formula", "y ~ a", "--keep", "id", "--flagged", "f.csv"]) == 0
    assert 1007 in pd.read_csv("f.csv").id.tolist()


@pytest.mark.parametrize("address", ["memory://shop/t.csv", "memory://shop/", "memory://shop/*.csv"])
@pytest.mark.parametrize("last", ["a400,1,many\n", "a400,1,2,3\n"])
def test_an_error_names_the_address_of_a_fetched_file(address, last):
    fsspec.filesystem("memory").pipe("/shop/t.csv", (ROWS + last).encode())
    with pytest.raises(ValueError, match=r"^memory://shop/t\.csv, line 402"):
        read_table(address).compute()
