"""Filters with guide="auto", on models that a Gaussian fits badly. Each is also run with few particles."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import numpyro_gess as ng
from benchmarks.problems import exact
from benchmarks.problems.base import Case, problems, setting
from benchmarks.problems.tuning.filtering import drift, markov, simulate, states

PERSISTENCE, SCALE, LENGTH = 0.85, 0.6, 80


def observed_through(emit, log_likelihood, series):
    """An autoregression. ``series`` maps labels to (the likelihood's scale, the data, the number of particles)."""

    def twisted(scale, y, n):
        model = markov(drift(PERSISTENCE, SCALE), lambda x: emit(x, scale))
        return setting(ng.ParticleFilter, model, y, guide="auto", num_particles=n)

    def truth(label):
        scale, y, _ = series[label]
        return states(exact.grid_filter(y, PERSISTENCE, SCALE, lambda y, x: log_likelihood(y, x, scale), points=3000))

    return Case({label: twisted(*case) for label, case in series.items()}, truth)


def path_and_noise(seed, noise):
    rng = np.random.default_rng(seed)
    return simulate(rng, PERSISTENCE, SCALE, LENGTH), noise.rvs(LENGTH, random_state=rng)


def two_signs():
    """The square of the state, off centre, leaves its sign open."""
    x, noise = path_and_noise(701, stats.norm())
    return observed_through(
        lambda x, scale: dist.Normal((x - 0.3) ** 2, scale),
        lambda y, x, scale: stats.norm.logpdf(y, (x - 0.3) ** 2, scale),
        {
            f"noise of {scale}, {n} particles": (scale, (x - 0.3) ** 2 + scale * noise, n)
            for scale, n in ((0.5, 4000), (0.5, 200), (0.03, 1000))
        },
    )


def heavy_noise():
    x, noise = path_and_noise(702, stats.t(3))
    return observed_through(
        lambda x, scale: dist.StudentT(3, x, scale),
        lambda y, x, scale: stats.t.logpdf(y, 3, x, scale),
        {
            f"scale {scale}, {n} particles": (scale, x + scale * noise, n)
            for scale, n in ((1, 1000), (0.1, 2000), (0.1, 200))
        },
    )


def contaminated_readings():
    """One reading in twenty has thirty times the noise."""
    x, noise = path_and_noise(703, stats.norm())
    y, shares, widths = x + 0.15 * noise * np.where(np.arange(LENGTH) % 20 == 7, 30, 1), [0.95, 0.05], np.array([1, 30])
    return observed_through(
        lambda x, scale: dist.MixtureSameFamily(dist.Categorical(jnp.array(shares)), dist.Normal(x, scale * widths)),
        lambda y, x, scale: np.log(
            sum(p * stats.norm.pdf(y, x, scale * k) for p, k in zip(shares, widths, strict=True))
        ),
        {f"{n} particles": (0.15, y, n) for n in (3000, 200)},
    )


def kinked_likelihood():
    x, noise = path_and_noise(704, stats.laplace())
    return observed_through(
        dist.Laplace,
        stats.laplace.logpdf,
        {
            f"scale {scale}, {n} particles": (scale, x + scale * noise, n)
            for scale, n in ((1, 2000), (0.2, 3000), (0.2, 200))
        },
    )


def rare_counts():
    rng = np.random.default_rng(705)
    x = simulate(rng, PERSISTENCE, SCALE, LENGTH)
    return observed_through(
        lambda x, rate: dist.Poisson(rate * jnp.exp(x)),
        lambda y, x, rate: stats.poisson.logpmf(y, rate * np.exp(x)),
        {
            f"rate {rate}, {n} particles": (rate, rng.poisson(rate * np.exp(x)), n)
            for rate, n in ((0.5, 300), (100, 300))
        },
    )


PROBLEMS = problems("twisted filter", two_signs, heavy_noise, contaminated_readings, kinked_likelihood, rare_counts)
