"""The groups that need the model: pointwise densities, predictions and the prior."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from numpyro_gess.stats.read.groups import DRAW_DIMS, as_dataset, by_run

LIKELIHOODS = ("log_likelihood", "weighted_log_likelihood")
_TIE_BREAK = 1e-8


class Evaluation(NamedTuple):
    """What a model says of a result. The sites in ``series`` are in a scan, and ``dims`` leaves out their time axis.

    ``present`` marks the terms of the likelihood that have data. ``groups`` holds arrays (chain, draw, ...).
    """

    observed: dict[str, np.ndarray]
    present: dict[str, np.ndarray]
    dims: dict[str, list[str | None]]
    series: list[str]
    groups: Mapping[str, dict[str, np.ndarray]] = {}
    num_draws: int = 0


def model_groups(evaluation: Evaluation, dims: Mapping[str, list]) -> dict[str, xr.Dataset]:
    """A density has no event axes, and so takes only the first of its site's names."""
    return {
        group: as_dataset(sites, DRAW_DIMS, {name: dims[name][: np.ndim(x) - 2] for name, x in sites.items()})
        for group, sites in evaluation.groups.items()
    }


def one_step_terms(result: Any, evaluation: Evaluation, time: str) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
    """A filter's log p(y_t | y_1, ..., y_{t-1}), which sum to its pooled log-evidence, and the steps that have data."""
    increments = by_run(result, result.history.log_evidence_increment).astype(float)
    so_far = special.logsumexp(np.cumsum(increments, axis=1), axis=0, b=1 / len(increments))
    sites = {name: x for name, x in evaluation.present.items() if name in evaluation.series}
    if any(len(x) != so_far.size for x in sites.values()):
        raise ValueError(f"the result has {so_far.size} steps, but model has {len(next(iter(sites.values())))}")
    has_data = np.any([np.zeros(so_far.size), *(x.reshape(so_far.size, -1).any(1) for x in sites.values())], axis=0)
    terms = np.zeros(so_far.size)
    # A step without data adds only noise, which its neighbour takes.
    terms[has_data] = np.diff(np.append(so_far[has_data][:-1], so_far[-1]), prepend=0)
    # They are the same for every draw, but ArviZ's PSIS fails on ties.
    spread = np.linspace(-_TIE_BREAK, _TIE_BREAK, len(increments) * evaluation.num_draws).reshape(
        len(increments), -1, 1
    )
    name = "_and_".join(sites) or "y"
    dataset = as_dataset({name: terms + spread * np.maximum(abs(terms), 1)}, DRAW_DIMS, {name: [time]})
    return dataset.assign_attrs(is_predictive=1), {name: has_data}


def without_absent(terms: xr.Dataset, present: Mapping[str, np.ndarray]) -> xr.Dataset:
    """A missing observation is none: ArviZ would count its term of 0, and cannot smooth it."""
    kept = {}
    for name, is_present in present.items():
        site = terms[name]
        own = site.dims[2:]
        is_alone = len(own) == 1 and sum(own[0] in other.dims for other in terms.values()) == 1
        if is_present.all():
            kept[name] = site
        elif is_present.any():
            along = str(own[0]) if is_alone else f"{name}_entry"
            site = site.isel({dim: xr.Variable(along, at) for dim, at in zip(own, is_present.nonzero(), strict=True)})
            kept[name] = site if is_alone else site.rename({dim: f"{name}_{dim}" for dim in own})
    return xr.Dataset({name: kept[name] for name in terms if name in kept}, attrs=terms.attrs)
