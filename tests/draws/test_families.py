"""The draws against SciPy's distributions, and what they may and may not depend on."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from numpyro_gess.draws.counters import Stream
from numpyro_gess.draws.gamma import log_gamma
from numpyro_gess.infer.model.distributions.variates import draw
from tests.draws.cases import COMMON, CORE, FALSE_ALARM, assert_fits, many, misfit
from tests.helpers import KEY, assert_mean


@pytest.mark.parametrize("name", [*CORE, *COMMON])
def test_float32_fits(name):
    assert_fits((CORE | COMMON)[name], 200_000 if name in CORE else 50_000, x64=False)


@pytest.mark.parametrize("name", CORE)
def test_float64_fits(name):
    assert_fits(CORE[name], 50_000, x64=True)


def test_the_test_of_fit_sees_one_percent():
    rng = np.random.default_rng(0)
    assert misfit(rng.poisson(10.1, 200_000), stats.poisson(10)) < FALSE_ALARM
    assert misfit(rng.gamma(4.04, size=200_000), stats.gamma(4)) < FALSE_ALARM


def test_huge_counts_keep_their_last_digit_and_stop_at_the_largest_integer():
    draws, _ = many(dist.Poisson, [(1e8,), (2e9,), (2.0**31 - 128,), (1e30,), (np.inf,)], 20_000)
    for row in draws[:2]:
        assert misfit(row % 16, stats.randint(0, 16)) > FALSE_ALARM
    assert draws[2].min() > 2e9 and (draws[3:] == 2**31 - 1).all()


def test_log_gamma_keeps_what_underflows():
    logs = jax.jit(lambda: log_gamma(Stream(KEY, jnp.int32(0)), 1e-3, (100_000,)))()
    assert misfit(np.asarray(logs), stats.loggamma(1e-3)) > FALSE_ALARM


def test_a_draw_depends_on_its_address_and_parameters_alone():
    def one(key, row, mean):
        return draw(dist.Poisson(mean).expand([3]), (), Stream(key, row))[0]

    keys, rows = jax.random.split(KEY, 2), jnp.arange(400)
    means = np.random.default_rng(0).uniform(0, 30, (2, 400))
    together = jax.jit(jax.vmap(jax.vmap(one, (None, 0, 0)), (0, None, 0)))(keys, rows, means)
    singly = jax.lax.map(
        lambda x: jax.lax.cond(x[0] >= 0, one, lambda *_: jnp.zeros(3, int), keys[1], *x), (rows, means[1])
    )
    np.testing.assert_array_equal(together[1], singly)


def test_entries_and_sites_are_independent():
    def one(row):
        stream = Stream(KEY, row)
        return jnp.hstack([draw(fn, (3,), stream)[0] for fn in (dist.Gamma(0.5), dist.Normal(), dist.Exponential())])

    ranks = stats.rankdata(jax.jit(jax.vmap(one))(jnp.arange(50_000)), axis=0)
    neighbours = np.hstack([ranks[1:], ranks[:-1]])
    correlations = np.corrcoef(neighbours.T)[np.triu_indices(18, 1)]
    assert abs(correlations).max() * np.sqrt(len(ranks)) < stats.norm.isf(FALSE_ALARM / 2 / len(correlations))


def test_pathwise_gradients_are_unbiased_through_a_scan():
    def log_of_draw(a, row):
        def step(total, t):
            stream = Stream(KEY, 2 * row + t)
            counted = 0 * draw(dist.Poisson(a), (), stream)[0]
            return total + counted + jnp.log(draw(dist.Gamma(a, 2 * a), (), stream)[0]) / 2, None

        return jax.lax.scan(step, 0.0, jnp.arange(2))[0]

    shapes = np.array([0.4, 1.0, 6.0])
    each = jax.vmap(jax.vmap(log_of_draw, (0, None)))
    slopes = jax.jit(jax.grad(lambda a: each(a, jnp.arange(20_000)).sum()))(np.tile(shapes, (20_000, 1)))
    assert_mean(slopes, special.polygamma(1, shapes) - 1 / shapes, max_se=0.05)
