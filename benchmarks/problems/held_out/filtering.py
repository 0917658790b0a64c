"""Particle filters with known parameters."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_gess as ng
from benchmarks.problems.base import Case, problems, setting
from benchmarks.problems.exact import forward_backward, grid_filter, kalman
from benchmarks.problems.held_out.helpers import (
    ar_path,
    gaussian_path,
    last_step,
    latent_ar,
    markov_chain,
    path,
    side_by_side,
    variants,
)

filtered = partial(setting, ng.ParticleFilter)


def glitching_thermometer():
    """A Gaussian model meets a reading that it cannot explain."""
    rng = np.random.default_rng(9401)
    clean = rng.normal(ar_path(rng, 85, 0.87, 0.42), 0.55)
    model = partial(latent_ar, persistence=0.87, scale=0.42, observe=lambda x: dist.Normal(x, 0.55))

    def glitch(time, size):
        return clean + size * (np.arange(85) == time)

    table = {
        "clean": (clean, {}),
        "a small outlier at the end": (glitch(84, 3.1), {}),
        "an outlier": (glitch(37, -6.4), {}),
    }
    return variants(
        partial(filtered, model, num_particles=3000), lambda y: last_step(gaussian_path(y, 0.87, 0.42, 0.55)), table
    )


def wet_days():
    """Six years of daily rain or none: each step says little, but the errors add up."""
    rng = np.random.default_rng(9402)
    wet = rng.binomial(1, special.expit(ar_path(rng, 2190, 0.91, 0.73) - 0.6))
    model = partial(latent_ar, persistence=0.91, scale=0.73, observe=lambda x: dist.Bernoulli(logits=x - 0.6))

    def truth(_):
        return last_step(path(*grid_filter(wet, 0.91, 0.73, lambda y, x: special.log_expit((2 * y - 1) * (x - 0.6)))))

    return Case({f"{size} particles": filtered(model, wet, num_particles=size) for size in (6000, 500, 60)}, truth)


def pharmacy_sales():
    """Weekly counts of several shops in one plate."""
    rng = np.random.default_rng(9403)
    sales = rng.poisson(5.3 * np.exp(ar_path(rng, (32, 14), 0.78, 0.31)))
    model = partial(latent_ar, persistence=0.78, scale=0.31, observe=lambda x: dist.Poisson(5.3 * jnp.exp(x)))

    def shop(y):
        return path(*grid_filter(y, 0.78, 0.31, lambda y, x: stats.poisson.logpmf(y, 5.3 * np.exp(x))))

    return variants(
        lambda shops: filtered(model, sales[:, :shops], num_particles=4000),
        lambda shops: last_step(side_by_side([shop(y) for y in sales.T[:shops]])),
        {f"{shops} shops": (shops, {}) for shops in (2, 6, 14)},
    )


def packet_counts():
    """The load drifts by as much as the Poisson noise at any volume, so only rounding tells the settings apart."""

    def series(volume):
        rng, scale = np.random.default_rng(9404), 0.8 / np.sqrt(volume)
        return rng.poisson(volume * np.exp(ar_path(rng, 65, 0.84, scale))), scale

    def model(y, scale, volume):
        latent_ar(y, 0.84, scale, lambda x: dist.Poisson(volume * jnp.exp(x)))

    def solve(volume):
        y, scale = series(volume)
        return last_step(path(*grid_filter(y, 0.84, scale, lambda y, x: stats.poisson.logpmf(y, volume * np.exp(x)))))

    return variants(
        lambda volume: filtered(model, *series(volume), volume, num_particles=3000),
        solve,
        {"hundreds": (430.0, {}), "1e5 in float32": (160_000.0, {}), "1e7 in float32": (8_700_000.0, {})},
    )


def tourist_quarters():
    """A local linear trend with a quarterly cycle, whose first state is more or less vague."""
    transition = np.array([[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0.97], [0, 0, -0.97, 0]])
    scales, loading = np.array([0.35, 0.08, 0.2, 0.2]), np.array([1.0, 0, 1, 0])
    rng, state, nights = np.random.default_rng(9405), np.array([1.2, 0.25, -1.4, 0.6]), np.empty(46)
    for quarter in range(46):
        nights[quarter] = rng.normal(loading @ state, 0.9)
        state = rng.normal(transition @ state, scales)

    def model(nights, first_sd):
        def step(carry, y_t):
            x = numpyro.sample("x", dist.Normal(*carry).to_event(1))
            numpyro.sample("y", dist.Normal(x @ loading, 0.9), obs=y_t)
            return (transition @ x, jnp.asarray(scales)), None

        scan(step, (jnp.zeros(4), jnp.asarray(first_sd)), nights)

    def solve(first_sd):
        return last_step(path(*kalman(nights, transition, np.diag(scales**2), loading, 0.9, np.diag(first_sd**2))))

    table = {
        "informed start": (np.array([2.0, 0.4, 1.5, 1.5]), {"num_particles": 20_000}),
        "vague start": (np.full(4, 9.0), {"num_particles": 5000}),
        "diffuse start": (np.full(4, 100.0), {"num_particles": 5000}),
    }
    return variants(partial(filtered, model, nights), solve, table)


def spindle_wear():
    """Three grades of wear, seen through defect counts. Changes are rare, so few particles seldom propose one."""
    transition = np.array([[0.994, 0.005, 0.001], [0.003, 0.985, 0.012], [0.02, 0.004, 0.976]])
    defect_rates = np.array([0.7, 2.6, 5.2])
    defects = np.random.default_rng(9406).poisson(np.repeat(defect_rates[[0, 2, 0, 1, 2]], [41, 13, 37, 26, 3]))

    def model(defects):
        moves, rates = jnp.asarray(transition), jnp.asarray(defect_rates)
        markov_chain(defects, 0, lambda x: dist.Categorical(moves[x]), lambda x: dist.Poisson(rates[x]))

    def truth(_):
        log_likelihood = stats.poisson.logpmf(defects[:, None], defect_rates)
        return last_step(path(*forward_backward(transition[0], transition, log_likelihood, np.arange(3))))

    return Case({f"{size} particles": filtered(model, defects, num_particles=size) for size in (20_000, 150)}, truth)


def tide_residuals():
    """Whole paths, under the optimal guide and under guides that misjudge the gauge."""
    rng = np.random.default_rng(9407)
    heights = rng.normal(ar_path(rng, 36, 0.72, 1.15), 0.45)
    model = partial(latent_ar, persistence=0.72, scale=1.15, observe=lambda x: dist.Normal(x, 0.45))

    def guided(noise, offset, size):
        gain = 1.15**2 / (1.15**2 + noise**2)

        def step(x, y_t):
            mean = 0.72 * x + gain * (y_t + offset - 0.72 * x)
            return numpyro.sample("x", dist.Normal(mean, noise * gain**0.5)), None

        return filtered(model, heights, guide=lambda y: scan(step, 0.0, y), num_particles=size, keep_paths=True)

    settings = {
        "optimal guide": guided(0.45, 0.0, 8000),
        "overconfident guide": guided(0.17, 0.0, 3000),
        "biased guide": guided(0.45, 0.55, 1000),
    }
    return Case(settings, lambda _: gaussian_path(heights, 0.72, 1.15, 0.45))


PROBLEMS = problems(
    "filter",
    glitching_thermometer,
    wet_days,
    pharmacy_sales,
    packet_counts,
    tourist_quarters,
    spindle_wear,
    tide_residuals,
)
