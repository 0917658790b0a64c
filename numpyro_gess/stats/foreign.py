"""The weights in other samplers' output, found by attribute so that none of them is imported."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

LOG_NAMES = ("log_weights", "log_weight", "log_importance_weights", "filtered_log_weights", "logwt", "log_w", "lw")
LINEAR_NAMES = ("weights", "weight", "importance_weights")
_DYNESTYX_SUFFIX = "_filtered_log_weights"


def foreign_weights(data: Any, var_name: str | None, log: bool) -> tuple[Any, bool]:
    """The weights in ``data``, or else ``data`` itself, and whether they are logs."""
    if hasattr(data, "get_weighted_samples"):  # NumPyro's NestedSampler
        data = data.get_weighted_samples()
    if type(data) is tuple and len(data) == 2 and isinstance(data[0], Mapping):
        return data[1], True
    if isinstance(data, Mapping):
        name = var_name or _weights_key(data)
        if name not in data:
            raise ValueError(f"there is no {name!r} among {list(data)}")
        site = data[name]
        return site["value"] if isinstance(site, Mapping) else site, log and name not in LINEAR_NAMES
    if hasattr(data, "elpd_loo") and not hasattr(data, "log_weights"):
        raise ValueError("ArviZ 0.x keeps no weights in a loo result; call loo_gess on the InferenceData")
    if hasattr(data, "__array__") or type(data) in (list, tuple, range, int, float):
        return data, log
    for holder in (data, getattr(data, "wgts", None), getattr(data, "sampler_state", None)):
        for name in (var_name,) if var_name else (*LOG_NAMES, *LINEAR_NAMES):
            if (values := getattr(holder, name, None)) is not None:
                return values, name in LOG_NAMES or (log and name not in LINEAR_NAMES)
    if isinstance(data, list | tuple) and not hasattr(data, "_fields"):
        return data, log
    raise TypeError(
        f"found no weights in {type(data).__name__}: expected an array, an ArviZ container, or an object "
        f"with one of the attributes {', '.join((*LOG_NAMES, *LINEAR_NAMES))}"
    )


def _weights_key(sites: Mapping[Any, Any]) -> Any:
    known = [name for name in (*LOG_NAMES, *LINEAR_NAMES) if name in sites][:1]
    candidates = known or [name for name in sites if str(name).endswith(_DYNESTYX_SUFFIX)]
    if len(candidates) != 1:
        raise ValueError(f"found no single set of weights among {list(sites)}; say which with var_name=")
    return candidates[0]
