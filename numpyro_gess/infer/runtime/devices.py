"""Spreading independent work over devices."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from numpyro_gess._common import Array


def map_indices(fn: Callable[[Array], Any], n: int, *, spread: bool) -> Any:
    """``fn`` of 0..n-1, one by one and stacked; if ``spread``, each device takes a share."""
    if n == 1:
        return jax.tree.map(lambda leaf: leaf[None], fn(jnp.zeros((), int)))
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


def map_rows(fn: Callable[..., Any], rows: tuple[Any, ...]) -> Any:
    """``fn`` of each row of its arguments, spread over the devices."""
    if (n := len(jax.tree.leaves(rows)[0])) == 1:  # a reshape, unlike a look-up, lets XLA work in place
        return jax.tree.map(lambda leaf: leaf[None], fn(*jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[1:]), rows)))
    return map_indices(lambda index: fn(*jax.tree.map(lambda leaf: leaf[index], rows)), n, spread=True)
