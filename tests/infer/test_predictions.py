"""One-step predictions, fixed-lag smoothing, and both with unknown parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_gess as ng
from benchmarks import structural
from benchmarks.problems import exact
from tests.helpers import KEY, assert_evidence, assert_mean
from tests.infer import linear


def kalman(y, decay=linear.DECAY, state_sd=linear.STATE_SD, noise=linear.NOISE_SD):
    one = np.ones((1, 1))
    return structural.kalman(y, decay * one, state_sd**2 * one, one[0], noise, linear.START * one[0], 0 * one)


def test_a_guided_filter_predicts_as_kalman_does():
    sampler = ng.ParticleFilter(linear.model, linear.guide, num_particles=4000, num_runs=20, keep_predictions=True)
    result, truth = sampler.run(KEY, linear.GAPPY), kalman(linear.GAPPY)
    seen = ~np.isnan(linear.GAPPY)
    assert_mean(result.predicted_mean["y"], truth.predicted[0], max_se=0.01)
    assert_mean(result.predicted_sd["y"], truth.predicted[1], max_se=0.01)
    assert_mean(result.pit["y"][:, seen], truth.pit[seen], max_se=0.005)
    assert np.isnan(result.pit["y"][:, ~seen]).all()


def test_the_pit_of_counts_is_uniform_and_a_masked_one_has_none():
    def model(y, is_seen):
        def step(_, inputs):
            with numpyro.handlers.mask(mask=inputs[1]):
                sample("y", dist.Poisson(sample("rate", dist.Gamma(2, 3))), obs=inputs[0])
            return None, None

        scan(step, None, (y, is_seen))

    law, is_seen = stats.nbinom(2, 3 / 4), np.arange(2000) > 0
    y = law.rvs(2000, random_state=0)
    result = ng.ParticleFilter(model, keep_predictions=True).run(KEY, y, is_seen)
    pit, y = np.asarray(result.pit["y"]), y[1:]
    assert np.isnan(pit[0]) and stats.kstest(pit[1:], "uniform").pvalue > 1e-4
    assert np.all((law.cdf(y - 1) - 0.08 < pit[1:]) & (pit[1:] < law.cdf(y) + 0.08))  # five errors of 1,000 draws
    with pytest.raises(ValueError, match="keep_predictions=False"):
        ng.ParticleFilter(model).extend(result, KEY, y, is_seen[1:])


def wandering(y):
    def step(carry, y_t):
        x = linear.DECAY * carry["x"] + linear.STATE_SD * sample("shock", dist.Normal())
        sample("y", dist.Normal(numpyro.deterministic("x", x), 2.0), obs=y_t)
        return {"x": x, "time": carry["time"] + 1}, None

    scan(step, {"x": linear.START, "time": 0}, y)


SERIES = np.random.default_rng(0).normal(2 * np.sin(np.arange(150) / 4), 2)


def test_fixed_lag_smoothing_and_its_stated_bias():
    result = ng.ParticleFilter(wandering, num_particles=4000, num_runs=16, lag=2).smooth(KEY, SERIES[:25])
    means = np.array(
        [[kalman(SERIES[: min(t + lag + 1, 25)], noise=2).smoothed[:, t, 0] for t in range(25)] for lag in (2, 1)]
    )
    assert_mean(result.samples["x"].mean(1), means[0, :, 0], max_se=0.02)
    shift = np.sqrt(np.mean(((means[0, :22, 0] - means[1, :22, 0]) / means[1, :22, 1]) ** 2))
    assert np.mean(result.signals["lag_shift"]) == pytest.approx(shift, abs=0.02)
    diagnosis = ng.diagnose(result)
    assert shift > 0.17 and diagnosis.verdict == "doubtful" and diagnosis.advice[0] == "lag=4"


def test_a_refusal_to_smooth_names_its_cause_and_the_cures():
    with pytest.raises(ValueError, match=r"""because of carry\['x'\]\. .*guide="auto" or lag="""):
        ng.ParticleFilter(wandering, num_particles=200).smooth(KEY, SERIES)


def test_the_verdict_advises_auto_first():
    result = ng.ParticleFilter(structural.growth, num_particles=50).run(KEY, np.array([0.5, 0.1, 0.9]))
    assert ng.diagnose(result).advice[0] == 'guide="auto"'


def unknown_scale(y, noise):
    scale = sample("scale", dist.LogNormal(-0.5, 0.5))

    def step(x, y_t):
        x = numpyro.deterministic("x", linear.DECAY * x + scale * sample("shock", dist.Normal()))
        sample("y", dist.Normal(x, noise), obs=y_t)
        return x, None

    scan(step, linear.START, y)


def with_scale_integrated(y, noise):
    """The posterior of the scale and the path, and each observation's predictive mean and PIT."""
    scales = np.exp(-0.5 + 0.5 * (z := np.linspace(-6, 6, 121)))
    runs = [kalman(y, state_sd=scale, noise=noise) for scale in scales]
    log_prior = special.log_softmax(-(z**2) / 2)
    before = special.softmax(log_prior[:, None] + [np.cumsum(run.increments) - run.increments for run in runs], 0)
    parts = [
        exact.moments(r.increments.sum(), x=r.smoothed[..., 0], scale=(s, 0)) for r, s in zip(runs, scales, strict=True)
    ]
    return exact.mixture(parts, log_prior), *(
        np.sum(before * x, 0) for x in zip(*((r.predicted[0], r.pit) for r in runs), strict=True)
    )


DATA = np.array([1.9, -0.4, 0.3, 2.9, 1.1, -1.6, 0.2, 1.4])


def assert_smc2_is_right(result, paths, noise):
    truth, predicted_mean, pit = with_scale_integrated(DATA, noise)
    assert_evidence(result, truth.log_evidence, max_se=0.03)
    assert_mean(result.predicted_mean["y"], predicted_mean, max_se=0.02)
    assert_mean(result.pit["y"], pit, max_se=0.006)
    for name in ("x", "scale"):
        means = jnp.einsum("rn,rn...->r...", jax.nn.softmax(paths.log_weights), paths.samples[name])
        assert_mean(means, truth.mean[name], max_se=0.05 * truth.sd[name])


@pytest.mark.compiles
def test_smc2_predicts_and_smooths():
    sampler = ng.SMC2(unknown_scale, num_particles=300, num_state_particles=64, num_runs=12, keep_predictions=True)
    result = sampler.run(KEY, DATA, 0.9)
    assert_smc2_is_right(result, sampler.smooth(result, KEY), 0.9)


@pytest.mark.compiles
def test_smc2_with_a_twist_needs_few_states_and_extends():
    sampler = ng.SMC2(
        unknown_scale, "auto", num_particles=300, num_state_particles=4, num_runs=12, keep_predictions=True
    )
    result = sampler.extend(sampler.run(KEY, DATA[:5], 0.01), KEY, DATA[5:], 0.01)
    assert result.guided == ("shock",) and np.max(result.signals["log_likelihood_sd"]) < 0.1
    assert_smc2_is_right(result, sampler.smooth(result, KEY), 0.01)


@pytest.mark.compiles
def test_pmmh_with_a_twist():
    kernel = ng.PMMH(unknown_scale, "auto", num_particles=4)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=300, num_samples=8000, progress_bar=False)
    mcmc.run(KEY, DATA, 0.01)
    truth = with_scale_integrated(DATA, 0.01)[0]
    for name in ("scale", "x"):
        batches = mcmc.get_samples()[name].reshape(20, 400, -1).mean(1)
        assert_mean(batches, truth.mean[name], max_se=0.04 * truth.sd[name])
