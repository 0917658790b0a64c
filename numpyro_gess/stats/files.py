"""Reading a saved container, the same way under both generations of ArviZ."""

from __future__ import annotations

from pathlib import Path

import xarray as xr


def load(path: Path) -> xr.DataTree:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is a folder, not a file" if path.is_dir() else f"{path}: no such file")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return tree.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise OSError(f"{path} is not a whole netCDF-4 file: {error}") from None
