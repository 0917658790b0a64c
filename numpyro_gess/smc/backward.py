"""The parts of backward sampling that need no model (Dau and Chopin, "On backward smoothing algorithms")."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws import counters
from numpyro_gess.smc.genealogy import effective_families
from numpyro_gess.smc.kernel import take
from numpyro_gess.smc.resampling import Systematic

_CANDIDATES = 2


def last_indices(key: Array, weights: Array) -> Array:
    """Where equally weighted paths end, in random order."""
    return jax.random.permutation(key, _resampled(key, weights))


def candidates(key: Array, weights: Array, own: Array) -> Array:
    """A row of the paths' ``own`` ancestors, then rows of indices drawn from the normalised ``weights``."""
    n = len(weights)
    words = counters.words(key, jnp.arange(_CANDIDATES)[:, None], jnp.arange(n))[0]
    return jnp.vstack([own, take(_resampled(key, weights), jax.lax.rem(words, np.uint32(n)).astype(np.int32))])


def metropolis(key: Array, log_densities: Array) -> Array:
    """For each column, the row at which a chain ends that starts at the first and is offered the others in turn."""
    n = log_densities.shape[1]
    pick, current = jnp.zeros(n, np.int32), log_densities[0]
    for row in range(1, len(log_densities)):
        uniform = counters.uniform(key, jnp.int32(_CANDIDATES + row), jnp.arange(n), np.float32)
        accepts = jnp.log(uniform) < log_densities[row] - current
        pick, current = jnp.where(accepts, row, pick), jnp.where(accepts, log_densities[row], current)
    return pick


def collisions(index: Array) -> Array:
    """The chance that two paths pass through the same particle."""
    return 1 / effective_families(index, jnp.full(len(index), 1 / len(index)))


def effective_draws(paths: Array, collisions: Array, switched: Array) -> Array:
    """For ``paths`` of shape ``(N, T, ...)``, how many independent values each time holds.

    Two paths that meet at one time stay alike at others, by the square of the state's correlation between the two.
    ``switched`` is the share of paths that left their own ancestor on the way back from each time.
    """
    centred = jnp.swapaxes(paths - paths.mean(0), 0, 1)
    variance, covariance = jnp.mean(centred**2, 1), jnp.mean(centred[1:] * centred[:-1], 1)
    links = jnp.minimum(jnp.nan_to_num(covariance**2 / (variance[1:] * variance[:-1])), 1)
    shared = collisions - 1 / len(paths)
    lasting = shared[1:] * (1 - switched[1:]) ** 2

    def felt(meetings: Array, reverse: bool) -> Array:
        def pass_on(so_far: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            return (so_far := step[0] * (so_far + step[1])), so_far

        zero = jnp.zeros_like(variance[:1])
        sums = jax.lax.scan(pass_on, zero[0], (links, meetings), reverse=reverse)[1]
        return jnp.concatenate([sums, zero] if reverse else [zero, sums])

    elsewhere = felt(jnp.maximum(shared[:-1] - lasting, 0), False) + felt(shared[1:] - lasting, True)
    return jnp.maximum(1 / (collisions + elsewhere.T).T, 1)


def _resampled(key: Array, weights: Array) -> Array:
    offset = counters.words(key, jnp.int32(-1), jnp.int32(0))[0]
    return Systematic().select(offset, weights, weights.sum(), len(weights))
