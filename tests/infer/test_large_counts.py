"""Counts and shape parameters in the millions, in float32, against SciPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_gess as ng
from numpyro_gess.infer.model.distributions import free_space, rounding
from numpyro_gess.infer.model.distributions.saddle_point import precise

KEY = jax.random.key(0)
FAMILIES = {
    "poisson": (dist.Poisson, stats.poisson, lambda n: [0.7 * n]),
    "binomial": (dist.Binomial, stats.binom, lambda n: [n, 0.31]),
    "rare successes": (dist.Binomial, stats.binom, lambda n: [n, 4 / n]),
    "rare failures": (
        lambda n, logit: dist.Binomial(n, logits=logit),
        lambda n, logit: stats.binom(n, special.expit(logit)),
        lambda n: [n, np.log(n / 6)],
    ),
    "gamma": (dist.Gamma, lambda a, b: stats.gamma(a, scale=1 / b), lambda n: [n + 0.5, n / 3]),
    "beta": (dist.Beta, stats.beta, lambda n: [0.2 * n, 0.9 * n]),
    "beta near 0": (dist.Beta, stats.beta, lambda n: [0.6, n + 0.5]),
}


def in_32_bits(x):
    return x if isinstance(x, int) else float(np.float32(x))


@pytest.mark.parametrize("size", [30, 1500, 200_000, 90_000_001])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_log_density_is_as_good_as_its_parameters(family, size):
    ours, theirs, parameters = FAMILIES[family]
    parameters = [in_32_bits(x) for x in parameters(size)]
    exact = theirs(*parameters)
    values = exact.ppf([1e-4, 0.03, 0.4, 0.8, 0.999])
    is_count = hasattr(exact.dist, "pmf")
    values = values.astype(np.int32 if is_count else np.float32)
    found = jax.jit(lambda value, *own: precise(ours(*own)).log_prob(value))(values, *parameters)
    expected = (exact.logpmf if is_count else exact.logpdf)(values.astype(float))
    np.testing.assert_allclose(found, expected, atol=2e-3 + 1e-6 * size**0.5)


@pytest.mark.parametrize("fn", [dist.Gamma(4e6, 3e5), dist.Beta(3e6, 7e5), dist.Beta(0.01, 5e6)])
def test_so_is_a_prior_in_unconstrained_coordinates(fn):
    is_gamma = isinstance(fn, dist.Gamma)
    exact = stats.gamma(4e6, scale=1 / 3e5) if is_gamma else stats.beta(fn.concentration1, fn.concentration0)
    free = (np.log if is_gamma else special.logit)(exact.ppf([0.7, 0.9, 0.999])).astype(np.float32).astype(float)
    value = (np.exp if is_gamma else special.expit)(free)
    expected = exact.logpdf(value) + np.log(value if is_gamma else value * (1 - value))
    np.testing.assert_allclose(free_space.free_prior(fn).log_prob(jnp.asarray(free)), expected, atol=0.02)


def test_small_impossible_and_masked_values_are_numpyros():
    counts = jnp.array([0, 3, 999, -1, 5000, 2_000_000])
    fn = dist.Poisson(jnp.array([0, 2.5, 900, 4, 0, 2e6]), validate_args=False).mask(counts < 1e6).expand([2, 6])
    np.testing.assert_array_equal(precise(fn).log_prob(counts), fn.log_prob(counts))
    beyond = dist.Binomial(5000, 0.9, validate_args=False)
    assert precise(beyond).log_prob(5001) == -np.inf


def test_derivatives_are_finite_and_right():
    def log_prob(log_rate, count):
        return precise(dist.Poisson(jnp.exp(log_rate))).log_prob(count)

    rates, counts = np.array([2e-3, 3e6]), np.array([0, 3_004_000])
    np.testing.assert_allclose(jax.vmap(jax.grad(log_prob))(np.log(rates), counts), counts - rates, rtol=2e-3)
    np.testing.assert_allclose(jax.vmap(jax.hessian(log_prob))(np.log(rates), counts), -rates, rtol=1e-5)


def test_rounding_is_still_feared_far_from_the_mean():
    def estimate(counts):
        return rounding.squared_error(dist.Poisson(1e7), counts, np.ones(50)) ** 0.5

    assert estimate(np.full(50, 1.0003e7)) < 0.1 and estimate(np.full(50, 1.3e7)) > 2


def test_a_chance_near_1_is_feared_only_once_its_complement_has_lost_its_digits():
    def estimate(failures):
        counts = np.full(50, 1e7 - failures - failures**0.5)
        return rounding.squared_error(dist.Binomial(10**7, 1 - failures / 1e7), counts, np.ones(50)) ** 0.5

    assert estimate(10_000) < 0.1 and estimate(9) > 1


COUNTS = np.array([8_003_112, 7_998_004, np.nan, 8_001_560])
SHAPE, RATE = 2e6 + np.nansum(COUNTS), 0.25 + 3


def visits(counts):
    rate = numpyro.sample("rate", dist.Gamma(2e6, 0.25))
    scan(lambda carry, count: (carry, numpyro.sample("count", dist.Poisson(rate), obs=count)), 0, counts)


def wide_guide(counts):
    numpyro.sample("rate", dist.Gamma(0.6 * SHAPE, 0.6 * RATE))


@pytest.mark.compiles
@pytest.mark.filterwarnings("ignore:the static latents")
@pytest.mark.parametrize(
    "sampler",
    [
        ng.ImportanceSampler(visits, wide_guide, num_samples=4000),
        ng.ParticleFilter(visits, num_particles=20_000),
        ng.TemperedSMC(visits, num_particles=1000),
    ],
    ids=lambda sampler: type(sampler).__name__,
)
def test_samplers_are_right_on_them_and_say_so(sampler):
    exact = 2e6 * np.log(0.25) - special.gammaln(2e6) - np.nansum(special.gammaln(COUNTS + 1))
    exact += special.gammaln(SHAPE) - SHAPE * np.log(RATE)
    result = sampler.run(KEY, COUNTS)
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_se + 0.01 < 0.2
    assert "rounding" not in {finding.code for finding in ng.diagnose(result).findings}
