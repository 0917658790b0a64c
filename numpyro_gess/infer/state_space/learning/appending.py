"""A model's arguments for all the data, out of those for the old and those for the new."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_gess._common import warn
from numpyro_gess.infer.model.arguments import Fingerprint
from numpyro_gess.infer.model.traced import Leaves, restructured

_ARRAYS = (np.ndarray, jax.Array, pd.Series, pd.DataFrame)
_INTEGERS = (int, np.integer)
_FEWEST_SPARE = 16  # chunks


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Arguments:
    """Of a scan with ``length`` steps. To JAX they are no arrays, so a result can hold any.

    After ``extend``, ``capacity`` is the length that they were padded to, and ``probed`` is what the probe gave
    at the position ``probed_at``.
    """

    args: tuple
    kwargs: dict[str, Any]
    length: int
    capacity: int = 0
    probed: np.ndarray | None = None
    probed_at: np.ndarray | None = None

    @classmethod
    def kept(cls, args: tuple, kwargs: dict[str, Any], length: int) -> Arguments:
        """With a copy of each array, since a caller may refill its buffer with the next data."""
        return cls(_copied(args), _copied(kwargs), length)

    def filled_from(self, new: Arguments) -> Arguments:
        """What a file could not hold, such as a function, is taken from the ``new`` arguments."""

        def fill(old: Any, more: Any) -> Any:
            if isinstance(old, Leaves):
                return restructured(old, more)
            if isinstance(old, dict) and isinstance(more, dict):
                return {key: fill(value, more.get(key, value)) for key, value in old.items()}
            if isinstance(old, tuple | list) and isinstance(more, tuple | list) and len(old) == len(more):
                return _like(more, list(map(fill, old, more)))
            return more if old is ... else old

        return replace(self, args=fill(self.args, new.args), kwargs=fill(self.kwargs, new.kwargs))

    def warn_of_forgotten_keywords(self, model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> None:
        given = [*list(inspect.signature(model).parameters)[: len(args)], *kwargs]
        if forgotten := [name for name, x in self.kwargs.items() if name not in given and isinstance(x, int | float)]:
            warn(f"the model was fitted with the keywords {forgotten}, and now has its defaults; give them again")

    def repeated_in(self, new: Arguments) -> dict[str, Any]:
        """The arguments that may be meant for each step or once for all: the same in both, and of the scan's length."""
        olds, news = (dict(_leaves(x.args, "args")) | dict(_leaves(x.kwargs, "kwargs")) for x in (self, new))
        return {
            path: old
            for path, old in olds.items()
            if self.length == new.length
            and self.length in (old.shape if isinstance(old, _ARRAYS) else [old] if isinstance(old, _INTEGERS) else [])
            and Fingerprint(old) == Fingerprint(news.get(path))
        }

    def followed_by(self, new: Arguments, length_at: str | None = None) -> Arguments:
        """Arrays are joined along the axis that is as long as the scan, and that length itself is added.

        An integer that stays the same is kept, since it may be a period that happens to equal the length, unless
        ``length_at`` names it.
        """
        if (len(self.args), self.kwargs.keys()) != (len(new.args), new.kwargs.keys()):
            raise ValueError(
                f"extend needs the arguments passed as before: {len(self.args)} by position and "
                f"{list(self.kwargs)} by keyword"
            )

        def join(old: Any, more: Any, path: str) -> Any:
            if isinstance(old, dict) and isinstance(more, dict) and old.keys() == more.keys():
                return {key: join(value, more[key], f"{path}[{key!r}]") for key, value in old.items()}
            if isinstance(old, tuple | list) and type(old) is type(more):
                if (len(old), len(more)) == lengths and isinstance(old, list):
                    return [*old, *more]
                if len(old) == len(more):
                    return _like(
                        old, [join(*pair, f"{path}[{i}]") for i, pair in enumerate(zip(old, more, strict=True))]
                    )
            if isinstance(old, _INTEGERS) and isinstance(more, _INTEGERS) and (old, more) == lengths:
                return old + more if old != more or path == length_at else old
            if isinstance(old, _ARRAYS) and isinstance(more, _ARRAYS) and old.ndim == more.ndim:
                for axis, sizes in enumerate(zip(old.shape, more.shape, strict=True)):
                    if sizes == lengths:
                        return _concatenated(old, more, axis)
                if _is_repetition(old, more):  # a table that was as long as each earlier chunk, and so was appended
                    return more
            if old is more or Fingerprint(old) == Fingerprint(more):
                return old
            raise ValueError(
                f"extend cannot append to {path}: it differs from the earlier run's, but has not exactly one entry for "
                f"each step of the scan ({self.length} then, {new.length} now). The model gets the whole series, so "
                "pass the earlier value, or run on all the data"
            )

        lengths = self.length, new.length
        return Arguments(join(self.args, new.args, "args"), join(self.kwargs, new.kwargs, "kwargs"), sum(lengths))


