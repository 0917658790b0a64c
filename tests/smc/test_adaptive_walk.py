"""PMMH's proposal on a density with known moments, over many chains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpyro.diagnostics import effective_sample_size
from scipy import special

from numpyro_gess.smc.mcmc.adaptive_walk import Walk
from tests.helpers import KEY, assert_mean

WARMUP, DRAWS, CHAINS = 900, 3000, 600


def values(free):
    return jnp.stack([jnp.exp(free[0]), jax.nn.sigmoid(free[1]), free[2]])


def log_density(free):
    """A scale that has 2% of its mass spread down to 0, a Beta(2, 5), and a normal that follows the scale."""
    scale, share, shift = values(free)
    mixture = 0.98 * stats.norm.pdf(scale, 1, 0.15) + 0.02 * stats.uniform.pdf(scale)
    return jnp.log(mixture * scale) + 2 * jnp.log(share) + 5 * jnp.log1p(-share) + stats.norm.logpdf(shift, -3 * scale)


def chains(density, bounds, count, *, is_angle=False, noise=lambda position: 0, warmup=WARMUP):
    """Positions after warm-up, from 0. The log-density is estimated with an sd of ``noise``."""

    def chain(key):
        def step(state, i):
            position, old, walk = state
            propose_key, coin_key, noise_key = jax.random.split(jax.random.fold_in(key, i), 3)
            proposal, correction = walk.propose(propose_key, i, position)
            new = density(proposal) + noise(proposal) * jax.random.normal(noise_key) - noise(proposal) ** 2 / 2
            log_ratio = jnp.nan_to_num(new - old + correction, nan=-np.inf)
            accepts = walk.refreshes(i) | (jnp.log(jax.random.uniform(coin_key)) < log_ratio)
            position, old = jnp.where(accepts, proposal, position), jnp.where(accepts, new, old)
            return (position, old, walk.after(i, position, log_ratio)), position

        start = jnp.zeros(len(bounds))
        walk = Walk.start(start, jnp.array(bounds), jnp.full(len(bounds), is_angle), warmup)
        return jax.lax.scan(step, (start, density(start), walk), jnp.arange(warmup + DRAWS))[1][warmup:]

    return np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(KEY, count)), float)


@pytest.mark.compiles
def test_the_chains_are_exact_and_their_errors_cover_a_tail_at_the_bound():
    draws = np.asarray(values(chains(log_density, [1, 2, 0], CHAINS).T), float).T
    for i, mean in enumerate([0.99, 2 / 7, -2.97]):
        assert_mean(draws[..., i].mean(1), mean, max_se=0.004)
    assert_mean((draws[..., 0] < 0.25).mean(1), 0.005, max_se=0.0004)
    scales = draws[..., 0]
    errors = scales.std(1) / np.sqrt(effective_sample_size(scales.T[None]))
    covered = np.mean(abs(scales.mean(1) - 0.99) < 2 * errors)
    assert covered > 0.954 - 4 * np.sqrt(0.954 * 0.046 / CHAINS)


def test_every_chain_covers_an_angle_on_both_sides_of_the_cut():
    def von_mises(free):
        turn = jax.nn.sigmoid(free[0])
        return 25 * jnp.cos(2 * np.pi * turn - np.pi - 3.26) + jnp.log(turn * (1 - turn))

    offsets = 2 * np.pi * special.expit(chains(von_mises, [2], 100, is_angle=True)[..., 0]) - np.pi - 3.26
    assert_mean(np.sin(offsets).mean(1), 0, max_se=0.001)
    assert_mean(np.cos(offsets).mean(1), special.i1(25) / special.i0(25), max_se=0.0002)
    assert np.all(abs(np.sin(offsets).mean(1)) < 0.3 / 25**0.5)


def test_warm_up_finds_scales_nine_orders_of_magnitude_apart():
    sds = np.array([1e-4, 1, 1e5])
    draws = chains(lambda x: stats.norm.logpdf(x, 3 * sds, sds).sum(), [0, 0, 0], 50, warmup=600) / sds
    assert np.all(abs(draws.mean(1) - 3) < 0.3) and np.all(abs(draws.std(1) - 1) < 1 / 3)


def test_noise_far_from_the_data_does_not_freeze_a_long_warm_up():
    def misfit(x):
        return (x[0] - 300) ** 2 / 2

    draws = chains(lambda x: -misfit(x), [0], 50, noise=lambda x: 0.5 + misfit(x) ** 0.5, warmup=3000)
    assert np.all(abs(draws.mean(1) - 300) < 1)
