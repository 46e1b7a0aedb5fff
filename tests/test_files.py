import bz2
import csv
import gzip
import json
import lzma
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from robust_regression import RobustLinearRegression, load, read_table
from robust_regression.cli import main
from robust_regression.files import text
from robust_regression.files.writing import NETCDF_ENGINE

CLEAN = "name,net price,n\nZoë,1234.5,1\nBo,-0.25,2\nAl,,3\n"
SAVED = {
    "semicolons": "name;net price;n\nZoë;1234,5;1\nBo;-0,25;2\nAl;;3\n".encode(),
    "thousands": 'name,net price,n\nZoë,"1,234.50",1\nBo,-0.25,2\nAl,NA,3\n'.encode(),
    "european": "name;net price;n\nZoë;1.234,50 €;1\nBo;(0,25);2\nAl;#N/A;3\n".encode("cp1252"),
    "tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "no mark": CLEAN.encode("utf-16-be"),
    "mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "titles": ("Prices, 2024\n\nBy shop,,\n" + CLEAN).encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "trailing commas": CLEAN.replace("\n", ",,\n").encode(),
    "declared": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "header again": CLEAN.replace("Bo", "name,net price,n\nBo").encode(),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, **options):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table("t.csv", **options).compute()


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("staging", [None, False])
def test_files_as_people_save_them(form, staging):
    with dask.config.set({"robust-regression.staging": staging}):
        frame = read(SAVED[form])
    assert list(frame) == ["name", "net price", "n"] and frame.name.tolist() == ["Zoë", "Bo", "Al"]
    np.testing.assert_array_equal(frame[["net price", "n"]], [[1234.5, 1], [-0.25, 2], [np.nan, 3]])


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=8), st.booleans())
def test_formatted_numbers_round_trip(tmp_path_factory, values, european):
    cells = [f"{value:,.2f}".translate(str.maketrans(",.", ".,") if european else {}) for value in values]
    (path := tmp_path_factory.mktemp("numbers") / "t.csv").write_text(
        "a;b\n" + "".join(f"x;{cell}\n" for cell in cells)
    )
    np.testing.assert_allclose(read_table(path).b.compute(), values, atol=0.0051)


def test_types_that_change_deep_in_the_file(monkeypatch):
    monkeypatch.setattr(text, "PIECE_BYTES", 300)
    frame = pd.DataFrame(
        {
            "x": [*range(150), *np.arange(50) + 0.5],
            "late": [None] * 150 + ["k"] * 50,
            "code": ["07"] * 100 + ["A"] * 100,
        }
    )
    frame["note"] = 'a "b",\nc'
    with pytest.warns(UserWarning, match="'code' is read as text"):
        found = read(frame.to_csv(index=False, float_format="%g"))
    assert found.astype(object).fillna("").to_numpy().tolist() == frame.astype(object).fillna("").to_numpy().tolist()


