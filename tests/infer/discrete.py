"""Two models with discrete latents, and their answers by brute force on a grid."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import stats

Y, SERIES = np.array([0.1, 2.3, 1.2, -0.4, 2.0]), np.array([0.2, 0.9, np.nan, 1.8, 0.7, -0.1, 1.1])
TRANSITION, GRID = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.3, 0.1, 0.6]]), np.linspace(-4, 6, 1001)


def mixture(y, share=0.3):
    gap = numpyro.sample("gap", dist.Normal(1, 1))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(gap * numpyro.sample("z", dist.Bernoulli(share)), 0.7), obs=y)


def mixture_parts(y, gaps, share=0.3):
    """The joint density of each datum and each label, ``(2, gaps, rows)``."""
    off, on = stats.norm.pdf(y, 0 * gaps[:, None], 0.7), stats.norm.pdf(y, gaps[:, None], 0.7)
    return np.stack([(1 - share) * off, share * on])


def mixture_truth(y):
    """The log-evidence, and the means of the gap and of the labels."""
    parts = mixture_parts(y, GRID)
    joint = stats.norm.pdf(GRID, 1) * parts.sum(0).prod(1)
    return np.log(joint.sum() * 0.01), joint @ GRID / joint.sum(), joint @ (parts[1] / parts.sum(0)) / joint.sum()


def chain(y):
    level = numpyro.sample("level", dist.Normal(1, 0.5))

    def step(z, y_t):
        z = numpyro.sample("z", dist.Categorical(jnp.asarray(TRANSITION)[z]))
        numpyro.sample("y", dist.Normal(level * z, 0.6), obs=y_t)
        return z, None

    scan(step, 0, y)


def chain_truth(y, levels=GRID):
    """The log-evidence, and the means of the level, of the states, and of whether each step switches."""
    paths = np.array(list(itertools.product(range(3), repeat=len(y))))
    prior = TRANSITION[np.pad(paths, ((0, 0), (1, 0)))[:, :-1], paths].prod(1)
    likelihood = np.nanprod(stats.norm.pdf(y, levels[:, None, None] * paths, 0.6), -1)
    joint = stats.norm.pdf(levels, 1, 0.5)[:, None] * prior * likelihood
    by_path = joint.sum(0) / joint.sum()
    return (
        np.log(joint.sum() * 0.01),
        joint.sum(1) @ levels / joint.sum(),
        by_path @ paths,
        by_path @ (np.diff(paths) != 0),
    )
