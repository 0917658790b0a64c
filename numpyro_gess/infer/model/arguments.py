"""A model's arguments, split into arrays to trace and a rest that reaches the model as it is."""

from __future__ import annotations

import copy
import hashlib
import io
import pickle
import sys
import sysconfig
import types
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_gess._common import warn
from numpyro_gess.infer.model.distributions.missing import as_data

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_READ_FROM_CLASSES = (types.FunctionType, int, float, str, tuple, np.ndarray, np.generic, jax.Array)


class Split(NamedTuple):
    """``rest`` is (args, kwargs) with a ``_Slot`` in the place of each of ``arrays``."""

    arrays: list[Any]
    rest: Any

    def filled(self, arrays: Sequence[Any]) -> tuple[tuple, dict[str, Any]]:
        def fill(leaf: Any) -> Any:
            value = arrays[leaf.index] if isinstance(leaf, _Slot) else leaf
            # JAX remembers an array by its identity, and would miss a later change in place.
            return copy.deepcopy(value) if isinstance(value, np.ndarray) or _holds_numpy(value) else value

        return map_leaves(fill, self.rest)


def _holds_numpy(value: Any) -> bool:
    return not isinstance(value, jax.Array | float | int | str) and Fingerprint(value).holds_numpy


class _Slot:
    def __init__(self, index: int) -> None:
        self.index = index


