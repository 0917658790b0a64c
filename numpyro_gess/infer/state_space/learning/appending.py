"""A model's arguments for all the data, out of those for the old and those for the new."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_gess.infer.model.arguments import Fingerprint

_ARRAYS = (np.ndarray, jax.Array, pd.Series, pd.DataFrame)


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Arguments:
    """Of a scan with ``length`` steps. To JAX they are no arrays, so a result can hold any."""

    args: tuple
    kwargs: dict[str, Any]
    length: int

    @classmethod
    def kept(cls, args: tuple, kwargs: dict[str, Any], length: int) -> Arguments:
        """With a copy of each array, since a caller may refill its buffer with the next data."""
        return cls(_copied(args), _copied(kwargs), length)

    def followed_by(self, new: Arguments) -> Arguments:
        """Arrays are joined along the axis that is as long as the scan, and that length itself is added.

        An integer that stays the same is kept, since it may be a period that happens to equal the length.
        """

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
            if (
                isinstance(old, int | np.integer)
                and isinstance(more, int | np.integer)
                and (old, more) == lengths
                and old != more
            ):
                return old + more
            if isinstance(old, _ARRAYS) and isinstance(more, _ARRAYS) and old.ndim == more.ndim:
                for axis, sizes in enumerate(zip(old.shape, more.shape, strict=True)):
                    if sizes == lengths:
                        return _concatenated(old, more, axis)
            if old is more or Fingerprint(old) == Fingerprint(more):
                return old
            raise ValueError(
                f"extend cannot append to {path}: it differs from the earlier run's, but has not exactly one entry for "
                f"each step of the scan ({self.length} then, {new.length} now); run on all the data instead"
            )

        lengths = self.length, new.length
        return Arguments(join(self.args, new.args, "args"), join(self.kwargs, new.kwargs, "kwargs"), sum(lengths))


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
