"""Tempered SMC with its defaults, and with too few particles, moves or stages."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, sample
from scipy import stats

import numpyro_gess as ng
from benchmarks.problems import exact
from benchmarks.problems.base import Case, problems, setting, vector


def tempered(model, n=1000, **options):
    return setting(ng.TemperedSMC, model, num_particles=n, **options)


def each_entry(y, log_density, **ranges):
    """The truth when every observation has a scalar latent of its own."""
    return lambda _: exact.independent([exact.quadrature(partial(log_density, value), **ranges) for value in y])


def vague_regression():
    rng = np.random.default_rng(301)
    design = np.column_stack([np.ones(50), rng.normal(size=(50, 3))])
    y = design @ [3.0, -1.2, 0.4, 0.0] + 0.3 * rng.normal(size=50)

    def model():
        beta = vector("beta", dist.Normal(0, 50), 4)
        sample("y", dist.Normal(design @ beta, sample("sigma", dist.HalfNormal(50))), obs=y)

    def given(sigma):
        return exact.regression(design, y, sigma, 50.0**2).truth("beta")

    settings = {"defaults": tempered(model), "one HMC move, 200 particles": tempered(model, 200, num_moves=1)}
    return Case(settings, lambda _: exact.over_scale("sigma", stats.halfnorm(0, 50), given, 0.05, 5))


def vague_quadratic():
    rng = np.random.default_rng(302)
    design = np.vander(rng.uniform(0, 4, 30), 3)
    y = design @ [0.7, -2.0, 5.0] + 0.8 * rng.normal(size=30)

    def model():
        beta = vector("beta", dist.Normal(0, 30), 3)
        sample("y", dist.Normal(design @ beta, sample("sigma", dist.Exponential(0.1))), obs=y)

    def given(sigma):
        return exact.regression(design, y, sigma, 30.0**2).truth("beta")

    settings = {"defaults": tempered(model), "four stages": tempered(model, schedule=[0.001, 0.01, 0.1, 1])}
    return Case(settings, lambda _: exact.over_scale("sigma", stats.expon(0, 10), given, 0.1, 10))


def centred_groups():
    """A hierarchical model in the form that has a funnel."""
    rng = np.random.default_rng(303)
    errors = rng.uniform(0.5, 1.5, 10)
    y = rng.normal(2.0, np.hypot(0.7, errors))

    def model():
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(2.0))
        sample("y", dist.Normal(vector("theta", dist.Normal(mu, tau), 10), errors), obs=y)

    def given(tau):
        return exact.regression(np.eye(10), y, errors, 25 + tau**2 * np.eye(10)).truth("theta")

    settings = {
        "defaults": tempered(model, 2000),
        "one random step": tempered(model, 500, move="random_walk", num_moves=1),
    }
    return Case(settings, lambda _: exact.over_scale("tau", stats.halfcauchy(0, 2), given, 1e-4, 100))


def funnel():
    """Weak data on six entries leave their log-variance free to fall into the neck."""
    y = np.random.default_rng(304).normal(0, 1.1, 6)

    def model():
        x = vector("x", dist.Normal(0, jnp.exp(sample("v", dist.Normal(0, 3)) / 2)), 6)
        sample("y", dist.Normal(x, 1.0), obs=y)

    def truth(_):
        grid, width = np.linspace(-20, 12, 400, retstep=True)
        fits = [exact.regression(np.eye(6), y, 1.0, np.exp(v)) for v in grid]
        parts = [
            exact.moments(fit.log_evidence, v=(v, 0), x=(fit.mean, np.sqrt(np.diag(fit.cov))))
            for v, fit in zip(grid, fits, strict=True)
        ]
        return exact.mixture(parts, stats.norm.logpdf(grid, 0, 3) + np.log(width))

    settings = {"defaults": tempered(model, 2000), "one HMC move, 60 particles": tempered(model, 60, num_moves=1)}
    return Case(settings, truth)


def unequal_modes():
    """Two modes in four dimensions. The lesser is either a little narrower, or too narrow to be found."""
    centres, shares = np.array([[1.5, -1.0, 0.5, 2.0], [-2.0, 1.0, -1.5, 0.0]]), np.log([0.65, 0.35])
    widths = {"defaults": np.array([0.5, 0.35]), "needle": np.array([0.5, 0.003])}

    def model(width):
        x = vector("x", dist.Normal(0, 2), 4)
        factor("modes", jnp.logaddexp(*(shares + dist.Normal(centres, width[:, None]).log_prob(x).sum(1))))

    def truth(label):
        fits = [exact.regression(np.eye(4), c, w, 4.0) for c, w in zip(centres, widths[label], strict=True)]
        return exact.mixture([fit.truth("x") for fit in fits], shares)

    return Case({label: tempered(partial(model, width), 2000) for label, width in widths.items()}, truth, ("needle",))


def aliased_frequency():
    """Nearly regular sampling leaves a frequency with aliases of unequal mass."""
    rng = np.random.default_rng(306)
    times = np.arange(12) + 0.03 * rng.normal(size=12)
    y = np.sin(1.3 * times + 0.4) + 0.4 * rng.normal(size=12)

    def model():
        omega, phase = sample("omega", dist.Uniform(0, 16)), sample("phase", dist.Normal(0, 0.7))
        sample("y", dist.Normal(jnp.sin(omega * times + phase), 0.4), obs=y)

    def log_density(omega, phase):
        misfit = sum((value - np.sin(omega * t + phase)) ** 2 for t, value in zip(times, y, strict=True))
        return stats.norm.logpdf(phase, 0, 0.7) - np.log(16) - misfit / 0.32 - 6 * np.log(0.32 * np.pi)

    settings = {"defaults": tempered(model, 4000), "300 particles": tempered(model, 300)}
    return Case(settings, lambda _: exact.quadrature(log_density, 1000, omega=(0, 16), phase=(-5, 5)))


def root_above_zero():
    """The square root inside ``where`` makes the gradient NaN wherever an entry is negative."""
    y = np.array([1.2, 0.05, 0.8, -0.1, 1.5, 0.1])

    def model():
        x = vector("x", dist.Normal(), 6)
        sample("y", dist.Normal(jnp.where(x > 0, jnp.sqrt(x), 0.0), 0.15), obs=y)

    def log_density(value, x):
        return stats.norm.logpdf(x) + stats.norm.logpdf(value, np.sqrt(np.maximum(x, 0)), 0.15)

    settings = {"defaults": tempered(model), "random walk": tempered(model, 2000, move="random_walk")}
    return Case(settings, each_entry(y, log_density, x=(-8, 8)))


def staircase():
    """Sensors that round down, so that the likelihood has no gradient."""
    rng = np.random.default_rng(308)
    y = np.floor(rng.normal(0, 2, 7)) + 0.3 * rng.normal(size=7)

    def model():
        sample("y", dist.Normal(jnp.floor(vector("x", dist.Normal(0, 2.5), 7)), 0.3), obs=y)

    def log_density(value, x):
        return stats.norm.logpdf(x, 0, 2.5) + stats.norm.logpdf(value, np.floor(x), 0.3)

    settings = {"defaults": tempered(model), "random walk": tempered(model, 2000, move="random_walk")}
    return Case(settings, each_entry(y, log_density, x=(-10, 10)))


def upper_limits():
    """The ends of three uniform distributions, from seven draws of each: a hard edge and a Pareto tail."""
    largest = np.random.default_rng(309).uniform(0, [1.8, 4.0, 2.5], (7, 3)).max(0)

    def model():
        limit = vector("limit", dist.Pareto(1.0, 1.0), 3)
        factor("draws", jnp.where(limit >= largest, -7 * jnp.log(limit), -jnp.inf).sum())

    def truth(_):
        posterior = stats.pareto(8, scale=largest)
        return exact.moments(-np.log(8 * largest**8).sum(), limit=(posterior.mean(), posterior.std()))

    return Case(
        {"defaults": tempered(model, 4000), "one stage": tempered(model, 300, schedule=[1], num_moves=1)}, truth
    )


def saturating_assay():
    """Log-normal doses with a response that ends at 3, beyond which the gradient is NaN and the tail is the prior's."""
    y = np.array([1.5, 0.9, 0.15, 1.25])

    def model():
        dose = vector("dose", dist.LogNormal(0.5, 0.6), 4)
        sample("y", dist.Normal(jnp.where(dose < 3, jnp.sqrt(3 - dose), 0.0), 0.2), obs=y)

    def log_density(value, dose):
        response = np.sqrt(np.maximum(3 - dose, 0))
        return stats.lognorm.logpdf(dose, 0.6, scale=np.exp(0.5)) + stats.norm.logpdf(value, response, 0.2)

    settings = {
        "defaults": tempered(model, 4000),
        "random walk, 4 runs": tempered(model, move="random_walk", num_runs=4),
    }
    return Case(settings, each_entry(y, log_density, dose=(0, 80)))


