"""The weights and draws in other samplers' output, found by attribute so that none of them is imported."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from os import PathLike
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from numpyro_gess.stats.read import candidates, frames, naming
from numpyro_gess.stats.read.columns import in_columns, no_weights
from numpyro_gess.stats.read.long_tables import refuse_long
from numpyro_gess.stats.read.unlabelled import Unlabelled, by_name, named_columns

_DYNESTYX_SUFFIX = "_filtered_log_weights"
_INNER_HOLDERS = ("wgts", "sampler_state", "results")  # of particles, BlackJAX and dynesty
_DRAWS = ("samples", "particles", "X")


def weights_in(data: Any, var_name: str | None, log: bool | None, sites: Collection[str] = ()) -> Unlabelled:
    """The weights in ``data``, or else ``data`` itself. The ``sites`` of a model are never the weights."""
    if hasattr(data, "get_weighted_samples"):  # NumPyro's NestedSampler
        data = data.get_weighted_samples()
    if isinstance(data, str | PathLike):
        raise TypeError(f"found no weights in {data!r:.60}; read a file first, with pandas.read_csv or with load")
    if isinstance(getattr(data, "folds", None), pd.DataFrame):
        raise TypeError("a cross-validation has a verdict for each fold, in the column 'trusted' of its folds")
    if hasattr(data, "elpd_loo") and not hasattr(data, "log_weights"):
        raise ValueError("ArviZ 0.x keeps no weights in a loo result; call loo_gess on the InferenceData")
    if isinstance(data, pd.Series | pd.DataFrame):
        return frames.in_pandas(data, var_name, log, sites)
    if isinstance(data, Mapping):
        return _in_mapping(data, var_name, log, sites)
    is_sequence = isinstance(data, list | tuple) and not hasattr(data, "_fields")
    if not (is_sequence or hasattr(data, "__array__") or type(data) in (range, int, float)):
        return _in_object(data, var_name, log)
    if (columns := named_columns(data)) is not None:
        try:
            return _in_mapping(columns, var_name, log, sites)
        except naming.NoWeightsError as error:
            if np.asarray(data).dtype.names:
                raise
            return Unlabelled(data, log, unless_matrix=str(error))
    if var_name is not None:
        raise ValueError(f"var_name={var_name!r} needs data with names, got {type(data).__name__}")
    return _in_sequence(data, log) if is_sequence and 2 <= len(data) <= 4 else Unlabelled(data, log)


def _in_sequence(data: Sequence[Any], log: bool | None) -> Unlabelled:
    """Reads ``(draws, weights)``, nautilus's ``(points, log_w, log_l)`` and its blobs, or else a matrix of weights."""
    draws, weights, *rest = data
    is_named = named_columns(draws) is not None
    if not is_named and not np.ndim(weights):
        return Unlabelled(data, log)
    is_stack = not is_named and np.shape(draws) == np.shape(weights)
    is_concrete = not isinstance(weights, jax.core.Tracer)
    is_of_nautilus = bool(rest) and is_concrete and _is_one(np.exp(special.logsumexp(np.asarray(weights, float))))
    if is_stack and (isinstance(data, list) or (rest and not is_of_nautilus)):
        return Unlabelled(data, log)
    if not is_named and np.shape(draws)[: np.ndim(weights)] != np.shape(weights):
        raise ValueError(
            f"expected (draws, log_weights) with one weight for each draw, or rows of weights of one length; "
            f"got the shapes {np.shape(draws)} and {np.shape(weights)}"
        )
    if rest and not is_of_nautilus:
        raise ValueError(
            f"the second of these {len(data)} entries is not normalised log-weights, as in nautilus's "
            "(points, log_w, log_l); pass (draws, log_weights)"
        )
    if isinstance(weights, pd.Series | xr.DataArray):
        log = naming.is_log_array(weights, log)
    if log is None and is_concrete and np.min(values := np.asarray(weights, float), initial=0) >= 0:
        log = False if _is_one(values.sum()) else None  # as pyABC's
    doubt = "this tuple may be (draws, log_weights), for which pass the weights alone" if is_stack else None
    return Unlabelled(weights, log, by_name(draws), has_chains=True, unless_matrix=doubt)


def _is_one(total: float) -> bool:
    return bool(abs(total - 1) < 1e-4)


