"""`trusted=`: rows that the user has checked."""

import re
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, error
from scipy import stats
from sklearn.linear_model import LinearRegression

import robust_regression as rr
from robust_regression import RobustLinearRegression as Model
from robust_regression.problem.task import sample_of
from robust_regression.selection.initial import plain_estimate
from robust_regression.selection.trusted import log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")


def two_groups(rng, rows):
    """The first 4% of the rows are a clean subgroup, and the next 4% are corrupted."""
    X, group = rng.normal(size=(rows, 4)), np.minimum(np.arange(rows) * 25 // rows, 2)
    X[group == 0, 0] += 4
    X[group == 1, 1] += 6
    return X, X.sum(axis=1) + np.array([9, 9, 0])[group] + rng.normal(size=rows), group


@pytest.mark.parametrize("rows", [2500, 40_000])
@pytest.mark.parametrize("wrap", [np.asarray, lambda values: da.from_array(values, (1000, 4)[: values.ndim])])
def test_ten_rows_bring_back_their_group_and_no_other(rng, rows, wrap):
    X, y, group = two_groups(rng, rows)
    before = Model().fit(wrap(X), wrap(y))
    model = Model().fit(wrap(X), wrap(y), trusted=wrap(np.arange(rows) < 10))
    weights = np.asarray(model.weights_)
    assert np.asarray(before.weights_)[group == 0].mean() < 0.02
    assert weights[group == 0].mean() > 0.97 and weights[group == 1].mean() < 0.1
    assert_same(model, LinearRegression().fit(X, y, weights))
    assert model.n_passes_ <= before.n_passes_ + 2


@pytest.mark.parametrize("sign", [1, -1])
def test_trusted_rows_do_not_bring_back_their_mirror_image_across_the_fit(rng, sign):
    X = rng.normal(size=(2500, 2))
    side = np.repeat([sign, -sign, 0], [100, 100, 2300])
    y = X.sum(axis=1) + 12 * side + rng.normal(size=2500)
    weights = Model().fit(X, y, trusted=np.arange(2500) < 10).weights_
    assert weights[side == sign].mean() > 0.95
    assert weights[side == -sign].max() < 0.01


def test_the_log_likelihood_of_trusted_rows_is_gaussian_up_to_a_constant(rng):
    X = rng.normal(size=(300, 2))
    sample = sample_of(X, 3 * X[:, 0] + rng.normal(size=300))
    fit = plain_estimate(sample)
    densities = stats.norm.logpdf(sample.tile.y, fit.prediction, np.sqrt(fit.kept_variance))
    expected = np.sum(densities + np.log(2 * np.pi) / 2)
    assert log_likelihood(sample, sample.tile, fit) == pytest.approx(expected)


def test_trusted_rows_decide_between_two_models(rng):
    X, noise = rng.normal(size=(3000, 3)), rng.normal(size=3000)
    y = X.sum(axis=1) + np.where(np.arange(3000) < 1300, 2 + 4 * X[:, 1] + 0.3 * noise, noise)
    assert error(Model(0.45).fit(X, y), np.ones(3)) > 1
    assert error(Model(0.45).fit(X, y, trusted=np.arange(3000) >= 2970), np.ones(3)) < 0.3


@pytest.mark.parametrize(
    "model",
    [
        Model(),
        Model(method="paper"),
        Model(solver="accelerated"),
        rr.RobustPoissonRegression(),
        rr.RobustGammaRegression(),
    ],
)
def test_a_trusted_gross_outlier_is_kept_with_a_warning(rng, model, tmp_path):
    X = rng.normal(size=(2000, 2))
    y = rng.poisson(np.exp(3 + X[:, 0] / 5)).astype(float)
    y[:20] += 400
    with pytest.warns(rr.RobustFitWarning, match="1 of the trusted rows is a gross outlier"):
        model.fit(X, y, trusted=np.arange(2000) == 0)
    assert model.weights_[0] == 1 and model.weights_[1:20].max() < 0.01
    model.save(tmp_path / "m.json")
    flagged = rr.load(tmp_path / "m.json").flagged(X, y).index
    assert 0 not in flagged and 1 in flagged


@pytest.mark.parametrize("make", [rr.RobustLogisticRegression, rr.RobustLinearSVC])
def test_a_classifier_takes_back_a_group(rng, make):
    X = rng.normal(size=(3000, 3))
    y = 3 * X[:, 0] + rng.logistic(size=3000) > 0
    X[:150, 0], y[:150] = 5 + X[:150, 0] / 3, False
    assert make().fit(X, y).weights_[:150].mean() < 0.1
    assert make().fit(X, y, trusted=np.arange(3000) < 10).weights_[:150].mean() > 0.9


def test_a_column_marks_trusted_rows_beside_absorbed_effects(rng):
    table = pd.DataFrame({"x": rng.normal(size=6000), "firm": np.arange(6000) % 300, "ok": np.arange(6000) == 0})
    table["y"] = table.x + table.firm + rng.normal(size=6000) + 30 * (table.index < 50)
    model = Model(formula="y ~ x + C(firm)").fit(table, trusted="ok")
    assert list(model.weights_[:2]) == list(model.annotate(table).weight[:2]) == [1, 0]


@pytest.mark.parametrize(("checked", "weight"), [(1, 0), (20, 1)])
def test_trusted_rows_vouch_for_their_source(rng, checked, weight):
    x, source = rng.normal(size=(8000, 1)), np.arange(8000) // 400
    y, trusted = x[:, 0] + 2 * (source == 0) + rng.normal(size=8000), np.arange(8000) < checked
    model = Model().fit(x, y, sources=source, trusted=trusted)
    assert model.sources_.weight[0] == weight and model.weights_[trusted].min() == 1


def test_a_warning_offers_removed_rows_to_check(rng):
    X, y, _ = two_groups(rng, 20_000)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = Model(0.05).fit(X, y)
    [text] = [str(each.message) for each in caught if "trusted=" in str(each.message)]
    offered = list(map(int, re.search(r"such as rows ([\d, ]+)", text)[1].split(",")))
    assert len(offered) == 5 and not model.weights_[offered].any()


@pytest.mark.parametrize(
    ("marks", "message"),
    [([3, 4], "trusted"), (np.arange(50), "True or False"), ([True, None] * 25, "missing value"), ("ok", "names a")],
)
def test_bad_marks_are_refused(rng, marks, message):
    with pytest.raises(ValueError, match=message):
        Model(missing="drop").fit(rng.normal(size=(50, 1)), rng.normal(size=50), trusted=marks)
