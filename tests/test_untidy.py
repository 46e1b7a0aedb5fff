"""Tables that nobody has tidied: words among numbers, other units, exact totals, and the repaired copy."""

import datetime
import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks
from test_cells import people, spoilt

import robust_regression as rr
from robust_regression.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")


def suspects(table, **options):
    return rr.CellCleaner().fit(table).suspects(table, **options)


def relations(table):
    model = rr.CellCleaner().fit(table)._model
    return [relation.text(model.names) for relation in model.relations]


def bills(n_rows=600):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.lognormal(4, 0.7, (n_rows, 3)).round(2), columns=["gas", "water", "power"])
    table["late_fee"] = (rng.exponential(20, n_rows) * (rng.random(n_rows) < 0.05)).round(2)
    return table.assign(total=table.sum(axis=1).round(2), area=rng.normal(90, 10, n_rows))


@pytest.mark.filterwarnings("ignore:X (does not have|has) .*feature names")
@pytest.mark.parametrize(
    "name",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_set_output_transform_polars",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
    ],
)
def test_the_checks_that_check_estimator_leaves_out(name):
    getattr(estimator_checks, name)("CellCleaner", rr.CellCleaner())


@pytest.mark.parametrize("labels", [["height", "weight", "income"], [5, 1, 3]])
@pytest.mark.parametrize("output", ["default", "pandas"])
def test_a_pipeline_predicts_the_same_from_reordered_columns(labels, output):
    table = people(300)
    X = table[["height", "weight", "income"]].set_axis(labels, axis=1)
    pipeline = make_pipeline(rr.CellCleaner().set_output(transform=output), LinearRegression()).fit(X, table.y)
    np.testing.assert_allclose(pipeline.predict(X[labels[::-1]]), pipeline.predict(X))


@pytest.mark.parametrize("wrap", [pl.from_pandas, pa.Table.from_pandas])
def test_other_libraries_get_the_order_of_the_fit(wrap):
    table = people(300)[["height", "weight"]]
    result = rr.CellCleaner().fit(table).transform(wrap(table[["weight", "height"]]))
    pd.testing.assert_frame_equal(result.to_pandas(), table)


def test_columns_without_names_are_matched_by_position(tmp_path):
    table = spoilt(people(300))
    X = table[["height", "weight"]]
    rr.CellCleaner().fit(X.set_axis([7, 2], axis=1)).save(tmp_path / "c.json")
    for cleaner in rr.load(tmp_path / "c.json"), rr.CellCleaner().fit(X.to_numpy()):
        assert not hasattr(cleaner, "feature_names_in_")
        assert set(cleaner.suspects(X).column) == {"height", "weight"}
    np.testing.assert_allclose(rr.CellCleaner().fit(X).transform(X.to_numpy()), rr.CellCleaner().fit_transform(X))
    model = rr.RobustLinearRegression(cells="repair", missing="impute").fit(X.to_numpy(), table.y)
    np.testing.assert_allclose(model.predict(X), model.predict(X.to_numpy()))


def test_a_gap_among_times_of_day_is_filled_with_one():
    table = people(300)[["height", "weight"]]
    times = [datetime.time(int(height / 14), int(height / 14 % 1 * 60)) for height in table.height]
    filled = rr.CellCleaner().fit_transform(table.assign(at=[None, *times[1:]]))["at"][0]
    assert abs(60 * (filled.hour - times[0].hour) + filled.minute - times[0].minute) < 10


@pytest.mark.parametrize("dtype", [object, "string"])
def test_a_word_among_numbers_is_a_suspect(dtype):
    table = people(300)
    given = table.astype({"height": dtype})
    given.loc[[4, 8, 12], "height"] = pd.array(["tall", None, "-999"], dtype)
    found = suspects(given)
    assert found[["row", "cause"]].to_numpy().tolist() == [
        [4, "not a number: tall"],
        [12, "a code for a missing value"],
    ]
    filled = rr.CellCleaner().fit_transform(given)
    assert filled.dtypes.equals(given.dtypes)
    np.testing.assert_allclose(filled.height.astype(float), table.height, atol=6)


