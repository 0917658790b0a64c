"""The bridge on its own, and the rule that settles between two estimates. The path's is with the samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from numpyro_gess.smc.evidence import bridge
from numpyro_gess.smc.evidence.estimate import Estimate, settled
from numpyro_gess.smc.mcmc import defaults
from tests.helpers import KEY, assert_mean
from tests.smc import ridge
from tests.smc.test_moves import EXACT, noisy, particle

RUNS, N, LOG_CONSTANT = 400, 600, -1234.5


def bridged(at_particles, weights, families, at_draws):
    return bridge.estimate_of(bridge.solve(at_particles, weights, at_draws), weights, families)


def assert_calibrated(estimates, exact, max_se):
    logs, variances = np.asarray(estimates, float)
    assert_mean(logs, exact, max_se=max_se)
    low, high = stats.chi2.ppf([1e-5, 1 - 1e-5], len(logs))
    assert low < np.sum((logs - exact) ** 2) / variances.mean() < high


@pytest.mark.parametrize("copies", [1, 4])
def test_the_bridge_and_its_error_for_weighted_and_copied_draws(copies):
    target, sampled, reference = stats.gamma(3), stats.gamma(2.5, scale=1.4), stats.norm(4.5, 1.5)
    x, draws = np.repeat(sampled.rvs((RUNS, N // copies), 0), copies, 1), reference.rvs((RUNS, N), 1)
    at_particles, at_draws = (LOG_CONSTANT + target.logpdf(z) - reference.logpdf(z) for z in (x, draws))
    weights, families = jax.nn.softmax(target.logpdf(x) - sampled.logpdf(x)), jnp.arange(N)[None] // copies
    found = jax.vmap(bridged, (0, 0, None, 0))(at_particles, weights, families, at_draws)
    assert_calibrated(found, LOG_CONSTANT, 0.004)


def test_a_bridge_without_overlap_gives_no_estimate():
    x = np.random.default_rng(0).normal(size=(2, N))
    found = bridged(72 + 12 * x[0], jnp.full(N, 1 / N), jnp.arange(N)[None], -72 + 12 * x[1])
    assert found.variance == np.inf


@pytest.mark.compiles
@pytest.mark.parametrize("sd", [0, 1])
def test_the_evidence_from_a_population_of_exact_draws(sd):
    fits = defaults.for_noisy_target(ridge.BOUNDS, ridge.SITES, ridge.PRIOR, ridge.NO_FLOOR)[1]
    target, fits = (noisy(sd), fits) if sd else (EXACT, defaults.for_exact_target(N, 4, True)[1])

    def one(row):
        key, positions, noise = row
        particles = jax.vmap(particle)(positions, noise)
        return bridge.from_population(key, target, 1.0, particles, jnp.zeros(N), jnp.arange(N)[None], fits)

    noise = np.random.default_rng(1).normal(sd**2 / 2, sd, (200, N))
    found = jax.lax.map(one, (jax.random.split(KEY, 200), ridge.draws(200 * N).reshape(200, N, 4), noise))
    assert_calibrated(found.estimate, 0, 0.007)
    assert found.stranded.max() < 0.05


@pytest.mark.parametrize(
    ("second", "autocorrelation", "expected", "unexplained"),
    [
        ((1.4, 0.09), 0.9, (1.4, 0.09), 0),
        ((-1.4, 0.09), 0.9, (-1.4, 0.09), 0),
        ((1.4, 0.84), 0.1, (0, 0.16), 0),
        ((4.0, 0.09), 0.1, (4.0, 0.09), 0),
        ((4.0, 0.09), 0.9, (4.0, 0.09 + 2.5**2), 2.5),
        ((-4.0, 0.09), 0.1, (-4.0, 0.09 + 2.5**2), 2.5),
        ((9.9, 0.09), 0.1, (9.9, 0.09 + 5.4**2), 5.4),
        ((10.1, 0.09), 0.1, (10.1, 0.09 + 5.6**2), 5.6),
        ((0.0, np.inf), 0.1, (0, 0.16), np.nan),
    ],
)
def test_the_more_precise_estimate_stands_and_a_gap_joins_its_error(second, autocorrelation, expected, unexplained):
    estimate, signals = settled(Estimate(*jnp.array([0, 0.16])), Estimate(*jnp.array(second)), autocorrelation)
    np.testing.assert_allclose([*estimate, signals["unexplained_gap"]], [*expected, unexplained], rtol=1e-5)
