"""G-ESS of a Dask array, lazily and in bounded memory."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from numpyro_gess.measures import named
from numpyro_gess.measures.base import Measure, UserMeasure
from numpyro_gess.measures.evaluate import array_gess, check_nan_policy
from numpyro_gess.measures.weights import Weights


def lazy_gess(
    array: Any, measure: Measure, axes: tuple[int, ...], *, log: bool | None, relative: bool, nan_policy: str
) -> Any:
    """Errors come when the result is computed. Gini, users' functions and "omit" need whole rows in memory."""
    check_nan_policy(nan_policy)
    rows_are_split = any(array.numblocks[axis] > 1 for axis in axes)
    if not rows_are_split or measure == named.gini or isinstance(measure, UserMeasure) or nan_policy == "omit":
        if rows_are_split:
            array = array.rechunk({axis: -1 if axis in axes else "auto" for axis in range(array.ndim)})
        reduce = partial(array_gess, measure=measure, log=log, relative=relative, axis=axes, nan_policy=nan_policy)
        return array.map_blocks(lambda block: np.asarray(reduce(block)), drop_axis=axes, meta=np.empty((), float))
    eps = float(np.finfo(np.float32 if array.dtype.kind == "f" and array.itemsize < 8 else float).eps)
    values = array.astype(float)
    weights = _ChunkedWeights(values if log in (None, True) else values.map_blocks(_quiet_log), eps, axes)
    result: Any = measure.of(weights) / (weights.n if relative else 1)
    return result.map_blocks(_refuse_nan, meta=np.empty((), float)) if nan_policy == "raise" else result


class _ChunkedWeights(Weights):
    """Each reduction reads the chunks anew. Shared chunks would all stay in memory between passes."""

    def __init__(self, log_weights: Any, eps: float, axes: tuple[int, ...]) -> None:
        last = tuple(range(-len(axes), 0))
        super().__init__(np.moveaxis(log_weights, axes, last), eps)
        self.n = int(np.prod([log_weights.shape[axis] for axis in axes]))
        self._axes = last
        self._reduced: list[Any] = []

    def reduce(self, how: str, terms: Any) -> Any:
        from dask.graph_manipulation import bind

        own_pass = bind(terms, self._reduced, omit=self._reduced) if self._reduced else terms
        self._reduced.append(getattr(own_pass, how)(axis=self._axes, keepdims=True))
        return self._reduced[-1]

    def drop_axis(self, reduced: Any) -> Any:
        return reduced.squeeze(self._axes)


def _quiet_log(weights: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.log(weights)


def _refuse_nan(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise ValueError("weights are NaN, +inf, negative or all zero; compute a slice of them to see where")
    return values
