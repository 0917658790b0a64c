"""A run's records by chain again, after xarray has selected one chain or stacked them."""

from __future__ import annotations

import numpy as np
import xarray as xr

_BY_DRAW = ("lineage", "families")


def by_chain(records: xr.Dataset) -> xr.Dataset:
    if "chain" not in records.coords:
        return records.assign_coords(chain=[0]) if "chain" in records.dims else records.expand_dims(chain=[0])
    if records["chain"].ndim == 0:
        return records.expand_dims("chain")
    if (stacked := records["chain"].dims[0]) == "chain":
        return records
    # Stacking repeats what a chain has once for each of its draws.
    chains, firsts, rows = np.unique(records["chain"], return_index=True, return_inverse=True)
    draws, columns = np.unique(records["draw"], return_inverse=True)
    places = np.repeat(firsts[:, None], draws.size, axis=1)  # any draw of the chain stands in for one that was dropped
    places[rows, columns] = np.arange(rows.size)
    bare = records.drop_vars([name for name, labels in records.coords.items() if stacked in labels.dims])
    once, each = xr.Variable("chain", firsts), xr.Variable(("chain", "draw"), places)
    picked = {name: x.isel({stacked: each if name in _BY_DRAW else once}) for name, x in bare.items()}
    return xr.Dataset(picked, attrs=records.attrs).transpose("chain", ...).assign_coords(chain=chains, draw=draws)
