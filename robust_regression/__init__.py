"""Regressions and classifiers for data of which a share may have been replaced by an adversary."""

import importlib
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from robust_regression import algorithms
    from robust_regression.errors import RobustFitWarning
    from robust_regression.estimators.auditing import audit
    from robust_regression.estimators.cleaner import CellCleaner
    from robust_regression.estimators.loading import load
    from robust_regression.estimators.many import fit_along, fit_groups
    from robust_regression.estimators.models import (
        RobustGammaRegression,
        RobustLinearRegression,
        RobustLinearSVC,
        RobustLogisticRegression,
        RobustPoissonRegression,
        RobustTweedieRegression,
    )
    from robust_regression.estimators.negative_binomial import RobustNegativeBinomialRegression
    from robust_regression.estimators.path import contamination_path
    from robust_regression.estimators.quantile import RobustQuantileRegression
    from robust_regression.estimators.refitting import refit
    from robust_regression.estimators.scoring import trimmed_scorer
    from robust_regression.files.reading import read_table
    from robust_regression.filtering.mean import robust_mean

__all__ = [
    "CellCleaner",
    "RobustFitWarning",
    "RobustGammaRegression",
    "RobustLinearRegression",
    "RobustLinearSVC",
    "RobustLogisticRegression",
    "RobustNegativeBinomialRegression",
    "RobustPoissonRegression",
    "RobustQuantileRegression",
    "RobustTweedieRegression",
    "algorithms",
    "audit",
    "contamination_path",
    "fit_along",
    "fit_groups",
    "load",
    "read_table",
    "refit",
    "robust_mean",
    "trimmed_scorer",
]

# Each name is imported at its first use. Those not listed here are in `estimators.models`.
_HOMES = {
    "CellCleaner": "estimators.cleaner",
    "RobustFitWarning": "errors",
    "RobustNegativeBinomialRegression": "estimators.negative_binomial",
    "RobustQuantileRegression": "estimators.quantile",
    "audit": "estimators.auditing",
    "contamination_path": "estimators.path",
    "fit_along": "estimators.many",
    "fit_groups": "estimators.many",
    "load": "estimators.loading",
    "read_table": "files.reading",
    "refit": "estimators.refitting",
    "robust_mean": "filtering.mean",
    "trimmed_scorer": "estimators.scoring",
}


def __getattr__(name: str) -> Any:
    if name in __all__ and name != "algorithms":
        return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'estimators.models')}"), name)
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        # A program may reach a released name by attributes alone, as `robust_regression.solvers.erm.newton`.
        for home in ("algorithms", "rows.inputs", "fit.stakes", "fit.comparison", *_HOMES.values()):
            importlib.import_module(f"{__name__}.{home}")
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
