"""`audit` judges statsmodels results and Pipelines as it judges the same coefficients from scikit-learn."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from robust_regression import audit
from robust_regression.datasets import make_regression, poison


@pytest.mark.parametrize("share", [0, 0.08])
def test_every_form_of_least_squares_gets_the_same_certificate(share):
    X, y, _ = make_regression(1000, 3)
    X, y = poison(X, y, share, "cluster")[:2] if share else (X, y)
    table = pd.DataFrame(X, columns=list("abc")).assign(y=y)
    expected = audit(LinearRegression().fit(X, y), X, y)
    on_arrays = make_pipeline(StandardScaler(), LinearRegression()).fit(X, y)
    on_frames = make_pipeline(StandardScaler(), LinearRegression()).fit(table[list("abc")], y)
    assert expected.passed == (not share)
    for given in (
        (smf.ols("y ~ c + a + b", table).fit(), dd.from_pandas(table, 2)),
        (sm.OLS(y, sm.add_constant(table[list("abc")])).fit(), table, "y"),
        (sm.OLS(y, sm.add_constant(X)).fit(), sm.add_constant(X), y),
        (sm.GLM(y, sm.add_constant(X)).fit(), X, y),
        (on_arrays, da.from_array(X, (300, 2)), y),
        (on_frames, table, "y"),
        (on_frames, pl.from_pandas(table), "y"),
        (on_frames, dd.from_pandas(table, 2), "y"),
    ):
        found = audit(*given)
        assert found.passed == expected.passed
        assert found.gradient_norm == pytest.approx(expected.gradient_norm, rel=0.05, abs=1e-6)


@pytest.fixture
def table(rng):
    table = pd.DataFrame({"x": rng.normal(size=1500), "g": rng.choice(list("abc"), 1500)})
    score = table.x + (table.g == "b")
    return table.assign(n=rng.poisson(np.exp(score)), won=1 * (score + rng.logistic(size=1500) > 0))


@pytest.mark.parametrize(("model", "target"), [(smf.logit, "won"), (smf.poisson, "n")])
def test_a_generalised_linear_model_is_judged_by_its_own_loss(table, model, target):
    result = model(f"{target} ~ x + C(g)", table).fit(disp=False)
    assert audit(result, table).passed
    assert not audit(result, table.assign(x=-table.x)).passed


def test_correct_models_pass_whatever_their_spelling(table):
    table = table.assign(t=table.won > 0, year=2000.0 + table.index % 4, years=1 + table.index % 3 * 4)
    table = table.assign(y=table.x + np.random.default_rng(0).normal(size=1500), x=table.x.mask(table.index % 9 == 0))
    table["total"] = table.n * table.years
    for result in (
        smf.glm("t ~ x + g", table, family=sm.families.Binomial()).fit(),
        smf.quantreg("y ~ x", table).fit(q=0.9),
        smf.ols("y ~ x + C(year) + C(t)", table).fit(),
        smf.glm("total ~ x + g", table, family=sm.families.Poisson(), exposure=table.years).fit(),
    ):
        assert audit(result, table).passed
        assert not audit(result, table.assign(x=-table.x)).passed


def test_what_cannot_be_reproduced_is_refused(table):
    for result, cause in (
        (smf.probit("won ~ x", table).fit(disp=False), "does not support"),
        (smf.ols("n ~ center(x)", table).fit(), "Compute it as a column"),
        (smf.ols("n ~ x + g", table[table.g != "c"]).fit(), "different terms"),
    ):
        with pytest.raises(ValueError, match=cause):
            audit(result, table)
