"""A way to switch off each rule of the selection, for the benchmark and the tests. The package has no such switch."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import numpy as np

from robust_regression.selection.concentration import concentrate
from robust_regression.selection.initial import central_estimate
from robust_regression.selection.sample import loss_ratio
from robust_regression.selection.tails import NO_TAIL


def _any_gain(sample, strict, lenient):
    return loss_ratio(lenient, strict, strict.kept * lenient.kept) > 1


# For each rule, the functions of `robust_regression.selection` that carry it out, and what stands in for them.
RULES: dict[str, dict[str, Any]] = {
    "central rows": {"initial.central_estimate": lambda sample, plain: plain},
    "elemental subsets": {"initial.elemental_estimates": lambda sample, plain: [central_estimate(sample, plain)]},
    "dominant rows": {"initial.without_dominant_rows": lambda sample, fit: fit},
    "trimming": {"estimator.trim": lambda sample, fit: fit},
    "influential groups": {"estimator.remove_groups": lambda sample, fit, starts: (fit, [])},
    "refined directions": {"groups.refined": lambda seen, axes, sizes: axes},
    "point masses": {"initial.point_mass": lambda *_: [], "influence.point_mass": lambda *_: []},
    "extreme log-odds": {"influence.extreme_log_odds": lambda *_: []},
    "pure groups": {"influence.is_pure": lambda *_: False},
    "real subgroups": {"influence.looks_mislabelled": lambda *_: True},
    "mixed groups": {"influence.explains_misfit": lambda *_: False},
    "reweighting": {"estimator.reweight": lambda sample, fit, *_, **__: concentrate(sample, fit)},
    "secondary modes": {"reweighting.mode_cuts": lambda *_: ()},
    "bias test": {"choice.BiasTest.passes": lambda *_: True},
    "lack of fit": {"choice.lack_of_fit": lambda *_: 0.0},
    "bend": {"choice.bend": lambda *_: 0.0},
    "predicted tail": {"estimator.predicted_tail": lambda *_: NO_TAIL},
    "modes beside an atom": {"tails._before_mode": lambda sample, raw, rows: np.ones(len(rows), bool)},
    "tighter group": {"choice.removes_tighter_group": lambda *_: None},
    "harmless far groups": {"choice.is_worth_removing": _any_gain},
}


@contextmanager
def without(rule: str | None) -> Iterator[None]:
    """Switch one rule off, or none."""
    with ExitStack() as patches:
        if rule:  # The first step would settle some tables before the rule is reached.
            patches.enter_context(mock.patch("robust_regression.steps.settled.settled", lambda sample: None))
        for name, stand_in in (RULES[rule] if rule else {}).items():
            patches.enter_context(mock.patch(f"robust_regression.selection.{name}", stand_in))
        yield
