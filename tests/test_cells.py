"""Finding and filling wrong values, alone, inside a fit and on the command line."""

import decimal
import json

import dask
import dask.array as da
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.utils.estimator_checks import parametrize_with_checks

import robust_regression as rr
from robust_regression.cells import learning
from robust_regression.cells.filling import Scope, fill
from robust_regression.cells.gaussian import RIDGE, Gaussian, fit_gaussian
from robust_regression.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")


def people(n_rows=1000, seed=0):
    rng = np.random.default_rng(seed)
    size, sex = rng.normal(size=n_rows), rng.choice(["f", "m"], n_rows)
    table = pd.DataFrame({"height": 165 + 12 * (sex == "m") + 6 * size, "sex": sex})
    table["weight"] = 0.9 * table.height - 85 + rng.normal(0, 3, n_rows)
    table["income"] = rng.lognormal(10, 1, n_rows).round().astype(int)
    return table.assign(y=0.5 * table.height + table.weight + rng.normal(size=n_rows))


def spoilt(table):
    table = table.copy()
    table.loc[3, "height"] *= 10
    table.loc[5, "weight"] = -999
    table.loc[9, "height"] = np.nan
    return table


@given(st.integers(0, 999))
@settings(max_examples=20, deadline=None, derandomize=True)
def test_conditional_means_and_spreads_match_the_covariance_formula(seed):
    rng = np.random.default_rng(seed)
    covariance, mean = np.cov(rng.normal(size=(5, 12))), rng.normal(size=5)
    Z, unknown = rng.normal(size=(6, 5)), rng.random((6, 5)) < 0.4
    found = Gaussian(mean, np.linalg.inv(covariance)).given(Z, unknown)
    for row, cell in np.ndindex(Z.shape):
        known = ~unknown[row] & (np.arange(5) != cell)
        slopes = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known, cell])
        assert found.mean[row, cell] == pytest.approx(mean[cell] + slopes @ (Z[row] - mean)[known])
        assert found.sd[row, cell] ** 2 == pytest.approx(covariance[cell, cell] - slopes @ covariance[known, cell])


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda x: x * 10, "a factor of 10"),
        (lambda x: x / 100, "a factor of 100"),
        (lambda x: -x, "a lost sign"),
        (lambda x: -999, "a code for a missing value"),
        (lambda x: np.inf, "a code for a missing value"),
        (lambda x: x / 2.54, "a factor of 2.54"),
        (lambda x: x + 500, ""),
    ],
)
def test_a_slip_is_named_with_its_cause(slip, cause):
    table = people().set_axis([f"p{row}" for row in range(1000)])
    right = table.height["p7"]
    table.loc["p7", "height"] = slip(right)
    found = rr.CellCleaner().fit(table).suspects(table)
    assert found[["row", "column", "cause"]].to_numpy().tolist() == [["p7", "height", cause]]
    assert found.expected[0] == pytest.approx(right, abs=5)


def test_two_swapped_columns_are_named():
    table = people()
    table.loc[4, ["height", "weight"]] = table.loc[4, ["weight", "height"]].to_numpy()
    found = rr.CellCleaner().fit(table).suspects(table).set_index("column").cause.to_dict()
    assert found == {"height": "swapped with weight", "weight": "swapped with height"}


def test_awkward_clean_columns_raise_few_alarms_and_more_when_asked(rng):
    table = pd.DataFrame({"skewed": rng.lognormal(0, 2, 4000), "count": rng.poisson(0.3, 4000), "constant": 1.0})
    table = table.assign(rain=rng.exponential(size=4000) * (rng.random(4000) < 0.04), tails=rng.standard_t(8, 4000))
    few, many = (len(rr.CellCleaner(share).fit(table).suspects(table)) / table.size for share in (0.001, 0.05))
    assert few < 0.001 < many < 0.05


def test_whole_bad_rows_do_not_hide_wrong_cells(rng, monkeypatch):
    X = rng.normal(size=(3000, 40))
    X[:240] = 4 + 0.1 * X[:240]
    clean = np.arange(3000) >= 240

    def filled():
        return rr.CellCleaner().fit(X).transform(np.r_[np.nan, np.full(39, 1.0)][None])[0, 0]

    assert abs(filled() - X[clean, 0].mean()) < 0.3
    monkeypatch.setattr(learning, "ordinary_rows", lambda Z: np.ones(len(Z), bool))
    assert filled() > 0.7


