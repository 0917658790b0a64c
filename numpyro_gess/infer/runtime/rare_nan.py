"""Whether draws of NaN likelihood may be given zero weight unasked, as NUTS gives it to such points."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from scipy import special, stats

from numpyro_gess.infer.runtime import failures

MOST_NAN = 0.02  # of the draws, and of the posterior
_MOST_EXAMINED = 50
_BY_CHANCE = 2  # in many dimensions a draw's nearest neighbour may be a heavy one that has nothing in common with it


def require_harmless(draws: Any, log_weights: Any, is_nan: Any, faults: dict[str, Any], place: str = "") -> None:
    """Raise if the NaN are common, or near the posterior. The arrays lead with the runs, if there are several."""
    is_nan = np.broadcast_to(np.asarray(is_nan), np.shape(log_weights)).ravel()
    if not is_nan.any():
        return
    extent = f"at {is_nan.sum()} of {is_nan.size} draws"
    if is_nan.mean() <= MOST_NAN:
        columns = [np.asarray(leaf, float).reshape(is_nan.size, -1) for leaf in jax.tree.leaves(draws)]
        points = np.hstack([np.empty((is_nan.size, 0)), *columns])
        if _lost_share(points, np.ravel(np.asarray(log_weights, float)), is_nan) <= MOST_NAN:
            return
        extent += ", near the posterior"
    raise refusal(faults, place, extent)


def refusal(faults: dict[str, Any], place: str, extent: str) -> ValueError:
    worst = {name: np.asarray(shares).reshape(-1, 3).max(0) for name, shares in faults.items()}
    return ValueError(f"{failures.failure(worst, place, can_omit=True)}. Here it is NaN {extent}")


def _lost_share(points: np.ndarray, log_weights: np.ndarray, is_nan: np.ndarray) -> float:
    """The weight that the NaN draws would have if each had that of its nearest neighbour, in ranks."""
    ranks = stats.rankdata(np.nan_to_num(points[:, np.isfinite(points[is_nan]).all(0)]), axis=0)
    usable, examined = ranks[~is_nan], ranks[is_nan][:_MOST_EXAMINED]
    weights = special.softmax(log_weights[~is_nan])
    imputed = np.sort([weights[np.square(usable - point).sum(1).argmin()] for point in examined])
    return imputed[:-_BY_CHANCE].sum() * is_nan.sum() / len(examined)
