"""A Gaussian fit that holds up when there are few draws for each dimension."""

from __future__ import annotations

import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.smc.proposals.fitting import standardised
from numpyro_gess.smc.proposals.transport import TransportMap


def fit(positions: Array, weights: Array, log_densities: Array | None = None) -> TransportMap:
    """Take the principal axes from two thirds of the rows, and the spread along them from the rest (Lam, 2016).

    On its own rows an axis would look too long or too short, by chance.
    """
    (n, dimension), (mean, sd, standard) = positions.shape, standardised(positions, weights)
    rows, cut = standard * jnp.sqrt(weights)[:, None], 2 * n // 3
    axes = jnp.linalg.svd(rows[:cut], full_matrices=cut < dimension)[2]
    lengths = jnp.linalg.norm(rows[cut:] @ axes.T, axis=0) / jnp.sqrt(weights[cut:].sum())
    lengths = jnp.where(lengths > 0, lengths, 1)
    root, inverse = sd[:, None] * axes.T * lengths, axes / lengths[:, None] / sd
    return TransportMap.linear(mean, root, inverse, jnp.log(sd).sum() + jnp.log(lengths).sum())
