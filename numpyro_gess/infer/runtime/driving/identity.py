"""What a checkpoint must share with the call that resumes it, in terms that hold from one process to the next."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_gess._common import is_key
from numpyro_gess.draws.counters import as_key

_FREE_TO_CHANGE = ("model", "guide", "checkpoint", "progress_bar", "batch_size")  # a probe tells of the first two
_SETTINGS = (jax.Array, np.ndarray, np.generic, int, float, str, tuple)


def of_call(
    sampler: str, settings: Mapping[str, Any], key: Any, args: tuple, kwargs: dict, earlier: Any
) -> dict[str, Any]:
    parts = {name: value for name, value in settings.items() if name not in _FREE_TO_CHANGE}
    parts |= {"the sampler": sampler, "the key": as_key(key), "the model's arguments": (args, kwargs)}
    parts |= {"the earlier draws": earlier, "the precision": jnp.result_type(float).name}
    return {name: hashlib.sha256(repr(_contents(part)).encode()).hexdigest()[:16] for name, part in parts.items()}


def _contents(x: Any) -> Any:
    """Numbers and text by their values, whatever holds them; a function by its name, and an object by both."""
    if isinstance(x, Mapping | pd.DataFrame):
        return sorted((str(key), _contents(value)) for key, value in x.items())
    if isinstance(x, tuple | list):
        return list(map(_contents, x))
    if isinstance(x, partial):
        return _contents((x.func, x.args, x.keywords))
    if is_dataclass(x) and not isinstance(x, type):
        return type(x).__name__, [_contents(getattr(x, field.name, None)) for field in fields(x)]
    if isinstance(x, jax.Array | np.ndarray | np.generic | pd.Series | int | float):
        values = jax.random.key_data(x) if isinstance(x, jax.Array) and is_key(x) else x
        if np.asarray(values).dtype.kind not in "biuf":
            return np.asarray(values).astype(str).tolist()
        numbers = np.ma.asarray(values, float).filled(np.nan)
        return numbers.shape, hashlib.sha256(np.where(np.isnan(numbers), np.nan, numbers).tobytes()).hexdigest()
    if x is None or isinstance(x, str):
        return x
    settings = {name: value for name, value in getattr(x, "__dict__", {}).items() if isinstance(value, _SETTINGS)}
    return getattr(x, "name", getattr(x, "__name__", type(x).__name__)), _contents(settings)
