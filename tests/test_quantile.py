"""Quantile regression, against linear programmes, statsmodels and closed forms."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, sparse, stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import d2_pinball_score, mean_pinball_loss
from sklearn.utils.estimator_checks import check_estimator

from robust_regression import RobustQuantileRegression, audit, contamination_path, fit_groups, load, trimmed_scorer
from robust_regression.cli import main
from robust_regression.estimators.scoring import row_losses
from robust_regression.steps import solving

pytestmark = pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")


def exact(X, y, level, weight=1.0):
    """The intercept and the coefficients, from the dual linear programme."""
    Z = np.column_stack([np.ones(len(y)), X])
    bounds = np.outer(weight * np.ones(len(y)), [level - 1, level])
    found = optimize.linprog(-y, A_eq=Z.T, b_eq=np.zeros(Z.shape[1]), bounds=bounds, method="highs-ipm")
    return -found.eqlin.marginals


def parameters(model):
    return np.r_[model.intercept_, model.coef_]


def corrupted(rows=2000):
    """Slopes of 1 and 2 with standard normal errors, and a distant group in the first 6% of the rows."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 2))
    y = X @ [1, 2] + rng.normal(size=rows)
    bad = np.arange(rows) < 0.06 * rows
    X[bad] += 12
    y[bad] -= 40
    return X, y, bad


TARGETS = {
    "skewed": lambda signal, noise: np.exp(signal + 2 * noise),
    "nearly exact": lambda signal, noise: signal + 1e-4 * noise,
    "mostly zero": lambda signal, noise: 1000 * np.maximum(0.3 * signal + noise - 0.5, 0),
    "rounded": lambda signal, noise: np.round(0.1 * signal + noise),
}


@pytest.mark.parametrize(("rows", "accuracy"), [(300, 1e-5), (9000, 1e-3)])
@pytest.mark.parametrize("kind", TARGETS)
def test_the_plain_fit_has_the_least_loss(kind, rows, accuracy):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 3))
    y = TARGETS[kind](X[:, 0], rng.normal(size=rows))
    for level in 0.5, 0.95:
        ours = RobustQuantileRegression(0, quantile=level).fit(X, y).predict(X)
        best = sm.add_constant(X) @ exact(X, y, level)
        assert mean_pinball_loss(y, ours, alpha=level) <= (1 + accuracy) * mean_pinball_loss(y, best, alpha=level)


def test_a_median_of_zero_is_zero_and_has_no_errors():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 2))
    model = RobustQuantileRegression(0).fit(X, np.maximum(rng.normal(size=500) - 0.5, 0))
    assert abs(parameters(model)).max() < 1e-11
    with pytest.warns(match="tied at the fitted quantile"):
        assert model.coef_table().se.isna().all()


def test_the_size_of_a_wrong_target_does_not_matter():
    X, y, bad = corrupted(500)
    X, y, wrong = X[~bad], y[~bad], np.arange((~bad).sum()) < 20
    model = RobustQuantileRegression(0).fit(X, np.where(wrong, 1e20, y))
    np.testing.assert_allclose(parameters(model), exact(X, np.where(wrong, 100, y), 0.5), atol=1e-3)


def test_weights_and_the_lasso_are_scikit_learns():
    X, y, _ = corrupted(300)
    weight = np.random.default_rng(1).uniform(0.2, 3, 300)
    ours = RobustQuantileRegression(0, 0.05, quantile=0.7, l1_ratio=1).fit(X, 100 * y, weight)
    theirs = QuantileRegressor(quantile=0.7, alpha=0.05).fit(X, 100 * y, weight / weight.mean())
    np.testing.assert_allclose(parameters(ours), parameters(theirs), rtol=1e-3)


def test_a_chosen_penalty_shrinks_alike_in_any_unit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 10))
    y = 0.2 * X[:, 0] + rng.normal(size=300)
    small, large = (RobustQuantileRegression(alpha="cv").fit(X, unit * y) for unit in (1, 1000))
    np.testing.assert_allclose(large.coef_ / 1000, small.coef_, atol=1e-3)
    assert np.linalg.norm(small.coef_) < 0.8 * np.linalg.norm(exact(X, y, 0.5)[1:])


