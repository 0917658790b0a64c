"""What 0.1.0 saved, brought up to what results carry now. It named the sampler, and left the rest to be known."""

from __future__ import annotations

import json

import numpy as np
import xarray as xr

_TRAITS = {
    "importance": ("independent", ("a guide with heavier tails or a closer fit", "TemperedSMC")),
    "reweight": ("serial", ("refitting the target model",)),
    "external": ("independent", ()),
    "filter": ("genealogy", ("more particles", "a guide or a look-ahead")),
    "tempering": ("genealogy", ("more particles", "smaller steps in temperature")),
}


def traits_of(method: str) -> tuple[str | None, tuple[str, ...]]:
    """The ``dependence`` and ``cures`` of a result that does not state them."""
    return _TRAITS.get(method, (None, ()))


def upgraded(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    weighted = groups.get("weighted_posterior")
    if weighted is None or "method" not in weighted.attrs:
        return groups
    if weighted.attrs.get("dependence", "unknown") == "unknown":
        dependence, cures = traits_of(weighted.attrs["method"])
        dependence = dependence or ("genealogy" if "smc_stats" in groups else "unknown")
        weighted = weighted.assign_attrs(dependence=dependence, cures=weighted.attrs.get("cures") or json.dumps(cures))
    name, history = weighted.attrs["log_weights_name"], groups.get("smc_stats", xr.Dataset())
    if name in weighted and "log_evidence" in history and (is_dead := history["log_evidence"] == -np.inf).any():
        weighted = weighted.assign({name: weighted[name].where(~is_dead, -np.inf)})  # they were NaN
    return {**groups, "weighted_posterior": weighted}