def split(arguments: Any, is_traced: Callable[[Any], bool]) -> Split:
    arrays: list[Any] = []

    def take_out(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        arrays.append(leaf)
        return _Slot(len(arrays) - 1)

    rest = map_leaves(take_out, arguments)
    return Split(arrays, rest)


def map_leaves(fn: Callable[[Any], Any], tree: Any, is_leaf: Callable[[Any], bool] | None = None) -> Any:
    """Unlike ``jax.tree.map``, it keeps the order of dicts, and any container in which nothing changes."""
    is_dict, is_named = type(tree) in (dict, OrderedDict), isinstance(tree, tuple) and hasattr(tree, "_make")
    if not (is_dict or is_named or type(tree) in (list, tuple)) or (is_leaf and is_leaf(tree)):
        return fn(tree)
    old = list(tree.values() if is_dict else tree)
    new = [map_leaves(fn, item, is_leaf) for item in old]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return tree
    return type(tree)(zip(tree, new, strict=True)) if is_dict else tree._make(new) if is_named else type(tree)(new)


def is_jax_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def is_numeric(leaf: Any) -> bool:
    """An array or a float that JAX can hold. Python integers are left out, as they so often are sizes."""
    if type(leaf) is not np.ndarray:
        return isinstance(leaf, jax.Array | np.floating) or type(leaf) is float
    if leaf.dtype.kind in "iu" and leaf.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
        return bool(limits.min <= leaf.min() and leaf.max() <= limits.max)
    return leaf.dtype.kind in "fb" and leaf.dtype.isnative


def warn_if_rounded(arrays: Sequence[Any]) -> None:
    for array in (x[np.isfinite(x)] for x in arrays if type(x) is np.ndarray and x.dtype.kind == "f"):
        if (
            array.size > 1
            and abs(array.astype(jax.dtypes.canonicalize_dtype(array.dtype)) - array).max() > 1e-4 * np.ptp(array) > 0
        ):
            warn(f"the model needs JAX arrays, and 32 bits blur an argument of about {array[0]:.3g}; centre it first")


def with_nan_under_masks(arguments: Any) -> Any:
    def covered(leaf: Any) -> Any:
        return np.ma.array(as_data(leaf), mask=leaf.mask) if _hides_numbers(leaf) else leaf

    return map_leaves(covered, arguments)


def without_masks(arguments: Any) -> Any:
    return map_leaves(lambda leaf: as_data(leaf) if isinstance(leaf, np.ma.MaskedArray) else leaf, arguments)


def without_series(arguments: Any) -> Any:
    return map_leaves(lambda x: as_data(x) if isinstance(x, pd.Series) and x.dtype.kind in "fiub" else x, arguments)


def _hides_numbers(leaf: Any) -> bool:
    return isinstance(leaf, np.ma.MaskedArray) and leaf.dtype.kind in "fiub" and np.ma.is_masked(leaf)


def with_hidden_entries_changed(arguments: Any) -> Any:
    def change(leaf: Any) -> Any:
        if not _hides_numbers(leaf):
            return leaf
        return np.ma.array(np.where(leaf.mask, leaf.data == 0, leaf.data), leaf.dtype, mask=leaf.mask)

    return map_leaves(change, arguments)


class Fingerprint:
    """Equal for objects that hold the same things now. What cannot be pickled equals nothing else."""

    def __init__(self, tree: Any) -> None:
        pickler = _ContentPickler()
        try:
            pickler.dump(tree)
        except Exception:  # any object may refuse in any way
            self.digest = None
        else:
            self.digest = hashlib.sha256(pickler.file.getbuffer()).digest()
        self.holds_numpy = bool(pickler.arrays) and self.digest is not None
        self._kept_alive = pickler.known_by_identity

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self.digest is not None and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


def require_current_arrays(programs: Any) -> None:
    """JAX keeps the 32-bit copy of a 64-bit array while any program holds it, whatever becomes of the array."""
    pickler = _ContentPickler()
    with suppress(Exception):  # as in Fingerprint; the arrays met so far still count
        pickler.dump(programs)
    for array in (x for x in pickler.arrays if is_numeric(x) and x.dtype != jnp.result_type(x)):
        with jax.ensure_compile_time_eval():
            seen = np.asarray(jnp.asarray(array))
        if not np.array_equal(seen, array.astype(seen.dtype), equal_nan=True):
            raise ValueError(
                f"the model reads an array of shape {array.shape} that was changed in place, and JAX still has its "
                "old values; bind a copy instead, as in y = y.copy(), or pass the array as an argument"
            )


class _ContentPickler(pickle.Pickler):
    """Knows classes and code by identity, since a name can be bound anew, and the user's also by what they read."""

    def __init__(self) -> None:
        self.file = io.BytesIO()
        self.arrays: list[np.ndarray] = []
        self.known_by_identity: list[Any] = []
        super().__init__(self.file)

    def persistent_id(self, obj: Any) -> int | None:
        is_library = isinstance(obj, types.FunctionType) and not obj.__closure__ and _is_installed(obj)
        if not (is_library or isinstance(obj, type | types.CodeType | types.ModuleType)) or _is_users_class(obj):
            return None
        self.known_by_identity.append(obj)
        return id(obj)

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, np.ndarray):
            self.arrays.append(obj)
        if isinstance(obj, type):
            self.known_by_identity.append(obj)
            members = (getattr(x, "fget", getattr(x, "__func__", x)) for x in vars(obj).values())
            return list, (), (id(obj), obj.__bases__, [x for x in members if isinstance(x, _READ_FROM_CLASSES)])
        if not isinstance(obj, types.FunctionType):
            return NotImplemented
        names = () if _is_installed(obj) else sorted(_names_in(obj.__code__))
        data = [obj.__globals__.get(name) for name in names]
        cells = [cell.cell_contents for cell in obj.__closure__ or ()]
        return list, (), (obj.__code__, obj.__defaults__, obj.__kwdefaults__, vars(obj), cells, data)


def _is_installed(function: types.FunctionType) -> bool:
    """A library's globals are taken not to change."""
    return function.__code__.co_filename.startswith(_LIBRARY_FOLDERS)


def _is_users_class(obj: Any) -> bool:
    if not isinstance(obj, type) or obj.__module__.startswith("numpyro_gess."):
        return False
    file = getattr(sys.modules.get(obj.__module__), "__file__", None)
    return obj.__module__ == "__main__" or (file is not None and not file.startswith(_LIBRARY_FOLDERS))


def _names_in(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(
        *(_names_in(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
    )
