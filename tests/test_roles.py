"""The columns that accompany the features, and what trusted and dropped rows mean for reading a table."""

import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy import sparse

import robust_regression as rr
from robust_regression.inputs.opening import Options, open_input
from robust_regression.rows.blocks import stack
from robust_regression.rows.roles import LOSS_ROLES, ROLES
from robust_regression.rows.survey import row_keys, survey

pytestmark = pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")

FRAMES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "dask frame": lambda frame: dd.from_pandas(frame, npartitions=3),
    "xarray": xr.Dataset.from_dataframe,
}
ARRAYS = {"numpy": np.asarray, "dask array": lambda X: da.from_array(X, (len(X) // 3, -1)), "sparse": sparse.csr_array}
DENSE_ROUTES = ["pandas", "dask frame", "numpy", "dask array"]


def by_route(route, frame, **names):
    """The table, and the keywords for its other columns, as names for a frame and as values for an array."""
    if route in FRAMES:
        return FRAMES[route](frame), names
    features = frame.drop(columns=list(names.values())).to_numpy()
    return ARRAYS[route](features), {argument: frame[name].to_numpy() for argument, name in names.items()}


def all_rows(data):
    return stack(data.source.reduce(lambda block, start: [block]))


@pytest.mark.parametrize("route", [*FRAMES, *ARRAYS])
def test_every_role_reaches_the_sample_with_its_own_row(route, rng):
    roles = {name: role for name, role in ROLES.items() if name not in LOSS_ROLES}
    frame = pd.DataFrame({"a": rng.normal(size=60), **{name: rng.integers(0, 2, 60) for name in roles}})
    X, columns = by_route(route, frame, **{role.argument: name for name, role in roles.items()})
    columns["clusters"] = [columns["clusters"], columns.pop("second_clusters")]
    with open_input(X, **columns) as data:
        some = survey(data.source, rng).sample.tile[10:]
    for name, role in roles.items():
        found, given = getattr(some.roles, name), frame[name].to_numpy()[some.roles.position]
        if role.conversion == "hashes":
            found, given = pd.factorize(found)[0], pd.factorize(given)[0]
        np.testing.assert_array_equal(found, given)


def test_an_unknown_role_is_refused():
    with pytest.raises(TypeError, match="No column has the role 'cluster'"), open_input(np.eye(2), cluster=[0, 1]):
        pass


@pytest.fixture
def checked(rng):
    """Correlated features. `b` is 12 in the first ten rows, and the first five are trusted."""
    frame = pd.DataFrame(0.8 * rng.normal(size=(600, 1)) + 0.6 * rng.normal(size=(600, 3)), columns=list("abc"))
    frame.loc[:9, "b"] = 12.0
    return frame.assign(y=frame.a - frame.b + 0.5 * rng.normal(size=600), t=frame.index < 5)


@pytest.mark.parametrize("route", DENSE_ROUTES)
def test_repair_leaves_trusted_values_alone_and_fills_their_gaps(route, checked):
    checked.loc[0, "c"] = np.nan
    X, columns = by_route(route, checked, y="y", trusted="t")
    design = rr.RobustLinearRegression(cells="repair", missing="impute").fit(X, **columns)._result.design
    assert design.changed.tolist() == [[0, 5, 0], [0, 0, 1]]
    again = Options(design=design, target=True, drop=True, mark=True)
    with open_input(X, **columns, options=again) as data:
        block = all_rows(data)
    assert np.flatnonzero(block.X[:, 1] == 12).tolist() == [0, 1, 2, 3, 4]
    assert np.flatnonzero(block.roles.note != "").tolist() == [5, 6, 7, 8, 9]
    assert np.isfinite(block.X).all()

    # The same rows are found from their values alone.
    with open_input(X, columns["y"], options=again._replace(trusted_keys=row_keys(block[:5]))) as data:
        recognised = all_rows(data)
    np.testing.assert_array_equal(recognised.X, block.X)
    np.testing.assert_array_equal(recognised.roles.trusted, checked.t)


def test_trusted_rows_are_recognised_without_repair(checked):
    with open_input(checked[["a", "b"]], checked.y) as data:
        keys = row_keys(all_rows(data)[:5])
    with open_input(checked[["a", "b"]], checked.y, options=Options(trusted_keys=keys)) as data:
        np.testing.assert_array_equal(all_rows(data).roles.trusted, checked.t)


def test_reports_use_the_unrepaired_values_of_trusted_rows(checked):
    model = rr.RobustLinearRegression(formula="y ~ a + b + c", cells="repair").fit(checked, trusted="t")
    as_given = model.intercept_ + checked[list("abc")] @ model.coef_
    np.testing.assert_allclose(model.annotate(checked).prediction[:5], as_given[:5])
    assert set(model.flagged(checked).index) & set(range(10)) == {5, 6, 7, 8, 9}


@pytest.mark.parametrize(
    ("formula", "fault", "missing", "route"),
    [
        ("y ~ a + site", {"a": np.nan}, "drop", "pandas"),
        ("y ~ a + site", {"y": np.nan}, "drop", "dask frame"),
        ("y ~ a + site", {"y": np.nan}, "impute", "pandas"),
        ("y ~ a + site", {"w": np.nan}, "drop", "polars"),
        ("y ~ a + site", {"w": 0.0}, "drop", "pandas"),
        ("y ~ center(a) + C(site)", {"firm": np.nan}, "drop", "pandas"),
        ("y ~ log(b) + site", {"b": -1.0}, "drop", "pandas"),
        ("log(y) ~ a * site", {"y": -1.0}, "drop", "pandas"),
        ("y ~ a | site", {"y": np.nan}, "drop", "pandas"),
        (None, {"y": np.nan}, "drop", "pandas"),
    ],
)
def test_a_level_of_dropped_rows_is_not_learnt(table, formula, fault, missing, route):
    table = table.assign(w=1.0, firm=np.arange(600.0) % 40)
    extra = table[:1].assign(site="a first level", a=table.a.mean()).assign(**fault)
    columns = {"sample_weight": "w", "clusters": "firm", "y": None if formula else "y"}
    without = rr.RobustLinearRegression(0, formula=formula, missing=missing).fit(table, **columns)
    with warnings.catch_warnings(action="error"):
        longer = FRAMES[route](pd.concat([extra, table], ignore_index=True))
        model = rr.RobustLinearRegression(0, formula=formula, missing=missing).fit(longer, **columns)
    assert model._result.design.recipe.levels == without._result.design.recipe.levels
    pd.testing.assert_frame_equal(model.coef_table(), without.coef_table(), rtol=1e-5)


def test_an_unseen_level_in_a_usable_row_still_warns(table):
    model = rr.RobustLinearRegression(formula="y ~ a + site", missing="drop").fit(table)
    new = table[:3].assign(site=["north", "unused", "west"], a=[0.0, np.nan, 0.0])
    with pytest.warns(rr.RobustFitWarning, match="never saw: 'west'"):
        model.predict(new)


def test_a_tweedie_fit_uses_precisions_when_it_has_exposures(rng):
    """With a log link, the estimating equations are the same for precisions as for sampling weights."""
    X, exposure, weight = rng.normal(size=(400, 2)), rng.uniform(0.2, 3, 400), rng.uniform(0.1, 5, 400)
    y = rng.poisson(exposure * np.exp(0.5 * X[:, 0])) * rng.gamma(2, 1, 400)
    precise, sampled = (
        rr.RobustTweedieRegression(0, weight_kind=kind).fit(X, y, sample_weight=weight, exposure=exposure)
        for kind in ("precision", "sampling")
    )
    np.testing.assert_allclose(precise.coef_, sampled.coef_, atol=1e-5)
