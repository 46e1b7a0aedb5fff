"""Each rule of the selection has a table on which the fit is right with the rule and wrong without it."""

import numpy as np
import pytest
from rule_cases import CASES

from benchmarks.switches import RULES, without


@pytest.mark.filterwarnings("ignore::robust_regression.RobustFitWarning")
@pytest.mark.parametrize("rule", RULES)
def test_the_fit_is_worse_without(rule):
    error, limit = CASES[rule]
    with without(rule):
        assert np.nan_to_num(error(), nan=np.inf) > limit
    assert error() < limit
