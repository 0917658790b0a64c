import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_gess as ng
from benchmarks.problems import exact
from tests.helpers import KEY, assert_expectation, assert_mean
from tests.infer import linear


def kalman_smoother(y):
    """``exact.kalman`` starts at mean 0, so the start's own decay is taken out first."""
    drift = linear.START * linear.DECAY ** np.arange(1, len(y) + 1)
    variance = linear.STATE_SD**2
    log_evidence, mean, sd = exact.kalman(y - drift, linear.DECAY, variance, 1.0, linear.NOISE_SD, variance)
    return log_evidence, mean[:, 0] + drift, sd[:, 0]


def long_series(length):
    rng = np.random.default_rng(5)
    y = rng.multivariate_normal(*linear.prior(length), method="cholesky") + linear.NOISE_SD * rng.normal(size=length)
    return np.where(rng.random(length) < 0.1, np.nan, y)


@pytest.mark.slow
def test_a_thousand_steps_match_the_kalman_smoother_within_the_stated_errors():
    y = long_series(1000)
    _, mean, sd = kalman_smoother(y)
    result = ng.ParticleFilter(linear.model, linear.guide, num_particles=20_000).smooth(KEY, y)
    table = ng.summary(result, round_to="none", ci_kind="eti")
    scores = (table["mean"] - mean) / table["mcse_mean"]
    assert result.samples["x"].shape == (20_000, 1000) and ng.diagnose(result).verdict == "reliable"
    assert abs(scores).max() < 5 and 0.7 < scores.std() < 1.1
    assert (table["mcse_mean"] / sd).max() < 0.1 and abs(table["sd"] / sd - 1).max() < 0.2


def test_guided_paths_have_the_joint_law_and_their_deterministic_sites_follow_them():
    def model(y):
        def step(x, y_t):
            new, _ = linear.step(x, y_t)
            return new, numpyro.deterministic("change", new - x)

        start = numpyro.sample("start", dist.Normal(linear.START, 0.8))
        numpyro.deterministic("total", scan(step, start, y)[1].sum())

    sampler = ng.ParticleFilter(model, linear.guide, num_particles=500, num_runs=200, look_ahead=linear.look_ahead)
    result = sampler.smooth(KEY, linear.GAPPY)
    x, start = result.samples["x"], result.samples["start"]
    np.testing.assert_allclose(result.samples["change"], np.diff(x, prepend=start[..., None]), atol=1e-5)
    np.testing.assert_allclose(result.samples["total"], x[..., -1] - start, atol=1e-5)
    _, mean, _ = linear.smoother(linear.GAPPY, start_sd=0.8)
    assert_expectation(result, x, mean, max_se=0.01)
    cov, seen = linear.prior(6, 0.8)[1], ~np.isnan(linear.GAPPY)
    cov -= cov[:, seen] @ np.linalg.solve((cov + linear.NOISE_SD**2 * np.eye(6))[seen][:, seen], cov[seen])
    assert_expectation(result, (x - mean)[..., 1:] * (x - mean)[..., :-1], np.diag(cov, 1), max_se=0.01)


TRANSITION, LEVELS = np.array([[0.9, 0.1, 0.0], [0.2, 0.5, 0.3], [0.05, 0.15, 0.8]]), np.array([-1.0, 0.5, 2.0])


@pytest.mark.compiles
@pytest.mark.parametrize("keeps_a_count", [False, True])
def test_a_hidden_markov_model_matches_forward_backward(keeps_a_count):
    """A running count in the carry bars most switches, and must stay that of the path."""

    def model(y):
        def step(carry, y_t):
            state = numpyro.sample("state", dist.Categorical(jnp.asarray(TRANSITION)[carry[0]]))
            numpyro.sample("y", dist.Normal(jnp.asarray(LEVELS)[state], 1.0), obs=y_t)
            return (state, numpyro.deterministic("count", carry[1] + keeps_a_count * state)), None

        scan(step, (1, 0), y)

    y = np.random.default_rng(1).normal(0.5, 1.4, 40)
    _, mean, _ = exact.forward_backward(TRANSITION[1], TRANSITION, stats.norm.logpdf(y[:, None], LEVELS), LEVELS)
    result = ng.ParticleFilter(model, num_particles=1000, num_runs=100).smooth(KEY, y)
    states = np.asarray(result.samples["state"])
    assert_expectation(result, LEVELS[states], mean, max_se=0.015)
    assert not np.any((states[..., :-1] == 0) & (states[..., 1:] == 2))
    np.testing.assert_array_equal(result.samples["count"], keeps_a_count * states.cumsum(-1))


