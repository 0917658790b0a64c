"""A normalised density with exact draws: data have fixed the two effects mu + tau z of a hierarchy."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from numpyro_gess.smc.proposals.fitting import Spread

SITES = np.array(["mu", "tau", "z", "z"])
BOUNDS = np.array([0, 1, 0, 0])
EFFECTS = np.array([3.0, -1.0])
PRIOR, NO_FLOOR = Spread(np.zeros(4), 4 * np.eye(4)), np.zeros((4, 4))


def draws(n, power=1.0, seed=0):
    mu, log_tau, *noise = np.random.default_rng(seed).normal(size=(4, n)) * [[1], [0.5], [0.2], [0.2]]
    return np.stack([mu, log_tau, *(EFFECTS[:, None] + noise - mu) * np.exp(-power * log_tau)], 1)


def log_density(x):
    effects = x[0] + jnp.exp(x[1]) * x[2:]
    return norm.logpdf(x[0]) + norm.logpdf(x[1], 0, 0.5) + norm.logpdf(effects, EFFECTS, 0.2).sum() + 2 * x[1]


def standard_normals(x):
    """Exact draws give four independent ones."""
    x = np.asarray(x, float)
    return np.column_stack([x[:, 0], x[:, 1] / 0.5, (x[:, :1] + np.exp(x[:, 1:2]) * x[:, 2:] - EFFECTS) / 0.2])
