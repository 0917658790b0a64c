"""How far the weights move each variable."""

from __future__ import annotations

import numpy as np
import pandas as pd

from numpyro_gess._common import warn
from numpyro_gess.stats.estimators import angles, weighted
from numpyro_gess.stats.estimators.sample import WeightedSample
from numpyro_gess.stats.estimators.selection import row_labels

_COLUMNS = ["unweighted_mean", "unweighted_sd", "mean", "sd", "shift", "mcse_shift", "sd_ratio"]


def tabulate(sample: WeightedSample, names: list[str]) -> pd.DataFrame:
    if sample.dependence == "genealogy" or sample.signal("weighted_start").any():
        warn(
            "without their weights these draws stand for no guide and no posterior, since they are particles of SMC or "
            "had weights before; to see what reweight changes, give it result.resample(key)"
        )
    assert sample.draws is not None
    ones = sample.source.weights.copy(data=np.zeros(sample.source.weights.shape))
    even = WeightedSample(sample.source._replace(weights=ones, log=True), sample.dims, sample.draws, sample.dependence)
    w = np.exp(sample.log_weights) / np.exp(sample.log_weights).sum()

    def of_block(rows: np.ndarray, is_angle: bool) -> np.ndarray:
        alive = np.where(w > 0, rows, 0)  # a draw of zero weight may hold anything
        before, old_sd, old = _moments(rows, even.w, is_angle)
        after, sd, new = _moments(alive, w, is_angle)
        shift = (angles.wrapped(after - before) if is_angle else after - before) / old_sd
        # Both means and the unit come from the same draws, so their errors partly cancel.
        influences = (new * w / even.w - old) / old_sd[:, None] - shift[:, None] / 2 * ((old.T / old_sd).T ** 2 - 1)
        error = np.sqrt(even.squared_error(influences)) if sample.has_errors else np.nan * shift
        return np.column_stack([before, old_sd, after, sd, shift, error, sd / old_sd])

    with np.errstate(all="ignore"):
        blocks = [of_block(rows, sample.is_angle(name)) for name in names for rows in even.rows(name)]
    labels = [label for name in names for label in row_labels(sample.draws[name], sample.dims)]
    return pd.DataFrame(np.vstack([np.empty((0, len(_COLUMNS))), *blocks]), labels, _COLUMNS)


def _moments(rows: np.ndarray, w: np.ndarray, is_angle: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return (*angles.moments(rows, w), angles.linearised(rows, w)) if is_angle else weighted.moments(rows, w)
