"""The plain column is the fit to every row, and the summary says what the removal changed."""

import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

from robust_regression import (
    RobustGammaRegression,
    RobustLinearRegression,
    RobustLinearSVC,
    RobustLogisticRegression,
    RobustPoissonRegression,
    load,
)
from robust_regression.datasets import make_classification, poison_labels
from robust_regression.diagnostics import comparison

pytestmark = pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")


def counts(rng, n_rows=12_000):
    X = rng.normal(size=(n_rows, 2))
    y = rng.poisson(np.exp(0.5 + X @ [0.5, -0.3])).astype(float)
    y[: n_rows // 50] = rng.integers(40, 400, n_rows // 50)
    return X, y


def labels(n_rows=12_000):
    return poison_labels(*make_classification(n_rows, 3)[:2], 0.05)[:2]


def errors_from(model, params, errors):
    """The largest distance of the plain column from some coefficients, in their standard errors."""
    assert np.asarray(model.weights_).mean() < 0.995
    return np.max(abs(model.summary().table.plain.to_numpy() - np.asarray(params)) / np.asarray(errors))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_the_plain_column_of_a_long_table_is_statsmodels_fit(rng, wrap):
    X, y = counts(rng)
    cases = [
        (RobustPoissonRegression(), X, y, sm.families.Poisson()),
        (RobustGammaRegression(), X, y + 1, sm.families.Gamma(sm.families.links.Log())),
        (RobustLogisticRegression(), *labels(), sm.families.Binomial()),
    ]
    for model, X, y, family in cases:
        peer = sm.GLM(y, sm.add_constant(X), family).fit()
        assert errors_from(model.fit(wrap(X), y), peer.params, peer.bse) < 0.01
        assert "approximate" not in str(model.summary())


@pytest.mark.parametrize(
    ("Model", "options"),
    [
        (RobustLogisticRegression, {"class_weight": "balanced"}),
        (RobustLogisticRegression, {"class_weight": {0: 1, 1: 3}}),
        (RobustLogisticRegression, {"alpha": 0.02, "l1_ratio": 0.5, "standardize": True}),
        (RobustLinearRegression, {"alpha": 0.5, "standardize": True}),
        (RobustLinearSVC, {}),
    ],
)
@pytest.mark.parametrize("n_rows", [1500, 12_000])
def test_the_plain_column_has_the_options_of_the_fit(Model, options, n_rows):
    X, y = labels(n_rows)
    if Model is RobustLinearRegression:
        y = X[:, 0] + y
        X[:50, 0] += 8
        y[:50] -= 30
    model = Model(**options).fit(X, y)
    assert model.weights_.mean() < 0.995
    expected = Model(0, **options).fit(X, y).summary().table.coef
    np.testing.assert_allclose(model.summary().table.plain, expected, atol=1e-3)


@pytest.mark.parametrize("Model", [RobustPoissonRegression, RobustLogisticRegression])
def test_the_plain_column_has_absorbed_effects_of_its_own(rng, Model):
    firm = rng.integers(0, 30, 7000)
    x = rng.normal(size=7000)
    linear = x + rng.normal(0, 0.5, 30)[firm]
    y = rng.poisson(np.exp(linear)) if Model is RobustPoissonRegression else rng.binomial(1, special.expit(2 * linear))
    x[:200] = rng.normal(5, 0.2, 200)
    y[:200] = 0
    family = sm.families.Poisson() if Model is RobustPoissonRegression else sm.families.Binomial()
    peer = sm.GLM(y, np.column_stack([x, np.eye(30)[firm]]), family).fit()
    model = Model(formula="y ~ x | firm").fit(pd.DataFrame({"x": x, "y": y, "firm": firm}))
    assert errors_from(model, peer.params[0], peer.bse[0]) < 0.01


def test_a_plain_fit_that_was_stopped_says_how_far_off_it_may_be(rng, monkeypatch, tmp_path):
    monkeypatch.setattr(comparison, "MOST_PLAIN_PASSES", 1)
    X, y = counts(rng)
    RobustPoissonRegression().fit(da.from_array(X), y).save(tmp_path / "model.json")
    summary = load(tmp_path / "model.json").summary()
    [stated] = re.findall(r"approximate.* by (\S+) standard errors", " ".join(summary.notes))
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit()
    assert float(stated) / 5 < np.max(abs(summary.table.plain - peer.params) / peer.bse) < 1.1 * float(stated)
    assert "and about " in summary.facts["Moved"]


def test_an_imprecise_effect_that_moved_is_named_although_the_errors_are_alike(rng):
    trial = pd.DataFrame({"treat": np.arange(2000) % 2, "y": np.repeat(rng.normal(100, 10, 1000), 2)})
    trial["y"] += 0.5 * trial.treat
    trial.loc[1, "y"] = 300
    model = RobustLinearRegression(formula="y ~ treat").fit(trial)
    facts = model.summary().facts
    plain = trial.groupby("treat").y.mean().diff()[1]
    assert max(model.stakes_.if_honest, model.stakes_.if_poison) < 1.005
    assert facts["Moved"] == f"treat is {model.coef_[0]:.4g} without the removed rows, and {plain:.4g} with them."
    assert "hardly" not in facts["Stakes"] and "Moved:" in str(model.summary())


def test_outliers_that_cancel_move_nothing(rng):
    X = rng.normal(size=(2000, 1))
    y = 3 + X[:, 0] + rng.normal(size=2000)
    X[:2] = 0
    y[:2] = -27, 33
    assert "moved no coefficient" in RobustLinearRegression().fit(X, y).summary().facts["Moved"]


@pytest.mark.parametrize("Model", [RobustLinearRegression, RobustPoissonRegression])
@pytest.mark.parametrize("kind", ["sampling", "precision"])
def test_the_summary_gives_the_share_of_the_total_that_was_removed(rng, Model, kind, tmp_path):
    X, y = counts(rng, 6000)
    weight = rng.uniform(0.5, 2, 6000)
    model = Model(weight_kind=kind).fit(X, y, sample_weight=weight)
    model.save(tmp_path / "model.json")
    share = (1 - model.weights_) @ (weight * y) / (weight @ y)
    assert f"hold {share:.1%} of the target's total" in load(tmp_path / "model.json").summary().facts["Target"]


def test_a_target_with_both_signs_is_summed_in_absolute_value(rng):
    y = rng.normal(size=1000) - 50 * (np.arange(1000) < 20)
    model = RobustLinearRegression().fit(rng.normal(size=(1000, 1)), y)
    share = (1 - model.weights_) @ abs(y) / abs(y).sum()
    assert f"{share:.1%} of the sum of the target's absolute values" in model.summary().facts["Target"]


def test_the_summary_prints_only_what_is_of_use(rng):
    X = rng.normal(size=(2000, 1))
    y = 0.1 * X[:, 0] + rng.normal(size=2000)
    loose, tight = (RobustLinearRegression(bound).fit(X, y).summary() for bound in (0.1, 0.01))
    assert "Error bound" in str(tight) and "Error bound" in tight._repr_html_()
    for name in "Error bound", "Stakes":
        assert name in loose.facts and name not in str(loose) + loose._repr_html_()
    assert f"Certificate: {loose.facts['Certificate']}" in str(loose).splitlines()
