"""Fits that played no part in setting the rules of ``evidence``, ``loo`` and ``lfo``."""

import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from scipy import special, stats

from benchmarks.problems.fitted import Fitted, on_grid


def _grid(*ranges, count=400):
    axes, widths = zip(*(np.linspace(*ends, count, retstep=True) for ends in ranges), strict=True)
    return [axis[..., None] for axis in np.meshgrid(*axes, indexing="ij")], np.log(widths).sum()


def nearly_separated(rows=24):
    """A logistic regression whose classes one row keeps from being separable."""
    x = np.sort(np.random.default_rng(11).normal(0.4, 1.2, rows))
    y = (x > 0.2) ^ (np.arange(rows) == 3)

    def model():
        logits = sample("a", dist.Normal(0, 5)) + sample("b", dist.Normal(0, 10)) * x
        with plate("row", rows):
            sample("y", dist.Bernoulli(logits=logits), obs=y)

    (a, b), log_cell = _grid((-25, 25), (-10, 55), count=600)
    log_prior = stats.norm.logpdf(a, 0, 5) + stats.norm.logpdf(b, 0, 10) + log_cell
    return Fitted(model, on_grid(log_prior[..., 0], special.log_expit((2 * y - 1) * (a + b * x))), rows)


def overdispersed(rows=20):
    """Each count has a rate of its own, which integrates to a negative binomial."""
    y = np.random.default_rng(12).negative_binomial(1.5, 1.5 / (1.5 + 25), rows)

    def model():
        mean, shape = sample("mean", dist.LogNormal(3, 1)), sample("shape", dist.LogNormal(0.5, 0.6))
        with plate("row", rows):
            sample("y", dist.Poisson(sample("rate", dist.Gamma(shape, shape / mean))), obs=y)

    (u, v), log_cell = _grid((0, 7), (-3, 4))
    log_prior = stats.norm.logpdf(u, 3, 1) + stats.norm.logpdf(v, 0.5, 0.6) + log_cell
    return Fitted(model, on_grid(log_prior[..., 0], stats.nbinom.logpmf(y, np.exp(v), special.expit(v - u))), rows)


def growing_counts(rows=25):
    """A Poisson trend that the data outgrow, so that every new count surprises it."""
    time = np.arange(rows) / rows
    y = np.random.default_rng(13).poisson(np.exp(2 + 3 * time**3))

    def model():
        log_rate = sample("a", dist.Normal(2, 1)) + sample("b", dist.Normal(0, 2)) * time
        with plate("time", rows):
            sample("y", dist.Poisson(np.e**log_rate), obs=y)

    (a, b), log_cell = _grid((-1, 4), (-6, 7), count=900)
    log_prior = stats.norm.logpdf(a, 2, 1) + stats.norm.logpdf(b, 0, 2) + log_cell
    return Fitted(model, on_grid(log_prior[..., 0], stats.poisson.logpmf(y, np.exp(a + b * time))), rows)


def batches(count=6, size=8):
    """Batches of lifetimes that differ more than one Weibull law allows."""
    rng, groups = np.random.default_rng(14), np.repeat(np.arange(count), size)
    y = np.exp(rng.normal(0, 0.8, count))[groups] * rng.weibull(4, count * size)

    def model():
        scale, shape = sample("scale", dist.LogNormal(0, 1)), sample("shape", dist.LogNormal(0.5, 0.5))
        with plate("row", len(y)):
            sample("y", dist.Weibull(scale, shape), obs=y)

    (u, v), log_cell = _grid((-2, 2), (-1, 2))
    log_prior = stats.norm.logpdf(u, 0, 1) + stats.norm.logpdf(v, 0.5, 0.5) + log_cell
    terms = stats.weibull_min.logpdf(y, np.exp(v), scale=np.exp(u))
    return Fitted(model, on_grid(log_prior[..., 0], terms), len(y), groups)
