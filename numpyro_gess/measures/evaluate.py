"""G-ESS of plain arrays: axes, masks and the NaN policy."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import AnyArray
from numpyro_gess.measures import inputs
from numpyro_gess.measures.base import Measure, MeasureLike, UserMeasure
from numpyro_gess.measures.named import gini
from numpyro_gess.measures.registry import is_single, resolve_many
from numpyro_gess.measures.weights import Weights, namespace


def array_gess(
    data: Any,
    measure: MeasureLike | Iterable[MeasureLike] = "kish",
    *,
    log: bool | None = None,
    relative: bool = False,
    axis: int | Sequence[int] | None = -1,
    nan_policy: str = "raise",
) -> Any:
    """The array layer of :func:`numpyro_gess.gess`, which documents the arguments. ``log=None`` presumes logs."""
    measures = resolve_many(measure)
    check_nan_policy(nan_policy)
    values, eps = inputs.as_real_array(data)
    axes = _reduced_axes(values, axis)
    kept = _kept_entries(data, values, nan_policy)

    rows = _as_rows(values, axes)
    kept_rows: Any = True if kept is True else _as_rows(kept, axes)
    if not isinstance(values, jax.core.Tracer):
        if log is None:
            inputs.warn_if_linear(rows, kept_rows)
        elif not log and ((values < 0) & kept).any():
            advice = "; for log-weights pass log=True"
            inputs.refuse(np.asarray(values < 0) & kept, "linear weights are negative", advice)

    log = log is None or bool(log)
    job = (tuple(measures.values()), log, relative, eps)
    results, invalid = _evaluate(rows, *job) if kept is True else _evaluate_ragged(rows, kept_rows, *job)
    if nan_policy != "propagate" and not isinstance(invalid, jax.core.Tracer) and invalid.any():
        inputs.refuse_unnormalisable(np.asarray(values), np.broadcast_to(kept, values.shape), axes, log)

    by_name = {name: r[()] if isinstance(r, np.ndarray) else r for name, r in zip(measures, results, strict=True)}
    return next(iter(by_name.values())) if is_single(measure) else by_name


def check_nan_policy(nan_policy: str) -> None:
    if nan_policy not in ("raise", "propagate", "omit"):
        raise ValueError(f"nan_policy must be 'raise', 'propagate' or 'omit', got {nan_policy!r}")


def _reduced_axes(values: AnyArray, axis: int | Sequence[int] | None) -> tuple[int, ...]:
    if values.size == 0:
        raise ValueError(f"weights are empty: shape {values.shape}")
    if values.ndim == 0:
        raise ValueError("weights must have at least one axis, got a scalar")
    listed = range(values.ndim) if axis is None else np.atleast_1d(axis).tolist()
    axes = tuple(a % values.ndim for a in listed if -values.ndim <= a < values.ndim)
    if not axes or len(set(axes)) != len(listed):
        raise ValueError(f"axis={axis} must name distinct axes of weights with shape {values.shape}")
    return axes


def _kept_entries(data: Any, values: AnyArray, nan_policy: str) -> Any:
    """A mask of the entries that count, or True for all."""
    left_out = np.ma.getmask(data) if isinstance(data, np.ma.MaskedArray) else np.False_
    if nan_policy == "omit":
        if isinstance(values, jax.core.Tracer):
            raise ValueError("nan_policy='omit' changes N, which is fixed under jit, vmap and grad")
        left_out = left_out | np.isnan(np.asarray(values))
    return ~left_out if left_out.any() else True


def _as_rows(values: AnyArray, axes: tuple[int, ...]) -> AnyArray:
    if axes == (values.ndim - 1,):
        return values
    moved = namespace(values).moveaxis(values, axes, tuple(range(-len(axes), 0)))
    return moved.reshape(*moved.shape[: -len(axes)], math.prod(moved.shape[-len(axes) :]))


def _formulas(
    rows: AnyArray, measures: tuple[Measure, ...], log: bool, relative: bool, eps: float
) -> tuple[list[AnyArray], AnyArray]:
    weights = Weights(rows if log else inputs.log_of_linear(rows), eps)
    results = [measure.of(weights) for measure in measures]
    if relative:
        # A compiler may multiply by 1/N instead, which misses 1 for equal weights.
        n = float(weights.n)
        results = [weights.xp.where(result == n, 1, result / n) for result in results]
    return results, weights.xp.isnan(weights.total[..., 0])


_compiled_formulas = jax.jit(_formulas, static_argnums=(1, 2, 3, 4))


def _evaluate(rows: AnyArray, measures: tuple[Measure, ...], *options: Any) -> tuple[list[AnyArray], AnyArray]:
    if not isinstance(rows, jax.Array) or any(isinstance(m, UserMeasure) for m in measures):
        return _formulas(rows, measures, *options)
    if gini in measures and _is_on_one_cpu(rows):  # NumPy sorts many times faster than XLA does there
        results, invalid = _formulas(np.asarray(rows, np.float64), measures, *options)
        return [jnp.asarray(result, rows.dtype) for result in results], invalid
    return _compiled_formulas(rows, measures, *options)


def _is_on_one_cpu(array: jax.Array) -> bool:
    return not isinstance(array, jax.core.Tracer) and [d.platform for d in array.devices()] == ["cpu"]


def _evaluate_ragged(
    rows: AnyArray, kept: np.ndarray, measures: tuple[Measure, ...], *options: Any
) -> tuple[list[AnyArray], AnyArray]:
    """Rows that keep different numbers of entries, evaluated in one batch per length."""
    lengths = kept.sum(axis=-1)
    results, invalid = np.full((len(measures), *lengths.shape), np.nan), np.ones(lengths.shape, bool)
    for length in np.unique(lengths[lengths > 0]):
        chosen = lengths == length
        batch = np.asarray(rows, np.float64)[chosen][kept[chosen]].reshape(-1, length)
        results[:, chosen], invalid[chosen] = _formulas(batch, measures, *options)
    return [namespace(rows).asarray(result, rows.dtype) for result in results], invalid
