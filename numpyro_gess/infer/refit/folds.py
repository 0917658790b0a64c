"""Which observed entries each fold of a cross-validation leaves out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_gess.infer.model.density.entries import Entries


class Folds(NamedTuple):
    """``of_entry`` numbers the fold of each entry of the flattened sites, or is -1. ``index`` labels the folds."""

    of_entry: np.ndarray
    index: pd.Index


def by_entry(entries: Entries, present: np.ndarray, var_name: Any) -> Folds:
    sites = _chosen(entries, var_name)
    is_scored = present & _flat(entries, dict.fromkeys(sites, True), False)
    if len(sites) == 1 and entries.shapes[sites[0]]:
        axes = [axis or f"{sites[0]}_dim_{i}" for i, axis in enumerate(entries.axes_of(sites[0]))]
        index = pd.MultiIndex.from_product([range(size) for size in entries.shapes[sites[0]]], names=axes)
        index = index.get_level_values(0) if len(axes) == 1 else index
    else:
        labels = (f"{name}{list(at) or ''}" for name in sites for at in np.ndindex(entries.shapes[name]))
        index = pd.Index(labels, name="observation")
    index = index[present[_flat(entries, dict.fromkeys(sites, True), False)]]
    return _enough(Folds(np.where(is_scored, np.cumsum(is_scored) - 1, -1), index))


def by_group(entries: Entries, present: np.ndarray, var_name: Any, groups: Any) -> Folds:
    sites = _chosen(entries, list(groups) if var_name is None and isinstance(groups, Mapping) else var_name)
    labels = {name: _labels(entries, name, groups[name] if isinstance(groups, Mapping) else groups) for name in sites}
    is_scored = present & _flat(entries, dict.fromkeys(sites, True), False)
    numbers, distinct = pd.factorize(_flat(entries, labels, None)[is_scored], sort=True)
    if (numbers < 0).any():
        raise ValueError("groups has missing labels; give every observation a group")
    of_entry = np.full(len(present), -1)
    of_entry[is_scored] = numbers
    name = groups if isinstance(groups, str) else getattr(groups, "name", None) or "group"
    return _enough(Folds(of_entry, pd.Index(list(distinct), name=name)))


def times(entries: Entries, present: np.ndarray, var_name: Any) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """Each entry's time, or -1 outside the series; whether it is to be predicted; and all times.

    A site that is not predicted still loses its future, if it shares the time axis.
    """
    axes = {name: (entries.axes_of(name)[0], shape[0]) for name, shape in entries.shapes.items() if shape}
    sites = _chosen(entries, var_name)
    if var_name is None:
        sites = [name for name in sites if name in entries.series] or [name for name in sites if name in axes] or sites
    if len({axes.get(name, (None, 0))[1] for name in sites}) > 1:
        raise ValueError(f"the sites {sites} have no first axis of one length to be their time; choose with var_name=")
    if sites[0] not in axes:
        raise ValueError(f"site {sites[0]!r} has one term, and no time axis; observe it in a plate or a scan")
    (plate, length), own = axes[sites[0]], {axes[name] for name in sites}
    series = [name for name, axis in axes.items() if axis[1] == length and (axis in own or None in (axis[0], plate))]
    time = _flat(entries, {name: _along(entries.shapes[name], 0) for name in series}, -1)
    return (
        time,
        present & _flat(entries, dict.fromkeys(sites, True), False),
        pd.RangeIndex(length, name=plate or "time"),
    )


def _chosen(entries: Entries, var_name: str | Iterable[str] | None) -> list[str]:
    """A factor counts as data only if it is named, or if the model observes nothing else.

    One with a term for each row may be a prior, or a part of the row's likelihood, so the user must say which.
    """
    observed = list(entries.shapes)
    if var_name is None:
        names = [name for name in observed if name not in entries.factors] or observed
        rows = {entries.shapes[name][:1] for name in names} - {()}
        if unclear := [name for name in observed if name not in names and entries.shapes[name][:1] in rows]:
            raise ValueError(
                f"the factor {unclear} has a term for each row. If it is likelihood, as for censored rows, pass "
                f"var_name={names + unclear}, and in loo the rows' plate or labels as groups; if not, var_name={names}"
            )
    else:
        names = [var_name] if isinstance(var_name, str) else list(var_name)
    if not names or not set(names) <= set(observed):
        raise ValueError(f"cannot cross-validate {names or 'the model'}: its observed sites are {observed}")
    return [name for name in observed if name in names]


def _labels(entries: Entries, name: str, groups: Any) -> np.ndarray:
    shape, axes = entries.shapes[name], entries.axes_of(name)
    if isinstance(groups, str):
        if groups not in axes:
            raise ValueError(
                f"groups={groups!r} is none of the plates of {name!r}, {list(filter(None, axes))}; "
                "pass each row's group instead, such as the array that indexes the effects"
            )
        return _along(shape, axes.index(groups))
    labels = np.asarray(groups).astype(object)
    if not labels.ndim or labels.shape != shape[: labels.ndim]:
        raise ValueError(
            f"groups needs a label for each row of {name!r}, whose terms have shape {shape}, and has shape "
            f"{labels.shape}; choose sites with var_name=, or give a dict of labels by site"
        )
    return labels.reshape(labels.shape + (1,) * (len(shape) - labels.ndim))


def _along(shape: tuple[int, ...], axis: int) -> np.ndarray:
    return np.indices(shape, sparse=True)[axis]


def _flat(entries: Entries, by_site: Mapping[str, Any], otherwise: Any) -> np.ndarray:
    sites = entries.shapes.items()
    return np.concatenate([np.broadcast_to(by_site.get(name, otherwise), shape) for name, shape in sites], axis=None)


def _enough(folds: Folds) -> Folds:
    if len(folds.index) < 2:
        raise ValueError(
            f"the likelihood gives {len(folds.index)} fold, and cross-validation needs several. A site has a term for "
            "each row only if the rows are in a plate, and not in to_event or a multivariate distribution"
        )
    return folds