def non_centred(y):
    def step(x, y_t):
        x = numpyro.deterministic("x", linear.DECAY * x + linear.STATE_SD * numpyro.sample("shock", dist.Normal()))
        numpyro.sample("y", dist.Normal(x, linear.NOISE_SD), obs=y_t)
        return x, None

    scan(step, linear.START, y)


@pytest.mark.compiles
def test_a_non_centred_state_keeps_its_ancestors_or_is_refused():
    result = ng.ParticleFilter(non_centred, num_particles=1000, num_runs=50).smooth(KEY, linear.Y)
    assert_expectation(result, result.samples["x"], linear.smoother(linear.Y)[1], max_se=0.01)
    with pytest.raises(ValueError, match=r"cannot switch ancestors.*non-centred"):
        ng.ParticleFilter(non_centred, num_particles=1000).smooth(KEY, long_series(500))


def test_forecasts_match_the_kalman_predictive():
    def model(y, push):
        def step(x, inputs):
            x = numpyro.sample("x", dist.Normal(linear.DECAY * x + inputs[1], linear.STATE_SD))
            numpyro.sample("y", dist.Normal(x, linear.NOISE_SD), obs=inputs[0])
            return x, None

        scan(step, linear.START, (y, push))

    sampler, push = ng.ParticleFilter(model, num_particles=2000, num_runs=50), np.array([1.0, -2.0, 0.5])
    result = sampler.run(KEY, linear.Y, np.zeros(6))
    _, mean, sd = (np.atleast_1d(x)[-3:] for x in linear.smoother(np.append(linear.Y, [np.nan] * 3)))
    mean = mean + np.tril(linear.DECAY ** np.subtract.outer(*[np.arange(3)] * 2)) @ push
    for placeholder in (np.full(3, np.nan), None):
        future = sampler.forecast(result, jax.random.key(1), placeholder, push)
        for name, variance in (("x", sd**2), ("y", sd**2 + linear.NOISE_SD**2)):
            assert future[name].shape == (50, 2000, 3)
            assert_mean(future[name].mean(1), mean, max_se=0.01)
            assert_mean(((future[name] - mean) ** 2).mean(1), variance, max_se=0.02)
    with pytest.raises(ValueError, match="'x' is NaN at step 1 of the future"):
        sampler.forecast(result, KEY, None, np.array([0, np.nan, 0]))


@pytest.mark.compiles
def test_the_errors_of_a_slow_state_are_near_its_scatter():
    y, sampler = np.random.default_rng(5).normal(size=100), ng.ParticleFilter(linear.slow_level, num_particles=1000)
    mean = exact.kalman(y, 1.0, 0.05**2, 1.0, 1.0, 0.05**2)[1][:, 0]
    tables = [ng.summary(sampler.smooth(key, y), round_to="none") for key in jax.random.split(KEY, 30)]
    scores = np.array([(table["mean"] - mean) / table["mcse_mean"] for table in tables])
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.2


def test_a_forecast_feeds_its_observations_back():
    def model(y):
        def step(last, y_t):
            return numpyro.sample("y", dist.Poisson(1 + 0.5 * last), obs=y_t), None

        scan(step, 0, y)

    sampler = ng.ParticleFilter(model, num_particles=20_000)
    future = sampler.forecast(sampler.run(KEY, np.array([3, 10])), KEY, np.full(3, np.nan))
    assert_mean(future["y"], [6, 4, 3], max_se=0.02)


def test_shocks_drawn_before_the_scan_are_not_replayed_as_a_forecast():
    def model(y):
        shocks = numpyro.sample("shocks", dist.Normal().expand([len(y)]))
        scan(lambda x, inputs: linear.step(x + inputs[0], inputs[1]), 0.0, (shocks, y))

    sampler = ng.ParticleFilter(model, num_particles=1000)
    with pytest.raises(ValueError, match=r"cannot renew \['shocks'\]"):
        sampler.forecast(sampler.run(KEY, linear.Y[:2]), KEY, np.full(2, np.nan))


def test_float64():
    with jax.enable_x64(True):
        y = linear.GAPPY.copy()  # JAX 0.10 remembers the float32 form of an array that it has seen
        result = ng.ParticleFilter(linear.model, linear.guide, num_particles=500, num_runs=100).smooth(KEY, y)
        assert result.samples["x"].dtype == np.float64
        assert_expectation(result, result.samples["x"], linear.smoother(y)[1], max_se=0.02)
