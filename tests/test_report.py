import re

import dask.array as da
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import large
from scipy import sparse

from robust_regression import (
    RobustFitWarning,
    RobustLinearSVC,
    RobustLogisticRegression,
    RobustPoissonRegression,
    contamination_path,
    load,
)
from robust_regression import RobustLinearRegression as Model
from robust_regression.datasets import make_classification, make_regression, poison_labels


def test_plain_errors_match_statsmodels():
    X, y, _ = make_regression(3000, 3)
    X, y = X * [1, 100, 0.01] + 5, y + np.random.default_rng(1).normal(size=3000) * X[:, 0] * 2
    peer, ours = sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC3", use_t=True), Model(0).fit(X, y).coef_table()
    np.testing.assert_allclose(ours.se, peer.bse, rtol=0.01)
    np.testing.assert_allclose(ours[["lower", "upper"]], peer.conf_int(), rtol=0.01)
    X, y, _ = make_classification(3000, 3)
    peer = sm.Logit(y, sm.add_constant(X)).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(RobustLogisticRegression(0).fit(X, y).coef_table().se, peer.bse, rtol=0.01)


@pytest.mark.parametrize("unequal", [False, True])
def test_intervals_cover_at_200_rows(rng, unequal):
    covered = []
    for _ in range(300):
        X = rng.normal(size=(200, 4))
        table = Model().fit(X, rng.normal(size=200) * (0.5 + abs(X[:, 0]) if unequal else 1)).coef_table()
        covered.append((table.lower < 0) & (table.upper > 0))
    assert 0.93 <= np.mean(covered) <= 0.97


def test_undefined_errors_say_so():
    X, y, _ = make_classification(400, 2)
    with pytest.warns(RobustFitWarning, match="hinge"):
        assert RobustLinearSVC().fit(X, y).coef_table().se.isna().all()
    with pytest.warns(RobustFitWarning, match="repeat"):
        table = Model().fit(np.c_[X, X[:, 0], np.ones(400)], y).coef_table()
    assert table.se.isna().tolist() == [False, True, False, True, True]


def test_summary_has_the_plain_fit_of_all_rows():
    X, y, _, _ = large()
    np.testing.assert_allclose(Model().fit(X, y).summary().table.plain, sm.OLS(y, sm.add_constant(X)).fit().params)


def test_summary_escapes_names(table):
    summary = Model().fit(table[["a", "b"]].rename(columns={"a": "<script>\x1b[2J"}), table.y).summary()
    assert "<script>" not in summary._repr_html_() and "&lt;script&gt;" in summary._repr_html_()
    assert "\x1b" not in str(summary) and "passed" in str(summary)


def test_summary_names_a_lost_reference_level_beside_one_that_is_most_of_the_rows(table, rng):
    table["site"] = np.where(table.index < 40, "attic", "west")
    table.loc[:29, "y"] += 500 * rng.choice([-1, 1], 30)
    facts = Model(formula="y ~ a + b + site").fit(table).summary().facts
    assert facts["Mostly lost"] == "site[attic] lost 75% of its rows"


@pytest.mark.parametrize("level", ["attic", "west"])
@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
def test_summary_names_a_level_that_lost_most_rows(table, rng, level):
    table.loc[:39, "site"] = level
    table.loc[:29, "y"] += rng.normal(0, 500, 30)
    assert level in Model(formula="y ~ a + b + site").fit(table).summary().facts["Mostly lost"]


def test_summary_counts_by_class():
    X, y, _ = make_classification(2000, 3)
    X, y, _ = poison_labels(X, y, 0.05)
    model = RobustLogisticRegression().fit(X, np.array(["ham", "spam"])[y])
    assert f"spam: {(1 - model.weights_[y == 1]).sum():.0f} of {y.sum():,}" in str(model.summary())


