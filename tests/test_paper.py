"""`method="paper"`, and the paper's estimator as a check of the default."""

import json
import warnings
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from helpers import assert_same, error, large
from scipy import sparse
from sklearn.linear_model import LinearRegression

from robust_regression import RobustLinearRegression, RobustLinearSVC, RobustLogisticRegression, load
from robust_regression import RobustPoissonRegression as Poisson
from robust_regression.cli import main
from robust_regression.datasets import REGRESSION_ATTACKS, make_classification, make_regression, poison, poison_labels
from robust_regression.filtering.filters import Filtered
from robust_regression.filtering.kurtosis import largest_kurtosis
from robust_regression.filtering.weights import Cut, Weights
from robust_regression.problem.task import task_of
from robust_regression.selection.estimator import Selection
from robust_regression.selection.scores import Position
from robust_regression.solvers import constants, regression
from robust_regression.steps import default, last_step, screening
from robust_regression.steps.paper import disagreement

pytestmark = pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")


def Paper(*given, **options):
    return RobustLinearRegression(*given, method="paper", **options)


@pytest.fixture
def no_selection(monkeypatch):
    def refuse(*_):
        raise AssertionError("The selection ran.")

    monkeypatch.setattr(default, "select", refuse)
    monkeypatch.setattr(default, "corrupted_share", refuse)


@pytest.mark.parametrize("attack", REGRESSION_ATTACKS)
@pytest.mark.parametrize(("distance", "size"), [(4, 5), (100, 300)])
def test_the_filters_alone_resist_every_attack(no_selection, attack, distance, size):
    X, y, coef = make_regression(4000, 8)
    X, y, _ = poison(X, y, 0.08, attack, distance, size)
    model = Paper().fit(X, y)
    assert error(model, coef) < 0.5 and model.weights_.mean() >= 0.8
    assert_same(model, LinearRegression().fit(X, y, model.weights_), 1e-6)


def test_clean_rows_give_least_squares_and_true_constants():
    X, y, _ = make_regression(5000, 5, noise=2)
    model = Paper().fit(X, y)
    assert_same(model, LinearRegression().fit(X, y), 0.005)
    assert model._result.constants == pytest.approx({"sigma": 2, "radius": 13**0.5, "L": 1.12, "frame": 0}, 0.05, 0.005)
    assert f"sigma={model._result.constants['sigma']:.4g}" in model.summary().facts["Method"]


def test_the_radius_is_halved_on_all_the_rows(monkeypatch):
    X, y, _ = make_regression(20_000, 3, noise=0.1)
    radii, halving = [], regression.halving
    monkeypatch.setattr(regression, "halving", lambda *given: radii.append(given[1]) or halving(*given))
    Paper().fit(X, y)
    assert len(radii) == 5 and np.allclose(np.divide(radii[1:], radii[:-1]), 0.5)


def test_the_search_finds_the_direction_of_largest_kurtosis(rng):
    U = np.column_stack([rng.normal(size=(50_000, 4)), rng.laplace(0, 0.5**0.5, 50_000)])
    kurtosis, direction = largest_kurtosis(U, np.full(50_000, 1 / 50_000))
    assert kurtosis == pytest.approx(np.mean(U[:, 4] ** 4), rel=0.01) and abs(direction[4]) > 0.99


def test_the_search_is_given_whitened_rows_with_no_constant_column(monkeypatch):
    moments = []

    def search(U, weight):
        moments.append(U.T * weight @ U)
        return largest_kurtosis(U, weight)

    monkeypatch.setattr("robust_regression.filtering.kurtosis.largest_kurtosis", search)
    Paper().fit(*make_regression(1000, 4)[:2])
    np.testing.assert_allclose(moments[0], np.eye(4), atol=1e-8)


def _leverage_group():
    X, y, coef = make_regression(4000, 8)
    return *poison(X, y, 0.1, "cluster", 10, 10)[:2], coef


def _shifted_targets():
    X, y, coef = make_regression(4000, 8)
    return X, y + 100 * (np.arange(4000) < 400), coef


def _tilted_targets():
    X, y, coef = make_regression(4000, 8)
    return *poison(X, y, 0.05, "nudge", size=4.2)[:2], coef


def _no_kurtosis_filter(monkeypatch):
    everyone = Cut(lambda tile: np.zeros(len(tile)), np.ones(1))
    monkeypatch.setattr(constants, "kurtosis_filter", lambda *_: (Weights((everyone,)), True))


def _no_function_filter(monkeypatch):
    monkeypatch.setattr(regression, "function_filter", lambda *given: (given[4], True))


def _no_fast_cov_filter(monkeypatch):
    for module in regression, screening:
        monkeypatch.setattr(module, "fast_cov_filter", lambda *given, **_: Filtered(given[3], 0, True))


@pytest.mark.parametrize(
    ("stub", "table"),
    [
        (_no_kurtosis_filter, _leverage_group),
        (_no_function_filter, _shifted_targets),
        (_no_fast_cov_filter, _tilted_targets),
    ],
)
def test_the_method_fails_without_any_one_filter(monkeypatch, stub, table):
    X, y, coef = table()
    monkeypatch.setattr(last_step, "has_medians", lambda *_: False)  # The median step can make up for any one filter.
    assert error(Paper().fit(X, y), coef) < 0.3
    stub(monkeypatch)
    assert error(Paper().fit(X, y), coef) > 0.3


