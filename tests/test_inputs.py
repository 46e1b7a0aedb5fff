import pickle

import dask.array as da
import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_same, large, parameters
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from robust_regression import (
    RobustGammaRegression,
    RobustLinearSVC,
    RobustLogisticRegression,
    RobustPoissonRegression,
    RobustTweedieRegression,
)
from robust_regression import RobustLinearRegression as Model
from robust_regression.files.writing import NETCDF_ENGINE


def exemptions(estimator):
    if estimator.alpha:
        return {}
    # These checks fit 30 columns to 15 rows, which needs a ridge, and compare filtered fits, in which a row
    # of weight 2 is one draw of the search and not two. test_linear.py checks the plain case.
    names = ["check_sample_weight_equivalence_on_dense_data", "check_sample_weight_equivalence_on_sparse_data"]
    return dict.fromkeys(names, "more columns than rows, and a search that counts rows")


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
@parametrize_with_checks(
    [
        Model(),
        RobustLogisticRegression(),
        RobustLinearSVC(),
        RobustPoissonRegression(),
        RobustGammaRegression(),
        RobustTweedieRegression(),
        Model(alpha=0.01, l1_ratio=0.5),
    ],
    expected_failed_checks=exemptions,
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_pipeline_and_grid_search(table):
    search = GridSearchCV(make_pipeline(StandardScaler(), Model()), {"robustlinearregression__alpha": [0, 100]}, cv=2)
    assert search.fit(table[["a", "b"]][30:], table.y[30:]).best_params_ == {"robustlinearregression__alpha": 0}


@given(st.lists(st.integers(0, 9000), max_size=4), st.lists(st.integers(0, 9000), max_size=3), st.booleans())
def test_any_chunking_gives_the_same_fit(x_cuts, y_cuts, unknown):
    X, y, _, _ = large(9000)
    x_chunks, y_chunks = (tuple(np.diff([0, *sorted(cuts), 9000]).tolist()) for cuts in (x_cuts, y_cuts))
    lazy = da.from_array(X, (x_chunks, 3))
    model, expected = (
        Model().fit(lazy[lazy[:, 0] < np.inf] if unknown else lazy, da.from_array(y, (y_chunks,))),
        Model().fit(X, y),
    )
    assert_same(model, expected)
    assert isinstance(model.weights_, da.Array) and isinstance(model.predict(lazy), da.Array)
    np.testing.assert_allclose(model.weights_, expected.weights_, atol=1e-7)


def test_a_fault_in_a_late_partition_has_its_global_row(table):
    table.loc[555, "b"] = np.nan
    with pytest.raises(ValueError, match=r"'b'.*row 555"):
        Model().fit(dd.from_pandas(table[["a", "b", "y"]], npartitions=7), "y")


def test_names_index_and_column_order(table):
    table.index = table.index.astype(str) + "!"
    model = Model().fit(table[["a", "b"]], table.y)
    predicted = model.predict(table[["site", "b", "a"]])
    assert predicted.index.equals(table.index) and list(model.feature_names_in_) == ["a", "b"]
    np.testing.assert_allclose(predicted, table[["a", "b"]] @ model.coef_ + model.intercept_)
    lazy = dd.from_pandas(table, npartitions=3, sort=False)
    np.testing.assert_allclose(lazy.assign(p=model.predict(lazy)).compute().p, predicted)
    with pytest.raises(ValueError, match="lacks 'b'"):
        model.predict(table[["a"]])
    with pytest.raises(ValueError, match="another order"):
        Model().fit(table[["a", "b"]], table.y[::-1])


@pytest.mark.parametrize("target", ["same", "other", "array", "name"])
def test_dask_frames(table, tmp_path, target):
    dd.from_pandas(table.drop(columns="site"), npartitions=6).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)
    y = {"same": lazy.y, "other": dd.from_pandas(table.y, npartitions=4), "array": table.y.to_numpy(), "name": "y"}[
        target
    ]
    assert_same(Model().fit(lazy if target == "name" else lazy[["a", "b"]], y), Model().fit(table[["a", "b"]], table.y))


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
@pytest.mark.parametrize("formula", [None, "y ~ a + n + flag"])
def test_nullable_types_and_dropping(table, backend, formula):
    plain = table[["a", "y"]].assign(n=table.b.round().astype(int), flag=table.site == "south")
    typed = plain.convert_dtypes(dtype_backend=backend)
    for row, column in enumerate(typed, 100):
        typed.loc[row, column] = pd.NA
    model = Model(formula=formula, missing="drop").fit(typed, None if formula else "y")
    assert_same(model, Model().fit(plain.drop(index=range(100, 104)), "y"))
    assert model.n_dropped_ == 4 and len(model.weights_) == 600 and not model.weights_[100:104].any()
    assert model.predict(typed).isna().sum() == 3


def test_labels_in_a_lazy_frame_with_gaps(table):
    table["kind"] = pd.array(np.where(table.a + table.b / 10 - 10 > np.sin(table.index), "up", "down"), "string")
    table.loc[5, "kind"] = pd.NA
    model = RobustLogisticRegression(formula="kind ~ a + b", missing="drop").fit(dd.from_pandas(table, npartitions=3))
    assert model.n_dropped_ == 1 and list(model.predict_proba(table).columns) == ["down", "up"]


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a * site + np.log(b)",
        "y ~ 0 + site + a",
        "np.log(y) ~ scale(a) + center(b)",
        "y ~ bs(b, df=4) + poly(a, 2)",
        "y ~ C(site, contr.sum) + C(a > 0) + I(b**2)",
        "y ~ C(site, contr.treatment('south')) + cr(a, df=3, constraints='center')",
    ],
)
def test_formulas_match_formulaic_on_the_whole_table(table, formula):
    table = table.sort_values(["site", "b"], ignore_index=True)
    y, X = formulaic.model_matrix(formula, table)
    expected = np.linalg.lstsq(X, y)[0].ravel()
    for data in table, dd.from_pandas(table, npartitions=5):
        model = Model(0, formula=formula).fit(data)
        np.testing.assert_allclose(model.coef_table().coef, expected, rtol=1e-7)
        np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(table[:3]), (X @ expected)[:3])