def test_flagged_rows_are_grouped_by_cause(rng):
    frame = pd.DataFrame(rng.normal(size=(3000, 3)), [f"r{i:04}" for i in range(3000)], list("abc"))
    frame["y"] = frame.sum(axis=1) + rng.normal(size=3000)
    frame.iloc[:100, 0] += 15
    frame.iloc[100:160, 2] -= 20
    model = Model().fit(frame, "y")
    flagged = model.flagged(frame, "y")
    assert flagged.index.equals(frame.index[model.weights_ < 0.5])
    np.testing.assert_allclose(flagged.residual, (frame.y - model.predict(frame))[flagged.index])
    Z = sm.add_constant(frame[list("abc")]).to_numpy()
    leverage = np.einsum("ij,jk,ik->i", Z, np.linalg.inv(Z.T * model.weights_ @ Z), Z)
    np.testing.assert_allclose(flagged.leverage, leverage[model.weights_ < 0.5], rtol=0.02)
    assert (
        flagged.set_apart_by[:100].str.startswith("a high").all()
        and flagged.set_apart_by[100:160].str.startswith("c low").all()
    )
    assert set(flagged.reason) == {"residual"}
    lazy = model.flagged(dd.from_pandas(frame, npartitions=4), "y")
    pd.testing.assert_frame_equal(lazy.compute(), flagged, check_dtype=False, check_index_type=False)


def test_nothing_flagged():
    X, y, _ = make_regression(100, 2)
    model = Model(0).fit(X, y)
    assert model.flagged(X, y).empty and len(model.flagged(da.from_array(X), y)) == 0
    assert len(model.plot(X, y)) == 3


@pytest.mark.parametrize("Estimator", [Model, RobustPoissonRegression, RobustLogisticRegression, RobustLinearSVC])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, da.from_array])
def test_every_model_reports_and_saves(rng, tmp_path, Estimator, store):
    X = rng.normal(size=(900, 3))
    y = np.digitize(X[:, 0] + 0.5 * rng.logistic(size=900), [-0.5, 0.5])
    X[:40, 0], y[:40] = -12, 2
    X = store(X)
    model = Estimator().fit(X, y)
    model.save(tmp_path / "model.json")
    loaded = load(tmp_path / "model.json")
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
    assert str(loaded.summary()) == str(model.summary()) and loaded.get_params() == model.get_params()
    assert len(loaded.flagged(X, y)) == np.sum(np.asarray(model.weights_) < 0.5) >= 40
    axes = plt.subplots(1, 3)[1]
    assert list(loaded.plot(X, y, axes)) == list(axes)
    plt.close("all")


def test_plot_samples_without_losing_flagged_rows():
    X, y, _ = make_regression(100_000, 2, noise=0)
    y[[3, 50_000, 99_999]] += 40
    kept, removed = Model().fit(X, y).plot(da.from_array(X, (30_000, 2)), y)[0].collections
    assert len(removed.get_offsets()) == 3 and len(kept.get_offsets()) == 20_000


def test_path_levels_off_at_the_true_share():
    X, y, _, coef = large(3000)
    path = contamination_path(Model(), X, y)
    np.testing.assert_allclose(path.removed[0.1:], 0.083, atol=0.01)
    assert abs(path.coef.loc[0.1:].iloc[:, 1:] - coef).max().max() < 0.1 < abs(path.coef.iloc[0, 1:] - coef).max()
    assert len(path.plot()) == 2


def test_a_prediction_interval_far_from_the_data_includes_the_error_of_the_mean():
    X, y, _ = make_regression(1000, 2)
    far = np.array([[100.0, 0.0]])
    peer = sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC3").get_prediction(np.c_[1, far]).conf_int(obs=True)
    ours = Model(0).fit(X, y).predict_interval(far)
    np.testing.assert_allclose(ours.upper - ours.lower, np.diff(peer).ravel(), rtol=0.1)


def test_the_error_bound_is_also_given_in_the_units_of_the_target():
    X, y, _ = make_regression(2000, 2)
    y = 50 * y
    model = Model(0.02).fit(X, y)
    residual_sd = np.std((y - model.predict(X))[model.weights_ > 0.5])
    [stated] = re.findall(r"\((\S+) in the target's units\)", model.summary().facts["Error bound"])
    assert float(stated) == pytest.approx(model.certificate_.error_bound * residual_sd, rel=0.02)
