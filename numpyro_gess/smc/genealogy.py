"""The last few resamplings of a run, from which its errors are estimated.

First ancestors give a consistent estimate of the variance (Lee and Whiteley, 2018), but a long run has hardly any
left. Ancestors a few resamplings back stay many, and miss only dependence that lasts longer (Olsson and Douc, 2019).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.smc.kernel import take

_LAGS = np.array([1, 2, 4, 8, 16])
_SLOTS = int(_LAGS[-1]) + 1
_ENOUGH_FAMILIES = 15


class Genealogy(NamedTuple):
    """The ancestor indices of resampling number i are in row i of ``parents``, modulo its length."""

    parents: Array
    resamplings: Array

    @classmethod
    def start(cls, n: int) -> Genealogy:
        return cls(jnp.broadcast_to(jnp.arange(n, dtype=np.int32), (_SLOTS, n)), jnp.int32(0))

    def after(self, ancestors: Array, resampled: Array) -> Genealogy:
        # Written at every step, as that is cheaper than a branch. Only a resampling moves on to the next row.
        parents = jax.lax.dynamic_update_index_in_dim(
            self.parents, ancestors, jax.lax.rem(self.resamplings, np.int32(_SLOTS)), 0, allow_negative_indices=False
        )
        return Genealogy(parents, self.resamplings + resampled)

    def before(self, resampled: Array) -> Genealogy:
        """As it was before the latest step."""
        return self._replace(resamplings=self.resamplings - resampled)

    def families(self) -> Array:
        """Each particle's ancestor 1, 2, 4, 8 and 16 resamplings back, ``(5, N)``."""

        def earlier(index: Array, lag: Array) -> tuple[Array, Array]:
            index = take(self.parents[(self.resamplings - lag) % _SLOTS], index)
            return index, index

        own = jnp.arange(self.parents.shape[1], dtype=np.int32)
        return jax.lax.scan(earlier, own, jnp.arange(1, _SLOTS, dtype=np.int32))[1][_LAGS - 1]


class Variances(NamedTuple):
    """What each resampling's weights added to the variance of the log-evidence: the latest, in order, and all."""

    latest: Array
    total: Array

    @classmethod
    def start(cls) -> Variances:
        return cls(jnp.zeros(_SLOTS), jnp.zeros(()))

    def after(self, terms: Array, resampled: Array) -> Variances:
        later = jnp.cumsum(resampled[::-1])[::-1]
        kept = jnp.concatenate([self.latest, jnp.zeros(_SLOTS)])
        shifted = jax.lax.dynamic_slice(kept, (jnp.minimum(later[0], _SLOTS),), (_SLOTS,))
        place = jnp.where(resampled & (later <= _SLOTS), _SLOTS - later, _SLOTS)
        return Variances(shifted.at[place].set(terms, mode="drop"), self.total + jnp.sum(terms, where=resampled))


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


def copies_and_batches(rows: Array) -> Array:
    """Labels ``(2, N)`` for the draws of a chain: of equal ``rows``, and of root N draws in succession."""
    n, width = rows.shape
    words = jax.lax.bitcast_convert_type(rows.astype(np.float32), np.uint32)
    hashes = jnp.sum(words * (np.arange(width, dtype=np.uint32) * np.uint32(0x9E3779B2) + 1), 1, dtype=np.uint32)
    order = jnp.argsort(hashes)
    is_new = jnp.append(False, jnp.any(words[order][1:] != words[order][:-1], 1)) if width else jnp.arange(n) > 0
    copies = jnp.zeros(n, np.int32).at[order].set(jnp.cumsum(is_new, dtype=np.int32))
    return jnp.stack([copies, jnp.arange(n, dtype=np.int32) // math.isqrt(n)])


def log_evidence_variance(
    weights: Array, families: Array, lineage: Array, count: Array, variances: Variances, resampling_noise: float
) -> Array:
    """The sum of the resamplings' terms, scaled up if luck has persisted from one to the next.

    Without persistence, the weight of families concentrates by exactly those terms, and by the resampler's own
    noise, of ``resampling_noise`` / N each time.
    """
    n, last = len(weights), variance_term(weights)

    def ratio(labels: Array, lag: Array, expected: Array) -> Array:
        size = effective_families(labels, weights)
        seen = jnp.log1p(-1 / n) - jnp.log1p(-1 / size) - resampling_noise * jnp.minimum(lag, count) / n
        return jnp.where((size >= _ENOUGH_FAMILIES) & (expected > 0), seen / expected, 1)

    recent = last + jnp.cumsum(variances.latest[::-1])[_LAGS - 1]
    total = last + variances.total
    ratios = jax.vmap(ratio)(
        jnp.stack([families[-2], families[-1], lineage]), jnp.append(_LAGS[-2:], count), jnp.append(recent[-2:], total)
    )
    return total * jnp.maximum(ratios.max(), 1)
