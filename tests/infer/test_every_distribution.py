"""Each of NumPyro's distribution classes as a latent and as an observation, against NumPyro's own densities."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density, potential_energy

import numpyro_gess as ng
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.density.unconstrained import Unconstrained
from numpyro_gess.infer.model.guides.proposal import Proposal
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Scope, total
from tests.helpers import KEY, assert_mean
from tests.infer.catalogue import CONTINUOUS, DISCRETE, DRAWN_BY_TFP, FACTORS, IMMOVABLE, UNDRAWABLE

A, N = 1.3, 4000


def classes_below(cls):
    return {cls}.union(*map(classes_below, cls.__subclasses__()))


def test_the_catalogue_has_every_class():
    classes = [cls for cls in classes_below(dist.Distribution) if cls.__module__.startswith("numpyro.distributions.")]
    public = {cls.__name__ for cls in classes if not cls.__name__.startswith("_")} - {"Distribution"}
    assert public == {*CONTINUOUS, *DISCRETE, *IMMOVABLE, *UNDRAWABLE, *DRAWN_BY_TFP, *FACTORS}


def as_prior(build):
    return Program(lambda: numpyro.sample("x", build(A)), (), {}, {})


def prior_draws(build):
    """What ``ImportanceSampler`` computes, without a compilation of its own."""
    weighed = jax.vmap(lambda i: Proposal(as_prior(build), None, None, None).weigh(Stream(KEY, i)))(jnp.arange(N))
    return weighed.record.values["x"], jnp.exp(total(weighed.terms)) * jnp.ones(N)


def likelihoods(build, a, data):
    """Ours of a scan whose middle step is missing, and NumPyro's of the other two."""

    def series(y):
        scan(lambda _, y_t: (None, numpyro.sample("y", build(a), obs=y_t).sum()), None, y)

    gappy = jnp.stack([data[0], jnp.full(data[0].shape, np.nan), data[1]])
    ours = Reader(Program(series, (gappy,), {}, {}), Scope(Stream(KEY, jnp.int32(0)))).run().log_likelihood["y"]
    return ours, log_density(lambda: numpyro.sample("y", build(a), obs=data), (), {}, {})[0]


def assert_same(ours, theirs):
    assert np.isfinite(theirs).all()
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


@pytest.mark.compiles
@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous(name):
    assert_follows_its_density(name, CONTINUOUS[name])


def assert_follows_its_density(name, build):
    prior = as_prior(build)

    @jax.jit
    def compute(a):
        assert type(build(a)).__name__ == name
        draws, weights = prior_draws(build)
        free = dist.biject_to(build(A).support).inv(draws)
        energy, slope = jax.vmap(jax.value_and_grad(lambda z: potential_energy(prior.fn, (), {}, {"x": z})))(free)
        record = Unconstrained(prior, KEY).record_at(free[0].ravel())
        density = total(record.log_densities()) + total(record.log_jacobian)
        return weights, free, slope, (density, -energy[0]), likelihoods(build, a, draws[:2])

    weights, free, slope, latent, observed = jax.device_get(compute(A))
    assert_same(*latent)
    assert_same(*observed)
    # Integration by parts: under the density exp(-U), the mean of U' is 0 and that of (z - c) U' is 1.
    free, slope = free.reshape(N, -1), slope.reshape(N, -1)
    is_usable = np.isfinite(slope).all(1)  # a draw may round onto a bound
    assert weights[~is_usable].sum() < 0.001 * weights.sum()
    weights, free, slope = weights[is_usable], free[is_usable], slope[is_usable]
    identities = np.hstack([slope / slope.std(0), (free - np.median(free, 0)) * slope - 1])
    assert_mean(identities * (weights / weights.mean())[:, None], 0, max_se=0.06)


@pytest.mark.compiles
@pytest.mark.parametrize("name", DISCRETE)
def test_discrete(name):
    build = DISCRETE[name]

    @jax.jit
    def compute(a):
        assert type(build(a)).__name__ == name
        draws, weights = prior_draws(build)
        return draws, weights, jnp.exp(build(A).log_prob(draws)), likelihoods(build, a, draws[:2])

    draws, weights, chances, observed = jax.device_get(compute(A))
    assert_same(*observed)
    _, first, counts = np.unique(draws, axis=0, return_index=True, return_counts=True)
    chances, counts = chances[first][chances[first] > 0.01], counts[chances[first] > 0.01]
    assert np.all(weights == 1) and chances.sum() > 0.8
    assert np.all(abs(counts - N * chances) < 4.5 * np.sqrt(N * chances * (1 - chances)))


@pytest.mark.compiles
@pytest.mark.parametrize("name", DRAWN_BY_TFP)
def test_a_likelihood_does_not_need_the_library_that_would_draw_it(name):
    build, data = DRAWN_BY_TFP[name]
    assert_same(*jax.jit(lambda a, data: likelihoods(build, a, data))(A, np.array(data)))


@pytest.mark.compiles
@pytest.mark.parametrize("name", [*IMMOVABLE, *UNDRAWABLE])
def test_the_others_are_likelihoods_and_refused_by_name_as_priors(name):
    build, data = {**IMMOVABLE, **UNDRAWABLE}[name]
    assert type(build(A)).__name__ == name
    assert_same(*jax.jit(lambda a, data: likelihoods(build, a, data))(A, np.array(data)))
    with pytest.raises(ValueError, match="site 'x'"):
        ng.TemperedSMC(as_prior(build).fn, num_particles=100).run(KEY)
    if name in UNDRAWABLE:
        with pytest.raises(ValueError, match=r"site 'x' .* cannot be drawn"):
            prior_draws(build)
    else:
        assert_same(jax.jit(lambda: prior_draws(build)[1])(), np.exp(-A) if name == "Delta" else 1)
