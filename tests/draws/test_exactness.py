"""The samplers' decisions against exact probabilities, to far more digits than random draws could show."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from numpyro_gess._common import enable_x64
from numpyro_gess.draws import counts, gamma


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with enable_x64(request.param is np.float64), mpmath.workdps(40):
        yield request.param


def assert_accepts_with(chance, attempt, u, *parameters, tolerance):
    v = np.multiply.outer([1 - tolerance, 1 + tolerance], chance).astype(u.dtype)
    below, above = jax.jit(attempt)(u, v, *parameters)
    assert not np.isnan(below).any() and np.isnan(above).all()


def test_the_hat_covers_every_distribution():
    u = np.linspace(0, 1, 2002, dtype=np.float32)[1:-1, None]
    means = np.append(np.arange(10, 40, 0.02), np.geomspace(40, 1e9, 500)).astype(np.float32)
    accepts_one = jax.jit(lambda n: jnp.isfinite(counts.binomial_attempt(u, 1.0, means, n)).any())
    for p in (0.5, 0.48, 0.45, 0.4, 0.3, 0.2, 0.1, 0.03, 1e-3, 1e-9):
        assert not accepts_one(np.ceil(means / p))


def test_counts_are_accepted_by_their_probability(dtype):
    pairs = [(10, 20), (10.25, 41), (12.5, 10**9), (70.5, 200), (12345.5, 2**20), (1e8, 2**30)]
    u, (mean, n) = np.repeat(np.linspace(0.04, 0.97, 32), len(pairs)).astype(dtype), np.tile(pairs, (32, 1)).T
    exact = {
        counts.poisson_attempt: lambda k, m, n: mpmath.exp(-m) * m**k / mpmath.factorial(k),
        counts.binomial_attempt: lambda k, m, n: mpmath.binomial(n, k) * (m / n) ** k * (1 - m / n) ** (n - k),
    }
    for attempt, mass in exact.items():
        is_binomial = attempt is counts.binomial_attempt
        offset, hat = jax.jit(counts.candidate)(u, mean.astype(dtype), (is_binomial * mean / n).astype(dtype))
        masses = [float(mass(*map(mpmath.mpf, x))) for x in zip(mean // 1 + np.array(offset), mean, n, strict=True)]
        parameters = [x.astype(dtype) for x in (mean, n)[: 1 + is_binomial]]
        assert_accepts_with(masses / np.array(hat, float), attempt, u, *parameters, tolerance=100 * np.finfo(dtype).eps)


def test_gamma_candidates_are_accepted_by_their_density(dtype):
    u, a = (x.ravel().astype(dtype) for x in np.meshgrid(np.arange(2, 64) / 64, [1, 1.5, 4, 20, 1e3, 1e8, 1e15]))

    def chance(x, a):
        d = a - mpmath.mpf(1) / 3
        cube = (1 + x / mpmath.sqrt(9 * d)) ** 3
        return float(mpmath.exp(x**2 / 2 + d * (1 - cube + mpmath.log(cube))))

    chances = [chance(mpmath.mpf(special.ndtri(float(x))), mpmath.mpf(float(y))) for x, y in zip(u, a, strict=True)]
    assert_accepts_with(np.array(chances), gamma.attempt, u, a, tolerance=100 * np.finfo(dtype).eps)


def test_inversion_steps_where_the_tail_does(dtype):
    k, mean = (x.ravel() for x in np.meshgrid(np.arange(50), [2.0**-40, 2.0**-10, 0.5, 3, 9.875]))
    for n in (None, 20, 2**30):
        truth = stats.poisson(mean) if n is None else stats.binom(n, mean / n)
        slack = 30 * np.finfo(dtype).eps * truth.sf(0)
        u = (truth.sf(k) + np.outer([-1, 1], slack)).astype(dtype)
        arguments = (u, mean.astype(dtype)) if n is None else (u, mean.astype(dtype), np.full(len(k), n, dtype))
        more, fewer = jax.jit(counts.poisson_by_inversion if n is None else counts.binomial_by_inversion)(*arguments)
        assert (more > k)[u[0] > 0].all() and (fewer <= k).all() and (more <= (n or np.inf)).all()