def _in_mapping(data: Mapping[Any, Any], var_name: str | None, log: bool | None, sites: Collection[str]) -> Unlabelled:
    if isinstance(data.get("weighted_samples"), Mapping):
        return _of_ultranest(data, var_name, log)
    columns = {key: x for key, x in data.items() if key == var_name or not (x is None or _is_scalar(x))}
    name = var_name or naming.weights_among(key for key in columns if key not in sites)
    filters = [key for key in data if str(key).endswith(_DYNESTYX_SUFFIX)]
    if name is None and len(filters) == 1:
        name = var_name = filters[0]
        log = log is not False
    if isinstance(data.get(name), Mapping):  # a site of a NumPyro trace
        return Unlabelled(data[name]["value"], naming.is_log(name, log))
    if name == "logwt" and "samples" in data:
        return _of_dynesty(data, log)
    if (unlabelled := in_columns(columns, var_name, log, sites)) is None:
        raise naming.NoWeightsError(no_weights(list(data)))
    refuse_long(unlabelled.weights, columns)
    return unlabelled._replace(has_chains="filtered" not in str(name))


def _is_scalar(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def _in_object(data: Any, var_name: str | None, log: bool | None) -> Unlabelled:
    if isinstance(results := getattr(data, "results", None), Mapping) and "weighted_samples" in results:
        return _of_ultranest(results, var_name, log)
    for inner in (None, *_INNER_HOLDERS):
        holder: Any = data if inner is None else getattr(data, inner, None)
        attributes = {name: getattr(holder, name, None) for name in ((var_name,) if var_name else naming.NAMES)}
        arrays: dict[Any, Any] = {name: x for name, x in attributes.items() if x is not None and not callable(x)}
        if (name := candidates.choose(arrays, list(arrays), log)) is None:
            continue
        if name == "logwt" and hasattr(holder, "asdict"):
            return _of_dynesty(holder.asdict(), log)
        unlabelled = Unlabelled(arrays[name], naming.is_log(name, log), _draws_of(holder) or _draws_of(data))
        if hasattr(getattr(data, "fk", None), "wastefree"):
            return _of_smc_sampler(data, unlabelled)
        return (
            unlabelled._replace(dependence="serial") if getattr(holder, "sampler", None) == "mcmc" else unlabelled
        )  # GetDist
    if hasattr(data, "get_extra_fields"):
        raise TypeError(f"found no weights in {type(data).__name__}: {naming.CHAINS_HAVE_NONE}")
    raise TypeError(
        f"found no weights in {type(data).__name__}: expected an array, an ArviZ container, or an object "
        f"with one of the attributes {var_name or ', '.join(naming.NAMES)}"
    )


def _of_smc_sampler(smc: Any, unlabelled: Unlabelled) -> Unlabelled:
    """A waste-free sampler of ``particles`` holds N Markov chains, step by step. Here they follow one another.

    Resampling leaves relatives side by side, so a chain's errors see those too.
    """
    if "lts" in smc.X.shared:
        raise ValueError("the last particles of nested sampling SMC are no weighted draws from the posterior")
    order = np.arange(len(unlabelled.weights)).reshape(-1, smc.N).T.ravel()
    return Unlabelled(
        unlabelled.weights[order],
        unlabelled.log,
        {name: x[order] for name, x in unlabelled.draws.items()},
        dependence="serial",
    )


def _of_ultranest(results: Mapping[str, Any], var_name: str | None, log: bool | None) -> Unlabelled:
    samples, name = results["weighted_samples"], var_name or "weights"
    points, names = samples["points"], results.get("paramnames", ())
    draws = dict(zip(names, np.transpose(points), strict=True)) if len(names) == np.shape(points)[1] else {"x": points}
    return Unlabelled(samples[name], naming.is_log(name, log), draws, run_stats=_evidence_in(results))


def _of_dynesty(results: Mapping[str, Any], log: bool | None) -> Unlabelled:
    return Unlabelled(results["logwt"], log is not False, {"x": results["samples"]}, run_stats=_evidence_in(results))


def _evidence_in(results: Mapping[str, Any]) -> dict[str, float]:
    names = {"log_evidence": "logz", "log_evidence_se": "logzerr"} if "logz" in results else {}
    return {ours: np.ravel(results.get(theirs, np.nan))[-1] for ours, theirs in names.items()}


def _draws_of(holder: Any) -> Mapping[Any, Any]:
    draws: Any = next((x for name in _DRAWS if (x := getattr(holder, name, None)) is not None), {})
    if hasattr(holder, "getParamNames"):  # GetDist
        return dict(zip(holder.getParamNames().list(), np.transpose(draws), strict=True))
    if hasattr(draws, "_asdict"):
        return draws._asdict()
    return by_name(draws.theta if hasattr(draws, "shared") else draws)  # ThetaParticles