def test_levels_and_codes_that_look_like_numbers_are_left_alone(rng):
    table = people(300).assign(size=rng.choice(["1", "2", "3", "4+"], 300, p=[0.3, 0.3, 0.3, 0.1]))
    table["zip"] = ["unknown", *(f"{code:05}" for code in rng.integers(0, 99999, 299))]
    pd.testing.assert_frame_equal(rr.CellCleaner().fit_transform(table), table)


@pytest.mark.parametrize(
    ("column", "factor", "cause"),
    [("height", 2.54, "2.54"), ("height", 1 / 12, "12"), ("weight", 1000, "1,000"), ("height", 7.3, "7.")],
)
def test_a_fifth_of_a_column_in_another_unit_is_found_and_converted(column, factor, cause, tmp_path):
    table = people()
    given = table.copy()
    given.loc[:199, column] *= factor
    rr.CellCleaner().fit(given).save(tmp_path / "c.json")
    cleaner = rr.load(tmp_path / "c.json")
    found = cleaner.suspects(given)
    assert sorted(found.row) == list(range(200)) and set(found.column) == {column}
    assert found.cause.mode()[0].startswith(f"a factor of {cause}")
    assert np.mean(np.isclose(cleaner.transform(given)[column], table[column], rtol=0.005)[:200]) > 0.97


def test_other_columns_reveal_a_factor_that_the_spread_of_a_column_hides(rng):
    size = rng.lognormal(3, 1, 1000)
    table = pd.DataFrame({"size": size, "mass": size * rng.lognormal(0, 0.1, 1000)})
    table.loc[:199, "mass"] *= 10
    found = suspects(table)
    assert set(found.row) == set(range(200)) and np.mean(found.column == "mass") > 0.8


@pytest.mark.parametrize("sign", ["another spread", "another column", "no usual factor"])
def test_two_real_modes_are_not_suspects(sign, rng):
    is_large = np.arange(1000) < 200
    values = rng.normal(100, 9, 1000)
    table = {
        "another spread": {"x": values + 154 * is_large},
        "another column": {"x": values * np.where(is_large, 2.54, 1), "kind": np.where(is_large, "horse", "pony")},
        "no usual factor": {"x": values * np.where(is_large, 2.9, 1)},
    }[sign]
    assert suspects(pd.DataFrame(table)).empty


def test_rows_that_break_a_total_are_named_and_gaps_are_filled_exactly(tmp_path):
    table = bills()
    given = table.copy()
    given.loc[:9, "gas"] += 7
    given.loc[10, "power"] *= 1000
    given.loc[20:79, "water"] = np.nan
    assert relations(given) == ["total = gas + water + power + late_fee"]
    rr.CellCleaner().fit(given).save(tmp_path / "c.json")
    cleaner = rr.load(tmp_path / "c.json")
    found = cleaner.suspects(given)
    assert sorted(found.row) == list(range(11))
    assert found.cause[found.row < 10].str.startswith("breaks total =").all()
    pd.testing.assert_frame_equal(cleaner.transform(given)[10:], table[10:], check_exact=True)


def test_a_relation_allows_for_rounding_and_an_approximate_one_is_not_exact(rng):
    celsius = rng.normal(15, 8, 500)
    table = pd.DataFrame({"celsius": celsius, "fahrenheit": 1.8 * celsius + 32}).round(1)
    assert relations(table) == ["fahrenheit = 1.8 * celsius + 32"] and suspects(table).empty
    assert not relations(table.assign(fahrenheit=(table.fahrenheit + rng.normal(0, 0.07, 500)).round(1)))
    assert not relations(pd.DataFrame(rng.poisson(0.02, (2000, 3)) * rng.integers(1, 9, (2000, 3))))


def test_a_cell_that_two_relations_share_is_the_one_blamed():
    table = bills().drop(columns=["late_fee", "total"])
    table = table.assign(energy=table.gas + table.power, piped=table.gas + table.water)
    table.loc[:19, "gas"] += 3
    found = suspects(table)
    assert sorted(found.row) == list(range(20)) and set(found.column) == {"gas"}


