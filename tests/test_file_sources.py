"""Files as people have them, and the keys that the command line carries through."""

import contextlib
import functools
import http.server
import json
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from robust_regression import RobustLinearRegression as Model
from robust_regression import load, read_table
from robust_regression.cli import main
from robust_regression.files.writing import NETCDF_ENGINE
from robust_regression.rows import staging

RELEASED = Path(__file__).parent / "data" / "released"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def same(found, expected):
    assert found.compute().astype(object).to_numpy().tolist() == expected.astype(object).to_numpy().tolist()


@pytest.mark.parametrize("cell", ['He said, "no"', "1 Low St, Flat 2,\nYork, YO1, UK, Earth", "a|b", "a;b;c", "a\tb"])
@pytest.mark.parametrize("everywhere", [False, True])
def test_valid_csv_is_read_whatever_its_cells_hold(table, cell, everywhere):
    table.loc[slice(None) if everywhere else [7, 500], "site"] = cell
    table.loc[9, "site"] = 'x, "y"'
    table.to_csv("t.csv", index=False)
    same(read_table("t.csv"), table)


@pytest.mark.parametrize(
    "layout", ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%S+00:00", "%d/%m/%Y", "%m/%d/%Y %H:%M", "%d.%m.%y", "%d %b %Y"]
)
def test_dates_in_text_are_dates(layout):
    table = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=60), "y": np.arange(60)})
    table.to_csv("t.csv", index=False, date_format=layout)
    same(read_table("t.csv"), table)


def test_dates_that_could_be_either_way_round_stay_text():
    Path("t.csv").write_text("day,y\n01/02/2024,1\n03/04/2024,2\n")
    with pytest.warns(UserWarning, match="day or the month first"):
        assert read_table("t.csv").day.compute().tolist() == ["01/02/2024", "03/04/2024"]


def test_a_released_model_with_dates_as_levels_predicts_from_the_same_file():
    model, table = load(RELEASED / "dates.json"), read_table(RELEASED / "table.csv.gz")
    assert table.day.dtype.kind == "M"
    np.testing.assert_allclose(model.predict(table).compute(), model.predict(pd.read_csv(RELEASED / "table.csv.gz")))


def test_codes_and_levels_that_look_missing_are_kept():
    Path("t.csv").write_text("zip,zone,y\n02134,NA,0.5\n10001,-,01.5\n10001,,2\n")
    found = read_table("t.csv", text=["zone"]).compute()
    assert found.zip[0] == "02134" and found.zone.tolist() == ["NA", "-", pd.NA] and found.y.sum() == 4


def test_bad_lines_are_counted_when_dropped(capsys):
    Path("t.csv").write_text("a,y\n" + "".join(f"{i % 7},{i % 5}\n" + "1,2,3\n" * (i in (40, 50)) for i in range(90)))
    assert main(["fit", "t.csv", "--target", "y"]) == 1 and "--bad-lines drop" in capsys.readouterr().err
    assert main(["fit", "t.csv", "--target", "y", "--bad-lines", "drop", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["rows"] == 90 and "dropped 2 of its lines" in err


def test_a_huge_line_is_refused_without_being_read_whole():
    with open("t.csv", "wb") as file:
        file.write(b"a,b\n" + b"1,2\n" * 500)
        file.writelines([b"7" * 2**20] * 200)
    tracemalloc.start()
    with pytest.raises(ValueError, match="line 502: a line of over"):
        read_table("t.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150 * 2**20


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda part: part.drop(columns="b"), "different columns: 'b'"),
        (lambda part: part.astype({"b": str}), "'b' holds"),
        (None, "Cannot read"),
    ],
)
def test_a_parquet_file_that_differs_is_named(table, spoil, words):
    table.to_parquet("1.parquet")
    spoil(table).to_parquet("2.parquet") if spoil else Path("2.parquet").touch()
    with pytest.raises(ValueError, match=words) as caught:
        read_table("*.parquet")
    assert "2.parquet" in str(caught.value)


@pytest.mark.parametrize("index", [pd.RangeIndex(10, 1210, 2, name="id"), pd.Index(np.arange(600) ** 2, name="id")])
def test_a_parquet_index_is_read_with_brackets_in_the_name(table, index):
    table.set_axis(index).to_parquet("t[1].parquet", row_group_size=100)
    found = read_table("t[1].parquet")
    same(found, table)
    assert found[["a"]].compute().index.equals(index) and found.index.name == "id"


def test_a_cut_zarr_chunk_names_its_store(table):
    table[["a", "y"]].to_xarray().chunk(index=200).to_zarr("t.zarr", consolidated=False)
    Path("t.zarr/a/c/1").write_bytes(b"cut")
    with pytest.raises(ValueError, match=r"'a' in .*t\.zarr"):
        Model().fit(read_table("t.zarr"), "y")


