"""The stages of the selection, one at a time."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from robust_regression.datasets import make_classification, make_regression, poison, poison_labels
from robust_regression.families.classifiers import Logistic
from robust_regression.families.gaussian import Gaussian
from robust_regression.families.quantile import weighted_quantile
from robust_regression.filtering.weights import Cut
from robust_regression.problem.task import sample_of
from robust_regression.rows.blocks import Block
from robust_regression.selection.choice import BiasTest
from robust_regression.selection.concentration import concentrate, cutoffs_of, trimmed_log_ratio
from robust_regression.selection.estimator import select
from robust_regression.selection.groups import influence_of, influential_groups, whitened
from robust_regression.selection.initial import plain_estimate
from robust_regression.selection.lack_of_fit import bend, lack_of_fit, nonlinearity
from robust_regression.selection.modes import secondary_modes
from robust_regression.selection.reweighting import reweight, tail_end
from robust_regression.selection.sample import distance, gain_of
from robust_regression.selection.scores import Position, quantile, robust_variance


def marked(sample, y, rows):
    """Marks of some rows of the table, in the sample's own order."""
    return np.isin(sample.tile.y, (y[rows] - sample.rows.units.y_centre) / sample.rows.units.y_scale)


@given(st.floats(0, 0.3), st.floats(1e-3, 1e3))
def test_the_robust_scale_survives_the_stated_share(share, scale):
    residuals = np.random.default_rng(0).normal(0, scale, 5000) + 100 * scale * (np.arange(5000) < 5000 * share)
    assert robust_variance(residuals**2 / 2, 1.1 * share + 0.02) == pytest.approx(scale**2, rel=0.1)


def test_the_robust_scale_is_consistent_for_gaussian_errors():
    residuals = stats.norm.ppf(np.arange(0.5, 50_000) / 50_000)
    assert robust_variance(residuals**2 / 2, 0.11) == pytest.approx(1, rel=0.002)


def test_a_majority_of_zeros_does_not_shrink_the_robust_scale(rng):
    assert robust_variance(rng.normal(size=5000) ** 2 / 2 * (rng.random(5000) < 0.4), 0.11) > 0.05


@given(st.integers(1, 50), st.floats(0, 1))
def test_the_quantile_is_numpys(size, share):
    values = np.random.default_rng(size).normal(size=size)
    assert quantile(values, share) == np.quantile(values, share, method="inverted_cdf")


@given(st.integers(1, 50), st.floats(0.001, 1), st.booleans())
def test_the_weighted_quantile_is_numpys(size, share, equal):
    rng = np.random.default_rng(size)
    values = rng.normal(size=size).round(1)
    weight = np.ones(size) if equal else np.r_[1.0, rng.integers(0, 4, size - 1)]
    assert weighted_quantile(values, weight, share) == np.quantile(values, share, weights=weight, method="inverted_cdf")


@pytest.mark.parametrize("law", ["exponential", "lognormal", "standard_cauchy"])
def test_a_tail_has_no_secondary_mode_until_one_is_added(rng, law):
    tail = abs(getattr(rng, law)(size=4000))
    assert secondary_modes(tail, 40) == []
    low, high = secondary_modes(np.r_[tail, rng.uniform(11, 13, 300)], 40)
    assert 4 < low < 11 and high > 13


def test_a_tail_ends_at_its_first_gap():
    assert tail_end(np.array([0.5, 1.5, 2.5, 4.0, 9.0, 10.0]), gap=2) == 8


def test_concentration_lowers_the_truncated_loss_and_keeps_what_the_cutoff_says():
    sample = sample_of(*poison(*make_regression(4000, 3)[:2], 0.08, "shift")[:2])
    plain = plain_estimate(sample)
    fit = concentrate(sample, plain)
    [cutoff] = cutoffs_of(sample, fit)
    assert np.minimum(fit.losses, cutoff).sum() < np.minimum(plain.losses, cutoff).sum()
    assert np.sqrt(2 * cutoff) * sample.rows.units.y_scale == pytest.approx(2.5, rel=0.04)
    assert np.mean((fit.losses <= cutoff) != fit.kept) < 0.003


