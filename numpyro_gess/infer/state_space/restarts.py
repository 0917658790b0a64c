"""Whether a model's steps would be the same with earlier data in front, as ``extend`` and ``forecast`` assume.

It is tried with one more row in front of each series, so it does not matter which library does the arithmetic.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_gess._common import warn
from numpyro_gess.infer.model.arguments import map_leaves
from numpyro_gess.infer.model.rehearsal import step_inputs
from numpyro_gess.infer.runtime.compiled import Compiled, has_tracers, is_staging

_RESTARTS = (
    "the model's steps change when earlier data are put in front, so something starts again on the new arguments: a "
    "time from arange or linspace, a tiled season, a lag, or the first entry, running sum or mean of a series. Compute "
    "it outside the model, and pass it with an entry for each step"
)
_ARRAYS = (np.ndarray, jax.Array, pd.Series, pd.DataFrame)


class RestartCheck:
    """Looks once per length and options, as it has to compile. With ``draws_observations`` their data are unused."""

    def __init__(self, model: Callable[..., Any], params: Mapping[str, Any] | None, draws_observations: bool) -> None:
        params = dict(params or {})
        self._inputs = Compiled(partial(step_inputs, model, params, draws_observations), [model], params)
        self._checked: set[tuple] = set()

    def __call__(self, args: tuple, kwargs: dict[str, Any], length: int) -> None:
        case = (length, *(leaf for leaf in _leaves((args, kwargs)) if isinstance(leaf, int | str | None)))
        if case in self._checked or is_staging() or has_tracers((args, kwargs)):
            return
        self._checked.add(case)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about made-up data
            restarts = self._restarts((args, kwargs), length)
        if restarts:
            warn(_RESTARTS)

    def _restarts(self, given: Any, length: int) -> bool:
        """True if some reading of the arguments runs, and none leaves the steps as they are."""
        if (steps := self._steps(given, length)) is None:
            return False

        def changes(reading: _Reading, shift: int) -> bool | None:
            longer = self._steps(reading.with_a_row_in_front(given, shift), length + 1)
            if longer is None or [x.shape for x in steps] != [x[1:].shape for x in longer]:
                return None
            return not all(_agree(old, new[1:]) for old, new in zip(steps, longer, strict=True))

        has_run = False
        for reading in _readings(given, length):
            # A row that is lower or higher than all others moves any statistic, but the model may refuse it.
            found = [changes(reading, shift) for shift in (-1, 1)]
            if found := [x for x in found if x is not None] or [x for x in [changes(reading, 0)] if x is not None]:
                if not any(found):
                    return False
                has_run = True
        return has_run

    def _steps(self, given: Any, length: int) -> list[np.ndarray] | None:
        try:
            inputs = self._inputs(jnp.asarray(0.7), *given)
        except Exception:  # a model can object to made-up data in any way
            return None
        return list(map(np.asarray, inputs)) if len(inputs[0]) == length else None


class _Reading:
    """Which arguments, by their place among the leaves, are ``series`` of these ``sizes``, and which an ``offset``."""

    def __init__(self, sizes: Collection[int], series: Collection[int], offset: int | None = None) -> None:
        self._sizes, self._series, self._offset = sizes, series, offset

    def with_a_row_in_front(self, given: Any, shift: int) -> Any:
        places = itertools.count()

        def change(leaf: Any) -> Any:
            if (place := next(places)) in self._series:
                return _lengthened(leaf, self._sizes, shift) if np.ndim(leaf) else leaf + 1
            return leaf - 1 if place == self._offset else leaf

        return map_leaves(change, given)


def _readings(given: Any, length: int) -> Iterator[_Reading]:
    """Likeliest first. A table or a number may fit the length by chance, and a series may start with an old value."""
    leaves = _leaves(given)
    numbers = [i for i, leaf in enumerate(leaves) if _is_number(leaf)]
    shapes = {i: leaf.shape for i, leaf in enumerate(leaves) if isinstance(leaf, _ARRAYS)}
    lengths = {i for i in numbers if isinstance(leaves[i], int | np.integer) and leaves[i] == length}
    tried: list[set[int]] = [set()]
    for sizes in ({length}, {length, length + 1}):
        arrays = {i for i, shape in shapes.items() if sizes & set(shape)}
        fitting = arrays | lengths
        for series in (arrays, fitting, *(fitting - {i} for i in fitting), *({i} for i in fitting)):
            if series not in tried:
                tried.append(series)
                yield _Reading(sizes, series)
                if series in (arrays, fitting):
                    yield from (_Reading(sizes, series, i) for i in numbers if i not in series)


def _leaves(given: Any) -> list[Any]:
    leaves: list[Any] = []
    map_leaves(leaves.append, given)
    return leaves


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf.ndim == 0 and jnp.issubdtype(leaf.dtype, jnp.number)
    return type(leaf) in (int, float)


def _lengthened(series: Any, sizes: Collection[int], shift: int) -> Any:
    """With its last row also in front, and there moved by ``shift`` times more than its range."""
    axis = next(axis for axis, size in enumerate(series.shape) if size in sizes)
    rows = np.arange(-1, series.shape[axis])
    if isinstance(series, pd.DataFrame):
        return series.take(rows, axis) if axis else series.apply(_lengthened, args=(sizes, shift))
    longer = (np.asarray(series) if isinstance(series, jax.Array) else series).take(rows, axis)
    if isinstance(longer.dtype, np.dtype) and longer.dtype.kind in "fi":
        values = np.nan_to_num(np.asarray(longer), posinf=0, neginf=0)
        step = np.zeros_like(values)
        step.swapaxes(0, axis)[0] = shift * (1 + np.ptp(values))
        longer = longer + step
    return jnp.asarray(longer) if isinstance(series, jax.Array) else longer


def _agree(old: np.ndarray, new: np.ndarray) -> bool:
    """Up to rounding, since a compiler may sum in another order for another length."""
    old, new = old.astype(float), new.astype(float)
    spread = np.ptp(old[np.isfinite(old)]) if np.isfinite(old).any() else 0
    return np.allclose(old, new, rtol=1e-5, atol=1e-5 * (1 + spread), equal_nan=True)
