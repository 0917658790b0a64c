"""Three targets of known evidence for tempering, as NumPyro models and as plain densities for a peer."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy import special, stats

from benchmarks import regressions


class Target(NamedTuple):
    """The plain functions are of one unconstrained vector, and ``draw(key, n)`` is from their prior."""

    model: Callable
    log_evidence: float
    log_prior: Callable
    log_likelihood: Callable
    draw: Callable


def with_standard_prior(dimension, log_likelihood, log_evidence):
    def model():
        numpyro.factor("fit", log_likelihood(numpyro.sample("x", dist.Normal().expand([dimension]).to_event(1))))

    def draw(key, n):
        return jax.random.normal(key, (n, dimension))

    return Target(model, log_evidence, lambda x: norm.logpdf(x).sum(), log_likelihood, draw)


def linear(columns=30):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, columns)) + 0.5 * rng.normal(size=(100, 1))
    y = x @ rng.normal(size=columns) + rng.normal(size=100)
    exact = stats.multivariate_normal(cov=x @ x.T + np.eye(100)).logpdf(y)
    return with_standard_prior(columns, lambda beta: norm.logpdf(y, x @ beta).sum(), exact)


def two_modes():
    centres, sds, shares = np.array([[1.2] * 5, [-0.8] * 5]), np.array([[0.15], [0.25]]), np.array([0.7, 0.3])
    exact = special.logsumexp(stats.norm.logpdf(centres, scale=np.hypot(1, sds)).sum(1), b=shares)
    return with_standard_prior(5, lambda x: jax.nn.logsumexp(norm.logpdf(x, centres, sds).sum(1), b=shares), exact)


def vague(prior_sd=100.0, columns=6):
    x, y = regressions.simulate(200, columns)

    def log_prior(p):
        return norm.logpdf(p[1:], 0, prior_sd).sum() + norm.logpdf(jnp.exp(p[0]), 0, prior_sd) + np.log(2) + p[0]

    def draw(key, n):
        normals = prior_sd * jax.random.normal(key, (n, columns + 1))
        return normals.at[:, 0].set(jnp.log(abs(normals[:, 0])))

    return Target(
        lambda: regressions.model(x, y, prior_sd),
        regressions.exact_log_evidence(x, y, prior_sd),
        log_prior,
        lambda p: norm.logpdf(y, x @ p[1:], jnp.exp(p[0])).sum(),
        draw,
    )


TARGETS = {
    "linear regression, 30 coefficients": linear,
    "two modes in 5 dimensions": two_modes,
    "vague regression": vague,
}
