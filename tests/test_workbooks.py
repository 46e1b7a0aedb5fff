"""Workbooks are read from the types of their cells and from what they declare."""

import datetime
import re
import warnings
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from openpyxl.worksheet.table import Table

from robust_regression import read_table
from robust_regression.cli import main

SHOPS = [["shop", "x", "y"], *([f"s{row}", row, row + 0.5] for row in range(20))]
DAYS = [datetime.datetime(2024, 1, day) for day in range(1, 21)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(rows, merged=(), tables=(), cells=None, name="t.xlsx"):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    for number, (area, totals) in enumerate(tables):
        book.active.add_table(Table(displayName=f"Table{number}", ref=area, totalsRowCount=totals))
    for cell, value in (cells or {}).items():
        book.active[cell] = value
    book.save(name)
    return name


def rows_of(path, **options):
    frame = read_table(path, **options).compute()
    return [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


def quiet_rows_of(path, **options):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return rows_of(path, **options)


def rewrite_sheet(path, pattern, replacement):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts["xl/worksheets/sheet1.xml"] = re.sub(pattern, replacement, parts["xl/worksheets/sheet1.xml"])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_decimal_mark_applies_only_to_text(decimal):
    path = save([["p", "q"], [1.125, "1,5"], [3.375, 2.125], [-999, "1.200,5"]])
    expected = [["p", "q"], [1.125, 1.5], [3.375, 2.125], [None, 1200.5]]
    assert quiet_rows_of(path, decimal=decimal, na_values=["-999"]) == expected


def test_text_that_could_have_either_decimal_mark_is_pointed_out():
    with pytest.warns(UserWarning, match=r"t\.xlsx, sheet 'Sheet': '1,125' in column 'p' is ambiguous"):
        assert rows_of(save([["p", "q"], ["1,125", 0.5], ["2,500", 1.5]]))[1:] == [[1125, 0.5], [2500, 1.5]]


def test_cells_keep_their_types():
    header = ["took", "at", "day", "open", "zip", "count"]
    first = [datetime.timedelta(hours=30), datetime.time(9, 30), DAYS[0], True, "007", 2**40]
    second = [datetime.time(2), datetime.time(17), "2024-01-02", False, "120", 3]
    path = save([header, first, second, ["n/a", None, "#N/A", None, "5", None]])
    second_as_read = [datetime.timedelta(hours=2), datetime.time(17), DAYS[1], False, "120", 3]
    assert quiet_rows_of(path) == [header, first, second_as_read, [None, None, None, None, "5", None]]
    assert [dtype.kind for dtype in read_table(path).dtypes] == list("mOMbOi")
    assert rows_of(path, text=["count"])[1][-1] == str(2**40)


@pytest.mark.parametrize(
    ("values", "stray", "holds"),
    [
        (range(20), "about 5", "numbers"),
        (range(20), DAYS[0], "numbers"),
        (DAYS, 7, "dates"),
        (DAYS, "13/1/24", "dates"),
    ],
)
def test_an_error_names_the_file_the_sheet_and_the_cell(values, stray, holds):
    values = [*values[:5], stray, *values[6:]]
    path = save([["Title"], [], [None, "x", "y"], *([None, 1, value] for value in values)])
    assert read_table(path).x.sum().compute() == 20
    with pytest.raises(ValueError, match=rf"{re.escape(str(Path(path).absolute()))}, sheet 'Sheet', cell C9 .*{holds}"):
        rows_of(path)


def test_merged_cells_belong_to_every_row_and_a_merged_title_is_no_header():
    rows = [["Sales"], ["team", "x", "y"], ["a", 1, 2], [None, 3, 4], ["b", 5, None], [None, 7, 8], [], ["A note"]]
    with pytest.warns(UserWarning, match="left out 1 line of notes"):
        found = rows_of(save(rows, merged=["A1:C1", "A3:A4", "A5:A6", "B5:C5", "A8:C8"]))
    assert found == [["team", "x", "y"], ["a", 1, 2], ["a", 3, 4], ["b", 5, 5], ["b", 7, 8]]


def test_a_header_of_two_rows():
    rows = [["shop", "old", None, "new"], [None, "x", "y", "x", "y"], *([f"s{n}", 1, 2, 3, n] for n in range(9))]
    found = quiet_rows_of(save(rows, merged=["A1:A2", "B1:C1", "D1:E1"]))
    assert found == [["shop", "old x", "old y", "new x", "new y"], *rows[2:]]


def test_a_declared_table_is_read_without_its_totals_or_its_neighbours():
    rows = [["Title"], *SHOPS, ["Total", 190, 200]]
    assert quiet_rows_of(save(rows, tables=[("A2:C23", 1)])) == SHOPS
    cells = {"E5": "code", "F5": "rate", "E6": "k", "F6": 2}
    path = save(rows, tables=[("E5:F6", 0), ("A2:C23", 1)], cells=cells)
    with pytest.warns(UserWarning, match="only the table"):
        assert rows_of(path) == SHOPS
        assert rows_of(path, skip_rows=4) == [["code", "rate"], ["k", 2]]


@pytest.mark.parametrize("cell", ["CU1000000", "XFD1048576"])
@pytest.mark.parametrize("named", [True, False])
def test_a_far_cell_is_refused_before_the_sheet_is_loaded(monkeypatch, cell, named):
    path = save(SHOPS, cells={cell: "note"})
    if not named:  # A cell need not state its position.
        rewrite_sheet(path, f'<c r="{cell}"'.encode(), b"<c/>" * 98 + b"<c")
    monkeypatch.delattr("python_calamine.CalamineWorkbook")
    with pytest.raises(ValueError, match=cell if named else "as far as CU"):
        read_table(path)


def test_a_far_cell_on_another_sheet_and_a_huge_merge_do_no_harm():
    book = openpyxl.load_workbook(save(SHOPS, cells={"A30": "A note"}))
    book.create_sheet("other").append([1])
    book["other"]["XFD1048576"] = "far"
    book.save("t.xlsx")
    rewrite_sheet("t.xlsx", b"</sheetData>", b'</sheetData><mergeCells><mergeCell ref="A30:XFD1048576"/></mergeCells>')
    with pytest.warns(UserWarning, match="notes|sheets"):
        assert rows_of("t.xlsx") == SHOPS


@pytest.mark.parametrize("cover", [[["Annual report"]], [["author", "Ann"], ["version", "two"]]])
def test_an_error_points_to_the_other_sheets(capsys, cover):
    book = openpyxl.load_workbook(save(cover))
    book.create_sheet("data")
    for row in SHOPS:
        book["data"].append(row)
    book.save("t.xlsx")
    assert main(["fit", "t.xlsx", "--formula", "y ~ x"]) == 1
    assert "(--sheet): 'data'" in capsys.readouterr().err


def test_formulas_with_no_saved_result_are_pointed_out():
    with pytest.warns(UserWarning, match="'C5' have no saved results"):
        read_table(save(SHOPS, cells={"C5": "=B5*2"}))


def test_an_error_is_given_with_the_warning_that_explains_it(capsys):
    save(SHOPS, cells={f"C{row}": f"=B{row}*2" for row in range(2, 22)})
    assert main(["fit", "t.xlsx", "--formula", "y ~ x"]) == 1
    assert "no saved results" in capsys.readouterr().err


def test_a_note_with_a_number_is_not_a_row():
    rows = [[*"abcde"], *([f"s{row}", row, 1, 2, 3] for row in range(9))]
    with pytest.warns(UserWarning, match="left out 2 lines of notes"):
        assert rows_of(save([*rows, [], ["Source: the survey"], ["Year", 1985]])) == rows


def test_a_folder_of_workbooks_and_text():
    save([["day", "x"], [DAYS[0], 1.125]], name="1.xlsx")
    Path("2.csv").write_text("x;day\n2,5;2024-01-02\n")
    assert quiet_rows_of(".") == [["day", "x"], [DAYS[0], 1.125], [pd.Timestamp(DAYS[1]), 2.5]]