@pytest.mark.parametrize("level", [0.1, 0.5])
def test_a_distant_group_is_removed_and_the_plain_fit_keeps_it(level):
    X, y, bad = corrupted()
    model = RobustQuantileRegression(quantile=level).fit(X, y)
    np.testing.assert_allclose(parameters(model), [stats.norm.ppf(level), 1, 2], atol=0.12)
    np.testing.assert_allclose(parameters(model), exact(X, y, level, model.weights_), atol=2e-3)
    np.testing.assert_allclose(model._result.plain[0], exact(X, y, level), atol=2e-3)
    assert set(np.flatnonzero(bad)) <= set(model.flagged(X, y).index)
    assert model.certificate_.passed
    assert audit(model, X, y).passed
    model.intercept_ += 1
    assert not audit(model, X, y).passed


def test_the_papers_solver_runs_on_the_exact_loss(monkeypatch):
    runs = []
    by_oracle = solving._by_oracle
    monkeypatch.setattr(solving, "_by_oracle", lambda *arguments: runs.append(by_oracle(*arguments)) or runs[-1])
    X, y, _ = corrupted()
    model = RobustQuantileRegression(quantile=0.75, method="paper", solver="moreau").fit(X, y)
    [run] = runs
    assert run.point.objective.loss.width == 0
    for found in np.concatenate(model._result.units.coefficients(run.point.theta), axis=None), parameters(model):
        np.testing.assert_allclose(found, [stats.norm.ppf(0.75), 1, 2], atol=0.2)


@pytest.mark.parametrize("weighted", [False, True])
def test_errors_match_the_true_sandwich_when_the_noise_fans_out(weighted):
    rng = np.random.default_rng(0)
    x = rng.exponential(size=60_000)
    weight = rng.exponential(size=len(x)) if weighted else np.ones(len(x))
    scale = 0.5 + x
    model = RobustQuantileRegression(0, quantile=0.75)
    model.fit(x[:, None], scale * rng.normal(size=len(x)), weight if weighted else None)
    Z = sm.add_constant(x)
    bread = np.linalg.inv(Z.T * (weight * stats.norm.pdf(stats.norm.ppf(0.75)) / scale) @ Z)
    covariance = 0.75 * 0.25 * bread @ (Z.T * weight**2 @ Z) @ bread
    np.testing.assert_allclose(model.coef_table().se, np.sqrt(covariance.diagonal()), rtol=0.12)


def test_copies_in_one_cluster_add_no_information():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 1))
    y = rng.normal(size=1500)
    copies = np.repeat(np.arange(1500), 4)
    clustered = RobustQuantileRegression(0).fit(X[copies], y[copies], clusters=copies)
    np.testing.assert_allclose(clustered.coef_table().se, np.sqrt(np.pi / 2 / 1500), rtol=0.25)


def test_dask_and_sparse_input_give_the_same_fit_and_scikit_learns_score():
    X, y, _ = corrupted(9000)
    lazy = da.from_array(X, (2000, 2)), da.from_array(y, 2000)
    model = RobustQuantileRegression(quantile=0.8).fit(*lazy)
    for same in X, sparse.csr_array(X):
        np.testing.assert_allclose(RobustQuantileRegression(quantile=0.8).fit(same, y).coef_, model.coef_, atol=0.02)
    expected = d2_pinball_score(y, model.predict(X), alpha=0.8)
    assert model.score(*lazy) == pytest.approx(expected, abs=1e-4)
    assert model.score(X, y) == pytest.approx(expected, abs=1e-4)
    kept = np.asarray(model.weights_)
    explained = d2_pinball_score(y, model.predict(X), alpha=0.8, sample_weight=kept)
    assert model._result.explained == pytest.approx(explained, abs=1e-3)


def test_the_trimmed_scorer_uses_the_pinball_loss():
    X, y, _ = corrupted(500)
    model = RobustQuantileRegression(quantile=0.8).fit(X, y)
    assert row_losses(model, X, y).mean() == pytest.approx(mean_pinball_loss(y, model.predict(X), alpha=0.8))
    assert trimmed_scorer(0.1)(model, X, y) > trimmed_scorer(0.1)(DummyRegressor().fit(X, y), X, y)


