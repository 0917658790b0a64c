"""The coordinates that straighten a hierarchy, and the proposals that are made in them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.population_fits import PopulationFits, Spread
from numpyro_gess.smc.warp import Warp
from tests.helpers import KEY, assert_mean

SITES = np.array(["mu", "tau", "z", "z"])
BOUNDS = np.array([0, 1, 0, 0])
EFFECTS = np.array([3.0, -1.0])


def ridge(n, power=1.0):
    """Data have fixed mu + tau^power z."""
    mu, log_tau, *noise = np.random.default_rng(0).normal(size=(4, n)) * [[1], [0.5], [0.2], [0.2]]
    return np.stack([mu, log_tau, *(EFFECTS[:, None] + noise - mu) * np.exp(-power * log_tau)], 1)


def log_density_of_ridge(x):
    effects = x[0] + jnp.exp(x[1]) * x[2:]
    return norm.logpdf(x[0]) + norm.logpdf(x[1], 0, 0.5) + norm.logpdf(effects, EFFECTS, 0.2).sum() + 2 * x[1]


@pytest.mark.parametrize("power", [-1, 0, 0.5, 1])
@pytest.mark.parametrize("bound", [1, 2])
def test_the_power_of_the_scale_is_found(power, bound):
    x = ridge(2000, power)
    x[:, 1] = x[:, 1] if bound == 1 else special.logit(np.exp(x[:, 1]) / 20)
    x[0], weights = [np.nan, np.inf, 1e30, 0], jnp.ones(2000).at[0].set(0)
    warp = Warp.of(bound * BOUNDS, SITES, jnp.asarray(x), weights)
    np.testing.assert_array_equal(warp.powers, np.outer([0, 0, power, power], BOUNDS))
    np.testing.assert_allclose(warp.back(warp.forth(x[1:])), x[1:], rtol=1e-5)
    np.testing.assert_allclose(warp.log_slope(x[1]), jnp.linalg.slogdet(jax.jacobian(warp.forth)(x[1]))[1], atol=1e-5)


@pytest.mark.parametrize("is_jump", [True, False])
def test_warped_proposals_keep_their_target_and_know_their_density(is_jump):
    n = 80_000
    x, prior = jnp.asarray(ridge(n)), Spread(jnp.zeros(4), 4 * jnp.eye(4))
    fits = PopulationFits.of(BOUNDS, SITES, prior, jnp.zeros((4, 4)), x[:500], jnp.ones(500))
    coins = np.random.default_rng(1).uniform(size=(2, n))

    def propose(i, coin, x):
        new, correction = fits.propose(Stream(KEY, i), coin, x, is_jump, 1.0)
        return new, correction, log_density_of_ridge(x), log_density_of_ridge(new), fits.log_density(new)

    new, correction, before, after, of_proposal = jax.jit(jax.vmap(propose))(jnp.arange(n), coins[0], x)
    accepts = np.log(coins[1]) < after - before + correction
    assert accepts.mean() > 0.3
    assert_mean(np.where(accepts[:, None], new - x, 0), 0, max_se=0.01)
    if is_jump:
        assert_mean(np.where(correction > -np.inf, np.nan_to_num(np.exp(after - of_proposal)), 0), 1, max_se=0.01)
