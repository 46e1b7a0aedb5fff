"""Each rule of the selection has a table on which the fit is right with the rule and wrong without it."""

import numpy as np
import pytest
from rule_cases import CASES

from benchmarks.switches import RULES, without
from robust_regression.steps import default


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
@pytest.mark.parametrize("rule", RULES)
def test_the_fit_is_worse_without(rule, monkeypatch):
    # The median step comes after the selection, and would make up for some of its rules.
    monkeypatch.setattr(default, "with_last_step", lambda filtering, is_allowed: filtering)
    error, limit = CASES[rule]
    with without(rule):
        assert np.nan_to_num(error(), nan=np.inf) > limit
    assert error() < limit
