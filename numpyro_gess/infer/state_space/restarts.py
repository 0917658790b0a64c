"""Whether a model's steps would be the same with earlier data in front, as ``extend`` and ``forecast`` assume.

It is tried with more rows in front of each series, so it does not matter which library does the arithmetic.
"""

from __future__ import annotations

import copy
import itertools
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_gess._common import warn
from numpyro_gess.infer.model.arguments import map_leaves
from numpyro_gess.infer.runtime.compilation.compiled import Compiled, has_tracers, is_staging
from numpyro_gess.infer.runtime.compilation.dry_run import step_inputs

_RESTARTS = (
    "the model's steps change when earlier data are put in front, so something starts again on the new arguments: a "
    "time from arange or linspace, a tiled season, a lag, or the first entry, running sum or mean of a series. Compute "
    "it outside the model, and pass it with an entry for each step"
)
_ARRAYS = (np.ndarray, jax.Array, pd.Series, pd.DataFrame, list, tuple)
_SHORT_PAST, _LONG_PAST, _MOST_NUMBERS = 256, 4096, 2**22


class RestartCheck:
    """Looks once per length and options, as it has to compile. With ``draws_observations`` their data are unused."""

    def __init__(self, model: Callable[..., Any], params: Mapping[str, Any] | None, draws_observations: bool) -> None:
        params = dict(params or {})
        self._inputs = Compiled(partial(step_inputs, model, params, draws_observations), [model], params)
        self._checked: set[tuple] = set()

    def __call__(self, args: tuple, kwargs: dict[str, Any], length: int, past: int) -> None:
        reach = _SHORT_PAST if past <= _SHORT_PAST else _LONG_PAST
        options = [leaf for leaf in _leaves((args, kwargs)) if isinstance(leaf, int | str | None)]
        case = (length, reach, *(bool(x) if isinstance(x, int) else x for x in options))  # an offset is always new
        if case in self._checked or is_staging() or has_tracers((args, kwargs)):
            return
        self._checked.add(case)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about made-up data
            restarts = self._restarts((args, kwargs), length, reach)
        if restarts:
            warn(_RESTARTS)

    def _restarts(self, given: Any, length: int, reach: int) -> bool:
        """True if some reading of the arguments runs, and none leaves the steps as they are."""
        if (steps := self._steps(given, length)) is None:
            return False
        reach = min(reach, max(_MOST_NUMBERS // sum(x[0].size for x in steps), 2))

        def longer(reading: _Reading, rows: int, shift: int = 0) -> list[np.ndarray] | None:
            found = self._steps(reading.with_rows_in_front(given, rows, shift), length + rows)
            return found if found and [x.shape for x in steps] == [x[rows:].shape for x in found] else None

        def changes_later(reading: _Reading) -> bool:
            """A weekend or an intervention shows only far from the start. Equal rows must give equal steps."""
            if (far := longer(reading, reach)) is None:
                return False
            plain = far if reading.offset is None else longer(reading._replace(offset=None), reach)
            has_clock = plain is None or not _agree(plain, far)
            is_level = _agree([x[1:reach] for x in far], [x[: reach - 1] for x in far])
            return not (_agree(steps, [x[reach:] for x in far]) and (is_level or has_clock))

        has_run = False
        for reading in _readings(given, length):
            # A row that is lower or higher than all others moves any statistic, but the model may refuse it.
            near = [*filter(None, (longer(reading, 1, -1), longer(reading, 1, 1)))] or [
                *filter(None, [longer(reading, 1)])
            ]
            if near and all(_agree(steps, [x[1:] for x in found]) for found in near) and not changes_later(reading):
                return False
            has_run |= bool(near)
        return has_run

    def _steps(self, given: Any, length: int) -> list[np.ndarray] | None:
        try:
            inputs = self._inputs(jnp.asarray(0.7), *given)
        except Exception:  # a model can object to made-up data in any way
            return None
        return list(map(np.asarray, inputs)) if len(inputs[0]) == length else None


class _Reading(NamedTuple):
    """Which arguments, by their place among the leaves, are ``series`` of these ``sizes``, and which an ``offset``."""

    sizes: Collection[int]
    series: Collection[int]
    offset: int | None = None

    def with_rows_in_front(self, given: Any, rows: int, shift: int) -> Any:
        places = itertools.count()

        def change(leaf: Any) -> Any:
            if (place := next(places)) in self.series:
                return _lengthened(leaf, self.sizes, rows, shift) if np.ndim(leaf) else leaf + rows
            return leaf - rows if place == self.offset else leaf

        return _map_arguments(change, given)


def _readings(given: Any, length: int) -> Iterator[_Reading]:
    """Likeliest first. A table or a number may fit the length by chance, and a series may start with an old value."""
    leaves = _leaves(given)
    numbers = [i for i, leaf in enumerate(leaves) if _is_number(leaf)]
    shapes = {i: np.shape(leaf) for i, leaf in enumerate(leaves) if isinstance(leaf, _ARRAYS)}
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
    _map_arguments(leaves.append, given)
    return leaves


def _map_arguments(fn: Callable[[Any], Any], given: tuple[tuple, dict[str, Any]]) -> Any:
    """Over the fields of records too, and with a list of numbers as one leaf."""

    def visit(leaf: Any) -> Any:
        if isinstance(leaf, type) or not (is_dataclass(leaf) or isinstance(leaf, SimpleNamespace)):
            return fn(leaf)
        record = copy.copy(leaf)
        for name in [x.name for x in fields(leaf)] if is_dataclass(leaf) else vars(leaf):
            object.__setattr__(record, name, map_leaves(visit, getattr(leaf, name, None), _is_listed))
        return record

    args, kwargs = given
    return tuple(map_leaves(visit, x, _is_listed) for x in args), map_leaves(visit, kwargs, _is_listed)


def _is_listed(tree: Any) -> bool:
    """Whether it is a list of numbers, or of equally long lists of them."""
    if type(tree) not in (list, tuple) or not tree:
        return False
    return all(map(np.isscalar, tree)) or (all(map(_is_listed, tree)) and len(set(map(np.shape, tree))) == 1)


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf.ndim == 0 and jnp.issubdtype(leaf.dtype, jnp.number)
    return type(leaf) in (int, float)


def _lengthened(series: Any, sizes: Collection[int], count: int, shift: int) -> Any:
    """With ``count`` copies of its last row in front, the first moved by ``shift`` times more than its range."""
    if isinstance(series, list | tuple):
        return type(series)(_lengthened(np.array(series), sizes, count, shift).tolist())
    axis = next(axis for axis, size in enumerate(series.shape) if size in sizes)
    rows = np.maximum(np.arange(-count, series.shape[axis]), -1)
    if isinstance(series, pd.DataFrame):
        return series.take(rows, axis) if axis else series.apply(_lengthened, args=(sizes, count, shift))
    longer = (np.asarray(series) if isinstance(series, jax.Array) else series).take(rows, axis)
    if isinstance(longer.dtype, np.dtype) and longer.dtype.kind in "fi":
        values = np.nan_to_num(np.asarray(longer), posinf=0, neginf=0)
        step = np.zeros_like(values)
        step.swapaxes(0, axis)[0] = shift * (1 + np.ptp(values))
        longer = longer + step
    return jnp.asarray(longer) if isinstance(series, jax.Array) else longer


def _agree(olds: list[np.ndarray], news: list[np.ndarray]) -> bool:
    """Up to rounding, since a compiler may sum in another order for another length."""

    def agree(old: np.ndarray, new: np.ndarray) -> bool:
        spread = np.ptp(old[np.isfinite(old)]) if np.isfinite(old).any() else 0
        return np.allclose(old, new, rtol=1e-5, atol=1e-5 * (1 + spread), equal_nan=True)

    return all(agree(old.astype(float), new.astype(float)) for old, new in zip(olds, news, strict=True))
