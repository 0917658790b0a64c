"""A swarm of parameter values that take a random walk while they are filtered (Ionides et al., 2015).

The walk scales itself. Over one pass its covariance is (c + 2 d) C, where C is the swarm's covariance in the pass
before, and d the share of that which resampling took away. If the log-likelihood has the curvature H, C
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

_FIRST_SHARE = 0.3  # of a coordinate's size. A walk that is too short grows threefold in a pass


class Walk(NamedTuple):
    """What is fixed for each coordinate. One that ``is_initial`` moves only at the start, and a held one never.

    ``given_sd`` is a user's own for a whole pass, or NaN. ``prior_spread`` hints at the scale of a coordinate that
    ``is_real``. Any other is a logarithm or the like, whose scale is 1.
    """

    is_initial: Any
    is_real: Array
    is_held: Array
    given_sd: Array
    prior_spread: Array

    def root(self, covariance: Array, mean: Array, cooling: Array) -> Array:
        """A root of ``covariance``, within the limits. An initial value's own noise moves no other coordinate."""
        order = np.argsort(self.is_initial, kind="stable")
        jitter = 1e-3 * jnp.diag(covariance) + (10 * jnp.finfo(mean.dtype).eps * mean) ** 2 + jnp.finfo(mean.dtype).tiny
        root = jnp.linalg.cholesky((covariance + jnp.diag(jitter))[np.ix_(order, order)])
        root = jnp.nan_to_num(root)[np.ix_(*[np.argsort(order)] * 2)]
        root *= jnp.minimum(self.limit(mean) / jnp.linalg.norm(root, axis=1), 1)[:, None]
        root = jnp.where(jnp.isnan(self.given_sd)[:, None], root, jnp.diag(self.given_sd * cooling))
        return jnp.where(self.is_held[:, None], 0, root)

    def limit(self, mean: Array) -> Array:
        """The longest walk, so that a swarm can come back from where the likelihood is flat."""
        return jnp.where(self.is_real, jnp.maximum(self.prior_spread, abs(mean)).clip(1), 1)

    def first_sd(self, start: Array) -> Array:
        return _FIRST_SHARE * jnp.where(
            self.is_real, jnp.clip(abs(start), self.prior_spread / 100, self.prior_spread), 1
        )


class Swarm(NamedTuple):
    """Weighted ``positions``, each with a ``cargo``. The walk's covariance over this pass is ``root root'``.

    ``mean`` and ``covariance`` are averaged over the pass, and ``drift`` is its d. ``centre`` is each
    coordinate's mean before its latest perturbation.
    """

    positions: Array
    cargo: Any
    log_weights: Array
    root: Array
    centre: Array
    mean: Array
    covariance: Array
    drift: Array

    @classmethod
    def start(cls, positions: Array, cargo: Any, walk: Walk) -> Swarm:
        middle, size = jnp.median(positions, 0), positions.shape[1]
        root = walk.root(jnp.diag(walk.first_sd(middle) ** 2), middle, jnp.ones(()))
        zeros = jnp.zeros(size), jnp.zeros((size, size)), jnp.zeros(())
        return cls(positions, cargo, jnp.zeros(len(positions)), root, middle, *zeros)

    def perturbed(self, key: Array, walk: Walk, is_first: Array, num_blocks: int) -> Swarm:
        """At the start of one of the pass's blocks of steps."""
        n, size = self.positions.shape
        noise = jax.vmap(lambda row: Stream(key, row).normal((size,)))(jnp.arange(n))
        root = self.root * jnp.where(walk.is_initial, 1, num_blocks**-0.5) * (is_first | ~walk.is_initial)[:, None]
        return self._replace(positions=self.positions + noise @ root.T)

    def noted(self, walk: Walk, drift: Array, num_blocks: int) -> Swarm:
        """At the end of a block.

        The covariance is about the centre, as in Hansen's evolution strategy. Where one particle takes all the
        weight, it then grows for a coordinate that has far to go, and shrinks for one whose steps are too long.
        """
        weights = jax.nn.softmax(self.log_weights)
        mean, residuals = centred(self.positions, weights)
        covariance = (weights[:, None] * residuals).T @ residuals + jnp.outer(mean - self.centre, mean - self.centre)
        return self._replace(
            centre=jnp.where(walk.is_initial, self.centre, mean),
            mean=self.mean + mean / num_blocks,
            covariance=self.covariance + covariance / num_blocks,
            drift=self.drift - jnp.expm1(-drift),
        )

    def wanted(self, scale: Array) -> Array:
        """The covariance of the next pass's walk, whose c is ``scale``, before any limit."""
        return (scale + 2 * self.drift)[..., None, None] * self.covariance

    def renewed(self, walk: Walk, scale: Array, cooling: Array) -> Swarm:
        root = walk.root(self.wanted(scale), self.mean, cooling)
        centre = centred(self.positions, jax.nn.softmax(self.log_weights))[0]
        zeros = map(jnp.zeros_like, (self.mean, self.covariance, self.drift))
        return Swarm(self.positions, self.cargo, self.log_weights, root, centre, *zeros)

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
