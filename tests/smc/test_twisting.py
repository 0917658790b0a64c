"""The square-root algebra of a twist, against the dense formulas in float64."""

import jax
import numpy as np
import pytest
from scipy import stats

from numpyro_gess.smc.twisting.algebra import Gaussian, Quadratic


@pytest.mark.parametrize("size", [1, 3, 6])
def test_a_gaussian_times_a_sharp_likelihood(size):
    rng = np.random.default_rng(size)
    mean, root, loading = rng.normal(size=size), rng.normal(size=(size, size)), rng.normal(size=size)
    y, noise, covariance = 2e-3, 1e-3, root @ root.T
    factor = jax.jit(Quadratic.concave)(y * loading / noise**2, -np.outer(loading, loading) / noise**2)
    posterior, log_mean = jax.jit(Gaussian.times)(Gaussian(mean, root), factor)
    variance = loading @ covariance @ loading + noise**2
    gain = covariance @ loading / variance
    exact = stats.norm.logpdf(y, loading @ mean, variance**0.5) - stats.norm.logpdf(y, 0, noise)
    assert log_mean == pytest.approx(exact, abs=2e-3)
    rounding = (
        4e-7 * np.linalg.norm(factor.slope) * np.linalg.norm(covariance)
    )  # of the slope, where the data are silent
    np.testing.assert_allclose(posterior.mean, mean + gain * (y - loading @ mean), atol=rounding)
    np.testing.assert_allclose(
        posterior.root @ posterior.root.T, covariance - np.outer(gain, gain) * variance, atol=1e-4
    )


def test_curvature_of_the_wrong_sign_is_left_out():
    root = Quadratic.concave(np.zeros(3), np.array([[-4.0, -2, 0], [-2, 5, 0], [0, 0, 1]])).root
    np.testing.assert_allclose(root, [[2, 1, 0], [0, 0, 0], [0, 0, 0]], rtol=1e-6)
