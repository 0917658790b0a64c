"""A linear-Gaussian model, its optimal guide and look-ahead, and its exact filter."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from tests.oracles import gaussian_posterior

DECAY, STATE_SD, NOISE_SD, START = 0.8, 0.7, 0.9, 0.4
Y = np.array([0.9, -0.4, 0.3, 1.9, 1.1, -0.6])
GAPPY = np.array([np.nan, np.nan, 0.3, 1.9, np.nan, -0.6])


def step(x, y):
    x = numpyro.sample("x", dist.Normal(DECAY * x, STATE_SD))
    numpyro.sample("y", dist.Normal(x, NOISE_SD), obs=y)
    return x, x


def model(y):
    return scan(step, START, y)


def slow_level(y):
    def creep(x, y_t):
        x = numpyro.sample("x", dist.Normal(x, 0.05))
        numpyro.sample("y", dist.Normal(x), obs=y_t)
        return x, None

    scan(creep, 0.0, y)


def guide(y):
    def propose(x, y_t):
        gain = STATE_SD**2 / (STATE_SD**2 + NOISE_SD**2)
        return numpyro.sample("x", dist.Normal(DECAY * x + gain * (y_t - DECAY * x), NOISE_SD * jnp.sqrt(gain))), None

    scan(propose, START, y)


def look_ahead(x, y):
    return dist.Normal(DECAY * x, np.hypot(STATE_SD, NOISE_SD)).log_prob(y)


def prior(length, start_sd=0.0):
    t = np.arange(length)
    reach, shocks = DECAY ** (t + 1), STATE_SD * np.tril(DECAY ** (t[:, None] - t))
    return START * reach, shocks @ shocks.T + start_sd**2 * np.outer(reach, reach)


def smoother(y, noise_sd=NOISE_SD, start_sd=0.0, extra_cov=0.0):
    return gaussian_posterior(*prior(len(y), start_sd), noise_sd**2 * np.eye(len(y)) + extra_cov, y)


def filtered(y):
    """Means and standard deviations given the data so far."""
    return np.array([[moment[t] for moment in smoother(y[: t + 1])[1:]] for t in range(len(y))]).T
