"""A scan inside the step, and steps without noise."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_gess as ng
from tests.helpers import KEY, assert_evidence, assert_expectation
from tests.oracles import gaussian_posterior

Y, SUBSTEPS, DECAY, SHOCK, NOISE = np.array([0.7, np.nan, -0.5, 0.4]), 3, 0.9, 0.4, 0.8


def diffusion(y, width=1.0, observes=True):
    def substep(x, _):
        return numpyro.sample("x", dist.Normal(DECAY * x, width * SHOCK)), None

    def step(x, y_t):
        x, _ = scan(substep, x, None, length=SUBSTEPS)
        if observes:
            numpyro.sample("y", dist.Normal(x, NOISE), obs=y_t)
        return x, None

    scan(step, 0.0, y)


def truth(width=1.0):
    t = np.arange(len(Y) * SUBSTEPS)
    shocks, padded = width * SHOCK * np.tril(DECAY ** (t[:, None] - t)), np.full((len(Y), SUBSTEPS), np.nan)
    padded[:, -1] = Y
    log_evidence, mean, _ = gaussian_posterior(0.0 * t, shocks @ shocks.T, NOISE**2 * np.eye(len(t)), padded.ravel())
    return log_evidence, mean.reshape(padded.shape)


WIDER = partial(diffusion, width=1.2, observes=False)


@pytest.mark.parametrize(
    "run",
    [
        ng.ParticleFilter(diffusion, WIDER, num_particles=1000, num_runs=40).smooth,
        ng.ImportanceSampler(diffusion, WIDER, num_samples=2000, num_runs=40).run,
        pytest.param(ng.TemperedSMC(diffusion, num_particles=1000, num_runs=40).run, marks=pytest.mark.compiles),
    ],
    ids=["smoother", "importance", "tempering"],
)
def test_substeps_give_the_exact_posterior(run):
    result, (log_evidence, mean) = run(KEY, Y), truth()
    assert_evidence(result, log_evidence)
    assert_expectation(result, result.samples["x"], mean, max_se=0.01)


@pytest.mark.compiles
def test_the_size_of_the_substeps_is_learnt():
    def model(y):
        diffusion(y, numpyro.sample("width", dist.Uniform(0.2, 4)))

    widths = np.linspace(0.2, 4, 401)[1::2]
    logs, paths = zip(*map(truth, widths), strict=True)
    shares, log_evidence = special.softmax(logs), special.logsumexp(logs) - np.log(len(widths))
    width, path = shares @ widths, np.tensordot(shares, paths, 1)

    sampler = ng.SMC2(model, num_particles=1000, num_runs=30)
    result = sampler.extend(sampler.run(KEY, Y[:2]), jax.random.key(1), Y[2:])
    assert_evidence(result, log_evidence)
    assert_expectation(result, result.samples["width"], width, max_se=0.01)
    assert_expectation(result, result.samples["x"], path[-1], max_se=0.01)
    ahead = np.mean(sampler.forecast(result, KEY, np.full(2, np.nan))["x"], 1).reshape(30, -1)
    expected = path[-1, -1] * DECAY ** np.arange(1, 2 * SUBSTEPS + 1)
    assert np.all(abs(ahead.mean(0) - expected) < 4 * ahead.std(0, ddof=1) / 30**0.5)

    mcmc = numpyro.infer.MCMC(ng.PMMH(model, num_particles=50), num_warmup=500, num_samples=20_000, progress_bar=False)
    mcmc.run(KEY, Y)
    for name, mean in (("width", width), ("x", path)):
        draws = np.asarray(mcmc.get_samples(group_by_chain=True)[name], float)
        error = draws[0].std(0) / numpyro.diagnostics.effective_sample_size(draws) ** 0.5
        assert np.all(abs(draws[0].mean(0) - mean) < 4 * error) and np.all(error < 0.02)


def test_handlers_around_the_scans_reach_the_step_but_not_the_substeps():
    masked = handlers.mask(diffusion, ~np.isnan(Y))
    result = ng.ParticleFilter(masked, num_particles=1000, num_runs=40).run(KEY, np.nan_to_num(Y, nan=9))
    assert_evidence(result, truth()[0])
    with pytest.raises(ValueError, match="'x' is in a scan inside a scan"):
        ng.ParticleFilter(handlers.condition(diffusion, {"x": np.zeros(3)}), num_particles=10).run(KEY, Y)


@pytest.mark.parametrize(
    "loop",
    [
        lambda f: jax.lax.fori_loop(0, 3, lambda i, x: f(x), 0.0),
        lambda f: jax.lax.scan(lambda x, _: (f(x), None), 0.0, length=3),
    ],
)
@pytest.mark.parametrize(
    "sampler", [partial(ng.ParticleFilter, num_particles=9), partial(ng.TemperedSMC, num_particles=9)]
)
def test_a_site_in_a_loop_of_jax_is_an_error_that_says_what_to_write(loop, sampler):
    def model():
        scan(lambda x, _: (x, loop(lambda x: numpyro.sample("x", dist.Normal(x)))), 0.0, None, length=2)

    with pytest.raises(ValueError, match=r"'x' is inside a JAX loop.*numpyro.contrib.control_flow"):
        sampler(model).run(KEY)


def test_a_key_in_a_loop_of_jax_gets_a_warning():
    def model(y):
        def step(x, _):
            return jax.lax.fori_loop(0, 3, lambda _, x: x + jax.random.normal(numpyro.prng_key()), x), None

        scan(step, 0.0, y)

    with pytest.warns(UserWarning, match="every iteration gets the same one"):
        ng.ParticleFilter(model, num_particles=9).run(KEY, Y)


@pytest.mark.parametrize("least_width", [0.0, 0.3], ids=["guide without noise too", "guide with noise"])
def test_a_guide_survives_a_step_of_zero_noise(least_width):
    def walk(y, gaps, is_guide=False):
        def step(x, inputs):
            width = jnp.sqrt(inputs[1]) * (1.2 if is_guide else 1) + is_guide * least_width
            x = numpyro.sample("x", dist.Normal(x, width))
            if not is_guide:
                numpyro.sample("y", dist.Normal(x, 0.7), obs=inputs[0])
            return x, None

        scan(step, 0.0, (y, gaps))

    y, gaps = np.array([0.3, 0.9, 0.1]), np.array([1.0, 0.0, 0.5])
    covariance = np.minimum.outer(*[np.cumsum(gaps)] * 2) + 0.49 * np.eye(3)
    result = ng.ParticleFilter(walk, partial(walk, is_guide=True), num_particles=1000, num_runs=40).run(KEY, y, gaps)
    assert_evidence(result, stats.multivariate_normal.logpdf(y, cov=covariance))
