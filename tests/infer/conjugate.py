"""Skewed conjugate models with constrained latents."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

COUNTS, CHOICES = np.array([0, 3, 1, 0]), np.array([5, 1, 0])
CONCENTRATION = np.array([1.5, 2.0, 3.0])


def model(counts=COUNTS, shape=2.0):
    rate = numpyro.sample("rate", dist.Gamma(shape, 0.7))
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.asarray(CONCENTRATION)))
    numpyro.deterministic("wait", 1 / rate)
    with numpyro.plate("days", len(counts)):
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    numpyro.sample("choices", dist.Multinomial(6, shares), obs=CHOICES)


def rate_posterior(counts=COUNTS, shape=2.0):
    return stats.gamma(shape + counts.sum(), scale=1 / (0.7 + len(counts)))


def log_evidence(counts=COUNTS, shape=2.0):
    poisson = stats.gamma(shape, scale=1 / 0.7).logpdf(1) + stats.poisson(1).logpmf(counts).sum()
    multinomial = stats.dirichlet_multinomial(CONCENTRATION, 6).logpmf(CHOICES)
    return poisson - rate_posterior(counts, shape).logpdf(1) + multinomial


MEAN_SHARES = special.softmax(np.log(CONCENTRATION + CHOICES))
