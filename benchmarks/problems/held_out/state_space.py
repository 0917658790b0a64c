"""State-space models with unknown parameters, for SMC2 and PMMH. Each truth has the parameters and whole paths."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import stats

from benchmarks.problems.base import Truth
from benchmarks.problems.exact import forward_backward, grid_filter
from benchmarks.problems.held_out.helpers import (
    Variation,
    ar_path,
    gaussian_path,
    latent_ar,
    markov_chain,
    on_states,
    over_grid,
    path,
    side_by_side,
)


class Series(NamedTuple):
    model: Callable
    y: np.ndarray
    solve: Callable[[], Truth]


def inflation_gap(vary: Variation, outlier: float = 0.0) -> Series:
    """An autoregression of unknown persistence and scale, under known noise."""
    noise = vary.scale(0.6)
    y = vary.rng.normal(ar_path(vary.rng, vary.size(48), vary.persistence(0.74), vary.scale(0.62)), noise)
    y[2 * len(y) // 3] += vary.scale(outlier)

    def model(y):
        persistence = numpyro.sample("persistence", dist.Beta(3.0, 2.0))
        latent_ar(y, persistence, numpyro.sample("scale", dist.Gamma(3.0, 5.0)), lambda x: dist.Normal(x, noise))

    def given(persistence, scale):
        return gaussian_path(y, persistence, scale, noise)

    grid = {"persistence": (stats.beta(3, 2), 0, 1), "scale": (stats.gamma(3, scale=0.2), 0.01, 4)}
    return Series(model, y, lambda: over_grid(given, 50, **grid))


def reactor_temperature(vary: Variation) -> Series:
    """An Ornstein-Uhlenbeck process in three Euler sub-steps between readings."""
    length, noise, interval = vary.size(32), vary.scale(0.65), 1 / 3
    states = ar_path(vary.rng, 3 * length, 1 - vary.scale(0.35) * interval, vary.scale(0.9) * interval**0.5)
    y = vary.rng.normal(states[2::3], noise)
    on_sub_steps = np.column_stack([np.full((length, 2), np.nan), y]).ravel()

    def model(y):
        cooling = numpyro.sample("cooling", dist.Uniform(0.0, 1.5))
        volatility = numpyro.sample("volatility", dist.LogNormal(-0.2, 0.6))

        def sub_step(x, _):
            return numpyro.sample("x", dist.Normal(x - cooling * x * interval, volatility * interval**0.5)), None

        def step(x, y_t):
            x, _ = scan(sub_step, x, None, length=3)
            numpyro.sample("y", dist.Normal(x, noise), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    def given(cooling, volatility):
        flat = gaussian_path(on_sub_steps, 1 - cooling * interval, volatility * interval**0.5, noise)
        return on_states(lambda x: x.reshape(length, 3), flat)

    grid = {"cooling": (stats.uniform(0, 1.5), 0, 1.5), "volatility": (stats.lognorm(0.6, scale=np.exp(-0.2)), 0.04, 6)}
    return Series(model, y, lambda: over_grid(given, 45, **grid))


def occupied_ponds(vary: Variation) -> Series:
    """How many of 18 ponds hold newts, with unknown colonisation and detection."""
    ponds, rng, occupied = np.arange(19), vary.rng, [7]
    true_colonisation = vary.scale(0.21)

    def chance(x, colonisation):
        return 0.82 * x / 18 + colonisation * (1 - x / 18)

    for _ in range(vary.size(34)):
        occupied.append(rng.binomial(18, chance(occupied[-1], true_colonisation)))
    y = rng.poisson(vary.scale(1.3) * np.array(occupied[1:]) + 0.4)

    def model(y):
        colonisation = numpyro.sample("colonisation", dist.Beta(2.0, 5.0))
        catch = numpyro.sample("catch", dist.LogNormal(0.2, 0.4))
        markov_chain(
            y, 7, lambda x: dist.Binomial(18, chance(x, colonisation)), lambda x: dist.Poisson(catch * x + 0.4)
        )

    def given(colonisation, catch):
        transition = stats.binom.pmf(ponds, 18, chance(ponds[:, None], colonisation))
        log_likelihood = stats.poisson.logpmf(y[:, None], catch * ponds + 0.4)
        return path(*forward_backward(transition[7], transition, log_likelihood, ponds))

    grid = {"colonisation": (stats.beta(2, 5), 0, 1), "catch": (stats.lognorm(0.4, scale=np.exp(0.2)), 0.25, 6)}
    return Series(model, y, lambda: over_grid(given, 56, **grid))


def moth_trap(vary: Variation, length: int) -> Series:
    """Counts around an unknown typical catch."""
    state = vary.persistence(0.68), vary.scale(0.44)
    y = vary.rng.poisson(vary.scale(6.7) * np.exp(ar_path(vary.rng, vary.size(length), *state)))

    def model(y):
        typical = numpyro.sample("typical", dist.LogNormal(1.0, 1.5))
        latent_ar(y, *state, lambda x: dist.Poisson(typical * jnp.exp(x)))

    def given(typical):
        return path(*grid_filter(y, *state, lambda y, x: stats.poisson.logpmf(y, typical * np.exp(x)), 160))

    return Series(model, y, lambda: over_grid(given, 140, typical=(stats.lognorm(1.5, scale=np.e), 0.5, 80)))


def clock_drift(vary: Variation, prior_sd: float) -> Series:
    """A random walk with log-normal priors on both scales. Vague ones allow a noise near 0, where filters fail."""
    y = vary.rng.normal(ar_path(vary.rng, vary.size(38), 1.0, vary.scale(0.66)), vary.scale(0.47))

    def model(y):
        scale, noise = (numpyro.sample(name, dist.LogNormal(-0.5, prior_sd)) for name in ("scale", "noise"))
        latent_ar(y, 1.0, scale, lambda x: dist.Normal(x, noise))

    def given(scale, noise):
        return gaussian_path(y, 1.0, scale, noise)

    prior, lowest = stats.lognorm(prior_sd, scale=np.exp(-0.5)), np.exp(-0.5 - 4.5 * prior_sd)
    return Series(model, y, lambda: over_grid(given, 70, scale=(prior, 0.03, 3), noise=(prior, lowest, 3)))


def regional_surveys(vary: Variation, regions: int) -> Series:
    """Series in one plate that share an unknown scale."""
    persistence, noise = vary.persistence(0.81), vary.scale(0.7)
    y = vary.rng.normal(ar_path(vary.rng, (vary.size(22), regions), persistence, vary.scale(0.53)), noise)

    def model(y):
        latent_ar(y, persistence, numpyro.sample("scale", dist.HalfNormal(1.0)), lambda x: dist.Normal(x, noise))

    def given(scale):
        return side_by_side([gaussian_path(column, persistence, scale, noise) for column in y.T])

    return Series(model, y, lambda: over_grid(given, 200, scale=(stats.halfnorm(), 1e-4, 3)))
