"""Choosing the weights where several arrays have a name for them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from numpyro_gess._common import warn
from numpyro_gess.measures.inputs import as_real_array, log_of_linear
from numpyro_gess.stats.read import naming

_RESERVED = ".log_weight"  # by R's posterior package, so that no variable has it
_ROUNDING = 1e-3  # the share of the mass that saving as text may move


def choose(arrays: Mapping[Any, Any], names: Sequence[Hashable], log: bool | None) -> Hashable | None:
    """The first of ``names``, with a warning if another would weigh the same draws differently."""
    if _RESERVED in names:
        return _RESERVED
    if not names:
        return None
    first, *others = names
    warn_of_rivals(first, arrays[first], log, {name: (arrays[name], naming.is_log(name, None)) for name in others})
    return first


def warn_of_rivals(name: Hashable, weights: Any, log: bool | None, others: Mapping[Any, tuple[Any, Any]]) -> None:
    """``others`` holds each further candidate, and whether it is a log."""
    is_log = naming.is_log(name, log)
    if rivals := [repr(other) for other, (x, as_log) in others.items() if disagree(weights, is_log, x, as_log)]:
        warn(f"taking {name!r} for the weights, and not {' or '.join(rivals)}, which differs; say which with var_name=")


def disagree(first: Any, first_is_log: bool | None, second: Any, second_is_log: bool | None) -> bool:
    """Whether two arrays of one shape differ once normalised. Traced and lazy ones are presumed to."""
    if isinstance(first, xr.DataArray) and isinstance(second, xr.DataArray):
        second = second.transpose(*first.dims, ..., missing_dims="ignore")
    if np.shape(first) != np.shape(second) or not np.ndim(first):
        return False
    if any(isinstance(x, jax.core.Tracer) or getattr(x, "chunks", None) for x in (first, second)):
        return True
    try:
        gaps = _shares(first, first_is_log) - _shares(second, second_is_log)
    except TypeError:  # text is no candidate
        return False
    return not np.all(np.abs(gaps).sum(-1) < 2 * _ROUNDING)


def _shares(weights: Any, is_log: bool | None) -> np.ndarray:
    values = np.asarray(as_real_array(weights)[0], float)
    logs = np.asarray(log_of_linear(values)) if is_log is False else values
    logs = np.where(np.isnan(values) | np.ma.getmask(weights), -np.inf, logs)
    with np.errstate(all="ignore"):
        scaled = np.exp(logs - logs.max(-1, keepdims=True, initial=-np.inf))
        return scaled / scaled.sum(-1, keepdims=True)
