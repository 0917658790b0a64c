"""Particle filters with known parameters."""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_gess as ng
from benchmarks.problems.base import Case, setting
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


def glitching_thermometer(vary):
    """A Gaussian model meets a reading that it cannot explain."""
    length, persistence, scale, noise = vary.size(85), vary.persistence(0.87), vary.scale(0.42), vary.scale(0.55)
    clean = vary.rng.normal(ar_path(vary.rng, length, persistence, scale), noise)
    model = partial(latent_ar, persistence=persistence, scale=scale, observe=lambda x: dist.Normal(x, noise))

    def glitch(time, size):
        return clean + size * (np.arange(length) == time)

    table = {
        "clean": (clean, {}),
        "a small outlier at the end": (glitch(length - 1, vary.scale(3.1)), {}),
        "an outlier": (glitch(length // 2, -vary.scale(6.4)), {}),
    }
    return variants(
        partial(filtered, model, num_particles=3000),
        lambda y: last_step(gaussian_path(y, persistence, scale, noise)),
        table,
    )


def wet_days(vary):
    """Years of daily rain or none: each step says little, but the errors add up."""
    state = vary.persistence(0.91), vary.scale(0.73)
    wet = vary.rng.binomial(1, special.expit(ar_path(vary.rng, vary.size(2190), *state) - 0.6))

    def model(wet):
        latent_ar(wet, *state, lambda x: dist.Bernoulli(logits=x - 0.6))

    def truth(_):
        return last_step(path(*grid_filter(wet, *state, lambda y, x: special.log_expit((2 * y - 1) * (x - 0.6)))))

    return Case({f"{size} particles": filtered(model, wet, num_particles=size) for size in (6000, 500, 60)}, truth)


def shop_sales(vary, table):
    """Weekly counts of shops in one plate. ``table`` maps labels to their number and the filter's options."""
    state, typical = (vary.persistence(0.78), vary.scale(0.31)), vary.scale(5.3)
    shape = vary.size(32), max(shops for shops, _ in table.values())
    sales = vary.rng.poisson(typical * np.exp(ar_path(vary.rng, shape, *state)))

    def model(sales):
        latent_ar(sales, *state, lambda x: dist.Poisson(typical * jnp.exp(x)))

    def shop(y):
        return path(*grid_filter(y, *state, lambda y, x: stats.poisson.logpmf(y, typical * np.exp(x))))

    return variants(
        lambda shops, **options: filtered(model, sales[:, :shops], **options),
        lambda shops: last_step(side_by_side([shop(y) for y in sales.T[:shops]])),
        table,
    )


def pharmacy_sales(vary):
    sizes = {"2 shops": 2, "some shops": vary.size(6), "many shops": vary.size(14)}
    return shop_sales(vary, {label: (shops, {"num_particles": 4000}) for label, shops in sizes.items()})


def pharmacy_chain(vary):
    shops = vary.size(25)
    sizes = 16000, 4000, 1000, 60
    return shop_sales(vary, {f"{n} particles": (shops, {"num_particles": n, "panel": "series"}) for n in sizes})


def packet_counts(vary):
    """The load drifts by as much as the Poisson noise at any volume, so only rounding tells the settings apart."""
    length, persistence = vary.size(65), vary.persistence(0.84)

    @cache
    def series(volume):
        scale = 0.8 / np.sqrt(volume)
        return vary.rng.poisson(volume * np.exp(ar_path(vary.rng, length, persistence, scale))), scale

    def model(y, scale, volume):
        latent_ar(y, persistence, scale, lambda x: dist.Poisson(volume * jnp.exp(x)))

    def solve(volume):
        y, scale = series(volume)
        solution = grid_filter(y, persistence, scale, lambda y, x: stats.poisson.logpmf(y, volume * np.exp(x)))
        return last_step(path(*solution))

    volumes = {"hundreds": 430, "1e5 in float32": 160_000, "1e7 in float32": 8_700_000}
    return variants(
        lambda volume: filtered(model, *series(volume), volume, num_particles=3000),
        solve,
        {label: (vary.scale(volume), {}) for label, volume in volumes.items()},
    )


def tourist_quarters(vary):
    """A local linear trend with a quarterly cycle, whose first state is more or less vague."""
    transition = np.array([[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0.97], [0, 0, -0.97, 0]])
    scales, loading = vary.scale(1) * np.array([0.35, 0.08, 0.2, 0.2]), np.array([1.0, 0, 1, 0])
    rng, state, nights = vary.rng, np.array([1.2, 0.25, -1.4, 0.6]), np.empty(vary.size(46))
    for quarter in range(len(nights)):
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


def spindle_wear(vary):
    """Three grades of wear, seen through defect counts. Changes are rare, so few particles seldom propose one."""
    transition = np.array([[0.994, 0.005, 0.001], [0.003, 0.985, 0.012], [0.02, 0.004, 0.976]])
    defect_rates = vary.scale(1) * np.array([0.7, 2.6, 5.2])
    spells = [vary.size(typical) for typical in (41, 13, 37, 26, 3)]
    defects = vary.rng.poisson(np.repeat(defect_rates[[0, 2, 0, 1, 2]], spells))

    def model(defects):
        moves, rates = jnp.asarray(transition), jnp.asarray(defect_rates)
        markov_chain(defects, 0, lambda x: dist.Categorical(moves[x]), lambda x: dist.Poisson(rates[x]))

    def truth(_):
        log_likelihood = stats.poisson.logpmf(defects[:, None], defect_rates)
        return last_step(path(*forward_backward(transition[0], transition, log_likelihood, np.arange(3))))

    return Case({f"{size} particles": filtered(model, defects, num_particles=size) for size in (20_000, 150)}, truth)


def tide_residuals(vary):
    """Whole paths, under the optimal guide and under guides that misjudge the gauge."""
    persistence, scale, error = vary.persistence(0.72), vary.scale(1.15), vary.scale(0.45)
    heights = vary.rng.normal(ar_path(vary.rng, vary.size(36), persistence, scale), error)
    model = partial(latent_ar, persistence=persistence, scale=scale, observe=lambda x: dist.Normal(x, error))

    def guided(noise, offset, size):
        gain = scale**2 / (scale**2 + noise**2)

        def step(x, y_t):
            mean = persistence * x + gain * (y_t + offset - persistence * x)
            return numpyro.sample("x", dist.Normal(mean, noise * gain**0.5)), None

        return filtered(model, heights, guide=lambda y: scan(step, 0.0, y), num_particles=size, keep_paths=True)

    settings = {
        "optimal guide": guided(error, 0.0, 8000),
        "overconfident guide": guided(0.38 * error, 0.0, 3000),
        "biased guide": guided(error, 1.2 * error, 1000),
    }
    return Case(settings, lambda _: gaussian_path(heights, persistence, scale, error))


def self_guided(vary, simulate, observe, log_likelihood):
    """An autoregression under guide="auto", with many particles and with few."""
    state = vary.persistence(0.88), vary.scale(0.45)
    y = simulate(ar_path(vary.rng, vary.size(90), *state))

    def model(y):
        latent_ar(y, *state, observe)

    settings = {f"{n} particles": filtered(model, y, guide="auto", num_particles=n) for n in (3000, 500, 40)}
    return Case(settings, lambda _: last_step(path(*grid_filter(y, *state, log_likelihood, 2000))))


def turbine_vibration(vary):
    """Magnitudes, whose log-likelihood is skewed in the state."""
    typical = vary.scale(2.0)
    return self_guided(
        vary,
        lambda x: vary.rng.exponential(typical * np.exp(x)),
        lambda x: dist.Exponential(jnp.exp(-x) / typical),
        lambda y, x: stats.expon.logpdf(y, scale=typical * np.exp(x)),
    )


def sonar_depths(vary):
    """Sharp readings with Cauchy errors, each of which makes a second mode if it is far off."""
    width = vary.scale(0.12)
    return self_guided(
        vary,
        lambda x: x + width * vary.rng.standard_cauchy(len(x)),
        lambda x: dist.Cauchy(x, width),
        lambda y, x: stats.cauchy.logpdf(y, x, width),
    )


TWISTED_FAMILIES = turbine_vibration, sonar_depths
PANEL_FAMILIES = (pharmacy_chain,)
FAMILIES = (
    glitching_thermometer,
    wet_days,
    pharmacy_sales,
    packet_counts,
    tourist_quarters,
    spindle_wear,
    tide_residuals,
)
