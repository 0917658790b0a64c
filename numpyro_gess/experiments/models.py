"""The state-space models of the studies, with their simulators and exact filters."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from numpyro_gess._common import AnyArray, Array

PERSISTENCE, STATE_VARIANCE, OBSERVATION_VARIANCE = 0.99, 1.0, 0.5
DIMENSION, DECAY, STATE_SD, OBSERVATION_SD = 10, 0.9, 0.3, 1.5


def volatility(y: AnyArray) -> None:
    """The paper's stochastic volatility model (Eq. 42), from x_0 = 0."""

    def step(x: Array, y_t: Array) -> tuple[Array, None]:
        x = numpyro.sample("x", dist.Normal(PERSISTENCE * x, math.sqrt(STATE_VARIANCE)))
        numpyro.sample("y", dist.Normal(0.0, math.sqrt(OBSERVATION_VARIANCE) * jnp.exp(x / 2)), obs=y_t)
        return x, None

    scan(step, 0.0, y)


def simulate_volatility(key: Array, length: int) -> tuple[tuple[np.ndarray], dict[str, np.ndarray]]:
    rng = _generator(key)
    x = _autoregression(PERSISTENCE, rng.normal(0, math.sqrt(STATE_VARIANCE), length))
    return (np.exp(x / 2) * rng.normal(0, math.sqrt(OBSERVATION_VARIANCE), length),), {"x": x}


def exact_volatility(y: np.ndarray, spacing: float = 0.25) -> tuple[float, dict[str, np.ndarray]]:
    """Log-evidence and filtering means on a grid. The densities are smooth, so the error falls exponentially."""
    grid = np.arange(-50, 50 + spacing, spacing)  # seven stationary standard deviations
    transition = spacing * _normal_density(grid[:, None], PERSISTENCE * grid, STATE_VARIANCE)
    transition[transition < 1e-100] = 0  # subnormal products are slow
    predicted = spacing * _normal_density(grid, 0, STATE_VARIANCE)
    log_evidence, means = 0.0, np.empty(len(y))
    for t, y_t in enumerate(y):
        joint = predicted * _normal_density(y_t, 0, OBSERVATION_VARIANCE * np.exp(grid))
        log_evidence += math.log(joint.sum())
        filtered = joint / joint.sum()
        means[t], predicted = grid @ filtered, transition @ filtered
    return log_evidence, {"x": means}


def ten_dimensional(y: AnyArray) -> None:
    """Ten independent autoregressions seen through noise, filtered jointly."""

    def step(x: Array, y_t: Array) -> tuple[Array, None]:
        x = numpyro.sample("x", dist.Normal(DECAY * x, STATE_SD).to_event(1))
        numpyro.sample("y", dist.Normal(x, OBSERVATION_SD).to_event(1), obs=y_t)
        return x, None

    scan(step, jnp.zeros(DIMENSION), y)


def simulate_ten_dimensional(key: Array, length: int) -> tuple[tuple[np.ndarray], dict[str, np.ndarray]]:
    rng = _generator(key)
    x = _autoregression(DECAY, rng.normal(0, STATE_SD, (length, DIMENSION)))
    return (rng.normal(x, OBSERVATION_SD),), {"x": x}


def exact_ten_dimensional(y: np.ndarray) -> tuple[float, dict[str, np.ndarray]]:
    return kalman(y, DECAY, STATE_SD**2, STATE_SD**2, OBSERVATION_SD**2)


def kalman(
    y: np.ndarray, decay: float, first_variance: float, state_variance: float, observation_variance: float
) -> tuple[float, dict[str, np.ndarray]]:
    """Log-evidence and filtering means of independent centred autoregressions, one per column of ``y``."""
    mean, variance, log_evidence, means = 0.0, first_variance, 0.0, np.empty(np.shape(y))
    for t, y_t in enumerate(y):
        spread = variance + observation_variance
        log_evidence += np.log(_normal_density(y_t, mean, spread)).sum()
        means[t] = mean + variance / spread * (y_t - mean)
        mean, variance = (decay * means[t], decay**2 * variance * observation_variance / spread + state_variance)
    return float(log_evidence), {"x": means}


def _generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def _autoregression(decay: float, shocks: np.ndarray) -> np.ndarray:
    x = shocks.copy()
    for t in range(1, len(x)):
        x[t] += decay * x[t - 1]
    return x


def _normal_density(x: np.ndarray | float, mean: np.ndarray | float, variance: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.exp(-((x - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance))