def appended(
    old: Arguments, new: Arguments, probe: Callable[[Arguments], Any], may_pad: bool = False
) -> tuple[Arguments, Arguments]:
    """The arguments for all the data, and those to run on, which may be padded with repeats of the new data.

    Padding keeps their shapes, and so the compiled programs, until the series has doubled. ``probe`` gives the
    model's log-prior and a number for each step, of which the earlier ones must not change.
    """
    then = np.asarray(probe(old) if old.probed is None else old.probed)[: 1 + old.length]
    unclear, length = old.repeated_in(new), old.length + new.length
    fits = old.capacity >= length and (old.capacity - length) % new.length == 0
    repeats = (old.capacity - length if fits else max(length, _FEWEST_SPARE * new.length)) // new.length

    def checked(whole: Arguments, repeats: int) -> tuple[Arguments, Arguments]:
        padded = functools.reduce(Arguments.followed_by, [new] * repeats, whole)
        now = np.asarray(probe(padded))
        if len(now) != 1 + padded.length or not np.allclose(then, now[: len(then)], rtol=1e-3, atol=1e-3):
            raise ValueError(
                "with the new data appended, the model's prior or its earlier steps change, as when it takes a mean of "
                "its data, or drops the first entry; run on all the data instead"
            )
        return replace(whole, capacity=padded.length, probed=now), padded

    whole = old.followed_by(new)
    if may_pad:
        with suppress(ValueError, TypeError, IndexError):  # a table of the model's own may end before the padding does
            return checked(whole, repeats)
    try:
        return checked(whole, 0)
    except (ValueError, TypeError) as error:  # JAX raises either for shapes that do not fit
        if not unclear:
            raise
        for path in (path for path, value in unclear.items() if isinstance(value, _INTEGERS)):
            with suppress(ValueError, TypeError):
                return checked(old.followed_by(new, length_at=path), 0)
        raise ValueError(
            f"{error}. The cause may be {', '.join(unclear)}, which did not change but fits the scan's length, "
            f"{new.length}; bind what is not for each step to the model with functools.partial"
        ) from error


def _leaves(tree: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(tree, dict | tuple | list):
        for key, item in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from _leaves(item, f"{path}[{key!r}]")
    else:
        yield path, tree


def _is_repetition(whole: Any, part: Any) -> bool:
    times = [size // max(own, 1) for size, own in zip(whole.shape, part.shape, strict=True)]
    return whole.size > part.size and np.array_equal(whole, np.tile(np.asarray(part), times))


def _concatenated(old: Any, more: Any, axis: int) -> Any:
    if isinstance(old, pd.Series | pd.DataFrame) and type(old) is type(more):
        return pd.concat([old, more], axis=axis)
    if isinstance(old, np.ma.MaskedArray) or isinstance(more, np.ma.MaskedArray):
        return np.ma.concatenate([old, more], axis)
    return (jnp if isinstance(old, jax.Array) else np).concatenate([old, more], axis)


def _copied(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _copied(value) for key, value in tree.items()}
    if isinstance(tree, tuple | list):
        return _like(tree, [_copied(item) for item in tree])
    return copy.deepcopy(tree) if isinstance(tree, np.ndarray | pd.Series | pd.DataFrame) else tree


def _like(sequence: Any, items: list[Any]) -> Any:
    return type(sequence)(*items) if hasattr(sequence, "_fields") else type(sequence)(items)
