"""Writing a result as its ArviZ container, with one more group for all that this leaves out."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from numpyro_gess._common import written_atomically
from numpyro_gess.infer.storage.skeleton import taken_apart
from numpyro_gess.stats.read.sources import groups_of

GROUP, SKELETON, FORMAT = "result", "skeleton", 1
_SHARING_GROUPS = ("weighted_posterior", "filtered_mean", "filtered_sd", "run_stats")


def save(result: Any, container: Any, path: str | os.PathLike[str]) -> None:
    groups = groups_of(container) or {}
    variables: dict[str, Any] = {}

    def keep(name: str, values: np.ndarray) -> list[str]:
        name = name.removeprefix(".").replace("/", ".")
        for group in groups.keys() & _SHARING_GROUPS:  # the draws are not stored again
            for site, stored in groups[group].items():
                if name.endswith(str(site)) and stored.size == values.size > 1 and _same(stored.values, values):
                    return [group, str(site)]
        name = name if name.isascii() and name.replace(".", "_").isidentifier() else "array"
        name += f"_{len(variables)}" * (name in variables)
        variables[name] = [f"axis{axis}_of_{size}" for axis, size in enumerate(values.shape)], values
        return [GROUP, name]

    variables[SKELETON] = "byte", np.frombuffer(json.dumps(taken_apart(result, "", keep)).encode(), np.uint8)
    own = xr.Dataset(variables, attrs={"format": FORMAT})
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(container.attrs)), **groups, GROUP: own})
    with written_atomically(Path(path).expanduser()) as draft:
        tree.to_netcdf(draft, engine="h5netcdf")


def _same(stored: np.ndarray, values: np.ndarray) -> bool:
    return stored.dtype == values.dtype and stored.tobytes() == values.tobytes()
