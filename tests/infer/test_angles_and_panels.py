import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special

import numpyro_gess as ng
from tests.helpers import KEY
from tests.infer import linear

# A von Mises prior and likelihood multiply to a von Mises, whose parameter is the sum of theirs as vectors.
POSTERIOR = 6 * np.exp(3.0j) + 9 * np.exp(-3.0j)
SD = np.sqrt(-2 * np.log(special.i1(abs(POSTERIOR)) / special.i0(abs(POSTERIOR))))


def heading(y):
    def step(x, y_t):
        x = numpyro.sample("x", dist.VonMises(x, 6.0))
        numpyro.sample("y", dist.VonMises(x, 9.0), obs=y_t)
        return x, None

    scan(step, 3.0, y)


@pytest.mark.parametrize(
    "sampler", [ng.ParticleFilter(heading, num_particles=20_000), ng.ImportanceSampler(heading, num_samples=20_000)]
)
def test_angles_are_averaged_on_the_circle(sampler):
    result = sampler.run(KEY, np.array([-3.0]))
    for data in (result, result.to_arviz()):
        mean, sd, low, high, error, *_ = ng.summary(data, round_to="none", ci_kind="eti", ci_prob=0.68).iloc[0]
        assert abs(mean - np.angle(POSTERIOR)) < 4 * error < 0.01
        np.testing.assert_allclose([sd, low - 2 * np.pi, high], [SD, mean - SD, mean + SD], atol=0.01)
    if isinstance(result, ng.FilterResult):
        np.testing.assert_allclose([result.filtered_mean["x"][0], result.filtered_sd["x"][0]], [mean, sd], rtol=1e-4)


def test_results_vmapped_over_series_are_not_pooled_but_those_over_keys_are():
    sampler, keys = ng.ParticleFilter(linear.model, num_particles=500), jax.random.split(KEY, 2)
    run = jax.jit(jax.vmap(sampler.run))
    panel = run(keys, jnp.stack([linear.GAPPY, -linear.GAPPY]))
    for read in (ng.summary, ng.diagnose, ng.Result.to_arviz, lambda panel: sampler.forecast(panel, KEY, linear.Y)):
        with pytest.raises(ValueError, match="vmapped over different data"):
            read(panel)
    assert ng.diagnose(jax.tree.map(lambda leaf: leaf[1], panel)).num_draws == 500
    assert ng.diagnose(run(keys, jnp.stack([linear.GAPPY] * 2))).num_draws == 1000
