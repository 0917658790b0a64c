"""Hooks and readers against the real BlackJAX, cuthbert, smcx, dynesty and anesthetic."""

import anesthetic.utils
import blackjax
import cuthbert
import dynesty
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import smcx
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import adaptive, systematic
from jax.scipy.stats import norm
from scipy import optimize, special

import numpyro_gess as ng
from tests.helpers import KEY, assert_mean

N = 300
Y = jnp.asarray(np.random.default_rng(0).normal(size=60).cumsum() / 2)
KISH, INV_MAX = ng.Criterion("kish", 0.5), ng.Criterion("inv_max", 0.1)


def run_smcx(threshold):
    return smcx.bootstrap_filter(
        KEY,
        lambda key, n: jax.random.normal(key, (n, 1)),
        lambda key, x: x + 0.5 * jax.random.normal(key, x.shape),
        lambda y, x: norm.logpdf(y, x).sum(),
        Y[:, None],
        N,
        resampling_threshold=threshold,
    )


def run_cuthbert(resampling_fn):
    particle_filter = build_filter(
        jax.random.normal,
        lambda key, x, y: x + 0.5 * jax.random.normal(key),
        lambda _, x, y: norm.logpdf(y, x),
        N,
        resampling_fn,
    )
    return cuthbert.filter(particle_filter, Y, particle_filter.init_prepare(key=jax.random.key(1)), key=KEY)


def assert_our_decisions(log_weights, ancestors):
    resampled = (ancestors[1:] != np.arange(N)).any(1)
    np.testing.assert_array_equal(resampled, 1 / jax.nn.softmax(log_weights[:-1]).max(1) <= 0.1 * N)
    assert 0 < resampled.mean() < 1 and (resampled != KISH(log_weights[:-1])).any()


def test_smcx():
    own = run_smcx(0.5)
    np.testing.assert_array_equal(run_smcx(ng.smc.for_smcx(KISH)).ancestors, own.ancestors)
    ours = run_smcx(ng.smc.for_smcx(INV_MAX))
    assert_our_decisions(ours.filtered_log_weights, ours.ancestors)
    np.testing.assert_allclose(ng.gess(own), own.ess, rtol=1e-4)
    np.testing.assert_allclose(ng.gess(smcx.to_arviz(own, key=KEY)).isel(run=0), own.ess, rtol=1e-4)


def test_cuthbert():
    own = run_cuthbert(adaptive.ess_decorator(systematic.resampling, 0.5))
    hooked = run_cuthbert(ng.smc.for_cuthbert(KISH, systematic.resampling))
    np.testing.assert_array_equal(hooked.ancestor_indices, own.ancestor_indices)
    ours = run_cuthbert(ng.smc.for_cuthbert(INV_MAX))
    assert_our_decisions(ours.log_weights, ours.ancestor_indices)
    np.testing.assert_allclose(ng.gess(own, "inv_max"), 1 / jax.nn.softmax(own.log_weights).max(1), rtol=1e-5)


def log_likelihood(x):
    return norm.logpdf(1.5, x, 0.05).sum()


def temper(algorithm, key, n):
    state, temperatures, log_evidence = algorithm.init(jax.random.normal(key, (n, 1))), [], 0.0
    while state.tempering_param < 1:
        key = jax.random.fold_in(key, 7)
        state, info = algorithm.step(key, state)
        temperatures.append(float(state.tempering_param))
        log_evidence += float(info.log_likelihood_increment)
    return state, temperatures, log_evidence


def blackjax_arguments():
    parameters = {"step_size": 0.04, "inverse_mass_matrix": jnp.ones(1), "num_integration_steps": 7}
    return (
        lambda x: norm.logpdf(x).sum(),
        log_likelihood,
        blackjax.hmc.build_kernel(),
        blackjax.hmc.init,
        blackjax.smc.extend_params(parameters),
        blackjax.smc.resampling.systematic,
    )


def test_blackjax():
    common = blackjax_arguments()
    own, fixed = blackjax.adaptive_tempered_smc(*common, 0.5), blackjax.tempered_smc(*common)
    first = [
        temper(algorithm, KEY, 2000)[1][0] for algorithm in (own, ng.smc.for_blackjax(KISH, fixed, log_likelihood))
    ]
    assert first[1] == pytest.approx(first[0], rel=2e-3)

    hooked = ng.smc.for_blackjax(INV_MAX, fixed, log_likelihood)
    hooked = hooked._replace(step=jax.jit(hooked.step))
    runs = [temper(hooked, key, 2000) for key in jax.random.split(KEY, 60)]
    assert_mean([np.exp(run[2] - norm.logpdf(1.5, 0, np.hypot(1, 0.05))) for run in runs], 1, max_se=0.02)
    state, temperatures, _ = temper(hooked, KEY, 2000)
    start = jax.vmap(log_likelihood)(jax.random.normal(KEY, (2000, 1)))
    assert ng.gess(temperatures[0] * start, "inv_max") == pytest.approx(200, rel=1e-4)
    assert ng.gess(state) == pytest.approx(1 / float(jnp.sum(state.weights**2)), rel=1e-5)


def test_blackjax_with_unequal_weights():
    n, current = 20_000, 0.01
    particles = special.ndtri((np.arange(n) + 0.5) / n)  # the prior's quantiles, weighted up to `current`
    log_fit = -((particles - 1.5) ** 2) / (2 * 0.05**2)
    weights = special.softmax(current * log_fit)

    def next_temperature(weights):
        """Where the Kish share after resampling, E[u]^2 / E[u^2] for the increments u, falls to 1/2."""

        def share(temperature):
            increments = np.exp((temperature - current) * log_fit)
            return (weights @ increments) ** 2 / (weights @ increments**2)

        return optimize.brentq(lambda temperature: share(temperature) - 0.5, current, 1)

    expected = next_temperature(weights)
    assert next_temperature(np.full(n, 1 / n)) < expected / 3  # what ignoring the weights would choose

    hooked = ng.smc.for_blackjax(KISH, blackjax.tempered_smc(*blackjax_arguments()), log_likelihood)
    state = hooked.init(jnp.asarray(particles)[:, None])._replace(weights=jnp.asarray(weights), tempering_param=current)
    state, _ = hooked.step(KEY, state)
    assert float(state.tempering_param) == pytest.approx(expected, rel=2e-3)
    assert ng.gess(state, relative=True) == pytest.approx(0.5, abs=0.02)


def test_dynesty():
    sampler = dynesty.NestedSampler(
        lambda x: -50 * np.sum((x - 0.3) ** 2), lambda u: u, 2, nlive=50, rstate=np.random.default_rng(0)
    )
    sampler.run_nested(print_progress=False)
    assert ng.gess(sampler.results) == pytest.approx(1 / np.sum(sampler.results.importance_weights() ** 2))


@pytest.mark.parametrize("order", [0.5, 1, 2, 3.5, np.inf])
def test_huggins_roy_against_anesthetic(order):
    weights = np.random.default_rng(0).lognormal(0, 2, 500)
    assert ng.gess(weights, ng.measures.HugginsRoy(order), log=False) == pytest.approx(
        anesthetic.utils.neff(weights, order), rel=1e-12
    )