def test_the_distance_is_the_root_mean_square_change_over_the_scale(rng):
    sample = sample_of(rng.normal(size=(500, 2)), rng.normal(size=500))
    fit, change = plain_estimate(sample), rng.normal(1, 2, 500)
    found = distance(sample, fit, fit.prediction + change, fit.kept)
    assert found * fit.robust_variance**0.5 == pytest.approx(np.mean(change**2) ** 0.5)


def test_the_kept_variance_is_that_of_least_squares_on_the_kept_rows(rng):
    sample = sample_of(rng.normal(size=(40, 5)), rng.normal(size=40))
    kept = np.arange(40) % 4 > 0
    expected = sm.OLS(sample.tile.y[kept], sample.tile.Z[kept]).fit().scale
    assert sample.fit(kept, np.zeros(6)).kept_variance == pytest.approx(expected)


@pytest.mark.parametrize(("change", "expected"), [(2, 2), (1000, 4.5), (-1000, -4.5)])
def test_one_row_adds_no_more_to_a_gain_than_a_residual_of_three(rng, change, expected):
    sample = sample_of(rng.normal(size=(200, 2)), rng.normal(size=200))
    new = plain_estimate(sample)
    old = replace(new, losses=new.losses + change * new.robust_variance * (np.arange(200) == 0))
    assert gain_of(sample, new, old) == pytest.approx(expected)


def test_of_two_fits_with_equal_losses_the_trimmed_ratio_prefers_the_smaller_penalty(rng):
    sample = sample_of(rng.normal(size=(200, 2)), rng.normal(size=200))
    fit = plain_estimate(sample)
    penalised = replace(fit, penalty=0.01)
    assert trimmed_log_ratio(sample, fit, penalised) == pytest.approx(200 * 0.01 / fit.robust_variance)


def test_the_influence_of_a_group_is_what_the_others_gain_by_a_refit():
    X, y, bad = poison(*make_regression(1000, 3)[:2], 0.05, "cluster", 3, 4)
    sample = sample_of(X, y)
    plain, bad = plain_estimate(sample), marked(sample, y, bad)
    without, seen = sample.fit(~bad, plain.theta), whitened(sample, plain)
    gained = np.sum((plain.losses - without.losses)[~bad])
    by_chance = 1.5 * np.sum((np.sum(seen.U**2, axis=1) * np.maximum(seen.slope**2, 1))[bad])
    found = influence_of(seen, bad[None]).gain[0]
    assert found + by_chance == pytest.approx(gained / plain.robust_variance, rel=0.01)
    assert gain_of(sample, without, plain) == pytest.approx(gained / without.robust_variance, rel=0.02)


@pytest.mark.parametrize("attack", ["cluster", "mirror", "crowd"])
def test_the_most_influential_group_is_the_corrupted_one(attack):
    X, y, bad = poison(*make_regression(3000, 12)[:2], 0.08, attack, 5, 4)
    sample = sample_of(X, y)
    kept, bad = influential_groups(sample, plain_estimate(sample))[0](sample.tile), marked(sample, y, bad)
    assert kept[bad].mean() < 0.05 and kept[~bad].mean() > 0.95


def test_the_trimmed_ratio_prefers_the_truth_to_a_fit_that_keeps_more_rows():
    X, y, bad = poison(*make_regression(3000, 5)[:2], 0.1, "crowd", 10, 6)
    sample = sample_of(X, y)
    bent = concentrate(sample, plain_estimate(sample))
    right = concentrate(sample, sample.fit(~marked(sample, y, bad), bent.theta))
    assert bent.kept.sum() > right.kept.sum() and trimmed_log_ratio(sample, right, bent) > 20


def test_lack_of_fit_tells_a_linear_table_from_a_curved_or_heteroscedastic_one(rng):
    X, noise = rng.normal(size=(3000, 4)), rng.normal(size=3000)
    samples = [sample_of(X, y) for y in (noise, noise + X[:, 0] ** 2 / 2, noise * np.exp(X[:, 1] / 2))]
    found = [lack_of_fit(sample, concentrate(sample, plain_estimate(sample))) for sample in samples]
    assert found[0] == 0 and min(found[1:]) > 0.15


