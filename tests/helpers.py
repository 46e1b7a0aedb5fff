import numpy as np
from scipy import sparse

from robust_regression.datasets import make_regression, poison


def parameters(model):
    return np.r_[np.ravel(model.intercept_), np.ravel(model.coef_)]


def assert_same(first, second, tolerance=1e-8):
    np.testing.assert_allclose(parameters(first), parameters(second), rtol=0, atol=tolerance)


def error(model, coef):
    return np.linalg.norm(parameters(model) - np.r_[0, coef])


def large(n_rows=24_000, n_columns=4):
    """A poisoned table that is larger than the sample, so that a fit makes real passes."""
    X, y, coef = make_regression(n_rows, n_columns)
    return *poison(X, y, 0.08, "cluster"), coef


def random_sparse(rng, shape, density):
    """Uniform values at random places. SciPy's own function has renamed its argument for the generator."""
    return sparse.csr_array(rng.random(shape) * (rng.random(shape) < density))
