"""The linear algebra library gets threads only where the matrices are wide enough to gain from them."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from robust_regression import RobustLogisticRegression
from robust_regression.estimators.surveying import surveyed


def most_threads():
    return max(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")


@pytest.mark.parametrize(("columns", "classes", "threads"), [(60, 2, 1), (120, 2, 2), (20, 3, 1), (20, 10, 2)])
def test_threads_follow_the_number_of_coefficients(columns, classes, threads):
    X = np.random.default_rng(0).normal(size=(600, columns))
    y = np.arange(600) % classes
    with threadpool_limits(2, "blas"):
        with surveyed(RobustLogisticRegression(), X, y, {}):
            assert most_threads() == threads
        assert most_threads() == 2
