"""The weights and draws in other samplers' output, found by attribute so that none of them is imported."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from numpyro_gess.stats import frames, naming
from numpyro_gess.stats.held import Held

_DYNESTYX_SUFFIX = "_filtered_log_weights"
_INNER_HOLDERS = ("wgts", "sampler_state", "results")  # of particles, BlackJAX and dynesty
_DRAWS = ("samples", "particles", "X")


def held_in(data: Any, var_name: str | None, log: bool | None, sites: Collection[str] = ()) -> Held:
    """The weights in ``data``, or else ``data`` itself. The ``sites`` of a model are never the weights."""
    if hasattr(data, "get_weighted_samples"):  # NumPyro's NestedSampler
        data = data.get_weighted_samples()
    if hasattr(data, "elpd_loo") and not hasattr(data, "log_weights"):
        raise ValueError("ArviZ 0.x keeps no weights in a loo result; call loo_gess on the InferenceData")
    if isinstance(data, pd.Series | pd.DataFrame):
        return frames.in_pandas(data, var_name, log, sites)
    if isinstance(data, Mapping):
        return _in_mapping(data, var_name, log, sites)
    is_sequence = isinstance(data, list | tuple) and not hasattr(data, "_fields")
    if not (is_sequence or hasattr(data, "__array__") or type(data) in (range, int, float)):
        return _in_object(data, var_name, log)
    if var_name is not None:
        raise ValueError(f"var_name={var_name!r} needs data with names, got {type(data).__name__}")
    if type(data) is tuple and len(data) == 2 and isinstance(data[0], Mapping | pd.DataFrame):
        return Held(data[1], log, dict(data[0].items()), has_chains=True)
    return Held(data, log)


def _in_mapping(data: Mapping[Any, Any], var_name: str | None, log: bool | None, sites: Collection[str]) -> Held:
    name = var_name or naming.weights_among(key for key in data if key not in sites)
    if name is None:
        filters = [key for key in data if str(key).endswith(_DYNESTYX_SUFFIX)]
        if len(filters) != 1:
            raise naming.NoWeightsError(f"found no single set of weights among {list(data)}; say which with var_name=")
        name, log = filters[0], log is not False
    if name not in data:
        raise ValueError(f"there is no {name!r} among {list(data)}")
    if isinstance(data[name], Mapping):  # a site of a NumPyro trace
        return Held(data[name]["value"], naming.is_log(name, log))
    if name == "logwt" and "samples" in data:
        return _of_dynesty(data, log)
    draws = {key: x for key, x in data.items() if key != name and x is not None and not _is_scalar(x)}
    return Held(data[name], naming.is_log(name, log), draws, has_chains="filtered" not in str(name))


def _is_scalar(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def _in_object(data: Any, var_name: str | None, log: bool | None) -> Held:
    for inner in (None, *_INNER_HOLDERS):
        holder: Any = data if inner is None else getattr(data, inner, None)
        for name in (var_name,) if var_name else naming.NAMES:
            if (weights := getattr(holder, name, None)) is None or callable(weights):
                continue
            if name == "logwt" and hasattr(holder, "asdict"):
                return _of_dynesty(holder.asdict(), log)
            is_chain = getattr(holder, "sampler", None) == "mcmc"  # GetDist
            draws = _draws_of(holder) or _draws_of(data)
            return Held(weights, naming.is_log(name, log), draws, dependence="serial" if is_chain else "independent")
    if hasattr(data, "get_extra_fields"):
        raise TypeError(f"found no weights in {type(data).__name__}: {naming.CHAINS_HAVE_NONE}")
    raise TypeError(
        f"found no weights in {type(data).__name__}: expected an array, an ArviZ container, or an object "
        f"with one of the attributes {var_name or ', '.join(naming.NAMES)}"
    )


def _of_dynesty(results: Mapping[str, Any], log: bool | None) -> Held:
    names = {"log_evidence": "logz", "log_evidence_se": "logzerr"}
    evidence = {ours: np.ravel(results.get(theirs, np.nan))[-1] for ours, theirs in names.items()}
    draws = {"x": results["samples"]}
    return Held(results["logwt"], log is not False, draws, run_stats=evidence if "logz" in results else {})


def _draws_of(holder: Any) -> Mapping[Any, Any]:
    draws: Any = next((x for name in _DRAWS if (x := getattr(holder, name, None)) is not None), {})
    if hasattr(holder, "getParamNames"):  # GetDist
        return dict(zip(holder.getParamNames().list(), np.transpose(draws), strict=True))
    if fields := getattr(getattr(draws, "dtype", None), "names", None):
        return {name: draws[name] for name in fields}
    if hasattr(draws, "_asdict"):
        return draws._asdict()
    return draws if isinstance(draws, Mapping) else {"x": draws}
