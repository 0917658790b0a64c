"""A log-evidence with its variance, and the rule that settles between two of them."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from numpyro_gess._common import Array

_CHANCE = 3  # standard errors
_MIXED = 0.3
_HARMLESS_LAG = 3  # about what regressions of 30 columns with vague priors show, whose bridge is right


class Estimate(NamedTuple):
    log: Array
    variance: Array


def settled(path: Estimate, bridge: Estimate, autocorrelation: Array) -> tuple[Estimate, dict[str, Array]]:
    """Report the more precise of two estimates, and let the other check it. Also give the gap between them.

    What chance does not explain of the gap joins the error. A population that lags on the way leaves the path's
    estimate too low. If the moves left a small ``autocorrelation``, a little of that does not tell against the bridge.
    """
    is_usable = jnp.isfinite(bridge.variance) & jnp.isfinite(path.log)
    gap, is_bridge = bridge.log - path.log, is_usable & (bridge.variance < path.variance)
    harmless = jnp.where(is_bridge & (autocorrelation < _MIXED) & (gap > 0), _HARMLESS_LAG, 0)
    unexplained = jnp.maximum(abs(gap) - _CHANCE * jnp.sqrt(path.variance + bridge.variance) - harmless, 0)
    log, variance = (jnp.where(is_bridge, second, first) for first, second in zip(path, bridge, strict=True))
    signals = {"evidence_gap": gap, "unexplained_gap": unexplained}
    estimate = Estimate(log, variance + jnp.where(is_usable, unexplained, 0) ** 2)
    return estimate, {name: jnp.where(is_usable, signal, jnp.nan) for name, signal in signals.items()}
