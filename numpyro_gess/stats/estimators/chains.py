"""Telling a Markov chain's draws from independent ones, where nothing says which they are."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

_FEWEST_ROWS = 20  # fewer are typed by hand, and show no autocorrelation
_ORDERED, _MOST_VARIABLES, _MOST_DRAWS = 0.995, 16, 20_000
_RECORDS_OF_MCMC = {"diverging", "energy", "lp", "acceptance_rate"}


def check_dependence(dependence: str | None) -> None:
    if dependence not in (None, "independent", "serial"):
        raise ValueError(f"dependence must be 'independent' or 'serial', got {dependence!r}")


def sign_of_chain(weights: Any, log: bool | None, draws: Mapping[Any, Any], sample_stats: Any = ()) -> str | None:
    """What shows the draws to be a chain's, as a clause; None if nothing does."""
    if _are_counts(np.asarray(weights, float).ravel(), log):
        return "The weights look like counts of repeats"
    is_of_cobaya = "minuslogpost" in draws and not any(_is_sorted(draws.get(name)) for name in ("minuslogpost", "chi2"))
    if is_of_cobaya or "accept_stat__" in draws or _RECORDS_OF_MCMC & set(sample_stats):
        return "The data hold the records of MCMC"
    return "The draws are autocorrelated" if _are_autocorrelated(np.asarray(weights), draws) else None


def _are_autocorrelated(weights: np.ndarray, draws: Mapping[Any, Any]) -> bool:
    """Grids and nested sampling put their draws in an order too, but then the weights rise and fall smoothly."""
    if weights.size < _FEWEST_ROWS or _lag_one(weights.ravel()) > _ORDERED:
        return False
    arrays = (np.asarray(x) for x in itertools.islice(draws.values(), _MOST_VARIABLES))
    usable = (x for x in arrays if x.size and x.dtype.kind in "fiub" and x.shape[: weights.ndim] == weights.shape)
    chance = max(5 / math.sqrt(weights.size), 0.1)
    firsts = (x.flat[:: x.size // weights.size] for x in usable)
    return any(chance < _lag_one(x) <= _ORDERED for x in firsts)


def _lag_one(values: np.ndarray) -> float:
    """The autocorrelation of the ranks of the first values."""
    ranks = stats.rankdata(values[:_MOST_DRAWS])
    return float(np.corrcoef(ranks[:-1], ranks[1:])[0, 1]) if np.ptp(ranks[:-1]) and np.ptp(ranks[1:]) else 0.0


def _are_counts(weights: np.ndarray, log: bool | None) -> bool:
    """Counts are whole numbers that differ. Scaled or logged, they are 1, 2, 3, ... times the least."""
    alive = weights[weights > (0 if log is False else -np.inf)]
    if alive.size < _FEWEST_ROWS or not np.ptp(alive):
        return False
    if log is False and np.all(alive == alive.round()):
        return True
    with np.errstate(all="ignore"):
        multiples = alive / alive.min() if log is False else np.exp(alive - alive.min())
    counts = multiples.round()
    return 2 in counts and 3 in counts and np.allclose(multiples, counts, rtol=1e-4, atol=0)


def _is_sorted(values: Any) -> bool:
    """Nested sampling writes the same columns, but in order of likelihood. A chain climbs as often as it falls."""
    steps = np.sign(np.diff(np.ravel(values))) if values is not None else np.zeros(0)
    return bool(abs(steps.sum()) > steps.size / 2)
