"""Regressions and classifiers for data of which a share may have been replaced by an adversary."""

from robust_regression.errors import RobustFitWarning
from robust_regression.estimators.models import (
    RobustLinearRegression,
    RobustLinearSVC,
    RobustLogisticRegression,
    RobustPoissonRegression,
    load,
)
from robust_regression.estimators.path import contamination_path
from robust_regression.filtering.mean import robust_mean
from robust_regression.rows.files import read_table

__all__ = [
    "RobustFitWarning",
    "RobustLinearRegression",
    "RobustLinearSVC",
    "RobustLogisticRegression",
    "RobustPoissonRegression",
    "contamination_path",
    "load",
    "read_table",
    "robust_mean",
]
