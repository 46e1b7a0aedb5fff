"""Files are read whole, and what the commands write reads back the same."""

import datetime
import decimal
import json
import uuid

import fsspec
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

from robust_regression import read_table
from robust_regression.cli import main
from robust_regression.files.writing import NETCDF_ENGINE, write_table


def run(*args):
    return main(list(map(str, args)))


@pytest.mark.filterwarnings("ignore:The default engine")
def test_the_first_visible_sheet_is_read_unless_one_is_named(tmp_path):
    book = openpyxl.Workbook()
    for name, value in ("hidden", 1), ("sales", 2):
        sheet = book.create_sheet(name)
        sheet.append(["a", "when"])
        sheet.append([value, datetime.datetime(2024, 1, 13)])
        sheet.append([value, datetime.datetime(2024, 1, 14, 12)])
        sheet["XFD20000"].number_format = "0.00"
    book["hidden"].sheet_state = "hidden"
    book.save(path := tmp_path / "t.xlsx")
    assert read_table(path).compute().to_dict("list") == pd.read_excel(path, "sales", nrows=2).to_dict("list")
    assert list(read_table(path, sheet="hidden").a) == [1, 1]
    with pytest.raises(ValueError, match="no sheet 'costs'"):
        read_table(path, sheet="costs")


def test_a_remote_glob_matches_what_a_local_one_does(tmp_path):
    remote = f"memory://{uuid.uuid4().hex}"
    for root in tmp_path, remote:
        for number, name in enumerate(["a1.csv", "a2.txt", ".a3.csv", "b.csv"]):
            with fsspec.open(f"{root}/{name}", "w") as file:
                file.write(f"x,y\n{number},1\n")
        assert list(read_table(f"{root}/*a*").x) == [0, 1]


@pytest.mark.filterwarnings("ignore:The values of 'year' come from")
def test_hive_keys_are_columns_even_with_one_value(tmp_path):
    table = pd.DataFrame({"x": [1, 2], "year": 2024, "zip": ["007", "a b/c"]})
    table.to_parquet(tmp_path, partition_cols=["year", "zip"])
    assert read_table(tmp_path).compute().to_dict("list") == table.to_dict("list")


def test_netcdf_files_of_one_time_step_each_are_joined(tmp_path):
    days = xr.date_range("2001-02-27", periods=3, calendar="noleap", use_cftime=True)
    data = xr.Dataset({"y": (("time", "lat"), np.arange(6.0).reshape(3, 2))}, {"time": days, "lat": [0.0, 1.0]})
    for day in range(3):
        data.isel(time=day).to_netcdf(tmp_path / f"{day}.nc", engine=NETCDF_ENGINE)
    xr.testing.assert_equal(read_table(tmp_path).compute(), data)


def test_a_number_for_missing_matches_all_its_spellings(tmp_path):
    (path := tmp_path / "t.csv").write_text("x,y\n-999,1\n-999.0,2\n-9.99e2,3\n5,4\n")
    assert list(read_table(path, na_values=["-999"]).x.isna()) == [True, True, True, False]


def test_a_dash_among_words_is_pointed_out(tmp_path):
    (path := tmp_path / "t.csv").write_text("sign,y\n+,1\n-,2\n+,3\n")
    with pytest.warns(UserWarning, match="In column 'sign', '-' is read as a missing value"):
        read_table(path)
    assert list(read_table(path, text="sign").sign) == ["+", "-", "+"]


def test_a_cleaned_csv_keeps_ids_and_levels_and_can_be_predicted(rng, tmp_path):
    table = pd.DataFrame({"x": rng.integers(0, 9, 90), "=band": ["-5 to 0", "@home", "+5 or more"] * 30})
    table = table.assign(y=table.x * 2, id=[str(2**62 + row) for row in range(90)], long=str(10**25 + 1))
    table = table.assign(gap=["7", ""] * 45)
    data, cleaned, model, out = (tmp_path / name for name in ("t.csv", "c.csv", "m.json", "p.csv"))
    table.to_csv(data, index=False)
    unused = ["--ignore", "id", "--ignore", "long", "--ignore", "gap"]
    assert run("fit", data, "--target", "y", *unused, "--cleaned", cleaned, "--output", model) == 0
    written = pd.read_csv(cleaned, dtype=str, keep_default_na=False)
    assert written[["id", "long", "gap"]].equals(table[["id", "long", "gap"]].astype(written.id.dtype))
    assert written["'=band"].str.startswith("'").all()
    pd.testing.assert_frame_equal(read_table(cleaned).compute(), read_table(data).compute())
    assert run("predict", model, cleaned, "--output", out) == 0
    np.testing.assert_allclose(pd.read_csv(out).prediction, table.y, atol=1e-9)


def test_a_cleaned_parquet_file_keeps_its_types(tmp_path):
    columns = {"x": np.arange(40.0), "y": np.arange(40.0), "id": [None, *range(2**62, 2**62 + 39)]}
    columns |= {"price": pa.array([decimal.Decimal("1.50")] * 40, pa.decimal128(9, 2)), "flag": [True, None] * 20}
    table = pa.table(columns | {"day": [datetime.date(2024, 1, 1)] * 40})
    pq.write_table(table, tmp_path / "t.parquet")
    assert run("fit", tmp_path / "t.parquet", "--formula", "y ~ x", "--cleaned", tmp_path / "c.parquet") == 0
    assert pq.read_table(tmp_path / "c.parquet").equals(table)


def test_parquet_output_allows_more_categories_in_later_parts(tmp_path):
    shops = [[f"s{row % count}" for row in range(300)] for count in (5, 300)]
    for number, own in enumerate(shops):
        pd.DataFrame({"shop": pd.Categorical(own)}).to_parquet(tmp_path / f"in{number}.parquet")
    write_table(read_table(tmp_path), tmp_path / "out.parquet")
    assert list(pd.read_parquet(tmp_path / "out.parquet").shop) == shops[0] + shops[1]


@pytest.mark.parametrize("name", ["c.xlsx", "c.json", "c.csv.zip", "c.parquet.gz"])
def test_an_extension_that_is_not_written_is_refused_before_the_fit(tmp_path, capsys, name):
    assert run("fit", tmp_path / "absent.csv", "--target", "y", "--cleaned", tmp_path / name) == 1
    assert f"Cannot write a table as {name}" in capsys.readouterr().err


def test_any_name_works_on_the_command_line(rng, tmp_path, capsys):
    table = pd.DataFrame(rng.normal(size=(80, 3)), columns=["1", "Intercept", "a`b"])
    table.assign(y=table @ [1, 2, 3], k=["u", "v"] * 40).to_csv(data := tmp_path / "t.csv", index=False)
    assert run("fit", data, "--target", "y", "--ignore", "k", "--json") == 0
    assert list(json.loads(capsys.readouterr().out)["coefficients"].values()) == pytest.approx([0, 1, 2, 3], abs=1e-9)
    assert run("fit", data, "--target", "y", "--by", "k", "--output", tmp_path / "g.csv") == 0
    assert sorted(pd.read_csv(tmp_path / "g.csv").coef) == pytest.approx([0, 0, 1, 1, 2, 2, 3, 3], abs=1e-9)