def test_transforms_are_exact_on_a_table_larger_than_their_sample(rng):
    frame = pd.DataFrame({"my a": np.sort(rng.lognormal(size=200_000)), "b": rng.normal(size=200_000)})
    frame["y"] = (frame["my a"] - frame["my a"].mean()) / frame["my a"].std()
    model = Model(0, formula="y ~ scale(`my a`) + bs(b, df=3)").fit(dd.from_pandas(frame, npartitions=4))
    np.testing.assert_allclose(parameters(model), [0, 1, 0, 0, 0], atol=1e-9)


def test_declared_order_sets_the_reference_level(table):
    table["site"] = pd.Categorical(table.site, ["south", "west", "east", "north"])
    assert list(Model(formula="y ~ site").fit(table).feature_names_in_) == ["site[T.east]", "site[T.north]"]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ c", "'c'"),
        ("y ~ a +", "Cannot read"),
        ("y ~ I(a - a.mean())", "not allowed"),
        ("y ~ lag(a)", "not allowed"),
        ("y ~ I(a * 9**9**9)", "plain number"),
        ("y ~ id", "identifier"),
        ("y ~ typo", "row 77 has 'oops'"),
        ("y ~ np.log(typo)", "row 77 has 'oops'"),
        ("y ~ 1", "no features"),
        ("~ a", "target"),
        ("y ~ np.log(a)", "np.log"),
    ],
)
def test_bad_formulas(table, formula, words):
    table = table.assign(id=[f"r{i}" for i in range(600)], typo=table.b.astype(str).mask(table.index == 77, "oops"))
    with pytest.raises(ValueError, match=words):
        Model(formula=formula).fit(table)


def test_unseen_and_missing_levels(table):
    model = Model(formula="y ~ a + site").fit(table)
    with pytest.raises(ValueError, match="'west'"):
        model.predict(table.assign(site="west"))
    with pytest.raises(ValueError, match=r"site.*row 3"):
        model.predict(table.assign(site=table.site.mask(table.index == 3)))
    with pytest.warns(UserWarning, match="never saw: 'west'"):
        predicted = model.set_params(missing="drop").predict(
            table.assign(site=table.site.mask(table.index == 3, "west"))
        )
    assert predicted.isna().to_numpy().nonzero()[0].tolist() == [3]


@pytest.fixture
def cube(rng):
    coords = {"time": pd.date_range("2020", periods=12), "lat": np.arange(9.0), "lon": np.arange(8.0) + 40}
    data = xr.Dataset(
        {"a": (list(coords), rng.normal(size=(12, 9, 8))), "height": (["lon", "lat"], rng.normal(size=(8, 9)))}, coords
    )
    data["y"] = (2 * data.a - data.height + 0.1 * rng.normal(size=(12, 9, 8))).transpose("lon", "time", "lat")
    data["y"][2, 3, 4] = 99
    return data


@pytest.mark.parametrize("form", ["memory", "zarr", "netcdf"])
@pytest.mark.parametrize("kind", ["formula", "name", "array"])
def test_xarray_comes_back_with_coordinates(cube, tmp_path, form, kind):
    if form == "zarr":
        cube.chunk(time=5, lat=4).to_zarr(tmp_path / "z", consolidated=False)
        cube = xr.open_zarr(tmp_path / "z", consolidated=False)
    if form == "netcdf":
        cube.to_netcdf(tmp_path / "n.nc", engine=NETCDF_ENGINE)
        cube = xr.open_dataset(tmp_path / "n.nc", engine=NETCDF_ENGINE, chunks={"lon": 3})
    X, y = {
        "formula": (cube, None),
        "name": (cube, "y"),
        "array": (cube[["a", "height"]].to_dataarray("band"), cube.y),
    }[kind]
    model = Model(formula="y ~ a + height" if kind == "formula" else None).fit(X, y)
    np.testing.assert_allclose(model.coef_table().coef[["a", "height"]], [2, -1], atol=0.02)
    assert model.weights_.sel(lon=42, time="2020-01-04", lat=4) == 0
    assert (model.weights_.chunks is None) == (form == "memory")
    assert abs(model.predict(X) - (2 * cube.a - cube.height)).max() < 0.1
    flagged = model.flagged(X, y)
    flagged = flagged if form == "memory" else flagged.compute()
    assert flagged.nlargest(1, "residual")[["lon", "lat"]].to_numpy().tolist() == [[42, 4]]


def test_xarray_coordinates_must_match(cube):
    with pytest.raises(ValueError, match="'lat' coordinates"):
        Model().fit(cube[["a"]], cube.y.sortby("lat", ascending=False))


def test_a_store_chunked_by_columns_gets_a_warning(tmp_path):
    X, y, _, _ = large(500)
    da.from_array(X, (500, 1)).to_zarr(tmp_path / "z")
    with pytest.warns(UserWarning, match="whole columns"):
        Model().fit(da.from_zarr(tmp_path / "z"), y)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_a_pickle_holds_no_rows(wrap):
    X, y, _, _ = large()
    model = Model().fit(wrap(X), y)
    saved = pickle.dumps(model)
    assert len(saved) < 10_000
    assert_same(pickle.loads(saved), model, 0)
    assert len(model.weights_) == len(y)