def test_transform_fills_every_kind_of_gap_and_touches_nothing_else():
    table = people().assign(id=2**62 + np.arange(1000), note=[f"n{row}" for row in range(1000)])
    table = table.assign(
        day=pd.Timestamp("2024", tz="Europe/Paris") + pd.to_timedelta(table.height.round(), "D"),
        tall=(table.height > 171).astype("boolean"),
        size=pd.cut(table.height, [0, 171, 300]),
        age=(table.height / 4).round().astype("Int8"),
        fee=[decimal.Decimal(round(value)) for value in table.weight],
    )
    given, gaps = spoilt(table), ["sex", "day", "tall", "size", "age", "fee"]
    tallest = table.height.nlargest(30).index[-6:]
    for row, name in zip(tallest, gaps, strict=True):
        given.loc[row, name] = None
    before = given.copy()
    result = rr.CellCleaner().fit(given).transform(given)
    pd.testing.assert_frame_equal(given, before)
    assert result.dtypes.equals(given.dtypes) and not result.isna().any().any()
    assert (result.compare(given).notna().any(axis=1)).sum() == 3 + len(gaps)
    assert (result.sex[tallest[0]], result.tall[tallest[2]], result["size"][tallest[3]].left) == ("m", True, 171)
    assert abs(result.day - table.day).max() < pd.Timedelta(days=3) and abs(result.height - table.height).max() < 4


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (pl.from_pandas, pl.DataFrame.to_pandas),
        (pa.Table.from_pandas, pa.Table.to_pandas),
        (lambda table: dd.from_pandas(table, 3), dd.DataFrame.compute),
        (pd.DataFrame.to_numpy, np.asarray),
        (lambda table: da.from_array(table.to_numpy(), (3000, 2)), da.Array.compute),
    ],
)
def test_every_kind_of_table_gives_the_same_answer_and_keeps_its_kind(wrap, unwrap, tmp_path):
    table = spoilt(people(9000))[["height", "weight", "y"]]
    rr.CellCleaner().fit(wrap(table)).save(tmp_path / "c.json")
    cleaner = rr.load(tmp_path / "c.json")
    result = cleaner.transform(wrap(table))
    assert type(result) is type(wrap(table))
    np.testing.assert_allclose(unwrap(result), rr.CellCleaner().fit_transform(table))
    assert sorted(cleaner.suspects(wrap(table)).row) == [3, 5]


@parametrize_with_checks([rr.CellCleaner()])
def test_the_cleaner_is_a_scikit_learn_transformer(estimator, check):
    check(estimator)


def test_wide_and_sparse_tables_are_refused(rng):
    with pytest.raises(ValueError, match="At most 500 columns"):
        rr.CellCleaner().fit(rng.normal(size=(20, 501)))
    with pytest.raises(ValueError, match="need dense input"):
        rr.RobustLinearRegression(cells="repair").fit(sparse.eye_array(20, 3), np.arange(20))


@pytest.mark.parametrize("wrap", [pd.DataFrame, lambda table: dd.from_pandas(table, 3), xr.Dataset.from_dataframe])
def test_a_fit_with_repair_is_the_fit_of_the_cleaned_features(wrap, tmp_path):
    table, formula = spoilt(people()), "y ~ center(height) + np.log(weight) + sex"
    features = table[["height", "weight", "sex"]]
    cleaned = rr.CellCleaner().fit_transform(features).assign(y=table.y)
    plain = rr.RobustLinearRegression(formula=formula).fit(cleaned)
    rr.RobustLinearRegression(formula=formula, cells="repair", missing="impute").fit(wrap(table)).save(tmp_path / "m")
    model = rr.load(tmp_path / "m")
    np.testing.assert_allclose(model.coef_, plain.coef_)
    np.testing.assert_allclose(model.predict(wrap(features)), plain.predict(cleaned))
    assert model.summary().facts["Repaired cells"] == "2 (height 1, weight 1)"
    assert model.summary().facts["Filled gaps"] == "1 (height 1)"
    assert set(model.cleaner_.suspects(table).row) == {3, 5}


@pytest.mark.parametrize("wrap", [np.asarray, lambda X: da.from_array(X, (400, 2))])
@pytest.mark.parametrize("name", ["LinearRegression", "LogisticRegression", "LinearSVC", "TweedieRegression"])
def test_every_estimator_repairs_an_array(wrap, name):
    table = spoilt(people())
    X, y = table[["height", "weight"]].to_numpy(), 1 + (table.y.to_numpy() > 155)
    make, cleaned = getattr(rr, f"Robust{name}"), rr.CellCleaner().fit_transform(X)
    model = make(cells="repair", missing="impute").fit(wrap(X), y)
    np.testing.assert_allclose(model.predict(wrap(X)), make().fit(cleaned, y).predict(cleaned), rtol=1e-6)


