"""Regressions and classifiers for data of which a share may have been replaced by an adversary."""

import importlib
import sys

from robust_regression import algorithms
from robust_regression.errors import RobustFitWarning
from robust_regression.estimators.auditing import audit
from robust_regression.estimators.models import (
    RobustGammaRegression,
    RobustLinearRegression,
    RobustLinearSVC,
    RobustLogisticRegression,
    RobustPoissonRegression,
    RobustTweedieRegression,
    load,
)
from robust_regression.estimators.path import contamination_path
from robust_regression.estimators.scoring import trimmed_scorer
from robust_regression.files.reading import read_table
from robust_regression.filtering.mean import robust_mean

__all__ = [
    "RobustFitWarning",
    "RobustGammaRegression",
    "RobustLinearRegression",
    "RobustLinearSVC",
    "RobustLogisticRegression",
    "RobustPoissonRegression",
    "RobustTweedieRegression",
    "algorithms",
    "audit",
    "contamination_path",
    "load",
    "read_table",
    "robust_mean",
    "trimmed_scorer",
]

# Modules that held a released name and have moved. The old path is the new module.
_MOVED = {"rows.inputs": "inputs.opening"}
for _old, _new in _MOVED.items():
    _package, _, _name = f"{__name__}.{_old}".rpartition(".")
    sys.modules[f"{_package}.{_name}"] = importlib.import_module(f"{__name__}.{_new}")
    setattr(sys.modules[_package], _name, sys.modules[f"{_package}.{_name}"])
