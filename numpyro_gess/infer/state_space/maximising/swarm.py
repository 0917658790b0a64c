"""A swarm of parameter values that take a random walk while they are filtered (Ionides et al., 2015).

The walk scales itself. Over one pass its covariance is (c + 2 d) C, where C is the swarm's covariance in the pass
before, and d the share of that which chance took away in resampling. If the log-likelihood has the curvature H, C
settles near c / H, and the walk covers about c standard errors in every direction, whatever the parameters' scales.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc import kernel
from numpyro_gess.smc.genealogy import variance_term
from numpyro_gess.smc.proposals.fitting import centred

_FIRST_SHARE = 0.1  # of the longest walk


class Walk(NamedTuple):
    """What is fixed for each coordinate. One that ``is_initial`` moves only at the start, and a held one never.

    ``given_sd`` is a user's own for a whole pass, or NaN. A walk is at most ``longest``, or as long as a coordinate
    that ``is_real`` is large.
    """

    is_initial: Any
    is_real: Array
    is_held: Array
    given_sd: Array
    longest: Array

    def root(self, covariance: Array, mean: Array, cooling: Array) -> Array:
        """A root of ``covariance``, within the limits. An initial value's own noise moves no other coordinate."""
        order = np.argsort(self.is_initial, kind="stable")
        jitter = 1e-3 * jnp.diag(covariance) + (10 * jnp.finfo(mean.dtype).eps * mean) ** 2 + 1e-20
        root = jnp.linalg.cholesky((covariance + jnp.diag(jitter))[np.ix_(order, order)])
        root = jnp.nan_to_num(root)[np.ix_(*[np.argsort(order)] * 2)]
        root *= jnp.minimum(self.limit(mean) / jnp.linalg.norm(root, axis=1), 1)[:, None]
        root = jnp.where(jnp.isnan(self.given_sd)[:, None], root, jnp.diag(self.given_sd * cooling))
        return jnp.where(self.is_held[:, None], 0, root)

    def limit(self, mean: Array) -> Array:
        return jnp.where(self.is_real, jnp.maximum(self.longest, abs(mean)), self.longest)


class Swarm(NamedTuple):
    """Weighted ``positions``, each with a ``cargo``. The walk's covariance over this pass is ``root root'``.

    ``mean`` and ``covariance`` are averaged over the pass, and ``drift`` is its d.
    """

    positions: Array
    cargo: Any
    log_weights: Array
    root: Array
    mean: Array
    covariance: Array
    drift: Array

    @classmethod
    def start(cls, positions: Array, cargo: Any, walk: Walk) -> Swarm:
        middle, size = jnp.median(positions, 0), positions.shape[1]
        root = walk.root(jnp.diag(_FIRST_SHARE * walk.limit(middle)) ** 2, middle, jnp.ones(()))
        zeros = jnp.zeros(size), jnp.zeros((size, size)), jnp.zeros(())
        return cls(positions, cargo, jnp.zeros(len(positions)), root, *zeros)

    def perturbed(self, key: Array, walk: Walk, is_first: Array, num_blocks: int) -> Swarm:
        """At the start of one of the pass's blocks of steps."""
        n, size = self.positions.shape
        noise = jax.vmap(lambda row: Stream(key, row).normal((size,)))(jnp.arange(n))
        root = self.root * jnp.where(walk.is_initial, 1, num_blocks**-0.5) * (is_first | ~walk.is_initial)[:, None]
        positions, weights = self.positions + noise @ root.T, jax.nn.softmax(self.log_weights)
        mean, residuals = centred(positions, weights)
        covariance = (weights[:, None] * residuals).T @ residuals
        return self._replace(
            positions=positions,
            mean=self.mean + mean / num_blocks,
            covariance=self.covariance + covariance / num_blocks,
        )

    def renewed(self, walk: Walk, scale: Array, cooling: Array) -> Swarm:
        """For the next pass, whose c is ``scale``."""
        root = walk.root((scale + 2 * self.drift) * self.covariance, self.mean, cooling)
        return self._replace(root=root, mean=0 * self.mean, covariance=0 * self.covariance, drift=0 * self.drift)

    def frozen(self, position: Array) -> Swarm:
        """Equally weighted at one position, for a plain filter."""
        positions = jnp.broadcast_to(position, self.positions.shape)
        return self._replace(positions=positions, log_weights=jnp.zeros_like(self.log_weights), root=0 * self.root)


def selected(
    key: Array, state: kernel.State, log_potential: Array, **resampling: Any
) -> tuple[kernel.State, Array, Array]:
    """The kernel's update, what it adds to the drift, and whether every particle was impossible.

    The step is then skipped, so that the search can go on from those that lasted longest.
    """
    log_potential = jnp.where(log_potential < np.inf, log_potential, -np.inf)
    has_failed = jnp.all(state.log_weights + log_potential == -np.inf)
    state, info = kernel.update(key, state, jnp.where(has_failed, 0, log_potential), **resampling)
    return state, has_failed + info.resampled * variance_term(info.weights), has_failed
