"""Telling copies of a draw from draws that are equal by chance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_FEWEST_VALUES = 10


def families_of(samples: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray | None:
    """Labels ``(..., 1, N)`` of equal draws, if a continuous variable shows them to be copies."""
    if not samples or any(isinstance(values, jax.core.Tracer) for values in samples.values()):
        return None
    size = int(np.prod(shape))
    blocks = [np.asarray(values).reshape(size, -1) for values in samples.values() if values.dtype.kind in "fiub"]
    distinct = [np.unique(block[:, 0]) for block in blocks if block.dtype.kind == "f" and block.size]
    if not any(map(_looks_continuous, distinct)) or max(map(len, distinct)) > 0.95 * size:
        return None
    labels = np.unique(np.hstack(blocks, dtype=float), axis=0, return_inverse=True)[1]
    return labels.reshape(*shape[:-1], 1, shape[-1])


def _looks_continuous(distinct: np.ndarray) -> bool:
    """Enough values, which lie on no grid as counts and rounded numbers do."""
    gaps = np.diff(distinct[np.isfinite(distinct)].astype(float))
    if gaps.size < _FEWEST_VALUES:
        return False
    steps = gaps / gaps.min()
    return bool(np.mean(abs(steps - steps.round()) > 0.05) > 0.5)