@pytest.mark.parametrize("curvature", [0, 0.3])
def test_the_bend_is_the_partial_r_squared_of_a_cubic_beyond_chance(rng, curvature):
    X = rng.normal(size=(3000, 2))
    sample = sample_of(X, curvature * X[:, 0] ** 2 + rng.normal(size=3000))
    plain = plain_estimate(sample)
    fit = sample.refit(plain, Cut(Position(np.array([0, 1.0, 0]), 0.0, both=False), np.array([1.3])))
    t, residuals = sample.tile.Z[fit.kept > 0, 1], (sample.tile.y - fit.prediction)[fit.kept > 0]
    line, cubic = (sm.OLS(residuals, np.vander(t, size)).fit().ssr for size in (2, 4))
    assert bend(sample, fit) == pytest.approx(np.sqrt(max(1 - cubic / line - 8 / len(t), 0)))
    assert (bend(sample, fit) > 0.1) == bool(curvature) and bend(sample, plain) == 0


def test_a_bend_widens_the_tolerance_only_for_a_removal_beyond_the_bound(rng):
    X = rng.normal(size=(2000, 3))
    sample = sample_of(X, 2 * np.tanh(X[:, 0]) + rng.normal(size=2000))
    raw = select(sample).raw
    assert BiasTest(sample, raw, raw).lack_of_fit == bend(sample, raw) > lack_of_fit(sample, raw)
    sample.contamination = 0.3
    assert BiasTest(sample, raw, raw).lack_of_fit == lack_of_fit(sample, raw)


def test_the_score_test_sees_a_bend_in_the_log_odds(rng):
    X, found = rng.normal(size=(4000, 3)), []
    for size in 0, 1:
        sample = sample_of(X, X[:, 0] + size * abs(X[:, 1]) + rng.logistic(size=4000) > 0, Logistic())
        found.append(nonlinearity(sample, plain_estimate(sample)))
    assert found[0] < 4 and found[1] > 10


def test_the_bias_test_passes_sampling_error_and_fails_a_tilt(rng):
    X, y = rng.normal(size=(4000, 3)), rng.normal(size=4000)
    sample = sample_of(X, y)
    plain = plain_estimate(sample)
    raw = concentrate(sample, plain)
    test = BiasTest(sample, raw, raw)
    tilted = sample.fit(sample.tile.Z[:, 1] * sample.tile.y > -2.5, plain.theta)
    assert test.tolerance(plain) == pytest.approx(np.sqrt(2 * 9.2 / 4000), rel=0.15)
    assert test.passes(plain) and not test.passes(tilted)


def test_tails_come_back_and_a_mode_inside_them_does_not(rng):
    X, y = rng.normal(size=(4000, 2)), rng.lognormal(0, 0.8, 4000)
    y[:200] = rng.normal(8, 0.2, 200)
    sample = sample_of(X, y)
    raw, bad = concentrate(sample, plain_estimate(sample)), marked(sample, y, slice(200))
    fit = reweight(sample, raw)
    assert raw.kept[~bad].mean() < 0.95 and fit.kept[~bad].mean() > 0.98 and not fit.kept[bad].any()


@pytest.mark.parametrize("family", [Gaussian(), Logistic()])
def test_the_chosen_rule_gives_the_same_rows_in_any_pieces(family):
    clean = (make_regression if family.tails else make_classification)(3000, 5)[:2]
    X, y, bad = (poison if family.tails else poison_labels)(*clean, 0.08, "cluster", 3)
    sample = sample_of(X, y, family)
    fit, tile = select(sample).fit, sample.rows.units.tile(Block(X, y))
    replayed = np.concatenate([fit.weights(tile[rows]) for rows in np.split(np.arange(3000), 3)])
    assert abs(replayed.sum() - fit.kept.sum()) <= 3 and replayed[bad].mean() < 0.15
