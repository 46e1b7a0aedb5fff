"""`i()` makes the columns that one would make by hand, under fixest's names."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from robust_regression import RobustLinearRegression, load


@pytest.fixture
def panel(rng):
    panel = pd.DataFrame({"firm": np.repeat(np.arange(40), 5), "year": np.tile(np.arange(2003, 2008), 40)})
    panel = panel.assign(treated=panel.firm < 20, x=rng.normal(size=200), site=rng.choice(["a", "b"], 200))
    return panel.assign(y=panel.x + panel.treated * (panel.year > 2005) + rng.normal(size=200))


def test_an_event_study_equals_indicators_made_by_hand(panel, tmp_path):
    term = "i(year, treated, ref=2005)"
    events = {f"year::{year}:treated": (panel.year == year) & panel.treated for year in (2003, 2004, 2006, 2007)}
    effects = pd.get_dummies(panel[["firm", "year"]].astype(str), drop_first=True)
    expected = sm.OLS(panel.y, sm.add_constant(effects.assign(**events).astype(float))).fit()
    for table in panel, dd.from_pandas(panel.sort_values("year"), 4, sort=False):
        model = RobustLinearRegression(0, formula=f"y ~ {term} | firm + year").fit(table, clusters="firm")
        assert model.coef_table().coef.to_dict() == pytest.approx(expected.params[list(events)].to_dict())
    assert model.wald_test(term).df == 4
    assert model.wald_test("year::2003:treated = 0, year::2004:treated = 0").df == 2
    model.save(tmp_path / "model.json")
    np.testing.assert_allclose(load(tmp_path / "model.json").predict(panel[:2]), expected.fittedvalues[:2])


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("i(site)", ["site::b"]),
        ("0 + i(site)", ["site::a", "site::b"]),
        ("0 + i(site, ref='b')", ["site::a"]),
        ("i(site, x)", ["site::a:x", "site::b:x"]),
        ("i(site, ref='a'):x", ["site::b:x"]),
        ("i(year - 2005, ref=[-2, -1, 0])", ["year - 2005::1", "year - 2005::2"]),
    ],
)
def test_the_levels_that_get_a_column(panel, right, names):
    assert list(RobustLinearRegression(0, formula=f"y ~ {right}").fit(panel).feature_names_in_) == names


def test_a_missing_or_unseen_value_gets_no_prediction(panel):
    model = RobustLinearRegression(0, formula="y ~ treated + i(year, x, ref=2005)", missing="drop").fit(panel)
    new = pd.DataFrame({"treated": True, "year": [2004, 1999, None, 2004], "x": [1, 1, 1, None]})
    with pytest.warns(UserWarning, match="never saw"):
        assert model.predict(new).isna().tolist() == [False, True, True, True]
    with pytest.raises(ValueError, match="year::2003:x"):
        model.set_params(missing="raise").predict(new[3:])


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("i(year, ref=1999)", "1999.* not among"),
        ("i(year, site)", "must be a number"),
        ("i(year, bin=2)", "does not take 'bin'"),
    ],
)
def test_a_wrong_call_is_refused(panel, term, cause):
    with pytest.raises(ValueError, match=cause):
        RobustLinearRegression(0, formula=f"y ~ {term}").fit(panel)
