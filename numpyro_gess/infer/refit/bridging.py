"""Bridge sampling from a fit's draws (Meng and Wong, 1996; Gronau, Singmann and Wagenmakers, 2020).

A reference is fitted to the first half of each chain, and only the second half is bridged to it. The error of the
bridge is thus the whole error, however well the reference fits.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.refit import gaussian
from numpyro_gess.smc.evidence import bridge
from numpyro_gess.smc.mcmc.defaults import Fit
from numpyro_gess.smc.proposals.mixture import Mixture, components_for
from numpyro_gess.smc.proposals.transport import TransportMap
from numpyro_gess.stats.estimators import errors

_POOR_OVERLAP, _GOOD_OVERLAP = 0.25, 0.75
_CHANCE = 5  # standard errors, since there are two comparisons for each coordinate
_PLAINLY_OTHER = 0.3


class Bridged(NamedTuple):
    """``overlap`` is 1 for a perfect reference. ``mismatch`` is how far, in sds and beyond chance, the draws' means or
    mean squares are from the density's. ``stranded`` is the share of the draws with far too low a density.
    """

    log: float
    error: float
    overlap: float
    mismatch: float
    stranded: float

    def require_same_model(self) -> None:
        if self.mismatch > _PLAINLY_OTHER or self.stranded > 0.5:
            raise ValueError(
                "the draws are not from this model's posterior: it has other data or another prior than their fit, "
                "or the fit is poor. For a guide's draws, pass the result of ImportanceSampler(model, guide)"
            )


class Bridges:
    """For the ``positions`` of a fit, in their order, and the ``log_density`` of any positions."""

    def __init__(
        self, positions: np.ndarray, is_fitted: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._positions, self._is_fitted, self._log_density = positions, is_fitted, log_density
        self.log_densities = log_density(positions)
        if (broken := np.mean(~np.isfinite(self.log_densities))) > 0.01:
            raise ValueError(f"{broken:.0%} of the draws have zero or NaN density, so that is not the fit's model")

    def best(self, key: Array, first: Bridged) -> Bridged:
        """Where the Gaussian overlaps poorly, try a transport map for funnels and a mixture for modes."""
        can_mix = components_for(int(self._is_fitted.sum()), self._positions.shape[1]) > 1
        fits: list[Any] = [_transport_map, Mixture.fit]
        for number, fit in enumerate(fits[: 1 + can_mix]):
            if first.overlap < _POOR_OVERLAP:
                first = max(first, self.to(jax.random.fold_in(key, number), fit), key=lambda found: found.overlap)
        return first

    def flexible(self, key: Array, first: Bridged) -> Bridged:
        """For few draws, which need a closer reference: try the transport map unless the Gaussian is good."""
        if first.overlap > _GOOD_OVERLAP:
            return first
        return max(first, self.to(key, _transport_map), key=lambda found: found.overlap)

    def to(self, key: Array, fit: Fit = gaussian.fit) -> Bridged:
        is_used = ~self._is_fitted & np.isfinite(self.log_densities)
        own, fitted = self._positions[is_used], (self._positions[self._is_fitted], self.log_densities[self._is_fitted])
        draws, of_own, of_draws = map(np.asarray, _propose(fit, len(self._positions), key, own, *fitted))
        at_own, at_draws = self.log_densities[is_used] - of_own, self._log_density(draws) - of_draws
        at_draws = np.where(at_draws < np.inf, at_draws, -np.inf)
        found = jax.tree.map(lambda x: np.asarray(x, float), solve(at_own, np.full(len(own), 1 / len(own)), at_draws))
        if not np.isfinite(found.log + found.of_draws.sum()):
            return Bridged(math.nan, math.inf, 0, 0, 0)
        variance = errors.of_chain(found.of_particles - 1 / len(own)) + np.sum((found.of_draws - 1 / len(draws)) ** 2)
        return Bridged(
            float(found.log),
            math.sqrt(variance),
            overlap=2 * float(special.expit(found.log - at_own).mean()) * bool(found.overlaps),
            mismatch=_mismatch(own, found.of_particles, draws, found.of_draws),
            stranded=float(np.mean(at_own < special.logsumexp(at_draws) - math.log(len(draws) / bridge.RARE))),
        )


solve = jax.jit(bridge.solve)


def _transport_map(positions: Array, weights: Array, log_densities: Array) -> TransportMap:
    return TransportMap.fit(positions, weights)


@partial(jax.jit, static_argnums=(0, 1))
def _propose(fit: Fit, count: int, key: Array, own: Array, positions: Array, log_densities: Array) -> tuple[Array, ...]:
    """Draw from a reference, and give its log-density at our ``own`` positions and at those draws."""
    reference = fit(positions, jnp.full(len(positions), 1 / len(positions)), log_densities)
    draws = jax.vmap(lambda row: reference.draw(Stream(key, row)))(jnp.arange(count))
    return draws, *jnp.split(jax.vmap(reference.log_density)(jnp.concatenate([own, draws])), [len(own)])


def _mismatch(own: np.ndarray, of_own: np.ndarray, draws: np.ndarray, of_draws: np.ndarray) -> float:
    """Under the bridge's weights, both sets of points stand for one density, so their moments must agree."""
    centre, sd, means, variance = own.mean(0, float), own.std(0, float) + 1e-300, [], 0
    for points, weights in ((own, of_own), (draws, of_draws)):
        z = np.clip(np.nan_to_num((points - centre) / sd), -4, 4).T
        features = np.vstack([z, z**2 / 2])
        means.append(features @ weights)
        variance += np.maximum(errors.of_chain((features - means[-1][:, None]) * weights), weights @ weights)
    return float(np.max(abs(means[0] - means[1]) - _CHANCE * np.sqrt(variance), initial=0))
