"""A fit for each cell or group, against a loop of single fits."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

from robust_regression import RobustLinearRegression as Linear
from robust_regression import (
    RobustLinearSVC,
    RobustLogisticRegression,
    RobustPoissonRegression,
    RobustTweedieRegression,
    fit_along,
    fit_groups,
)
from robust_regression.cli import main
from robust_regression.datasets import REGRESSION_ATTACKS, make_regression, poison
from robust_regression.estimators import many
from robust_regression.files.writing import NETCDF_ENGINE


def grid(rng, cells=(4, 5), length=60):
    shape, t = (length, *cells), np.linspace(0, 4, length)
    wind = rng.normal(size=shape)
    heat = t[:, None, None] * rng.normal(size=cells) + wind + rng.normal(size=shape)
    heat += (rng.random(shape) < rng.uniform(0, 0.08, cells)) * rng.lognormal(3, 0.5, shape)
    heat[rng.random(shape) < 0.05] = np.nan
    dims, coords = ("t", "lat", "lon"), {"t": t, "lat": 10.0 * np.arange(cells[0]), "lon": np.arange(cells[1]) + 100}
    return xr.Dataset({"heat": (dims, heat), "wind": (dims, wind)}, coords)


@pytest.mark.parametrize(
    ("length", "formula", "bound"),
    [
        (20, "heat ~ t", 0.2),
        (100, "heat ~ t + wind", 0.1),
        (100, "heat ~ 0 + t + wind", 0.1),
        (60, "heat ~ t + wind + np.sin(2 * np.pi * t)", 0),
        (150, "heat ~ t + wind", 0.1),
        (300, "heat ~ t + wind", 0.1),
    ],
)
def test_a_stack_gives_the_single_fits(rng, monkeypatch, length, formula, bound):
    data, model, alone = grid(rng, (6, 10), length), Linear(bound, formula=formula, missing="drop"), []
    single = many._fit_alone
    monkeypatch.setattr(many, "_fit_alone", lambda *arguments: (alone.append(1), single(*arguments)))
    found = fit_along(model, data, "t")
    assert len(alone) < 30
    for lat, lon in np.ndindex(6, 10):
        cell = found.isel(lat=lat, lon=lon)
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            model.fit(data.isel(lat=lat, lon=lon))
        np.testing.assert_allclose(cell.weight, model.weights_, atol=1e-9)
        np.testing.assert_allclose(np.column_stack([cell.coef, cell.se]), model.coef_table().iloc[:, :2], rtol=1e-3)
        assert (cell.passed, cell.doubts) == (model.certificate_.passed, len(heard))


def test_a_cell_that_cannot_be_fitted_says_why(rng):
    data = grid(rng)
    data.heat[:, 0, 0], data.heat[2:, 0, 1], data.wind[:, 0, 2], data.heat[5, 0, 3] = np.nan, np.nan, 3.0, np.inf
    data.wind[5, 0, 3] = 0
    found = fit_along(Linear(formula="heat ~ wind"), data, "t")
    assert found.reason[0].values.tolist() == ["empty", "too short", "singular", "bad value", ""]
    assert found.coef.isnull().all("term").sum() == 4 == found.coef.isnull().any("term").sum()
    assert not found.passed[0, :4].any()


@pytest.mark.parametrize("chunks", [(60, 2, 3), (25, 4, 5)])
def test_a_lazy_grid_is_read_once_and_keeps_its_coordinates(rng, chunks):
    data, reads = grid(rng).assign_coords(t=pd.date_range("2001", periods=60, freq="MS")), []
    data = data.assign_coords(month=data.t.dt.month, depth=(("lat", "lon"), rng.random((4, 5))))
    heat = da.from_array(data.heat.values, chunks).map_blocks(
        lambda part: (reads.append(1), part)[1], meta=np.empty((0, 0, 0))
    )
    model = Linear(formula="heat ~ t + I(wind * depth) + C(month > 6)")
    found = fit_along(model, data.assign(heat=(data.heat.dims, heat)), "t")
    assert not reads and found.coef.chunks
    xr.testing.assert_allclose(found := found.compute(), fit_along(model, data, "t"))
    assert len(reads) == heat.npartitions and found.weight.dims == data.heat.dims
    xr.testing.assert_equal(found.coords.to_dataset().drop_vars("term"), data.coords.to_dataset())


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
@pytest.mark.parametrize(
    "model",
    [
        RobustPoissonRegression(formula="count ~ x + offset(np.log(size))"),
        RobustTweedieRegression(formula="count ~ x"),
        RobustLogisticRegression(formula="kind ~ x"),
        RobustLinearSVC(formula="I(count > 3) ~ x"),
        Linear(alpha=0.1, l1_ratio=0.5, formula="count ~ x + kind"),
        Linear(formula="count ~ . - size"),
    ],
)
def test_every_model_fits_groups_that_span_partitions(rng, model):
    table = pd.DataFrame(
        {"shop": rng.choice(list("pqr"), 600), "year": rng.integers(0, 2, 600), "x": rng.normal(size=600)}
    )
    table = table.assign(
        count=rng.poisson(np.exp(1 + table.x / 2)), size=rng.uniform(1, 2, 600), kind=rng.choice(list("abc"), 600)
    )
    found = fit_groups(model, dd.from_pandas(table, npartitions=4), ["shop", "year"])
    assert isinstance(found, dd.DataFrame)
    found = found.compute()
    assert len(found.groupby(["shop", "year"])) == 6
    for keys, rows in table.groupby(["shop", "year"]):
        own = found[(found.shop == keys[0]) & (found.year == keys[1])]
        expected = model.fit(rows.drop(columns=["shop", "year"])).summary().table
        np.testing.assert_allclose(own[["coef", "se"]], expected.iloc[:, :2], rtol=1e-3)
        assert own.term.tolist() == expected.index.get_level_values("term").tolist()


def test_a_missing_key_is_a_group_and_a_missing_level_only_costs_its_term(rng):
    table = pd.DataFrame(
        {"shop": np.repeat([1, np.nan], 40), "site": [*"ab" * 20, *"abcc" * 10], "y": rng.normal(size=80)}
    )
    found = fit_groups(Linear(formula="y ~ site"), table, "shop")
    assert found.coef.isna().tolist() == [False, False, True, False, False, False] and found.shop[3:].isna().all()


def test_both_run_on_a_cluster(rng):
    data, model = grid(rng), Linear(formula="heat ~ t + wind")
    table = data.to_dataframe().reset_index()
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        cells = fit_along(model, data.chunk(lat=2), "t").coef.compute()
        groups = fit_groups(model, dd.from_pandas(table, npartitions=3), ["lat", "lon"]).compute()
    np.testing.assert_allclose(groups.sort_values(["lat", "lon", "term"]).coef, cells.values.ravel())


@pytest.mark.parametrize("suffix", ["zarr", "nc", "parquet", "csv"])
def test_the_command_line_writes_many_fits(rng, tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    data = grid(rng)[["heat"]]
    data.to_netcdf("in.nc", engine=NETCDF_ENGINE)
    data.to_dataframe().reset_index().to_parquet("in.parquet")
    expected = fit_along(Linear(formula="heat ~ t"), data, "t").coef.values
    for arguments in ["in.nc", "--along", "t"], ["in.parquet", "--by", "lat", "--by", "lon"]:
        path = f"out.{suffix}"
        assert not main(["fit", *arguments, "--target", "heat", "--output", path])
        if suffix in ("zarr", "nc"):
            found = xr.load_dataset(path, **{"consolidated": False} if suffix == "zarr" else {}).sortby(["lat", "lon"])
        else:
            found = getattr(pd, f"read_{suffix}")(path).set_index(["lat", "lon", "term"]).sort_index().to_xarray()
        np.testing.assert_allclose(found.coef, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, g: fit_along(m, g, "time"), "'time'.*'t', 'lat', 'lon'"),
        (lambda m, g: fit_along(m, g.to_dataframe(), "t"), "needs a Dataset"),
        (lambda m, g: fit_along(Linear(), g, "t"), "with a formula"),
        (lambda m, g: fit_along(Linear(formula="lat ~ t"), g, "t"), "does not vary"),
        (lambda m, g: fit_along(Linear(formula="heat ~ rain"), g, "t"), "'rain'"),
        (lambda m, g: fit_groups(m, g.to_dataframe(), "shop"), "'shop'.*'heat', 'wind'"),
        (lambda m, g: fit_groups(m, g.to_dataframe().assign(term=1), "term"), "rename"),
    ],
)
def test_bad_input_is_named(rng, call, message):
    with pytest.raises(ValueError, match=message):
        call(Linear(formula="heat ~ wind"), grid(rng))


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
@pytest.mark.parametrize("length", [40, 140, 500])
def test_groups_get_their_own_fit_under_every_attack(length):
    settings = [(attack, *place) for attack in REGRESSION_ATTACKS for place in [(3, 3), (10, 5), (30, 30)]]
    tables = [
        pd.DataFrame(np.column_stack(poison(*make_regression(length, 3, random_state=k)[:2], 0.08, *each)[:2]))
        .set_axis(list("abcy"), axis=1)
        .assign(g=k)
        for k, each in enumerate(settings)
    ]
    model = Linear(formula="y ~ a + b + c")
    found = fit_groups(model, pd.concat(tables), "g")
    for k, table in enumerate(tables):
        own = found[found.g == k]
        np.testing.assert_allclose(own[["coef", "se"]], model.fit(table).coef_table().iloc[:, :2], rtol=1e-3, atol=1e-6)
        assert (own.passed.iloc[0], own.doubts.iloc[0]) == (model.certificate_.passed, len(model._result.doubts))
