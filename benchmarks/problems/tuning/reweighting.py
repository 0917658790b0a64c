"""Reweighting of independent draws, of a Markov chain, and of resampled draws."""

from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy import stats

import numpyro_gess as ng
from benchmarks.problems import exact
from benchmarks.problems.base import Case, problems, relative, reweighted, vector


def chain(name, posterior, n, correlation=0.0):
    """A stationary AR(1) chain on a Gaussian posterior."""

    def step(state, noise):
        return correlation * state + np.sqrt(1 - correlation**2) * noise, state

    def draw(key):
        noise = jax.random.normal(key, (n + 1, len(posterior.mean)))
        return {name: posterior.mean + jax.lax.scan(step, noise[0], noise[1:])[1] @ np.linalg.cholesky(posterior.cov).T}

    return draw


def resampled(model, proposals, n):
    """Draws from the prior, resampled to the posterior."""

    def draw(key):
        first, second = jax.random.split(key)
        return ng.ImportanceSampler(model, num_samples=proposals, progress_bar=False).run(first).resample(second, n)

    return draw


def sceptical_prior():
    priors = {"mild prior": (4.0, 6.0), "firm prior": (14.0, 26.0), "conflicting prior": (25.0, 160.0)}

    def model(a, b):
        sample("cured", dist.Binomial(40, sample("p", dist.Beta(a, b))), obs=23)

    def solve(a, b):
        posterior = stats.beta(a + 23, b + 17)
        return exact.moments(stats.betabinom.logpmf(23, 40, a, b), p=(posterior.mean(), posterior.std()))

    def draw(key):
        return {"p": jax.random.beta(key, 24.0, 18.0, (4000,))}

    source = partial(model, 1.0, 1.0)
    settings = {label: reweighted(draw, source, partial(model, *prior)) for label, prior in priors.items()}
    return Case(settings, lambda label: relative(solve(*priors[label]), solve(1, 1)))


def changed_rows():
    """A regression on 25 rows, the first of them influential, gains or loses some."""
    rng = np.random.default_rng(202)
    design = np.column_stack([np.ones(400), rng.normal(size=(400, 3))])
    y = design @ [0.5, -1.0, 0.3, 2.0] + rng.normal(size=400)
    design[0, 1], y[0] = 5.5, y[0] - 1.0
    fitted, targets = slice(25), {"5 more rows": slice(30), "375 more rows": slice(400), "one left out": slice(1, 25)}

    def model(rows):
        sample("y", dist.Normal(design[rows] @ vector("beta", dist.Normal(0, 3), 4), 1.0), obs=y[rows])

    def solve(rows):
        return exact.regression(design[rows], y[rows], 1.0, 9.0)

    draw, source = chain("beta", solve(fitted), 4000), partial(model, fitted)
    settings = {label: reweighted(draw, source, partial(model, rows)) for label, rows in targets.items()}
    return Case(settings, lambda label: relative(solve(targets[label]).truth("beta"), solve(fitted)))


def chain_with_new_prior():
    y = np.array([1.4, -0.3, 2.2])

    def model(scale):
        sample("y", dist.Normal(vector("mu", dist.Normal(0, scale), 3), 0.6), obs=y)

    def solve(scale):
        return exact.regression(np.eye(3), y, 0.6, scale**2)

    models = partial(model, 5.0), partial(model, 1.5)
    settings = {f"correlation {r}": reweighted(chain("mu", solve(5.0), 4000, r), *models) for r in (0.5, 0.85, 0.997)}
    return Case(settings, lambda _: relative(solve(1.5).truth("mu"), solve(5.0)))


def chain_with_new_noise():
    rng = np.random.default_rng(204)
    design = np.vander(rng.uniform(0, 3, 18), 2)
    y = design @ [0.8, -0.4] + 0.5 * rng.normal(size=18)

    def model(noise):
        sample("y", dist.Normal(design @ vector("beta", dist.Normal(0, 2), 2), noise), obs=y)

    def solve(noise):
        return exact.regression(design, y, noise, 4.0)

    models = partial(model, 0.7), partial(model, 0.5)
    settings = {f"correlation {r}": reweighted(chain("beta", solve(0.7), 2000, r), *models) for r in (0.6, 0.98, 0.999)}
    return Case(settings, lambda _: relative(solve(0.5).truth("beta"), solve(0.7)))


def resampled_means():
    y = np.array([0.9, -1.7])

    def model(centre):
        sample("y", dist.Normal(vector("mu", dist.Normal(centre, 2.0), 2), 0.4), obs=y)

    def solve(centre):
        return exact.regression(np.eye(2), y, 0.4, 4.0, centre)

    source, target = partial(model, 0.0), partial(model, 1.5)
    settings = {f"{n} proposals": reweighted(resampled(source, n, 4000), source, target) for n in (40_000, 6000, 150)}
    return Case(settings, lambda _: relative(solve(1.5).truth("mu"), solve(0.0)))


def resampled_rates():
    counts, weeks = np.array([11, 4, 19]), np.array([4.0, 3.0, 5.0])

    def model(shape, rate):
        sample("counts", dist.Poisson(weeks * vector("rate", dist.Gamma(shape, rate), 3)), obs=counts)

    def solve(shape, rate):
        return exact.gamma_poisson(shape, rate, counts, weeks)

    source, target = partial(model, 1.0, 0.3), partial(model, 3.0, 1.0)
    settings = {f"{n} proposals": reweighted(resampled(source, n, 2000), source, target) for n in (30_000, 1200, 150)}
    return Case(settings, lambda _: relative(solve(3.0, 1.0), solve(1.0, 0.3)))


PROBLEMS = problems(
    "reweight",
    sceptical_prior,
    changed_rows,
    chain_with_new_prior,
    chain_with_new_noise,
    resampled_means,
    resampled_rates,
)
