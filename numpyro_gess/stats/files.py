"""Reading a saved container, the same way under both generations of ArviZ."""

from __future__ import annotations

from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

_ZARR_MARKS = ("zarr.json", ".zgroup")


def load(path: Path) -> xr.DataTree:
    """A netCDF-4 or netCDF-3 file, or a zarr folder, known by its contents."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    kind = _kind_of(path)
    try:
        if kind == "netCDF-3 file":  # which has no groups
            with xr.open_dataset(path, engine="scipy", mmap=False) as dataset:
                return xr.DataTree(dataset.load())
        options: Any = {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "h5netcdf"}
        with xr.open_datatree(path, **options) as tree:
            return tree.load()
    except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
        raise OSError(f"{path} is not a whole {kind}: {error}") from None


def labels_for(tree: xr.DataTree, typed: Iterable[tuple[str, str]]) -> dict[str, Any]:
    """Pairs of a dimension and a label as text, turned into ``coords``. A dimension may come more than once."""
    picks: dict[str, list] = {}
    for dim, text in typed:
        labels = [label for node in tree.subtree if dim in node.dims for label in node.to_dataset()[dim].values]
        picks.setdefault(dim, []).append(next((label for label in labels if str(label) == text), text))
    return picks


def _kind_of(path: Path) -> str:
    if not path.is_dir():
        with path.open("rb") as file:
            return "netCDF-3 file" if file.read(3) == b"CDF" else "netCDF-4 file"
    if not any((path / name).exists() for name in _ZARR_MARKS):
        raise FileNotFoundError(f"{path} is a folder, but no zarr store")
    if find_spec("zarr") is None:
        raise OSError(f"{path} is a zarr store; to read it, pip install zarr")
    return "zarr store"
