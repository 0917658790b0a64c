"""A nest of containers as named arrays and a JSON skeleton. docs/running.md describes the format."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from numpyro_gess._common import is_key
from numpyro_gess.infer.model.traced import Leaves

_PLAIN = (np.bool_, np.integer, np.float32, np.float64)  # other types are stored as their bytes
_MAKERS: dict[str, Any] = {
    "list": list,
    "tuple": tuple,
    "leaves": Leaves,
    "objects": lambda items: np.array(list(items), object),
    "masked": np.ma.MaskedArray,
    "series": pd.Series,
    "frame": pd.DataFrame,
}


def fields_of(record: Any) -> tuple[str, ...]:
    return getattr(record, "_fields", None) or tuple(field.name for field in dataclasses.fields(record))


def taken_apart(x: Any, path: str, keep: Callable[[str, np.ndarray], Any]) -> Any:
    """The skeleton of ``x``. ``keep`` stores an array under a name, and says where."""

    def parts(items: Any) -> list[Any]:
        return [taken_apart(item, f"{path}.{name}", keep) for name, item in items]

    def named(items: Mapping[str, Any]) -> dict[str, Any]:
        return dict(zip(items, parts(items.items()), strict=True))

    if x is None or type(x) in (bool, int, float, str):
        return x
    if is_key(x):
        return {"key": named({"data": jax.random.key_data(x), "impl": str(jax.random.key_impl(x))})}
    if isinstance(x, np.ma.MaskedArray):
        return {"masked": named({"data": x.data, "mask": np.ma.getmaskarray(x)})}
    if isinstance(x, pd.Series):
        return {"series": named({"data": x.to_numpy(), "index": x.index.to_numpy(), "name": x.name})}
    if isinstance(x, pd.DataFrame):
        return {"frame": named({"data": dict(x.items())})}
    if isinstance(x, jax.Array | np.ndarray | np.generic):
        return _array(x, path, keep)
    if type(x) in (list, tuple):
        return {type(x).__name__.lower(): parts(enumerate(x))}
    if type(x) is dict:
        return {"dict": list(zip(parts(enumerate(x)), parts(x.items()), strict=True))}
    if type(x).__module__.startswith("numpyro_gess.") and (dataclasses.is_dataclass(x) or isinstance(x, tuple)):
        return {"record": named({name: getattr(x, name) for name in fields_of(x)})}
    leaves = jax.tree.leaves(x)
    return (
        {"omitted": type(x).__name__}
        if leaves and leaves[0] is x
        else {"leaves": named(x if isinstance(x, Leaves) else Leaves.of(x))}
    )


def put_together(skeleton: Any, fetch: Callable[[Any], np.ndarray], record: Callable[[dict[str, Any]], Any]) -> Any:
    """``fetch`` finds a stored array, and ``record`` makes one of the package's objects from its fields."""

    def whole(part: Any) -> Any:
        return put_together(part, fetch, record)

    if not isinstance(skeleton, dict):
        return skeleton
    ((kind, contents),) = skeleton.items()
    if kind == "array":
        return _restored(fetch, **contents)
    if kind == "omitted":
        return ...
    if kind == "dict":
        return {whole(key): whole(value) for key, value in contents}
    if isinstance(contents, list):
        return _MAKERS[kind](map(whole, contents))
    parts = {name: whole(part) for name, part in contents.items()}
    if kind == "key":
        return jax.random.wrap_key_data(parts["data"], impl=parts["impl"])
    return record(parts) if kind == "record" else _MAKERS[kind](**parts)


def _array(x: Any, path: str, keep: Callable[[str, np.ndarray], Any]) -> Any:
    values = np.asarray(x)
    if values.dtype == object:
        return {"objects": taken_apart(values.tolist(), path, keep)["list"]}
    is_plain = issubclass(values.dtype.type, _PLAIN)
    stored = values if is_plain else np.frombuffer(values.tobytes(), np.uint8)
    about = {"dtype": values.dtype.name if values.dtype.kind == "V" else values.dtype.str, "shape": values.shape}
    return {"array": {**about, "at": keep(path, stored) if stored.size else None, "jax": isinstance(x, jax.Array)}}


def _restored(fetch: Callable[[Any], np.ndarray], dtype: str, shape: list[int], at: Any, **flags: bool) -> Any:
    if at is None:
        values = np.zeros(shape, dtype)
    else:
        is_plain = issubclass(np.dtype(dtype).type, _PLAIN)
        values = (fetch(at).astype(dtype) if is_plain else fetch(at).view(dtype)).reshape(shape)
    # 64-bit numbers stay NumPy's where JAX would round them.
    return jax.device_put(values) if flags["jax"] and jax.dtypes.canonicalize_dtype(dtype) == dtype else values[()]
