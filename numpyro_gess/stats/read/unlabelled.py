"""Weights and draws that came without labels, and how they get them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from numpyro_gess._common import warn
from numpyro_gess.measures.inputs import as_real_array
from numpyro_gess.stats.read.groups import DRAW_DIMS, ROOT, as_dataset
from numpyro_gess.stats.read.naming import NoWeightsError, plain


class Unlabelled(NamedTuple):
    """``log`` is None if nothing settles it. ``draws`` may include the columns ``chain`` and ``draw``.

    ``has_chains`` says that the rows of a matrix of weights are chains; a filter's are time steps.
    ``unless_matrix`` says what speaks against reading the data as a matrix of weights, where ``gess`` would.
    """

    weights: Any
    log: bool | None
    draws: Mapping[Any, Any] = {}
    has_chains: bool = False
    dependence: str | None = None
    run_stats: Mapping[str, float] = {}
    unless_matrix: str | None = None

    def labelled(self) -> tuple[xr.DataArray, dict[str, xr.Dataset]]:
        """The weights, and the groups that go with them. Masked weights are left out."""
        if self.unless_matrix and not self.draws:
            raise NoWeightsError(self.unless_matrix)
        check_same_labels(self.weights, self.draws)
        values = np.asarray(as_real_array(self.weights)[0])
        if values.ndim != 1 and not (values.ndim == 2 and self.has_chains):
            raise ValueError(f"expected one vector of weights, got shape {values.shape}; select a row")
        dims = DRAW_DIMS[-values.ndim :]
        has_weight = (values > (0 if self.log is False else -np.inf)) & ~np.ma.getmask(self.weights)
        draws = jax.tree.map(np.asarray, unmasked(self.draws, has_weight), is_leaf=_is_list)
        draws = {name: draws[name] for name in map(str, self.draws)}
        if "_weights" in draws:
            raise ValueError("the name '_weights' is taken; rename it, or say with var_name= that it holds the weights")
        places = _places(draws) if values.ndim == 1 else {}
        # A mismatch is refused only when the draws are asked for, since weights alone can be judged and plotted.
        fitting = {name: x for name, x in draws.items() if _starts_with(x, values.shape)}
        table = _in_order(as_dataset({**fitting, "_weights": values}, dims, {}), list(fitting))
        if np.ma.is_masked(self.weights):
            table = table.assign_coords(_kept=(dims, ~np.ma.getmaskarray(self.weights)))
        table = _arranged(table, places) if places else table
        table = only(table, table["_kept"], dims).drop_vars("_kept") if "_kept" in table.coords else table
        attrs: dict[str, Any] = {"misfits": sorted(draws.keys() - fitting.keys())}
        attrs |= {"dependence": self.dependence} if self.dependence else {}
        groups = {ROOT: table.drop_vars("_weights").assign_attrs(attrs)} if draws else {}
        if self.run_stats:
            groups["run_stats"] = xr.Dataset({name: ("chain", [x]) for name, x in self.run_stats.items()})
        return table["_weights"], groups


def named_columns(data: Any) -> dict[Any, Any] | None:
    """The columns of a mapping, a structured array, or a table of pandas, Polars or Arrow; None for anything else."""
    if isinstance(data, Mapping | pd.DataFrame):
        return dict(data.items())
    if fields := getattr(getattr(data, "dtype", None), "names", None):
        return {name: data[name] for name in fields}
    names = getattr(data, "column_names", None) or getattr(data, "columns", None)
    return {name: np.asarray(data[name]) for name in names} if isinstance(names, list) else None


def by_name(draws: Any) -> dict[Any, Any]:
    """Draws without names are called "x"."""
    return {"x": draws} if (columns := named_columns(draws)) is None else columns


def unmasked(draws: Mapping[Any, Any], has_weight: Any) -> dict[str, Any]:
    """The draws under names that are text, with NaN for what is masked. That earns a warning if it has weight."""

    def filled(name: Any, x: Any) -> Any:
        if not np.ma.is_masked(x):
            return x
        if x.shape[: has_weight.ndim] == has_weight.shape and x.mask[np.asarray(has_weight)].any():
            warn(f"{name!r} has masked entries, which count as NaN; to leave those draws out, mask their weights too")
        return (x if x.dtype.kind == "f" else x.astype(float)).filled(np.nan)

    if len(set(map(str, draws))) < len(draws):
        raise ValueError(f"some of the names {list(draws)} are the same as text; rename them")
    return {
        str(name): jax.tree.map(partial(filled, name), x) if isinstance(x, Mapping) else filled(name, x)
        for name, x in draws.items()
    }


def is_place(name: Any) -> bool:
    """Whether a column says where a draw is. R counts ``.iteration`` within a chain."""
    return plain(name) in DRAW_DIMS or str(name).lower() == ".iteration"


def check_same_labels(weights: Any, draws: Mapping[Any, Any]) -> None:
    """Draws and weights are paired by position, which labels in another order would make a mistake."""

    def labels(x: Any) -> list[Any]:
        return (
            [x.index]
            if isinstance(x, pd.Series)
            else [x.indexes.get(d) for d in x.dims]
            if isinstance(x, xr.DataArray)
            else []
        )

    for name, values in draws.items():
        for ours, theirs in zip(labels(weights), labels(values), strict=False):
            if ours is not None and theirs is not None and not ours.equals(theirs) and set(ours) == set(theirs):
                raise ValueError(f"{name!r} and the weights have their labels in different orders; align them first")


def only(data: Any, kept: xr.DataArray, dims: Any) -> Any:
    """The draws that ``kept`` marks, along one dimension."""
    dims = [dim for dim in dims if dim in kept.dims] if "sample" not in kept.dims else ["sample"]
    places = np.nonzero(kept.transpose(*dims).values)
    along = "sample" if len(dims) > 1 else dims[0]
    return data.isel({dim: xr.Variable(along, place) for dim, place in zip(dims, places, strict=True)})


def _in_order(table: xr.Dataset, names: list[str]) -> xr.Dataset:
    """JAX sorts a dict's keys, and a table's columns should keep their order."""
    places = {name: place for place, name in enumerate(names)}
    return table[sorted(table.data_vars, key=lambda name: places.get(str(name), len(places)))]


def _is_list(value: Any) -> bool:
    return isinstance(value, list) and all(np.ndim(item) == 0 or isinstance(item, list) for item in value[:1])


def _starts_with(tree: Any, shape: tuple[int, ...]) -> bool:
    return all(leaf.shape[: len(shape)] == shape for leaf in jax.tree.leaves(tree))


def _places(draws: dict[str, Any]) -> dict[str, np.ndarray]:
    """Takes the columns that say where a draw is out of ``draws``."""
    columns = {plain(name): draws.pop(name) for name in list(filter(is_place, draws))}
    if "iteration" in columns:
        columns["draw"] = columns.pop("iteration")
    return columns


def _arranged(table: xr.Dataset, places: dict[str, np.ndarray]) -> xr.Dataset:
    """By chain and draw, or along ``sample`` if the chains differ in length."""
    count = table.sizes["draw"]
    chains, draws = places.get("chain", np.zeros(count, int)), places.get("draw", np.arange(count))
    labels, numbers, lengths = np.unique(chains, return_inverse=True, return_counts=True)
    order = np.lexsort((draws, numbers))
    if np.any((np.diff(numbers[order]) == 0) & (draws[order][1:] == draws[order][:-1])):
        raise ValueError("several rows have the same chain and draw; a table of draws needs one row for each")
    if "sample" in table:
        raise ValueError("the column 'sample' has the name of an ArviZ dimension; rename it")
    table = table.drop_vars("draw").rename_dims(draw="sample")
    if np.ptp(lengths):
        return table.assign_coords(chain=("sample", chains), draw=("sample", draws))
    grid = table.isel(sample=xr.Variable(DRAW_DIMS, order.reshape(len(labels), -1)))
    by_chain = draws[order].reshape(len(labels), -1)
    return grid.assign_coords(chain=labels, draw=by_chain[0] if (by_chain == by_chain[0]).all() else range(lengths[0]))
