"""Refusing, before any work, a run that cannot fit in memory."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from typing import Any

import jax

from numpyro_gess.infer.runtime import cgroups

_WORKING_COPIES = 2  # a result is assembled from a buffer of its own size


def size_of(tree: Any) -> int:
    """Bytes in a pytree of arrays or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def require_memory(num_bytes: float, what: str, advice: str) -> None:
    needed, capacity = _WORKING_COPIES * num_bytes, _capacity()
    if needed > capacity:
        raise MemoryError(
            f"{what} would need about {needed / 2**30:,.0f} GiB of memory, and there are "
            f"{capacity / 2**30:,.0f} GiB; {advice}"
        )


def _capacity() -> float:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    capacity = math.inf
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        capacity = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(capacity, cgroups.memory_limit())
