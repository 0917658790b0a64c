"""Shaping code that is written for one particle into loops that XLA vectorises over all of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array


def entrywise(sampler: Callable[..., Any]) -> Callable[..., Any]:
    """Lets a function of equally long vectors take any shapes that broadcast. It has no derivative.

    Each ``vmap`` only makes the vectors longer, so the function sees all particles at once and can branch on them.
    """

    @jax.custom_batching.custom_vmap
    @jax.jit
    def on_equal_shapes(*arguments: Any) -> Any:
        shape = jax.tree.leaves(arguments)[0].shape
        return jax.tree.map(lambda x: x.reshape(shape), sampler(*jax.tree.map(jnp.ravel, arguments)))

    @on_equal_shapes.def_vmap
    def on_a_batch(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def widened(x: Array, has_axis: bool) -> Array:
            return x if has_axis else jnp.broadcast_to(x, (size, *x.shape))

        drawn = on_equal_shapes(*jax.tree.map(widened, list(arguments), is_batched))
        return drawn, jax.tree.map(lambda _: True, drawn)

    def on_any_shapes(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(arguments))
        return on_equal_shapes(*jax.tree.unflatten(structure, jnp.broadcast_arrays(*leaves)))

    return on_any_shapes


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """Whether any is true, also for another particle of a ``vmap``. A branch on it can then be skipped by all."""
    return flags.any()


anywhere.def_vmap(lambda size, is_batched, flags: (anywhere(flags), False))


def in_own_kernel(compute: Callable[[], Array], any_words: Array) -> Array:
    """``compute()``, which XLA may neither repeat inside each use nor merge with a gather that stops it vectorising.

    XLA fuses nothing across a branch, even one always taken; JAX 0.10 on CPU ignores ``optimization_barrier``.
    """
    like, is_true = jax.eval_shape(compute), (any_words.ravel()[:1].sum() | 1) > 0
    return jax.lax.cond(is_true, compute, lambda: jnp.zeros(like.shape, like.dtype))


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """From the constant term up. Unlike ``jnp.polyval`` it has no loop, so an attempt stays one kernel."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