def test_each_argument_does_only_its_own_part_and_the_target_is_left_alone():
    table = spoilt(people())
    table.loc[11, "y"], table.loc[12, "y"] = 9999, np.nan
    with pytest.raises(ValueError, match="missing value"):
        rr.RobustLinearRegression(cells="repair").fit(table, "y")
    model = rr.RobustLinearRegression(missing="impute").fit(table, "y")
    assert model.n_dropped_ == 1 and list(model.weights_[[3, 5, 11]]) == [0, 0, 0]
    assert "y" not in model.cleaner_.feature_names_in_ and np.isfinite(model.predict(table)).all()


@pytest.mark.parametrize("wrap", [pd.DataFrame, lambda table: dd.from_pandas(table, 3)])
@pytest.mark.filterwarnings("ignore:The table already has")
def test_flagged_names_the_cell_and_annotate_keeps_the_given_value(wrap):
    table = spoilt(people())
    model = rr.RobustLinearRegression(cells="repair", missing="impute").fit(table, "y")
    notes = dask.compute(model.flagged(wrap(table)))[0].set_apart_by
    assert notes[5].startswith("weight is -999, and about") and notes[3].endswith("(a factor of 10)")
    assert list(model.annotate(wrap(table)).weight)[5] == -999


@pytest.mark.parametrize("formula", [None, "y ~ height + C(sex)"])
def test_a_new_level_is_imputed_like_a_gap(formula):
    table = people(300)[["height", "sex", "y"]]
    model = rr.RobustLinearRegression(formula=formula, missing="impute").fit(table, None if formula else "y")
    new = pd.DataFrame({"height": [150.0, 190.0], "sex": ["x", "x"]})
    with pytest.warns(rr.RobustFitWarning, match="never saw: 'x'"):
        predictions = model.predict(new)
    np.testing.assert_allclose(predictions, model.predict(new.assign(sex=["f", "m"])))


def test_many_fits_refuse_rather_than_ignore_a_repair():
    with pytest.raises(ValueError, match="Apply a CellCleaner"):
        rr.fit_groups(rr.RobustLinearRegression(formula="y ~ height", cells="repair"), people(), "sex")


def test_the_cell_map_shows_each_suspect_as_text():
    table = spoilt(people()).rename(columns={"weight": r"$\bad{$"})
    ax = rr.CellCleaner().fit(table).plot(table)
    ax.figure.canvas.draw()
    assert len(ax.texts) == 2 and any(text.get_text().startswith("-999 (") for text in ax.texts)
    plt.close("all")


def test_the_check_command(tmp_path, capsys):
    def run(*args):
        return main(list(map(str, args))), capsys.readouterr()

    data, new, repaired, saved = (tmp_path / name for name in ("t.csv", "n.csv", "r.csv", "c.json"))
    spoilt(people()).assign(key=[f"k{row}" for row in range(1000)]).to_csv(data, index=False)
    status, printed = run("check", data, "--repaired", repaired, "--output", saved, "--keep", "key", "--json")
    assert status == 0 and {cell["key"] for cell in json.loads(printed.out)["suspects"]} == {"k3", "k5"}
    assert run("check", repaired, "--fail-over", 0)[0] == 0 and run("check", data, "--fail-over", 1)[0] == 3
    spoilt(people(12, seed=1)).to_csv(new, index=False)
    options = "--cells", "repair", "--missing", "impute"
    assert run("fit", data, "--formula", "y ~ height + weight", *options, "--output", tmp_path / "m.json")[0] == 0
    for using in saved, tmp_path / "m.json":
        assert "\n2 suspect values, in 2 of 12 rows" in run("check", new, "--using", using)[1].out
    assert "will not be overwritten" in run("check", data, "--repaired", data)[1].err


def test_em_keeps_the_variance_of_a_column_with_many_gaps(rng):
    """Filling gaps with their means, without their conditional covariance, would give a variance of about 0.6."""
    covariance = np.array([[1.0, 0.5], [0.5, 1.0]])
    Z = rng.multivariate_normal([0, 0], covariance, 20_000)
    Z[::2, 1] = np.nan
    found = np.linalg.inv(fit_gaussian(Z, np.isnan(Z)).precision)
    np.testing.assert_allclose(found, covariance + RIDGE * np.eye(2), atol=0.07)


def test_a_filled_value_stays_within_the_clean_range(rng):
    """The regression of `c` on the others predicts nearly 2 for this row, and no row has `c` above 1."""
    frame = pd.DataFrame(rng.dirichlet([1, 1, 1], 1000)[:, :2], columns=["a", "b"])
    frame["c"] = frame.a + frame.b + rng.normal(0, 0.01, 1000)
    gap = pd.DataFrame({"a": [frame.a.max()], "b": [frame.b.max()], "c": [np.nan]})
    filled = fill(learning.learn_cells(frame, 0.001), gap, Scope(), trusted=np.array([True])).frame
    assert filled.c[0] == pytest.approx(frame.c.max())
