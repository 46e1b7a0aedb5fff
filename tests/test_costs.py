"""Gamma and Tweedie regressions."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, parameters
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import GammaRegressor, TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

from robust_regression import RobustFitWarning, RobustLinearRegression, audit, load
from robust_regression import RobustGammaRegression as Gamma
from robust_regression import RobustTweedieRegression as Tweedie
from robust_regression.cli import main
from robust_regression.families.tweedie import TweedieLoss

TRUTH = np.array([6, 0.3, -0.2])


def costs(rng, power, rows=3000, dispersion=3.0, years=1.0):
    """Draws from the Tweedie distribution, whose `dispersion` is that at a mean of exp(6), in units of that mean."""
    X = rng.normal(size=(rows, 2))
    mean = years * np.exp(X @ TRUTH[1:])
    if power == 2:
        return X, np.exp(6) * mean * rng.gamma(2, 0.5, rows)
    claims = rng.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    sizes = rng.gamma(claims * (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1))
    return X, np.exp(6) * sizes


@given(st.floats(1.01, 2), st.floats(-5, 5), st.floats(0, 50))
def test_loss_is_half_the_deviance_and_has_its_derivatives(power, score, y):
    y = np.array([y if power < 1.99 and y > 1e-6 else y + 0.1 * (power >= 1.99)])
    power, at = 2.0 if power >= 1.99 else power, np.array([score])
    loss = TweedieLoss(power)
    assert 2 * loss.value(at, y)[0] == pytest.approx(mean_tweedie_deviance(y, np.exp(at), power=power), abs=1e-7)
    for part, derivative in (loss.value, loss.slope), (loss.slope, loss.curvature):
        assert (part(at + 1e-5, y) - part(at - 1e-5, y)) / 2e-5 == pytest.approx(derivative(at, y), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("power", [1, 1.2, 1.8, 2])
@pytest.mark.parametrize("options", [{}, {"alpha": 0.3}, {"fit_intercept": False}])
def test_plain_fit_is_scikit_learns(rng, power, options):
    (X, y), weight = costs(rng, max(power, 1.1)), rng.uniform(0.5, 2, 3000)
    theirs = TweedieRegressor(power=power, link="log", solver="newton-cholesky", tol=1e-10, **{"alpha": 0} | options)
    ours = Tweedie(0, power=power, **options).fit(X, y / 100, weight)
    assert_same(ours, theirs.fit(X, y / 100, weight), 1e-5)
    assert ours.score(X, y / 100) == pytest.approx(theirs.score(X, y / 100), abs=1e-5)


@pytest.mark.parametrize("kind", ["sampling", "precision"])
@pytest.mark.parametrize("power", [1.5, 2])
def test_errors_are_statsmodels(rng, power, kind):
    (X, y), weight = costs(rng, power, 6000), rng.uniform(0.5, 3, 6000)
    family = sm.families.Tweedie(sm.families.links.Log(), power)
    theirs = sm.GLM(y, sm.add_constant(X), family, var_weights=weight).fit(cov_type="HC0")
    ours = Tweedie(0, power=power, weight_kind=kind).fit(X, y, weight).coef_table()
    np.testing.assert_allclose(ours[["coef", "se"]], np.column_stack([theirs.params, theirs.bse]), rtol=0.02)


@pytest.mark.filterwarnings("error::robust_regression.RobustFitWarning")
@pytest.mark.parametrize(("power", "dispersion"), [(2, 0), (1.3, 1), (1.6, 8), (1.5, 40)])
@pytest.mark.parametrize("planted", [0, 1200])
def test_the_total_is_kept_and_poison_is_not(rng, power, dispersion, planted):
    warnings.filterwarnings("ignore", "The fit(ted total| removed)")
    X, y = costs(rng, power, 16_000, dispersion)
    clean = Tweedie(0, power=power).fit(X[planted:], y[planted:])
    X[:planted, 1] -= 5
    y[:planted] = 3e5
    model = Tweedie(power=power).fit(X, y)
    assert_same(model, clean, 0.04)
    assert model.predict(X[planted:]).sum() == pytest.approx(y[planted:].sum(), rel=0.03)


@pytest.mark.parametrize("unit", [1e-12, 1e15])
@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_the_targets_unit_only_moves_the_intercept(rng, unit):
    X, y = costs(rng, 1.5)
    y[:150] = 1e6
    first, second = Tweedie().fit(X, y), Tweedie().fit(X, y * unit)
    np.testing.assert_allclose(parameters(second) - parameters(first), [np.log(unit), 0, 0], atol=1e-6)
    np.testing.assert_allclose(second.annotate(X, y * unit).residual, y * unit - second.predict(X))


@pytest.mark.parametrize("power", [1.5, 2])
def test_intervals_cover(rng, power):
    X, y = costs(rng, power, 8000, 0.3)
    band = Tweedie(power=power).fit(X, y).predict_interval(X, 0.8)
    assert [np.mean(y < band.lower), np.mean(y > band.upper)] == pytest.approx([0.1, 0.1], abs=0.025)


def test_an_offset_is_an_exposure_and_survives_saving(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    years = rng.uniform(0.2, 3, 3000)
    X, y = costs(rng, 1.4, years=years)
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y, "policy years": years})
    expected = Tweedie(power=1.4).fit(X, y, exposure=years)
    formula = "y ~ a + offset(np.log(`policy years`)) + b"
    assert_same(Tweedie(power=1.4, formula=formula).fit(dd.from_pandas(table, npartitions=3)), expected, 1e-6)
    table.to_csv("t.csv", index=False)
    assert not main(
        ["fit", "t.csv", "--formula", formula, "--model", "tweedie", "--power", "1.4", "--output", "m.json"]
    )
    loaded = load("m.json")
    np.testing.assert_allclose(loaded.predict(table), expected.predict(X, years), rtol=1e-6)
    np.testing.assert_allclose(loaded.predict_interval(table), expected.predict_interval(X, exposure=years), rtol=1e-4)
    with pytest.raises(ValueError, match="log link"):
        RobustLinearRegression(formula=formula).fit(table)


def test_a_total_that_rests_on_a_removed_tail_is_not_lost_in_silence(rng, recwarn):
    warnings.simplefilter("always")
    for _ in range(12):
        X = rng.normal(size=(1000, 4))
        y = np.exp(X[:, 0] / 3) * rng.pareto(1.4, 1000)
        recwarn.clear()
        model = Gamma().fit(X, y)
        apart = y.max() > 9 * y[model.weights_ > 0.5].max()
        assert (
            apart
            or model.predict(X).sum() > 0.85 * y.sum()
            or any(issubclass(found.category, RobustFitWarning) for found in recwarn)
        )


def test_audit_knows_a_gamma_model(rng):
    X, y = costs(rng, 2)
    spoilt = np.where((np.arange(3000) < 500) & (X[:, 0] > 0), 200 * y, y)
    assert [audit(GammaRegressor(alpha=0).fit(X, each), X, spoilt).passed for each in (y, spoilt)] == [True, False]


@pytest.mark.parametrize(
    ("model", "value", "message"),
    [
        (Gamma(), 0, "not positive in the target, at row 7"),
        (Tweedie(power=2), 0, "not positive in the target, at row 7"),
        (Tweedie(), -1, "negative value in the target, at row 7"),
        (Tweedie(power=2.5), 1, "power must be"),
    ],
)
def test_a_target_out_of_range_is_named(rng, model, value, message):
    X, y = costs(rng, 2, 50)
    with pytest.raises(ValueError, match=message):
        model.fit(X, np.where(np.arange(50) == 7, value, y))


def test_a_clean_book_with_large_fleets_keeps_its_few_policies_without_claims(rng):
    X = rng.normal(size=(6000, 1))
    cars = rng.choice([1.0, 30.0], 6000, p=[0.9, 0.1])
    y = rng.gamma(2 * rng.poisson(3 * cars * np.exp(X[:, 0] / 4)), 300)
    assert Tweedie().fit(X, y, exposure=cars).weights_.mean() > 0.998
