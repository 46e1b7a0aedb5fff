"""The parts of the start, one at a time."""

from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from robust_regression.datasets import make_classification, make_regression, poison, poison_labels
from robust_regression.families.classifiers import Logistic
from robust_regression.families.clumps import Scan, residual_clumps
from robust_regression.families.gaussian import Gaussian
from robust_regression.filtering.weights import Weights
from robust_regression.fit.task import Task
from robust_regression.rows.blocks import Block, MemorySource
from robust_regression.rows.survey import survey
from robust_regression.start import candidates, groups, search
from robust_regression.start.band import noise_variance
from robust_regression.start.roughness import lack_of_fit, roughness
from robust_regression.start.sample import concentrate
from robust_regression.start.start import find_start
from robust_regression.start.tails import tail_end, with_tails
from robust_regression.start.tuning import Tuning


def sample_of(X, y, contamination=0.1, family=None, without=()):
    rng, family = np.random.default_rng(0), family or Gaussian()
    found = survey(MemorySource(Block(X, y)), rng, family.target)
    return Task(found, family, contamination, 0.0, False, "filter", rng, Tuning(without=frozenset(without))).sample()


def miss(sample, fit, coef):
    intercept, found = sample.rows.units.coefficients(fit.theta)
    return np.linalg.norm(np.r_[intercept, found[0] - coef])


def test_there_are_under_forty_tuned_constants():
    assert len(fields(Tuning)) - 1 < 40


@given(st.floats(0, 0.3), st.floats(1e-3, 1e3))
def test_the_noise_scale_survives_the_stated_share(share, scale):
    residuals = np.random.default_rng(0).normal(0, scale, 5000) + 100 * scale * (np.arange(5000) < 5000 * share)
    assert noise_variance(residuals**2 / 2, 1.1 * share + 0.02, 2.5) == pytest.approx(scale**2, rel=0.1)


def test_a_majority_of_zeros_does_not_shrink_the_noise_scale(rng):
    assert noise_variance(rng.normal(size=5000) ** 2 / 2 * (rng.random(5000) < 0.4), 0.11, 2.5) > 0.05


@pytest.mark.parametrize("law", ["exponential", "lognormal", "standard_cauchy"])
def test_a_tail_has_no_clump_until_one_is_planted(rng, law):
    tail, scan = abs(getattr(rng, law)(size=4000)), Scan(2.5, 1.35, 2, 40)
    assert residual_clumps(tail, scan) == []
    low, high = residual_clumps(np.r_[tail, rng.uniform(11, 13, 300)], scan)
    assert 4 < low < 11 and high > 13


def test_a_tail_ends_at_its_first_gap():
    assert tail_end(np.array([0.5, 1.5, 2.5, 4.0, 9.0, 10.0]), gap=2) == 8


def test_the_harm_of_a_group_is_what_the_others_gain_by_a_refit():
    X, y, bad = poison(*make_regression(1000, 3)[:2], 0.05, "cluster", 3, 4)
    sample = sample_of(X, y)
    everyone = candidates.plain(sample)
    gained = np.sum((everyone.losses - sample.fit(~bad, everyone.theta).losses)[~bad]) / everyone.variance
    assert groups.harms(groups.whitened(sample, everyone), bad[None], chance=0)[0][0] == pytest.approx(gained, rel=0.01)


@pytest.mark.parametrize("attack", ["cluster", "mirror"])
def test_the_most_harmful_group_is_the_planted_one(attack):
    X, y, bad = poison(*make_regression(3000, 12)[:2], 0.08, attack, 5, 4)
    sample = sample_of(X, y)
    [(cut, _)] = groups.harmful_groups(sample, candidates.plain(sample), 0.1)
    assert cut(sample.tile)[bad].mean() < 0.05 and cut(sample.tile)[~bad].mean() > 0.95


def test_a_crowd_is_cut_without_its_neighbours():
    X, y, bad = poison(*make_regression(3000, 6)[:2], 0.08, "crowd", 1, 4)
    sample = sample_of(X, y)
    kept = groups.crowds(sample, candidates.plain(sample))[0](sample.tile)
    assert kept[bad].mean() < 0.05 and kept[~bad].mean() > 0.99


def test_the_papers_candidate_needs_no_noise_scale():
    X, y, coef = make_regression(3000, 5, noise=0.01)
    y[:200] += X[:200, 0] * np.geomspace(0.1, 1000, 200)
    sample = sample_of(X, y)
    first = candidates.plain(sample)
    assert miss(sample, first, coef) > 1 and miss(sample, candidates.by_fast_regression(sample, first), coef) < 0.005


def test_the_vote_prefers_the_truth_to_a_fit_that_more_rows_agree_with():
    X, y, bad = poison(*make_regression(3000, 5)[:2], 0.1, "crowd", 10, 6)
    sample = sample_of(X, y)
    bent = concentrate(sample, candidates.plain(sample))
    right = concentrate(sample, sample.fit(~bad, bent.theta))
    assert bent.kept.sum() > right.kept.sum() and search.advantage(sample, right, bent) > 20


def test_roughness_tells_a_textbook_table_from_a_curved_or_fanning_one(rng):
    X, noise = rng.normal(size=(3000, 4)), rng.normal(size=3000)
    found = []
    for y in noise, noise + X[:, 0] ** 2 / 2, noise * np.exp(X[:, 1] / 2):
        sample = sample_of(X, y)
        found.append(roughness(sample, concentrate(sample, candidates.plain(sample))))
    assert found[0] == 0 and min(found[1:]) > 0.15


def test_the_score_test_sees_a_bend_in_the_log_odds(rng):
    X, found = rng.normal(size=(4000, 3)), []
    for bend in 0, 1:
        sample = sample_of(X, X[:, 0] + bend * abs(X[:, 1]) + rng.logistic(size=4000) > 0, family=Logistic())
        found.append(np.divide(*lack_of_fit(sample, candidates.plain(sample))))
    assert found[0] < 3 and found[1] > 10


def test_tails_come_back_and_a_clump_inside_them_does_not(rng):
    X, y = rng.normal(size=(4000, 2)), rng.lognormal(0, 0.8, 4000)
    y[:200] = rng.normal(8, 0.2, 200)
    sample = sample_of(X, y)
    core = concentrate(sample, candidates.plain(sample))
    reading = with_tails(sample, core, 3.0)
    assert core.kept[200:].mean() < 0.95 and reading.kept[200:].mean() > 0.98 and not reading.kept[:200].any()


@pytest.mark.parametrize("family", [Gaussian(), Logistic()])
def test_the_starts_weights_can_be_replayed_on_its_rows(family):
    clean = (make_regression if family.tails else make_classification)(3000, 5)[:2]
    X, y, bad = (poison if family.tails else poison_labels)(*clean, 0.08, "cluster", 3)
    sample = sample_of(X, y, family=family)
    fit = find_start(sample).fit
    replayed = np.concatenate([Weights(fit.weights.steps)(sample.tile[rows]) for rows in np.split(np.arange(3000), 3)])
    assert np.mean(replayed != fit.kept) <= 1e-3 and replayed[bad].mean() < 0.1