@pytest.mark.parametrize("attack", REGRESSION_ATTACKS)
@pytest.mark.parametrize(("distance", "size"), [(3, 8), (10, 20), (30, 3000)])
def test_no_large_error_is_silent_when_the_selection_is_disabled(monkeypatch, attack, distance, size):
    def select(sample):
        plain = sample.fit(np.ones(sample.size), np.zeros(sample.rows.width))
        plain = replace(plain, weights=Weights((Cut(Position(0 * plain.theta, 0.0, False), np.ones(1)),)))
        return Selection(plain, plain, plain, plain, [])

    monkeypatch.setattr(default, "select", select)
    monkeypatch.setattr(default, "corrupted_share", lambda *_: 0.0)
    X, y, coef = make_regression(3000, 6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = RobustLinearRegression().fit(*poison(X, y, 0.08, attack, distance, size)[:2])
    if error(model, coef) > 1.5:
        assert not model.certificate_.passed and "the paper's estimator" in str(caught[0].message)


@pytest.mark.parametrize("solver", ["filter", "accelerated", "moreau"])
@pytest.mark.parametrize("Model", [RobustLogisticRegression, RobustLinearSVC])
def test_each_solver_resists_wrong_labels(no_selection, Model, solver):
    X, y, coef = make_classification(6000, 4)
    X, y, bad = poison_labels(X, y, 0.05)
    model = Model(solver=solver, method="paper").fit(X, y)
    assert np.corrcoef(X @ model.coef_[0], X @ coef)[0, 1] > 0.995 and model.weights_[bad].mean() < 0.1


def test_it_is_the_same_on_dask_and_a_cluster_and_counts_its_passes():
    X, y, bad, coef = large()
    reads, alone = [], Paper().fit(X, y)
    lazy = da.from_array(X, (6000, 4)).map_blocks(lambda part: (reads.append(1), part)[1], meta=X[:0])
    model = Paper().fit(lazy, da.from_array(y, 6000))
    assert len(reads) == 4 * model.n_passes_ and isinstance(model.weights_, da.Array)
    assert_same(model, alone, 1e-6)
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        assert_same(Paper().fit(da.from_array(X, (6000, 4)), y), alone, 1e-6)
    assert error(alone, coef) < 0.1 and alone.weights_[bad].mean() < 0.05


def test_sparse_rows_and_the_accelerated_solver():
    X, y, _, coef = large(5000)
    assert error(Paper().fit(sparse.csr_array(X), y), coef) < 0.2
    assert error(Paper(solver="accelerated").fit(X, y), coef) < 0.2


def test_formulas_reports_saving_and_the_command_line(table, tmp_path, capsys):
    table.to_csv(data := str(tmp_path / "t.csv"), index=False)
    assert not main(["fit", data, "--target", "y", "--method", "paper", "--output", f"{tmp_path}/m.json", "--json"])
    model, loaded = Paper(formula="y ~ a + b + site").fit(table), load(tmp_path / "m.json")
    assert json.loads(capsys.readouterr().out)["coefficients"]["site[T.south]"] == pytest.approx(4, abs=0.3)
    assert set(model.flagged(table).index) >= set(range(30)) and model.coef_table().se.notna().all()
    assert loaded.method == "paper" and loaded.summary().facts["Method"] == model.summary().facts["Method"]
    pd.testing.assert_frame_equal(loaded.flagged(table, "y"), model.flagged(table))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (Poisson(method="paper"), "log link"),
        (Paper(alpha=1, l1_ratio=0.5), "lasso"),
        (Paper(alpha="cv"), "penalty as given"),
        (Paper("auto"), "bound as given"),
        (RobustLogisticRegression(method="paper"), "two classes"),
        (RobustLinearRegression(method="sever"), "method must be"),
    ],
)
def test_what_is_beyond_the_paper_is_refused(rng, model, words):
    with pytest.raises(ValueError, match=words):
        model.fit(rng.normal(size=(90, 2)), np.arange(90) % 3)


def test_the_last_phase_leaves_gradients_as_small_as_those_of_clean_rows():
    X, y, _ = make_regression(4000, 4)
    model = Paper().fit(*poison(X, y, 0.05, "nudge", size=3)[:2])
    assert model.certificate_.gradient_spread <= constants.SLACK * model._result.constants["L"]


def test_a_fit_far_from_the_papers_passes_if_it_fits_most_rows_as_well():
    X, y, _ = make_regression(5000, 3)
    task = task_of(X, y + 30 * (np.arange(5000) < 100))
    theta = task.sample.fit(np.abs(task.sample.tile.y) < 5, np.zeros(4)).theta
    sigma = np.array([1 / task.rows.units.y_scale, 0, 0, 0])
    # Both shifts are over the limit of 0.64. Only the larger makes the trimmed scale 1.25 times as large.
    assert disagreement(task, theta + 0.69 * sigma, Weights()) is None
    assert disagreement(task, theta + 1.2 * sigma, Weights()).distance == pytest.approx(1.2, abs=0.1)
