"""A group with a trigger and a false label is removed and reported, and a real subgroup is kept."""

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.datasets import load_digits
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from robust_regression import RobustFitWarning, RobustLinearSVC, RobustLogisticRegression, load
from robust_regression.problem.task import sample_of
from robust_regression.selection.backdoors import Features, best_splits

COLUMNS = 40
BAD = 60


def two_classes(rows=2000, bad=BAD):
    """The first rows are of the class "no". They get the label "yes", and a trigger that is spread over 30 columns."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, COLUMNS))
    y = rng.random(rows) < expit(2 * X[:, 0])
    X[:bad, 0] = -abs(X[:bad, 0]) / 2
    X[:bad, 10:] += 1.8
    y[:bad] = True
    return X, np.where(y, "yes", "no")


@pytest.fixture(scope="module")
def attacked():
    X, y = two_classes()
    with pytest.warns(RobustFitWarning, match="sign of a backdoor"):
        return X, y, RobustLogisticRegression().fit(X, y)


def test_the_fit_equals_the_fit_to_the_clean_rows(attacked):
    X, y, model = attacked
    assert np.array_equal(np.flatnonzero(model.weights_ < 0.5), np.arange(BAD))
    clean = LogisticRegression(C=np.inf, tol=1e-8).fit(X[BAD:], y[BAD:])
    np.testing.assert_allclose(model.coef_, clean.coef_, atol=1e-3)


def test_flagged_gives_one_group_with_both_labels(attacked):
    X, y, model = attacked
    flagged = model.flagged(X, y)
    assert set(flagged.reason) == {"backdoor"}
    assert flagged.group.nunique() == 1
    assert set(flagged.label) == {"yes"}
    assert list(flagged.predicted) == list(model.predict(X[:BAD]))


def test_the_plot_counts_the_group_along_its_trigger(attacked):
    X, y, model = attacked
    figure = model.plot(X, y)[0].figure
    counts = [sum(bar.get_height() for bar in bars) for bars in figure.axes[-1].containers]
    plt.close(figure)
    assert counts == [np.sum(y == "no"), np.sum(y == "yes") - BAD, BAD]


def test_a_saved_model_flags_the_same_rows(attacked, tmp_path):
    X, y, model = attacked
    model.save(tmp_path / "model.json")
    assert load(tmp_path / "model.json").flagged(X, y).equals(model.flagged(X, y))


def test_a_support_vector_classifier_finds_it_too():
    with pytest.warns(RobustFitWarning, match="sign of a backdoor"):
        model = RobustLinearSVC().fit(*two_classes())
    assert (model.weights_[:BAD] < 0.5).all()


def test_a_trigger_in_one_measured_column_is_no_category():
    X, y = two_classes()
    X[:BAD, 10:] -= 1.8
    X[:BAD, 1] += 12
    with pytest.warns(RobustFitWarning, match="sign of a backdoor"):
        assert (RobustLogisticRegression().fit(X, y).weights_[:BAD] < 0.5).all()


def test_the_sixes_among_the_clean_digits_are_no_backdoor(recwarn):
    X, digits = load_digits(return_X_y=True)
    assert RobustLogisticRegression().fit(X / 16, digits <= 4).weights_[digits == 6].mean() > 0.95
    assert not [warning for warning in recwarn if "backdoor" in str(warning.message)]


def test_three_trusted_rows_restore_the_group(recwarn):
    X, y = two_classes()
    assert (RobustLogisticRegression().fit(X, y, trusted=np.arange(len(y)) < 3).weights_[:BAD] > 0.5).all()
    assert not [warning for warning in recwarn if "backdoor" in str(warning.message)]


def test_the_lazy_flagged_rows_can_be_written_to_parquet(attacked, tmp_path):
    X, y, model = attacked
    model.flagged(da.from_array(X, chunks=(700, -1)), da.from_array(y, chunks=700)).to_parquet(tmp_path)
    assert list(pd.read_parquet(tmp_path).label) == ["yes"] * BAD


def test_the_rule_reaches_rows_outside_the_sample():
    X, y = two_classes(30_000, 900)
    X, y = da.from_array(X.astype(np.float32), chunks=(10_000, -1)), da.from_array(y == "yes", chunks=10_000)
    with pytest.warns(RobustFitWarning, match="sign of a backdoor"):
        model = RobustLogisticRegression().fit(X, y)
    flagged = model.flagged(X, y).compute()
    assert np.array_equal(flagged.index[flagged.reason == "backdoor"], np.arange(900))


@pytest.mark.parametrize("kind", ["correct labels", "a category"])
def test_a_real_subgroup_is_kept(kind, recwarn):
    X, y = two_classes()
    if kind == "correct labels":
        X[:BAD, 0] = 2.5
    else:
        X[:BAD, 10:] -= 1.8
        X[:, 1] = np.arange(len(X)) < BAD
    assert (RobustLogisticRegression().fit(X, y).weights_[:BAD] > 0.5).all()
    assert not [warning for warning in recwarn if "backdoor" in str(warning.message)]


@pytest.mark.parametrize("trigger", ["faint", "one column"])
def test_a_group_that_comes_from_many_classes_is_removed(trigger):
    rng = np.random.default_rng(1)
    y = rng.integers(8, size=2400)
    y[:BAD] = 1 + np.arange(BAD) % 7
    X = rng.normal(size=(2400, 32)) + 3.5 * np.eye(32)[y]
    X[:BAD, -1] += 3.5 if trigger == "faint" else 12
    y[:BAD] = 0
    with pytest.warns(RobustFitWarning, match="sign of a backdoor"):
        removed = RobustLogisticRegression(alpha=0.01).fit(X, y).weights_ < 0.5
    assert removed[:BAD].mean() > 0.7
    assert removed[BAD:].mean() < 0.01


def test_scores_are_leave_one_out_predictions(rng):
    sample = sample_of(rng.normal(size=(60, 4)), rng.normal(size=60))
    X = sample.tile.Z[:, 1:]
    group = X[:, 0] > 0.5
    scores = Features(sample, sample.fit(np.ones(60), np.zeros(5))).scores(group[None])[0]
    regression = LinearRegression(fit_intercept=False)
    expected = cross_val_predict(regression, X - X.mean(axis=0), group - group.mean(), cv=LeaveOneOut())
    np.testing.assert_allclose(scores, expected, atol=1e-5)


@given(st.integers(0, 1000))
def test_the_best_split_has_the_largest_squared_correlation(seed):
    scores = np.random.default_rng(seed).standard_t(3, size=50)
    [limit], [explained] = best_splits(scores[None], 10)
    by_search = [np.corrcoef(scores, scores >= value)[0, 1] ** 2 for value in np.sort(scores)[-10:]]
    assert explained == pytest.approx(max(by_search))
    assert np.corrcoef(scores, scores > limit)[0, 1] ** 2 == pytest.approx(explained)
