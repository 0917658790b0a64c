"""State-space models on which the bootstrap filter struggles, with their data and an exact Kalman filter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, sample
from numpyro.contrib.control_flow import scan
from scipy import linalg, stats

SHOCK_SDS, FIRST_SD = np.array([0.05, 0.005, 0.02]), 0.5


def trend_and_season(period):
    """The transition of a level, a slope and ``period - 1`` seasonal effects, and the loading that adds them up."""
    season = np.vstack([-np.ones(period - 1), np.eye(period - 2, period - 1)])
    return linalg.block_diag([[1, 1], [0, 0.9]], season), np.eye(period + 1)[[0, 2]].sum(0)


def structural(observe, period=12):
    """Non-centred, with its first state drawn before the scan."""
    transition, loading = trend_and_season(period)

    def model(y):
        def step(state, y_t):
            shocks = sample("shocks", dist.Normal(0, SHOCK_SDS).to_event(1))
            state = deterministic("x", (transition @ state).at[:3].add(shocks))
            sample("y", observe(state @ loading), obs=y_t)
            return state, None

        scan(step, sample("first", dist.Normal(jnp.zeros(period + 1), FIRST_SD).to_event(1)), y)

    return model


def structural_signal(rng, length, period=12):
    (transition, loading), state, signal = trend_and_season(period), rng.normal(0, FIRST_SD, period + 1), []
    for _ in range(length):
        state = transition @ state + np.pad(rng.normal(0, SHOCK_SDS), (0, period - 2))
        signal.append(state @ loading)
    return np.array(signal)


def structural_kalman(y, noise, period=12):
    transition, loading = trend_and_season(period)
    shocks, size = np.diag(np.pad(SHOCK_SDS, (0, period - 2)) ** 2), period + 1
    return kalman(y, transition, shocks, loading, noise, np.zeros(size), FIRST_SD**2 * np.eye(size))


def growth(y, noise=0.01):
    """A theta-logistic population on the log scale."""

    def step(x, y_t):
        x = sample("x", dist.Normal(grown(x), 0.2))
        sample("y", dist.Normal(x, noise), obs=y_t)
        return x, None

    scan(step, 0.0, y)


def grown(x, xp=jnp):
    return x + 0.6 - 0.3 * xp.exp(0.8 * x)


def growth_data(rng, length, noise=0.01):
    path = [0.0]
    for _ in range(length):
        path.append(rng.normal(grown(path[-1], np), 0.2))
    return rng.normal(path[1:], noise)


class Kalman(NamedTuple):
    """Each is by step, and each but ``increments`` and ``pit`` a pair of means and sds."""

    increments: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray
    predicted: np.ndarray
    pit: np.ndarray


def kalman(y, transition, shocks, loading, noise, mean, covariance):
    """For scalar observations ``loading @ x``, NaN where missing, from the state before the first step."""
    priors, posteriors, predicted = [], [], []
    for y_t in y:
        mean, covariance = transition @ mean, transition @ covariance @ transition.T + shocks
        priors.append((mean, covariance))
        predicted.append((loading @ mean, sd := np.sqrt(loading @ covariance @ loading + noise**2)))
        if not np.isnan(y_t):
            gain = covariance @ loading / sd**2
            mean, covariance = mean + gain * (y_t - loading @ mean), covariance - np.outer(gain, gain) * sd**2
        posteriors.append((mean, covariance))
    smoothed = [posteriors[-1]]
    for (now, spread), (ahead, ahead_spread) in zip(posteriors[-2::-1], priors[:0:-1], strict=True):
        gain = np.linalg.lstsq(ahead_spread, transition @ spread, 1e-13)[0].T
        mean, covariance = now + gain @ (mean - ahead), spread + gain @ (covariance - ahead_spread) @ gain.T
        smoothed.append((mean, covariance))

    def moments(steps):
        return np.swapaxes([(mean, np.sqrt(np.diag(covariance))) for mean, covariance in steps], 0, 1)

    law = stats.norm(*np.transpose(predicted))
    increments = np.nan_to_num(law.logpdf(y))
    return Kalman(increments, moments(posteriors), moments(smoothed[::-1]), np.transpose(predicted), law.cdf(y))
