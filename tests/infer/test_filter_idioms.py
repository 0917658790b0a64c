"""Filters whose particles may turn NaN, and forecasts of models written for NumPyro's ``Predictive``."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import numpyro_gess as ng
from tests.helpers import KEY, assert_evidence, assert_expectation, assert_mean, codes
from tests.infer import linear
from tests.oracles import gaussian_posterior

Y = np.array([0.9, 0.2, 0.6, 0.1])
GRID = (np.arange(-600, 1400) + 0.5) / 200


def diffusion(y, last=False):
    """A particle below 0 has no next step, and no density at the site after the scan."""

    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(x, 0.2 + 0.5 * jnp.sqrt(x)))
        numpyro.sample("y", dist.Normal(x, 0.8), obs=y_t)
        return x, None

    x, _ = scan(step, 0.6, y)
    if last:
        numpyro.factor("root", -jnp.sqrt(x))


def joint_on_the_grid(y):
    """The density of the last state and the data, over the paths that stay valid."""
    states, masses = np.array([0.6]), np.ones(1)
    for y_t in y:
        joint = stats.norm.pdf(GRID[:, None], states, 0.2 + 0.5 * np.sqrt(states)) @ masses
        joint *= stats.norm.pdf(y_t, GRID, 0.8) / 200
        states, masses = GRID[GRID > 0], joint[GRID > 0]
    return joint


def test_omitting_nan_matches_quadrature():
    result = ng.ParticleFilter(diffusion, num_particles=2000, num_runs=40, nan_policy="omit").run(KEY, Y, last=True)
    joint = (joint_on_the_grid(Y) * np.exp(-np.sqrt(abs(GRID))))[GRID > 0]
    assert_evidence(result, np.log(joint.sum()), max_se=0.01)
    assert_expectation(result, np.nan_to_num(result.samples["x"]), joint @ GRID[GRID > 0] / joint.sum(), max_se=0.005)
    assert np.isfinite(result.filtered_mean["x"]).all()
    assert "nan-likelihood" in codes(result)


def test_an_unknown_nan_policy_is_refused():
    with pytest.raises(ValueError, match="nan_policy must be"):
        ng.ParticleFilter(diffusion, num_particles=10, nan_policy="propagate")


@pytest.mark.compiles
def test_nan_is_an_error_by_default_and_names_the_cure():
    with pytest.raises(ValueError, match=r"NaN at step 1, from site 'x'.*nan_policy=\"omit\""):
        ng.ParticleFilter(diffusion, num_particles=500).run(KEY, Y)


@pytest.mark.compiles
def test_omitting_nan_carries_over_to_extend_and_smooth():
    sampler = ng.ParticleFilter(diffusion, num_particles=500, nan_policy="omit")
    whole, pieces = sampler.run(KEY, Y), sampler.extend(sampler.run(KEY, Y[:2]), KEY, Y[2:])
    assert pieces.signals["num_nan"] == whole.signals["num_nan"] > 0
    np.testing.assert_allclose(pieces.log_evidence, whole.log_evidence, rtol=1e-5)
    assert np.all(sampler.smooth(KEY, Y).samples["x"][:, :-1] > 0)


def trending(y, future=0, clock=1.0):
    """The push grows with the time, so a forecast is wrong unless its clock goes on from the data."""

    def step(x, t):
        x = numpyro.sample("x", dist.Normal(linear.DECAY * x + (0.3 * t if clock else 0), linear.STATE_SD))
        return x, numpyro.sample("y", dist.Normal(x, linear.NOISE_SD))

    with numpyro.handlers.condition(data={"y": y}):
        scan(step, linear.START, jnp.arange(len(y) + future))


def predictive_means(y, future, clock):
    t = np.arange(len(y) + future)
    mean, covariance = linear.prior(len(t))
    mean = mean + np.tril(linear.DECAY ** (t[:, None] - t)) @ (0.3 * t * clock)
    padded = np.append(y, np.full(future, np.nan))
    return gaussian_posterior(mean, covariance, linear.NOISE_SD**2 * np.eye(len(t)), padded)[1][len(y) :]


@pytest.mark.parametrize("clock", [True, pytest.param(False, marks=pytest.mark.compiles)])
def test_a_forecast_in_numpyros_idiom(clock):
    sampler = ng.ParticleFilter(trending, num_particles=2000, num_runs=16)
    result = sampler.run(KEY, linear.GAPPY, clock=clock)
    with warnings.catch_warnings(action="error", category=UserWarning):
        future = sampler.forecast(result, KEY, linear.GAPPY if clock else linear.GAPPY[:0], future=3, clock=clock)
    assert future["y"].shape == (16, 2000, 3)
    assert_mean(future["y"].mean(1), predictive_means(linear.GAPPY, 3, clock), max_se=0.04)


@pytest.mark.compiles
def test_data_that_a_forecast_ignores_get_a_warning():
    sampler = ng.ParticleFilter(trending, num_particles=10)
    result = sampler.run(KEY, linear.Y)
    for y, future, steps, message in [
        (linear.Y + 1, 2, 2, "not the fitted data"),
        (linear.Y[-3:], 2, 5, "all 5 steps of the forecast come after the 6"),
        (np.append(linear.Y, [np.nan] * 2), 0, 8, "all 8 steps of the forecast come after the 6"),
    ]:
        with pytest.warns(UserWarning, match=message):
            assert sampler.forecast(result, KEY, y, future)["y"].shape == (10, steps)
    assert jax.eval_shape(lambda y: sampler.forecast(result, KEY, y, 2), linear.Y)["y"].shape == (10, 2)
