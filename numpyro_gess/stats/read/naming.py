"""What a name says about weights: whether they are the weights, and whether they are logs."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar, cast

import numpy as np

from numpyro_gess._common import warn

# In order of preference: the later a name, the likelier it is a parameter's.
LOG_NAMES = ("log_weights", "log_weight", "log_importance_weights", "filtered_log_weights", "logwt", "log_w", "lw")
LINEAR_NAMES = ("importance_weights", "weights", "weight")
NAMES = (*LOG_NAMES, *LINEAR_NAMES)
CHAINS_HAVE_NONE = (
    "chains of MCMC, PMMH included, have none, and are judged by r_hat and n_eff in print_summary(). "
    "evidence(fit) and reweight(fit, ...) make results of them"
)

Function = TypeVar("Function", bound=Callable[..., Any])


class NoWeightsError(ValueError):
    """The data hold draws, perhaps, but no weights."""


def plain(name: Hashable) -> str:
    """Without letter case and punctuation, so that R's ``.log_weight`` is ``logWeight``."""
    return re.sub(r"[._ -]", "", str(name)).lower()


_RANKS = {plain(name): rank for rank, name in enumerate(NAMES)}


def ranked(names: Iterable[Hashable]) -> list[Hashable]:
    """Those that are names for weights, the likeliest first."""
    return sorted((name for name in names if plain(name) in _RANKS), key=lambda name: _RANKS[plain(name)])


def weights_among(names: Iterable[Hashable]) -> Hashable | None:
    return next(iter(ranked(names)), None)


def is_log(name: Hashable, log: bool | None) -> bool | None:
    """The caller's word, else the name's; None if neither settles it."""
    if log is not None or plain(name) not in _RANKS:
        return log
    return _RANKS[plain(name)] < len(LOG_NAMES)


def is_log_array(array: Any, log: bool | None) -> bool | None:
    """For a DataArray or a Series, which keeps its name through ``np.log`` and ``np.exp``."""
    by_name = is_log(array.name, log)
    if log is not None or by_name is None or getattr(array, "chunks", None) or array.dtype.kind not in "fiu":
        return by_name
    values = np.asarray(array, float)
    if not by_name and (values < 0).any():
        warn(f"{array.name!r} has negative values, so it is read as log-weights; confirm that with log=True")
        return True
    return None if by_name else False  # unsettled logs get a warning if they look linear


def log_follows_name(function: Function) -> Function:
    """Passes ``log=None`` unless the caller gave one: the default gives way to a name, an explicit True does not."""

    @functools.wraps(function)
    def call(*args: Any, log: bool | None = None, **options: Any) -> Any:
        return function(*args, log=log, **options)

    return cast(Function, call)
