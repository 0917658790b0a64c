"""PMMH's proposal on a density with known moments, over many chains."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from numpyro.diagnostics import effective_sample_size

from numpyro_gess.smc.adaptive_walk import Walk
from tests.helpers import KEY, assert_mean

WARMUP, DRAWS, CHAINS = 900, 3000, 600


def values(free):
    return jnp.stack([jnp.exp(free[0]), jax.nn.sigmoid(free[1]), free[2]])


def log_density(free):
    """A scale that has 2% of its mass spread down to 0, a Beta(2, 5), and a normal that follows the scale."""
    scale, share, shift = values(free)
    mixture = 0.98 * stats.norm.pdf(scale, 1, 0.15) + 0.02 * stats.uniform.pdf(scale)
    return jnp.log(mixture * scale) + 2 * jnp.log(share) + 5 * jnp.log1p(-share) + stats.norm.logpdf(shift, -3 * scale)


def chain(key):
    def step(state, i):
        position, walk = state
        propose_key, coin_key = jax.random.split(jax.random.fold_in(key, i))
        new, correction = walk.propose(propose_key, i, position)
        log_ratio = jnp.nan_to_num(log_density(new) - log_density(position) + correction, nan=-np.inf)
        position = jnp.where(jnp.log(jax.random.uniform(coin_key)) < log_ratio, new, position)
        return (position, walk.after(i, position, log_ratio)), values(position)

    start = jnp.zeros(3)
    return jax.lax.scan(step, (start, Walk.start(start, np.array([1, 2, 0]), WARMUP)), jnp.arange(WARMUP + DRAWS))[1]


def test_the_chains_are_exact_and_their_errors_cover_a_tail_at_the_bound():
    draws = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(KEY, CHAINS))[:, WARMUP:], float)
    for i, mean in enumerate([0.99, 2 / 7, -2.97]):
        assert_mean(draws[..., i].mean(1), mean, max_se=0.004)
    assert_mean((draws[..., 0] < 0.25).mean(1), 0.005, max_se=0.0004)
    scales = draws[..., 0]
    errors = scales.std(1) / np.sqrt(effective_sample_size(scales.T[None]))
    covered = np.mean(abs(scales.mean(1) - 0.99) < 2 * errors)
    assert covered > 0.954 - 4 * np.sqrt(0.954 * 0.046 / CHAINS)
