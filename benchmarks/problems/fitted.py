"""Models for NUTS whose evidence is known for any subset of their rows, which gives exact cross-validation too."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, init_to_median
from scipy import linalg, special, stats

from benchmarks.problems.base import vector


class Fitted(NamedTuple):
    """``log_evidence`` takes a mask of the ``rows``, or an ellipsis for all."""

    model: Callable
    log_evidence: Callable
    rows: int
    groups: np.ndarray | None = None
    target_accept_prob: float = 0.8

    def sampler(self, chains=4, draws=1000):
        sizes = {"num_warmup": 1000, "num_samples": draws, "num_chains": chains}
        kernel = NUTS(self.model, init_strategy=init_to_median, target_accept_prob=self.target_accept_prob)
        return MCMC(kernel, **sizes, chain_method="vectorized", progress_bar=False)

    def loo(self, groups=None):
        groups, whole = np.arange(self.rows) if groups is None else groups, self.log_evidence(...)
        return np.array([whole - self.log_evidence(groups != group) for group in np.unique(groups)])

    def lfo(self, first, horizon=1):
        logs = np.array([self.log_evidence(np.arange(self.rows) < t) for t in range(first, self.rows + 1)])
        return logs[horizon:] - logs[:-horizon]


def gaussian(y, fixed, scaled, prior):
    """The evidence of y ~ N(0, fixed + s² scaled), by quadrature over s with a SciPy ``prior``."""
    grid = np.geomspace(1e-5, 100, 4000)
    log_prior = prior.logpdf(grid) + np.log(grid * np.log(grid[1] / grid[0]))

    def log_evidence(kept):
        rows = np.arange(len(y))[kept]
        part, whole = fixed[np.ix_(rows, rows)], (fixed + scaled)[np.ix_(rows, rows)]
        shares, axes = linalg.eigh(part, whole)
        variances = shares.clip(0) + np.outer(grid**2, (1 - shares).clip(0))
        logs = stats.norm.logpdf(y[rows] @ axes, scale=variances**0.5).sum(1)
        return special.logsumexp(logs + log_prior) - np.linalg.slogdet(whole)[1] / 2

    return log_evidence


def on_grid(log_prior, terms):
    return lambda kept: special.logsumexp(log_prior + terms[..., np.arange(terms.shape[-1])[kept]].sum(-1))


def regression(rows=30, columns=3, seed=0):
    """The covariates are correlated, uncentred and heavy-tailed, and the noise is unknown."""
    rng = np.random.default_rng(seed)
    x = rng.standard_t(3, (rows, columns)) + rng.normal(2, 1, (rows, 1))
    y = x @ rng.normal(size=columns) + 0.7 * rng.standard_t(4, rows)

    def model():
        mean, sigma = x @ vector("beta", dist.Normal(0, 3), columns), sample("sigma", dist.HalfNormal(2))
        with plate("row", rows):
            sample("y", dist.Normal(mean, sigma), obs=y)

    return Fitted(model, gaussian(y, 9 * x @ x.T, np.eye(rows), stats.halfnorm(0, 2)), rows)


def hierarchy(count=12, size=5, centred=True, noise=1.0, seed=0):
    """Random intercepts of ``count`` groups, with an unknown sd of about 1.5."""
    rng = np.random.default_rng(seed)
    groups = np.sort(np.append(np.arange(count), rng.integers(count, size=count * (size - 1))))
    y = rng.normal(1, 1.5, count)[groups] + noise * rng.normal(size=len(groups))

    def model():
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.LogNormal(0, 0.7))
        with plate("group", count):
            effects = sample("effects", dist.Normal(mu, tau)) if centred else mu + tau * sample("z", dist.Normal())
        with plate("row", len(y)):
            sample("y", dist.Normal(effects[groups], noise), obs=y)

    exact = gaussian(y, 25 + noise**2 * np.eye(len(y)), 1.0 * (groups[:, None] == groups), stats.lognorm(0.7))
    return Fitted(model, exact, len(y), groups)


def simplex(categories=6, rows=40, seed=0):
    prior = np.linspace(0.5, 3, categories)
    rng = np.random.default_rng(seed)
    y = rng.choice(categories, rows, p=rng.dirichlet(prior))

    def model():
        shares = sample("shares", dist.Dirichlet(prior))
        with plate("row", rows):
            sample("y", dist.Categorical(shares), obs=y)

    def log_beta(a):
        return special.gammaln(a).sum() - special.gammaln(a.sum())

    return Fitted(model, lambda kept: log_beta(prior + np.bincount(y[kept], None, categories)) - log_beta(prior), rows)


def correlation(rows=15, seed=0):
    """A 3 by 3 matrix under LKJ(2), whose density is its determinant, normalised here on the grid."""
    y = np.random.default_rng(seed).multivariate_normal(
        np.zeros(3), [[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]], rows
    )

    def model():
        factor = sample("factor", dist.LKJCholesky(3, 2.0))
        with plate("row", rows):
            sample("y", dist.MultivariateNormal(np.zeros(3), scale_tril=factor), obs=y)

    def log_evidence(kept):
        a, b, c = (x.ravel() for x in np.meshgrid(*[np.linspace(-1, 1, 81)] * 3))
        matrices = np.array([[1 + 0 * a, a, b], [a, 1 + 0 * a, c], [b, c, 1 + 0 * a]]).T
        matrices = matrices[np.linalg.det(matrices) > 1e-9]
        sizes, squares = np.linalg.det(matrices), np.sum(np.linalg.inv(matrices) * (y[kept].T @ y[kept]), (1, 2))
        return special.logsumexp(
            -(squares + len(y[kept]) * np.log((2 * np.pi) ** 3 * sizes)) / 2, b=sizes / sizes.sum()
        )

    return Fitted(model, log_evidence, rows)


def mixture(rows=50, share=0.3, centres=(-1.0, 5.0), seed=0):
    """The labels are latent. With a ``share`` of 0.5 and equal prior ``centres``, the components can swap."""
    rng = np.random.default_rng(seed)
    y = rng.normal(4.0 * (rng.random(rows) < 0.35))

    def model():
        means = sample("means", dist.Normal(np.array(centres), 2.0).to_event(1))
        with plate("row", rows):
            label = sample("label", dist.Bernoulli(share), infer={"enumerate": "parallel"})
            sample("y", dist.Normal(means[label]), obs=y)

    grid, width = np.linspace(-9, 12, 300, retstep=True)
    first, second = stats.norm.logpdf(grid, np.array(centres)[:, None], 2) + np.log(width)
    densities = stats.norm.pdf(y, grid[:, None])
    return Fitted(
        model, on_grid(first[:, None] + second, np.log((1 - share) * densities[:, None] + share * densities)), rows
    )


def autoregression(rows=60, seed=0):
    """Of order 2, with a trend, in a scan that feeds its observations back. Its level shifts twice."""
    rng, y, time = np.random.default_rng(seed), np.zeros(rows + 2), np.arange(rows) / rows
    for t in range(rows):
        y[t + 2] = 0.6 * y[t + 1] - 0.2 * y[t] + 2 * (t > 0.4 * rows) + 3 * (t > 0.8 * rows) + 0.4 * rng.normal()
    x, y = np.column_stack([y[1:-1], y[:-2], np.ones(rows), time]), y[2:]

    def model():
        b, sigma = vector("b", dist.Normal(), 4), sample("sigma", dist.HalfNormal(2))

        def step(lags, inputs):
            y_t = sample("y", dist.Normal(b[:2] @ lags + b[2] + b[3] * inputs[0], sigma), obs=inputs[1])
            return jnp.stack([y_t, lags[0]]), None

        scan(step, jnp.zeros(2), (time, y))

    return Fitted(model, gaussian(y, x @ x.T, np.eye(rows), stats.halfnorm(0, 2)), rows)


def local_level(rows=30, noise=0.5, seed=0):
    """A random walk's states are latents, so those of the future go back to their prior."""
    rng, times = np.random.default_rng(seed), np.arange(1.0, rows + 1)
    y = np.cumsum(rng.normal(0, 0.9, rows)) + noise * rng.normal(size=rows)

    def model():
        q = sample("q", dist.LogNormal(0, 0.5))

        def step(x, y_t):
            x = sample("x", dist.Normal(x, q))
            sample("y", dist.Normal(x, noise), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    return Fitted(model, gaussian(y, noise**2 * np.eye(rows), np.minimum.outer(times, times), stats.lognorm(0.5)), rows)
