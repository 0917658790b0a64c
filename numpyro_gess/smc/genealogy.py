"""The last few resamplings of a run, from which its errors are estimated.

First ancestors give a consistent estimate of the variance (Lee and Whiteley, 2018), but a long run has hardly any
left. Ancestors a few resamplings back stay many, and miss only dependence that lasts longer (Olsson and Douc, 2019).
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.smc.kernel import take

_LAGS = np.array([1, 2, 4, 8, 16])
_SLOTS = int(_LAGS[-1]) + 1
_FEWEST_FOUNDERS = 40
_ENOUGH_FAMILIES = 15


class Genealogy(NamedTuple):
    """The ancestor indices of resampling number i are in row i of ``parents``, modulo its length."""

    parents: Array
    resamplings: Array

    @classmethod
    def start(cls, n: int) -> Genealogy:
        return cls(jnp.broadcast_to(jnp.arange(n, dtype=np.int32), (_SLOTS, n)), jnp.int32(0))

    def after(self, ancestors: Array, resampled: Array, no_sooner: Array | int = 0) -> Genealogy:
        """``no_sooner`` is a count of resamplings so far. To wait for it spares XLA a copy of the rows that it read."""
        # Written at every step, as that is cheaper than a branch. Only a resampling moves on to the next row.
        row = jax.lax.rem(jnp.maximum(self.resamplings, no_sooner), np.int32(_SLOTS))
        parents = jax.lax.dynamic_update_index_in_dim(self.parents, ancestors, row, 0, allow_negative_indices=False)
        return Genealogy(parents, self.resamplings + resampled)

    def before(self, resampled: Array) -> Genealogy:
        """As it was before the latest step."""
        return self._replace(resamplings=self.resamplings - resampled)

    def families(self) -> Array:
        """Each particle's ancestor 1, 2, 4, 8 and 16 resamplings back, ``(5, N)``."""

        def earlier(index: Array, lag: Array) -> tuple[Array, Array]:
            return (index := self._parent(lag, index)), index

        return jax.lax.scan(earlier, self._own(), jnp.arange(1, _SLOTS, dtype=np.int32))[1][_LAGS - 1]

    def ancestors(self, lag: Array) -> Array:
        return jax.lax.fori_loop(1, lag + 1, self._parent, self._own())

    def _own(self) -> Array:
        return jnp.arange(self.parents.shape[1], dtype=np.int32)

    def _parent(self, lag: Array, index: Array) -> Array:
        return take(self.parents[(self.resamplings - lag) % _SLOTS], index)


class Epoch(NamedTuple):
    """The longest stretch of resamplings that has left enough families, up to resampling number ``folded``.

    The shares of its ``founders`` vary by as much as the evidence does over that stretch, and by the resampler's own
    noise. ``variance`` sums this over the earlier epochs.
    """

    founders: Array
    folded: Array
    variance: Array

    @classmethod
    def start(cls, n: int) -> Epoch:
        return cls(jnp.arange(n, dtype=np.int32), jnp.int32(0), jnp.zeros(()))

    def caught_up(self, genealogy: Genealogy) -> Epoch:
        """Take in the resamplings that ``genealogy`` is about to overwrite."""
        n = len(self.founders)

        def fold(epoch: Epoch) -> Epoch:
            founders = epoch.founders_now(genealogy)
            spread = concentration(founders, jnp.full(n, 1 / n))
            ends = spread > 1 / _FEWEST_FOUNDERS
            founders = jnp.where(ends, jnp.arange(n, dtype=np.int32), founders)
            return Epoch(founders, genealogy.resamplings, epoch.variance + jnp.where(ends, spread, 0))

        # A loop that runs at most once, since under vmap a cond would do the work at every step.
        return jax.lax.while_loop(lambda epoch: genealogy.resamplings - epoch.folded >= _LAGS[-1], fold, self)

    def founders_now(self, genealogy: Genealogy) -> Array:
        return take(self.founders, genealogy.ancestors(genealogy.resamplings - self.folded))


def variance_term(weights: Array) -> Array:
    """The relative variance of the mean of independent weights: 1 / kish - 1 / N, for normalised ones."""
    return jnp.maximum(jnp.sum(weights**2, axis=-1) - 1 / weights.shape[-1], 0)


def effective_families(labels: Array, weights: Array) -> Array:
    return 1 / jnp.sum(jnp.zeros(len(labels), weights.dtype).at[labels].add(weights, wrap_negative_indices=False) ** 2)


def grouped_variance(terms: Array, families: Array, fewest: int = _ENOUGH_FAMILIES) -> Array:
    """The variance of the sum of ``terms``, which sum to 0: the most that they show alone or in enough families."""

    def within(labels: Array) -> Array:
        sums = jnp.zeros_like(terms).at[labels].add(terms, wrap_negative_indices=False)
        size = effective_families(labels, jnp.full_like(terms, 1 / len(terms)))
        return jnp.where(size >= fewest, jnp.sum(sums**2) * size / (size - 1), 0)

    return jnp.maximum(jnp.sum(terms**2), jax.vmap(within)(families).max())


def copies_of(rows: Array) -> Array:
    """Labels that are equal for equal ``rows``."""
    n, width = rows.shape
    words = jax.lax.bitcast_convert_type(rows.astype(np.float32), np.uint32)
    hashes = jnp.sum(words * (np.arange(width, dtype=np.uint32) * np.uint32(0x9E3779B2) + 1), 1, dtype=np.uint32)
    order = jnp.argsort(hashes)
    is_new = jnp.append(False, jnp.any(words[order][1:] != words[order][:-1], 1)) if width else jnp.arange(n) > 0
    return jnp.zeros(n, np.int32).at[order].set(jnp.cumsum(is_new, dtype=np.int32))


def concentration(labels: Array, weights: Array) -> Array:
    """The variance of the log-evidence that would gather the weight into these families, from single particles."""
    return jnp.log1p(-1 / len(labels)) - jnp.log1p(-jnp.minimum(1 / effective_families(labels, weights), 0.99))


def log_evidence_variance(weights: Array, genealogy: Genealogy, epoch: Epoch, single: Array, noise: float) -> Array:
    """From the epochs, but no less than ``single``, the sum of the resamplings' terms. ``noise`` is the resampler's."""
    by_epochs = epoch.variance + concentration(epoch.founders_now(genealogy), weights)
    return jnp.fmax(single + variance_term(weights), by_epochs - noise * genealogy.resamplings / len(weights))
