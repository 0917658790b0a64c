"""Reading saved draws: a text table, or a container in the same way under both generations of ArviZ."""

from __future__ import annotations

from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from numpyro_gess.stats.read import naming, text_tables

_ZARR_MARKS = ("zarr.json", ".zgroup")
_SIGNATURES = {b"\x89HDF": "netCDF-4 file", b"CDF\x01": "netCDF-3 file", b"CDF\x02": "netCDF-3 file"}


def load(path: Path) -> xr.DataTree | pd.DataFrame:
    """A netCDF-4 or netCDF-3 file, a zarr folder or a text table, known by its contents."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    if (kind := _kind_of(path)) is None:
        return text_tables.read(path)
    try:
        if kind == "netCDF-3 file":  # which has no groups
            with xr.open_dataset(path, engine="scipy", mmap=False) as dataset:
                return xr.DataTree(dataset.load())
        options: Any = {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "h5netcdf"}
        with xr.open_datatree(path, **options) as tree:
            return tree.load()
    except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
        raise OSError(f"{path} is not a whole {kind}: {error}") from None


def labels_for(data: xr.DataTree | pd.DataFrame, typed: Iterable[tuple[str, str]]) -> dict[str, Any]:
    """Pairs of a dimension and a label as text, turned into ``coords``. A dimension may come more than once."""
    picks: dict[str, list] = {}
    for dim, text in typed:
        if isinstance(data, pd.DataFrame):
            labels = [label for name, column in data.items() if naming.plain(name) == dim for label in column.unique()]
        else:
            labels = [label for node in data.subtree if dim in node.dims for label in node.to_dataset()[dim].values]
        picks.setdefault(dim, []).append(next((label for label in labels if str(label) == text), text))
    return picks


def _kind_of(path: Path) -> str | None:
    """Names the container's format, or gives None for what may be text."""
    if path.is_file():
        with path.open("rb") as file:
            return _SIGNATURES.get(file.read(4))
    if not path.is_dir():  # a pipe can be read only once
        return None
    if not any((path / name).exists() for name in _ZARR_MARKS):
        raise FileNotFoundError(f"{path} is a folder, but no zarr store")
    if find_spec("zarr") is None:
        raise OSError(f"{path} is a zarr store; to read it, pip install zarr")
    return "zarr store"
