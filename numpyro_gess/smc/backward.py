"""The parts of backward sampling that need no model (Dau and Chopin, "On backward smoothing algorithms")."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws import counters
from numpyro_gess.draws.kernels import in_own_kernel
from numpyro_gess.smc.genealogy import effective_families
from numpyro_gess.smc.kernel import take
from numpyro_gess.smc.resampling import Systematic

_CANDIDATES = 2  # one for each word of a draw
_PATHS_FOR_CORRELATIONS = 500


def last_indices(key: Array, weights: Array) -> Array:
    """Where equally weighted paths end, in random order."""
    return jax.random.permutation(key, resampled(key, weights))


def candidates(key: Array, weights: Array, own: Array) -> Array:
    """A row of the paths' ``own`` ancestors, then rows of indices drawn from the normalised ``weights``.

    Each row is one resampled population, turned by a random amount, so each entry has the right law at little cost.
    """
    n, rows = len(weights), jnp.arange(_CANDIDATES + 1)[:, None]

    def turned() -> Array:
        return (counters.words(key, jnp.int32(-2), rows)[0] % np.uint32(n)).astype(np.int32)

    places = in_own_kernel(turned, jax.random.key_data(key)) + jnp.arange(n, dtype=np.int32)
    population = in_own_kernel(lambda: resampled(key, weights), jax.random.key_data(key))
    return jnp.where(rows == 0, own, take(population, jnp.where(places < n, places, places - n)))


def metropolis(key: Array, log_densities: Array) -> Array:
    """For each column, the row at which a chain ends that starts at the first and is offered the others in turn."""
    n = log_densities.shape[1]

    def chain() -> Array:
        pick, current = jnp.zeros(n, np.int32), log_densities[0]
        for row, word in zip(range(1, _CANDIDATES + 1), counters.words(key, jnp.arange(n), jnp.int32(0)), strict=False):
            accepts = counters.as_uniform((word, word), np.float32) < jnp.exp(log_densities[row] - current)
            pick, current = jnp.where(accepts, row, pick), jnp.where(accepts, log_densities[row], current)
        return pick

    return in_own_kernel(chain, jax.random.key_data(key))


def collisions(index: Array) -> Array:
    """The chance that two paths pass through the same particle."""
    return 1 / effective_families(index, jnp.full(len(index), 1 / len(index)))


def effective_draws(paths: Array, collisions: Array) -> Array:
    """For ``paths`` of shape ``(N, T, ...)``, how many independent values each time holds.

    Two paths that meet at one time stay alike at others, by the square of the state's correlation between the two.
    Meetings add up only by the share of the state that each step renews, as the paths were close before they met.
    """
    some = paths[:_PATHS_FOR_CORRELATIONS]
    centred = jnp.swapaxes(some - some.mean(0), 0, 1)
    variance, covariance = jnp.mean(centred**2, 1), jnp.mean(centred[1:] * centred[:-1], 1)
    links = jnp.minimum(jnp.nan_to_num(covariance**2 / (variance[1:] * variance[:-1])), 1)
    shared = collisions - 1 / len(paths)

    def felt(meetings: Array, reverse: bool) -> Array:
        def pass_on(so_far: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            (summed, strongest), (link, meeting) = so_far, step
            so_far = link * (summed + (1 - link) * meeting), link * jnp.maximum(strongest, meeting)
            return so_far, jnp.maximum(*so_far)

        zero = jnp.zeros_like(variance[:1])
        sums = jax.lax.scan(pass_on, (zero[0], zero[0]), (links, meetings), reverse=reverse)[1]
        return jnp.concatenate([sums, zero] if reverse else [zero, sums])

    elsewhere = felt(shared[:-1], False) + felt(shared[1:], True)
    return jnp.maximum(1 / (collisions + elsewhere.T).T, 1)


def resampled(key: Array, weights: Array) -> Array:
    offset = counters.words(key, jnp.int32(-1), jnp.int32(0))[0]
    return Systematic().select(offset, weights, weights.sum(), len(weights))