def test_a_part_that_is_off_by_a_power_of_ten_is_the_one_blamed():
    table = bills()
    given = table.copy()
    given.loc[table.water.nlargest(20).index, "water"] /= 10  # These become usual values.
    pd.testing.assert_frame_equal(rr.CellCleaner().fit_transform(given), table)


def test_top_ranks_cells_below_the_cutoff_in_any_blocks():
    table = spoilt(people())
    table.loc[700, "weight"] += 13
    cleaner = rr.CellCleaner(1e-5).fit(table.drop(columns="y"))
    found = cleaner.suspects(table, top=20)
    assert len(found) == 20 and found.score.is_monotonic_decreasing and found.row[2] == 700
    pd.testing.assert_frame_equal(found[:2], cleaner.suspects(table))
    pd.testing.assert_frame_equal(cleaner.suspects(dd.from_pandas(table, 4), top=20).compute(), found)
    with pytest.raises(ValueError, match="top must be"):
        cleaner.suspects(table, top=-1)


def test_an_arbitrary_wrong_value_seldom_gets_a_cause(rng):
    table = pd.DataFrame({"x": rng.normal(100, 12, 8000)})
    table.loc[:199, "x"] *= np.exp(rng.uniform(0.8, 4.6, 200))
    causes = suspects(table).cause
    assert len(causes) > 190 and np.mean(causes != "") < 0.28  # The stated 0.2, and three standard errors.


@pytest.fixture
def untidy(tmp_path, monkeypatch):
    """A file with a level spelt NA, a word, a broken total, two gaps and a footnote."""
    monkeypatch.chdir(tmp_path)
    table = bills(200).assign(area=lambda each: each.area.round(1) - 90).astype(object)
    table.insert(0, "country", ["NA", "DE", "DE", "FR"] * 50)
    table.loc[1, "area"] = "large"
    table.loc[2, "total"] *= 100
    table.loc[3, "gas"] = None
    table.loc[5, "country"] = None
    table.loc[200, "country"] = "Source: a survey"
    table.to_csv("in.csv", index=False)
    return pd.read_csv("in.csv", dtype=str, keep_default_na=False)


def changed_cells(before, after):
    numbers = [table.apply(pd.to_numeric, errors="coerce") for table in (before, after)]
    rows, columns = np.nonzero((before != after).to_numpy() & ~np.isclose(*numbers, rtol=1e-12))
    return list(zip(rows.tolist(), before.columns[columns], strict=True))