@pytest.mark.parametrize(
    ("content", "words", "options", "value"),
    [
        ("a;b\n1,234;1\n2,500;2\n", "ambiguous.*--decimal", {"decimal": ","}, 1.234),
        ("a;b\n1.234;1\n2.500;2\n", "ambiguous.*--decimal", {"decimal": ","}, 1234),
        ("a,b\n" + "1.5,2\n" * 30 + "\noops,2\n", r"line 33 \(row 31.*'a'.*'oops'", {"na_values": ["oops"]}, 1.5),
        ("a,b\n" + "1.5,2\n" * 30 + "oops,2\n", "--text", {"text": ["a"]}, "1.5"),
    ],
)
def test_an_option_settles_what_is_unclear(content, words, options, value):
    with pytest.raises(ValueError, match=words):
        read(content)
    assert read(content, **options).a[0] == value


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1.5,2.5\n3.5,4\n", "column names"),
        ("1,2,3\n4,5,6\n", "column names"),
        ("a,a\n1,2\n", "more than one"),
        ("a,b\n" + "1,2\n" * 20 + "1,2,3\n", "line 22: 3 cells"),
        (gzip.compress(b"a,b\n1,2\n" * 99, mtime=0)[:-9], "Cannot read"),
        (b"PAR1 cut short", "as Parquet"),
        (",".join(f"c{i}" for i in range(5001)) + "\n" + "1," * 5000 + "1\n", "limit is 5000"),
        ("a,b\n" + "x,2\n" * 20 + '"x,2\ny,3\nz,4\n', "quote"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_unreadable_files(content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


@pytest.mark.parametrize("data", ["t.csv", "t.parquet", "parts", "parts/*.tsv", "hive", "t.zarr", "t.nc"])
def test_every_format_gives_the_same_fit_and_predictions(table, capsys, data):
    table = table.sort_values("site", ignore_index=True)
    table.to_csv("t.csv", index=False)
    table.to_parquet("t.parquet")
    table.to_parquet("hive", partition_cols=["site"])
    table.to_xarray().to_zarr("t.zarr", consolidated=False)
    table.to_xarray().to_netcdf("t.nc", engine=NETCDF_ENGINE)
    Path("parts").mkdir()
    for number in range(12):
        table[50 * number : 50 * number + 50].to_csv(f"parts/{number}.tsv", sep="\t", index=False)
    outputs = ["--output", "m.json", "--weights", "w.parquet", "--flagged", "f.csv"]
    assert main(["fit", data, "--target", "y", "--json", *outputs]) == 0
    expected = RobustLinearRegression(formula="y ~ a + b + site").fit(table)
    assert json.loads(capsys.readouterr().out)["coefficients"] == pytest.approx(expected.coef_table().coef.to_dict())
    np.testing.assert_allclose(pd.read_parquet("w.parquet").weight, expected.weights_)
    assert len(pd.read_csv("f.csv")) == np.sum(expected.weights_ < 0.5)
    assert main(["predict", "m.json", data, "--output", "p.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("p.csv").prediction, expected.predict(table))


def test_a_store_with_a_dimension_of_features(table):
    data = xr.Dataset({"X": (["row", "band"], table[["a", "b"]]), "y": ("row", table.y)}, {"band": ["a", "b"]})
    data.to_netcdf("t.nc", engine=NETCDF_ENGINE)
    assert (
        main(["fit", "t.nc", "--target", "y", "--output", "m.json"])
        == main(["predict", "m.json", "t.nc", "--output", "p.csv"])
        == 0
    )
    np.testing.assert_allclose(pd.read_csv("p.csv").prediction, load("m.json").predict(table))


def test_odd_names_and_labels_stay_text(table, rng):
    labels = np.where(table.a + rng.logistic(size=600) > 0, "=cmd()", "@sum")
    table.assign(y=labels).rename(columns={"a": "a`b (kg) + 1", "y": "my ~ y"}).to_csv("t.csv", index=False)
    assert main(["fit", "t.csv", "--target", "my ~ y", "--model", "logistic", "--output", "m.json"]) == 0
    assert main(["predict", "m.json", "t.csv", "--output", "p.csv"]) == 0
    header, *rows = csv.reader(Path("p.csv").read_text().splitlines())
    assert header == ["prediction", "probability_=cmd()", "probability_@sum"] and {row[0] for row in rows} == {
        "'=cmd()",
        "'@sum",
    }


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fit absent.csv --target y", "no such file"),
        ("fit t.csv --target z", "lacks 'z'"),
        ("fit t.csv --target y", "identifier: leave it out with --ignore"),
        ("fit t.csv --formula y~gap", "--missing drop"),
        ("fit t.csv --formula y~a --output t.csv", "not be overwritten"),
        ("fit t.csv --formula y~a --weights link.csv", "not be overwritten"),
        ("fit t.csv --formula y~a --output m.json --weights no/w.csv", "folder does not exist"),
        ("fit t.csv --formula y~a --contamination 2", "[0, 0.5)"),
        ("fit t.csv --formula site~a", "'site' holds text"),
        ("predict t.csv t.csv --output p.csv", "not a saved model"),
    ],
)
def test_errors_are_one_line_and_write_nothing(table, capsys, arguments, words):
    table.assign(id=[f"r{i}" for i in range(600)], gap=table.a.mask(table.index == 9)).to_csv("t.csv", index=False)
    Path("link.csv").symlink_to("t.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(arguments.split()) == 1
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and words in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_failed_prediction_leaves_the_old_output(table, capsys):
    RobustLinearRegression(formula="y ~ a + site").fit(table).save("m.json")
    table.assign(site=table.site.mask(table.index == 599, "west")).to_csv("t.csv", index=False)
    Path("p.csv").write_text("old")
    assert main(["predict", "m.json", "t.csv", "--output", "p.csv"]) == 1
    assert "'west'" in capsys.readouterr().err and Path("p.csv").read_text() == "old"


def test_a_stray_word_in_an_unused_column_does_not_matter(table):
    table.assign(b=table.b.astype(str).mask(table.index == 9, "oops")).to_csv("t.csv", index=False)
    assert main(["fit", "t.csv", "--formula", "y ~ a"]) == 0 and main(["fit", "t.csv", "--formula", "y ~ b"]) == 1


def test_demo(capsys):
    assert main(["demo"]) == 0
    assert "Caught 800 of 800" in capsys.readouterr().out


def test_accents_match_however_they_are_stored():
    assert read("a,b\nZo\u00eb,1\nZoe\u0308,2\n").a.nunique() == 1


def test_levels_that_look_alike_and_empty_columns_are_pointed_out(table, capsys):
    table.assign(site=table.site.mask(table.index == 9, "East")).to_csv("t.csv", index=False)
    assert main(["fit", "t.csv", "--target", "y"]) == 0 and "look alike" in capsys.readouterr().err
    table.assign(spare=None).to_csv("t.csv", index=False)
    assert main(["fit", "t.csv", "--target", "y"]) == 1 and "'spare' is empty" in capsys.readouterr().err


@pytest.mark.parametrize(("most", "partitions"), [(2**24, 1), (40, 15)])
def test_small_files_share_partitions_and_keep_their_rows(tmp_path, monkeypatch, most, partitions):
    monkeypatch.setattr(text, "PIECE_BYTES", most)
    frame = pd.DataFrame({"x": np.arange(60) + 10.5, "site": list("abc") * 20})
    for number in range(30):  # Each file has 14 bytes of data, so two fit in 40 bytes, and the last has its own style.
        options = {"sep": ";", "decimal": ","} if number == 29 else {}
        frame[2 * number : 2 * number + 2].to_csv(tmp_path / f"{number}.csv", index=False, **options)
    table = read_table(tmp_path)
    assert table.npartitions == partitions
    pd.testing.assert_frame_equal(table.compute(), frame, check_dtype=False)
    assert table.loc[37].x.compute().tolist() == [47.5]
