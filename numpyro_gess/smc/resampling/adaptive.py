"""Adaptive resampling, which costs nothing when it does not fire, also under ``vmap``."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import AnyArray, Array
from numpyro_gess.measures.weights import Weights
from numpyro_gess.smc.resampling.schemes import SCHEMES, Resampler


def ancestors_if(fire: Array, key: Array, weights: Weights, resampler: Resampler) -> tuple[Array, Array]:
    """Ancestor indices (the identity unless ``fire``), and how many are distinct."""
    n = weights.n
    scheme = SCHEMES.get(resampler)
    operands: AnyArray | tuple[AnyArray, AnyArray]
    if scheme is None:
        operands = weights.log_normalised
        draw, select = (lambda key: key), partial(_select_with_function, resampler)
    else:
        operands = (weights.scaled, weights.total)
        draw, select = partial(scheme.draw, n=n), partial(_select_with_scheme, scheme)
    return _when(draw, select, n)(fire, key, jax.lax.stop_gradient(operands))


def _select_with_scheme(scheme: Any, points: Any, operands: tuple[Array, Array]) -> tuple[Array, Array]:
    ancestors = scheme.select(points, *operands, operands[0].shape[0])
    return ancestors, 1 + jnp.sum(ancestors[1:] != ancestors[:-1], dtype=np.int32)


def _select_with_function(resampler: Resampler, key: Array, log_weights: Array) -> tuple[Array, Array]:
    ancestors = jnp.asarray(resampler(key, log_weights))
    if ancestors.shape != log_weights.shape or not jnp.issubdtype(ancestors.dtype, np.integer):
        raise TypeError(
            f"a resampler must give {log_weights.size} integers, got {ancestors.dtype} of shape {ancestors.shape}"
        )
    chosen = jnp.zeros(ancestors.shape, bool).at[ancestors].set(True)
    return ancestors.astype(np.int32), chosen.sum(dtype=np.int32)


def _when(draw: Callable[[Any], Any], select: Callable[[Any, Any], Any], n: int) -> Callable[..., Any]:
    @jax.custom_batching.custom_vmap
    def conditional(fire: Array, randomness: Any, operands: Any) -> tuple[Array, Array]:
        return jax.lax.cond(
            fire, lambda: select(draw(randomness), operands), lambda: (jnp.arange(n, dtype=np.int32), np.int32(n))
        )

    # Left alone, vmap turns the cond into a select that runs both branches for every row.
    @conditional.def_vmap
    def row_by_row(size: int, is_batched: Any, fire: Array, randomness: Any, operands: Any) -> Any:
        one_row: Callable[..., Any] = conditional
        if not any(jax.tree.leaves(is_batched[1])):  # a common key: draw once for all rows
            randomness, one_row = draw(randomness), _when(lambda points: points, select, n)
            is_batched = [is_batched[0], jax.tree.map(lambda _: False, randomness), is_batched[2]]

        def at(row: Array) -> Any:
            arguments = [fire, randomness, operands]
            return one_row(*jax.tree.map(lambda x, batched: x[row] if batched else x, arguments, list(is_batched)))

        return jax.lax.map(at, jnp.arange(size)), (True, True)

    return conditional
