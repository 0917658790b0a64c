"""Logistic regression on correlated features, with its posterior by importance sampling in NumPy."""

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats


def model(x, y):
    beta = numpyro.sample("beta", dist.Normal(0, 1).expand([x.shape[1]]))
    numpyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)


def data(rows, columns):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))
    return x, rng.random(rows) < special.expit(x @ rng.normal(0, 0.4, columns))


def posterior(x, y):
    """The log-evidence and the mean, from a Student-t proposal around the mode that is refitted once."""
    rng, mean = np.random.default_rng(1), np.zeros(x.shape[1])
    for _ in range(20):
        p = special.expit(x @ mean)
        cov = np.linalg.inv(x.T * (p * (1 - p)) @ x + np.eye(len(mean)))
        mean += cov @ (x.T @ (y - p) - mean)
    for size in (100_000, 500_000):  # enough for the error to be small beside a sampler's
        proposal = stats.multivariate_t(mean, cov, df=30, seed=rng)
        draws = proposal.rvs(size)
        log_joint = [
            special.log_expit(part @ x.T * (2 * y - 1)).sum(1) + stats.norm.logpdf(part).sum(1)
            for part in np.split(draws, 20)
        ]
        log_w = np.concatenate(log_joint) - proposal.logpdf(draws)
        mean, cov = special.softmax(log_w) @ draws, np.cov(draws.T, aweights=special.softmax(log_w))
    return special.logsumexp(log_w) - np.log(size), mean
