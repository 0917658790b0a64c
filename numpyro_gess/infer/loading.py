"""A result from a file: the whole of one that ``save`` wrote, and of any other what its groups hold."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from numpyro_gess.infer.results import FilterResult, History, Result, SMCResult
from numpyro_gess.infer.state_space import dynamics, panel, predictions, time_loop
from numpyro_gess.infer.state_space.learning import appending, given_parameters, smc2_result, smc2_state
from numpyro_gess.infer.storage import saving
from numpyro_gess.infer.storage.skeleton import fields_of, put_together
from numpyro_gess.smc import genealogy, kernel
from numpyro_gess.smc.proposals.fitting import Spread
from numpyro_gess.stats.read import files
from numpyro_gess.stats.read.groups import SERIES
from numpyro_gess.stats.read.sources import groups_of

# A file knows these by the names of their fields. If those change, the old names need an entry here.
_RECORDS = {
    frozenset(fields_of(record)): record
    for record in (
        *(Result, SMCResult, FilterResult, History, kernel.State, genealogy.Genealogy, genealogy.Epoch, Spread),
        *(time_loop.FilterState, time_loop.Ancestry, dynamics.Particles, dynamics.Statics),
        *(smc2_result.SMC2State, appending.Arguments, given_parameters.Filter, given_parameters.Latest),
        *(given_parameters.Notes, smc2_state.LoopState, smc2_state.ParameterParticle, smc2_state.Row),
        *(smc2_state.Diagnostics, predictions.Predictions, panel.PanelState),
    )
}


def load(path: str | os.PathLike[str]) -> Result:
    """The result in a file. One from :meth:`Result.save` can be resampled, extended and forecast from.

    A container from ``to_arviz``, of any release, gives a result without the state that ``extend`` and ``forecast``
    need. Nothing in the file is run as code. Where a model's carry is of your own class, the result holds its arrays
    in a dict. It is an error if draws have been dropped from the file since.

    path
        A netCDF file, or a zarr folder.

    >>> import tempfile
    >>> from numpyro_gess import from_samples
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     from_samples({"x": [1.0, 3.0]}, np.log([3.0, 1.0])).save(f"{folder}/fit.nc")
    ...     load(f"{folder}/fit.nc").samples
    {'x': array([1., 3.])}
    """
    groups = groups_of(files.load(Path(path).expanduser())) or {}
    weighted = groups.get("weighted_posterior")
    if weighted is None or "method" not in weighted.attrs:
        raise ValueError(f"{path} holds no result of numpyro-gess; summary and diagnose read other weighted draws")
    if weighted.sizes.get("draw") != weighted.attrs.get("num_draws", weighted.sizes.get("draw")):
        raise ValueError(f"{path} has been thinned, so it is no longer a result; summary and diagnose still read it")
    if (own := groups.get(saving.GROUP)) is None:
        return _from_groups(groups)
    if own.attrs["format"] > saving.FORMAT:
        raise ValueError(f"{path} holds a result of format {own.attrs['format']}; upgrade numpyro-gess to read it")
    try:
        skeleton = json.loads(own[saving.SKELETON].values.tobytes())
        return put_together(skeleton, lambda at: groups[at[0]][at[1]].values, _record)
    except (KeyError, ValueError):  # chains or variables have been dropped
        return _from_groups(groups)


def _record(fields: dict[str, Any]) -> Any:
    return _RECORDS[frozenset(fields)](**fields)


def _from_groups(groups: dict[str, xr.Dataset]) -> Result:
    weighted = groups["weighted_posterior"]

    def arrays(group: str) -> dict[str, Any]:
        found = groups.get(group, xr.Dataset())
        found = found.isel(chain=0) if found.sizes.get("chain") == 1 else found
        return {str(name): x.values[()] for name, x in found.items()}

    samples, signals, steps = map(arrays, ("weighted_posterior", "run_stats", "smc_stats"))
    log_weights = samples.pop(weighted.attrs["log_weights_name"])
    log_mean = special.logsumexp(log_weights, axis=-1, b=1 / log_weights.shape[-1])
    fields = {
        "samples": samples,
        "log_weights": log_weights,
        "log_evidence": signals.pop("log_evidence", steps.pop("log_evidence", log_mean)),
        "observed": arrays("observed_data"),
        "method": weighted.attrs["method"],
        "angles": tuple(name for name in samples if weighted[name].attrs.get("circular")),
    }
    if "run_stats" in groups:  # without it, the result is brought up to date as a pickle of 0.1.0 is
        fields |= {name: signals.pop(name, None) for name in ("log_evidence_se", "families")}
        fields |= {"signals": signals, "effective_draws": arrays("effective_draws")}
        dependence, cures = weighted.attrs["dependence"], tuple(json.loads(weighted.attrs["cures"]))
        fields |= {"dependence": None if dependence == "unknown" else dependence, "cures": cures}
    kind: Any = Result
    if steps:
        fields |= {name: steps.pop(name) for name in ("lineage", "threshold", "num_steps", "failed_step")}
        kind, fields = (
            SMCResult,
            fields | {"history": History(**steps), "measure": groups["smc_stats"].attrs["measure"]},
        )
    if means := arrays("filtered_mean"):
        has_paths = all(np.ndim(samples.get(name, 0)) > np.ndim(mean) for name, mean in means.items())
        kind = FilterResult
        fields |= {name: arrays(name) for name in SERIES if name in groups}
        fields |= {"by_unit": arrays("unit_stats") or None}
        fields |= {"has_paths": has_paths, "guided": tuple(json.loads(weighted.attrs.get("guided", "[]")))}
    result = kind.__new__(kind)
    result.__setstate__(fields)
    return result