def many_coefficients():
    rng = np.random.default_rng(311)
    design = rng.normal(size=(30, 20))
    y = design @ rng.normal(size=20) + 1.5 * rng.normal(size=30)

    def model():
        sample("y", dist.Normal(design @ vector("beta", dist.Normal(), 20), 1.5), obs=y)

    settings = {
        "2 runs": tempered(model, num_runs=2),
        "ten random steps": tempered(model, move="random_walk", num_moves=10),
    }
    return Case(settings, lambda _: exact.regression(design, y, 1.5, 1.0).truth("beta"))


def deblurring():
    rng = np.random.default_rng(312)
    blur = np.exp(-((np.linspace(0, 15, 24)[:, None] - np.arange(16)) ** 2) / 3)
    y = blur @ rng.normal(0, 1.5, 16) + 0.4 * rng.normal(size=24)

    def model():
        sample("y", dist.Normal(blur @ vector("signal", dist.Normal(0, 1.5), 16), 0.4), obs=y)

    settings = {
        "perplexity, stratified": tempered(model, criterion=ng.Criterion("perplexity"), resampler="stratified"),
        "two random steps, 3 runs": tempered(model, move="random_walk", num_moves=2, num_runs=3),
    }
    return Case(settings, lambda _: exact.regression(blur, y, 0.4, 1.5**2).truth("signal"))


PROBLEMS = problems(
    "tempering",
    vague_regression,
    vague_quadratic,
    centred_groups,
    funnel,
    unequal_modes,
    aliased_frequency,
    root_above_zero,
    staircase,
    upper_limits,
    saturating_assay,
    many_coefficients,
    deblurring,
)
