"""The rarer families, and the common ones with enough draws to show an error of one in a thousand."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.distributions.variates import draw
from tests.draws.cases import COMMON, CORE, OTHERS, assert_fits
from tests.helpers import KEY, assert_mean


@pytest.mark.parametrize("name", CORE)
def test_with_many_draws(name):
    assert_fits(CORE[name], 1_500_000, x64=False)


@pytest.mark.parametrize("name", OTHERS)
def test_float32_fits(name):
    assert_fits(OTHERS[name], 100_000, x64=False)


@pytest.mark.parametrize("name", [*COMMON, "Categorical", "Geometric", "BetaBinomial", "Cauchy"])
def test_float64_fits(name):
    assert_fits((COMMON | OTHERS)[name], 30_000, x64=True)


def test_pathwise_gradients_of_ratios_are_unbiased():
    def draws(a, row):
        stream = Stream(KEY, row)
        families = dist.Beta(a, 2), dist.Dirichlet(jnp.array([a, 0.5, 1.5])), dist.StudentT(2 * a)
        beta, shares, t = (draw(fn, (), stream)[0] for fn in families)
        return jnp.array([beta, shares[0], jnp.log(t**2)])

    slopes = jax.jit(jax.vmap(jax.jacrev(draws), (None, 0)))
    for a in (0.6, 3.0):
        exact = np.array([2 / (a + 2) ** 2, 2 / (a + 2) ** 2, 1 / a - special.polygamma(1, a)])
        assert_mean(slopes(a, jnp.arange(100_000)), exact, max_se=0.02)