@pytest.fixture
def table():
    X, y, bad = corrupted()
    rows = np.arange(len(y))
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y, "bad": bad, "half": rows % 2, "supplier": rows // 40})


@pytest.mark.parametrize("solver", ["auto", "moreau"])
def test_trusted_rows_are_in_the_exact_fit(table, solver):
    model = RobustQuantileRegression(formula="y ~ a + b", solver=solver).fit(table, trusted=table.index < 5)
    assert (model.weights_[:5] == 1).all()
    expected = exact(table[["a", "b"]], table.y, 0.5, np.asarray(model.weights_))
    np.testing.assert_allclose(parameters(model), expected, atol=2e-3)


def test_a_saved_model_with_sources_reports_as_before(table, tmp_path):
    model = RobustQuantileRegression(quantile=0.9, formula="y ~ a + b").fit(table, sources="supplier")
    assert set(model.sources_.query("weight == 0").index) == {0, 1, 2}
    model.save(tmp_path / "model.json")
    loaded = load(tmp_path / "model.json")
    assert str(loaded.summary()) == str(model.summary())
    pd.testing.assert_frame_equal(loaded.annotate(table), model.annotate(table))
    assert set(loaded.check_sources(table, sources="supplier").query("weight == 0").index) == {0, 1, 2}
    band = loaded.predict_interval(pd.DataFrame({"a": [0.0], "b": [0.0]}), kind="mean").iloc[0]
    assert band.upper - band.lower == pytest.approx(2 * 1.96 * model.coef_table().se.iloc[0], rel=0.05)
    assert len(loaded.plot(table)) == 3


def test_groups_paths_and_the_command_line_fit_the_level(table, tmp_path):
    model = RobustQuantileRegression(quantile=0.9, formula="y ~ a + b")
    expected = parameters(model.fit(table))
    np.testing.assert_allclose(contamination_path(model, table, contaminations=[0, 0.1]).coef.loc[0.1], expected)
    table.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--formula", "y ~ a + b", "--model", "quantile", "--quantile", "0.9", "--output", str(tmp_path / "m.json")]
    main(["fit", str(tmp_path / "rows.csv"), *flags])
    np.testing.assert_allclose(parameters(load(tmp_path / "m.json")), expected, atol=1e-3)
    by_half = fit_groups(model, table, "half").query("half == 1")
    np.testing.assert_allclose(by_half.coef, parameters(model.fit(table.query("half == 1"))), atol=1e-3)


def test_what_does_not_apply_is_refused_with_a_reason(table):
    for arguments, reason in [
        ({"quantile": 1}, "strictly between"),
        ({"quantile": "0.5"}, "strictly between"),
        ({"weight_kind": "precision"}, "does not apply to a quantile"),
        ({"formula": "y ~ a | supplier"}, "not for a quantile"),
    ]:
        with pytest.raises(ValueError, match=reason):
            RobustQuantileRegression(**{"formula": "y ~ a"} | arguments).fit(table)
    with pytest.raises(ValueError, match="up to 2,048"):
        RobustQuantileRegression(alpha=1).fit(sparse.eye_array(50, 3000, format="csr"), np.arange(50.0))
    model = RobustQuantileRegression(formula="y ~ a + b").fit(table)
    with pytest.raises(ValueError, match="moves in jumps"):
        model.influence(table)
    with pytest.raises(ValueError, match="moves in jumps"):
        model.sensitivity(table, term="a")
    with pytest.raises(ValueError, match="One quantile does not say"):
        model.predict_interval(table)


def test_scikit_learns_checks():
    names = ["check_sample_weight_equivalence_on_dense_data", "check_sample_weight_equivalence_on_sparse_data"]
    exempt = dict.fromkeys(names, "more columns than rows, and a search that counts rows")
    check_estimator(RobustQuantileRegression(), expected_failed_checks=exempt, on_skip=None)