def test_a_repaired_copy_changes_only_what_it_lists(untidy, capsys):
    assert main(["check", "in.csv", "--repaired", "out.csv", "--changes", "changes.csv", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    changes = pd.read_csv("changes.csv")
    copy = pd.read_csv("out.csv", dtype=str, keep_default_na=False)
    assert changed_cells(untidy, copy) == [(2, "total"), (3, "gas")]
    assert list(zip(changes.row, changes.column, strict=True)) == changed_cells(untidy, copy)
    assert not copy.area.str.startswith("'").any()
    assert copy.area[1] == "large" and float(copy.gas[3]) == bills(200).gas[3]
    columns = pd.DataFrame(report["columns"]).set_index("column")
    assert columns.repaired[columns.repaired > 0].to_dict() == {"total": 1}
    assert columns.filled[columns.filled > 0].to_dict() == {"gas": 1}
    assert report["relations"] == [{"relation": "total = gas + water + power + late_fee", "broken": 1}]


def test_categories_are_filled_on_request(untidy):
    assert main(["check", "in.csv", "--repaired", "out.csv", "--fill-categories"]) == 0
    assert pd.read_csv("out.csv").country[5] == "DE"
    assert main(["check", "in.csv", "--fill-categories"]) == 1


def test_check_begins_with_the_columns_and_ranks_on_request(untidy, capsys):
    main(["check", "in.csv", "--ignore", "water"])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert lines[0] == ["column", "kind", "gaps", "suspects", "checked"]
    assert lines[3] == ["water", "numbers", "1", "0", "no"] and lines[7] == ["area", "numbers", "1", "1", "yes"]
    for flags, listed in ([], 2), (["--top", "20"], 20):
        main(["check", "in.csv", "--json", *flags])
        report = json.loads(capsys.readouterr().out)
        assert (report["count"], len(report["suspects"])) == (2, listed)


def as_written(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


@pytest.mark.parametrize("keys", [[], ["--keep", "area"]])
def test_the_list_of_changes_may_have_several_cells_of_a_row(keys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = bills(200)
    table.loc[3, ["gas", "water"]] = np.nan
    table.to_csv("in.csv", index=False)
    assert main(["check", "in.csv", "--repaired", "out.csv", "--changes", "changes.csv", *keys]) == 0
    assert pd.read_csv("changes.csv")[["row", "column"]].to_numpy().tolist() == [[3, "gas"], [3, "water"]]


def test_a_repaired_copy_leaves_identifiers_as_they_were_written(tmp_path, monkeypatch, capsys, rng):
    monkeypatch.chdir(tmp_path)
    table = bills(200)
    table["family"] = [*(str(row // 3) for row in range(199)), "136A"]
    table["padded"] = [*(f"{row // 3:03}" for row in range(199)), "136A"]
    table["account"] = [*(f"{10**10 + code}123456789" for code in rng.integers(0, 10**9, 199)), "closed"]
    table["clause"] = [*(f"1.{row}" for row in range(199)), "2b"]
    table["shop"] = [*map(str, rng.integers(100, 200, 199)), "9999"]
    table.to_csv("in.csv", index=False)
    assert main(["check", "in.csv", "--repaired", "out.csv", "--ignore", "clause", "--text", "shop", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["suspects"]
    assert [suspect["column"] for suspect in found] == ["family"]
    pd.testing.assert_frame_equal(as_written("out.csv"), as_written("in.csv"))


def test_codes_of_one_length_are_passed_through(rng):
    table = people(300).assign(postcode=["94110", None, *map(str, rng.integers(10000, 12000, 298))])
    pd.testing.assert_frame_equal(rr.CellCleaner().fit_transform(table), table)


def test_a_leading_zero_among_fractions_does_not_make_them_codes():
    table = people(300).astype({"height": "str"})
    table.loc[[4, 8], "height"] = ["tall", f"0{float(table.height[8]):.0f}"]
    assert suspects(table).cause.tolist() == ["not a number: tall"]


def test_the_suspects_carry_the_relations_under_the_names_of_the_table():
    table = bills()
    table.loc[0, "gas"] += 7
    relation = "total = gas + water + power + late_fee"
    for fitted in table, table.to_numpy():
        found = rr.CellCleaner().fit(fitted).suspects(table)
        assert found.attrs["relations"] == [relation] and found.cause.tolist() == [f"breaks {relation}"]
    for top in None, 3:
        lazy = rr.CellCleaner().fit(table).suspects(dd.from_pandas(table, 3), top)
        assert lazy.compute().attrs["relations"] == [relation]


def test_a_repaired_copy_invents_no_serial_number(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = bills(200).assign(invoice=pd.array([1, None, *range(3, 201)]), paid=[True, False] * 100)
    table.to_csv("in.csv", index=False)
    assert main(["check", "in.csv", "--repaired", "out.csv", "--json"]) == 0
    assert as_written("out.csv").invoice[1] == ""
    assert json.loads(capsys.readouterr().out)["columns"][-1]["kind"] == "Booleans"


def test_a_file_with_none_of_the_columns_of_a_saved_cleaner_is_told_so(untidy, capsys):
    rr.CellCleaner().fit(people(100)[["height", "weight"]]).save("c.json")
    assert main(["check", "in.csv", "--using", "c.json"]) == 1
    assert "lacks 'height', 'weight'" in capsys.readouterr().err