def test_cell_bounds_are_left_out_of_a_store():
    data = xr.Dataset(
        {"y": ("x", np.arange(9.0)), "edges": (("x", "side"), np.ones((9, 2)))},
        {"x": ("x", range(9), {"bounds": "edges"})},
    )
    data.to_netcdf("t.nc", engine=NETCDF_ENGINE)
    assert list(read_table("t.nc").data_vars) == ["y"]


def test_a_workbook_with_a_title(table):
    table = table.assign(day=pd.date_range("2024-01-01", periods=600))
    with pd.ExcelWriter("t.xlsx") as book:
        table.to_excel(book, index=False, startrow=2)
        book.sheets["Sheet1"]["A1"] = "Readings"
    same(read_table("t.xlsx"), table)


@contextlib.contextmanager
def served(folder):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_addresses(table, tmp_path, name):
    table.to_csv(name, index=False) if name == "t.csv" else table.to_parquet(name)
    fsspec.filesystem("memory").put_file(name, f"/{name}-folder/{name}")
    with served(tmp_path) as server:
        for address in (tmp_path / name).as_uri(), f"memory://{name}-folder", f"{server}/{name}":
            same(read_table(address), table)
        with pytest.raises(OSError, match="no such file"):
            read_table(f"{server}/absent.csv")


@pytest.mark.parametrize("form", ["csv", "parquet", "nc"])
def test_every_output_carries_its_keys(table, form):
    table = table[::-1].assign(key=np.arange(600) * 7).reset_index(drop=True)
    if form == "nc":
        table.drop(columns="site").to_xarray().to_netcdf("0.nc", engine=NETCDF_ENGINE)
    for number, first in enumerate([0, 200, 400] if form != "nc" else []):
        getattr(table[first : first + 200], f"to_{form}")(f"{number}.{form}", index=False)
    Path("out").mkdir()
    outputs = [word for name in ("weights", "flagged", "cleaned") for word in (f"--{name}", f"out/{name}.csv")]
    assert main(["fit", f"*.{form}", "--target", "y", "--keep", "key", "--output", "out/m.json", *outputs]) == 0
    assert main(["predict", "out/m.json", f"*.{form}", "--keep", "key", "--output", "out/predicted.csv"]) == 0
    weights, flagged, cleaned, predicted = (
        pd.read_csv(f"out/{name}.csv") for name in ("weights", "flagged", "cleaned", "predicted")
    )
    assert "key" not in load("out/m.json").feature_names_in_
    assert weights.key.tolist() == predicted.key.tolist() == table.key.tolist()
    assert flagged.row.tolist() == list(range(570, 600)) == (flagged.key // 7).tolist()
    assert cleaned.key.tolist() == table.key[:570].tolist() and cleaned.y.max() < 50


def test_a_fit_survives_its_staged_copies_vanishing(table, monkeypatch):
    pd.concat([table] * 20).to_parquet("t.parquet", index=False)
    expected = Model(formula="y ~ a + site").fit(read_table("t.parquet")).coef_
    monkeypatch.setattr("robust_regression.rows.chunks.store", lambda path, part: True)
    np.testing.assert_array_equal(Model(formula="y ~ a + site").fit(read_table("t.parquet")).coef_, expected)


def test_stages_of_dead_processes_are_swept(tmp_path):
    leave = "import os; from robust_regression.rows.staging import Stage; kept = Stage('.'); os._exit(0)"
    subprocess.run([sys.executable, "-c", leave], check=True)
    [dead] = tmp_path.iterdir()
    stages = [staging.Stage(str(tmp_path)) for _ in range(2)]
    assert set(tmp_path.iterdir()) == {stage.folder for stage in stages} and not dead.exists()


def test_weights_follow_the_sample_weights_and_ignore_unused_columns(table):
    table.assign(w=1.0 * (table.index != 99), typo=table.b.astype(str).mask(table.index == 5, "oops")).to_csv(
        "t.csv", index=False
    )
    assert main(["fit", "t.csv", "--formula", "y ~ a + b + site", "--sample-weight", "w", "--weights", "w.csv"]) == 0
    assert pd.read_csv("w.csv").query("weight == 0").row.tolist() == [*range(30), 99]


def test_a_failed_certificate_prints_as_json(table, capsys):
    table.to_csv("t.csv", index=False)
    assert main(["fit", "t.csv", "--target", "y", "--contamination", "0.01", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["certificate"] | {"passed": False, "error_bound": None} == json.loads(out)["certificate"]
    assert "--contamination 0.01" in err


@pytest.mark.filterwarnings("ignore:.*the last row is labelled")
def test_a_row_of_totals_among_dates_is_named():
    pd.DataFrame({"day": [*pd.date_range("2024-01-01", periods=40).date, "Total"], "y": range(41)}).to_csv(
        "t.csv", index=False
    )
    with pytest.raises(ValueError, match=r"line 42 .*'day' holds dates, but has 'Total'"):
        read_table("t.csv").compute()
