"""Running a sampler: compiling it once, and spreading independent work over devices."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from numpyro_gess._common import Array

# JAX's errors for a traced value are all of the first two kinds. A real mistake is raised again by the retry.
_NEEDS_CONCRETE_VALUES = (TypeError, IndexError, AttributeError)


class Compiled:
    """``fn(inputs, model_args, model_kwargs, **options)``, compiled once per shape and options.

    Arrays and floats among the model's arguments are traced; integers, strings and functions are
    constants. A model that needs the values of its arrays, or takes other objects, is compiled for
    each call with everything as a constant.
    """

    def __init__(self, fn: Callable[..., Any]) -> None:
        def with_constants(inputs: Any, traced: list[Any], structure: Any, constants: Any, options: Any) -> Any:
            leaves = [c if t is None else t for t, (_, c) in zip(traced, constants, strict=True)]
            return fn(inputs, *jax.tree.unflatten(structure, leaves), **dict(options))

        self._fn, self._jitted = fn, jax.jit(with_constants, static_argnums=(2, 3, 4))

    def __call__(self, inputs: Any, args: tuple, kwargs: dict[str, Any], **options: Any) -> Any:
        args, kwargs = jax.tree.map(_masked_as_nan, (args, kwargs))
        leaves, structure = jax.tree.flatten((args, kwargs))
        leaves = [_series_as_array(leaf) for leaf in leaves]
        if all(_is_traced(leaf) or isinstance(leaf, int | np.integer | str) or callable(leaf) for leaf in leaves):
            traced = [leaf if _is_traced(leaf) else None for leaf in leaves]
            constants = tuple((None, None) if _is_traced(leaf) else (type(leaf), leaf) for leaf in leaves)
            try:
                return self._jitted(inputs, traced, structure, constants, tuple(options.items()))
            except _NEEDS_CONCRETE_VALUES:
                pass
        return jax.jit(lambda inputs: self._fn(inputs, args, kwargs, **options))(inputs)


def _masked_as_nan(leaf: Any) -> Any:
    return np.ma.filled(leaf.astype(float), np.nan) if isinstance(leaf, np.ma.MaskedArray) else leaf


def _series_as_array(leaf: Any) -> Any:
    is_series = type(leaf).__name__ == "Series" and leaf.dtype.kind in "fiub"
    return leaf.to_numpy() if is_series else leaf


def _is_traced(leaf: Any) -> bool:
    is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fiubc"
    return is_numeric or isinstance(leaf, jax.Array | float | np.floating)


def is_concrete(*trees: Any) -> bool:
    """False if a leaf is traced, or while an enclosing ``jit`` or ``scan`` traces even constants."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((trees, jnp.zeros(()) + 0)))


def map_indices(fn: Callable[[Array], Any], n: int, *, spread: bool) -> Any:
    """``fn`` of 0..n-1, one by one and stacked; if ``spread``, each device takes a share."""
    devices = jax.devices()[:n] if jax.process_count() == 1 else jax.devices()
    share = -(-n // len(devices))
    local = partial(jax.lax.map, fn)
    if not spread or len(devices) == 1:
        return local(jnp.arange(n))
    gathered = jax.shard_map(
        lambda indices: jax.lax.all_gather(local(indices), "work", tiled=True),
        mesh=Mesh(np.array(devices), ("work",)),
        in_specs=PartitionSpec("work"),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(jnp.minimum(jnp.arange(share * len(devices)), n - 1))
    return jax.tree.map(lambda leaf: leaf[:n], gathered)


def map_runs(fn: Callable[[Array], Any], num_runs: int, *, spread: bool) -> Any:
    """``fn`` of each run's number; a single run gets no leading axis."""
    return fn(jnp.zeros((), int)) if num_runs == 1 else map_indices(fn, num_runs, spread=spread)


def check_counts(**counts: Any) -> None:
    """Each must be a positive integer; ``batch_size`` and ``num_moves`` may be None."""
    for name, count in counts.items():
        if count is None and name in ("batch_size", "num_moves"):
            continue
        if isinstance(count, bool) or not hasattr(count, "__index__"):
            raise TypeError(f"{name} must be an integer, got {count!r}")
        if operator.index(count) < 1:
            raise ValueError(f"{name} must be at least 1, got {count}")
