"""Weights as people have them, turned into floating-point log-weights or into a clear error."""

from __future__ import annotations

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import AnyArray, warn
from numpyro_gess.measures.weights import namespace

_ENOUGH_TO_TELL = 20


def as_real_array(data: Any) -> tuple[AnyArray, float]:
    """``data`` as float64 NumPy or at least float32 JAX, and the relative rounding that it came with."""
    if isinstance(data, list | tuple) and any(isinstance(item, jax.Array) for item in data):
        data = jnp.asarray(data)
    if not isinstance(data, jax.Array):
        data = _as_numpy(data)
    if not any(jnp.issubdtype(data.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise TypeError(f"weights must be real numbers, got dtype {data.dtype}")
    narrow = jnp.issubdtype(data.dtype, jnp.floating) and data.dtype.itemsize < 8
    if isinstance(data, jax.Array):
        data = data.astype(jnp.float32 if narrow else jnp.result_type(float))
    else:
        data = data.astype(np.float64, copy=False)
    return data, float(np.finfo(np.float32 if narrow else data.dtype).eps)


def _as_numpy(data: Any) -> np.ndarray:
    array = np.asarray(data)
    if array.dtype != object:
        return array
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"cannot read weights from {type(data).__name__}: {error}") from None


def log_of_linear(weights: AnyArray) -> AnyArray:
    """Log-weights, up to a constant, along the last axis; NaN for a negative weight."""
    xp = namespace(weights)
    with np.errstate(all="ignore"):
        peak = xp.max(xp.where(xp.isfinite(weights), weights, 0), axis=-1, keepdims=True)
        peak = xp.where(peak > 0, peak, 1)
        safe = xp.where(weights == 0, peak, weights)  # keeps the gradient finite
        # Dividing first keeps the digits of very large or small weights, unless the ratio underflows.
        ratio = safe / peak
        representable = ratio > np.finfo(weights.dtype).tiny
        log = xp.where(representable, xp.log(xp.where(representable, ratio, 1)), xp.log(safe) - xp.log(peak))
        return xp.where(weights == 0, -np.inf, log)


def refuse(flags: np.ndarray, what: str, advice: str = "") -> None:
    """Raise if any entry is flagged, saying how many and where the first is."""
    if flags.any():
        index = tuple(int(i) for i in np.argwhere(flags)[0])
        where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        others = f" ({flags.sum()} in all)" if flags.sum() > 1 else ""
        raise ValueError(f"{what}{where}{others}{advice}")


def refuse_unnormalisable(values: np.ndarray, kept: np.ndarray, axes: tuple[int, ...], log: bool) -> None:
    """Raise for NaN, +inf or all-zero weights among the ``kept`` entries."""
    noun = "log-weights" if log else "weights"
    refuse(np.isnan(values) & kept, f"{noun} contain NaN", "; nan_policy='omit' leaves NaN out")
    refuse((values == np.inf) & kept, f"{noun} contain +inf")
    refuse(~kept.any(axes), "weights are empty once masked and NaN entries are left out")
    positive = kept & (values > (-np.inf if log else 0))
    refuse(~positive.any(axes), "all log-weights are -inf (all weights zero)" if log else "all weights are zero")


def warn_if_linear(rows: AnyArray, kept: AnyArray | Literal[True] = True) -> None:
    """Warn when supposed log-weights look linear: none is negative, and they are normalised or reach down to zero."""
    if rows.shape[-1] < 2 or (kept is True and not rows[(0,) * rows.ndim] >= 0):  # settles most input without a pass
        return
    xp, count = namespace(rows), rows.shape[-1] if kept is True else np.maximum(kept.sum(-1), 1)
    least = xp.min(rows if kept is True else xp.where(kept, rows, np.inf))
    rows = rows if kept is True else xp.where(kept, rows, 0)
    if not 0 <= least < (peak := xp.max(rows)) < np.inf:
        return
    sums = xp.sum(rows, axis=-1)
    is_telling = rows.shape[-1] >= _ENOUGH_TO_TELL and (
        peak <= 1 or least < peak / 100 or xp.all(abs(sums / count - 1) < 0.1) or xp.mean(sums / count) < peak / 3
    )
    if is_telling or xp.all(abs(sums - 1) < 1e-4):
        warn("these values are read as log-weights, but look like linear ones; say which with log=False or log=True")
