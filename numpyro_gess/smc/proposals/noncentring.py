"""Partial non-centring (Papaspiliopoulos, Roberts and Sköld, 2007), with the powers fitted to a population.

Where data pin down an effect tau z, a large tau leaves z a narrow, curved ridge that no single fit follows. Where they
do not, a centred effect has such a neck at a small tau. So an unbounded site may be multiplied by a power of a
bounded parameter, which moves it between the centred and the non-centred form. ``bounds`` is as in ``student``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import AnyArray, Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.proposals.fitting import Reference, Spread, centred

_POWERS = np.array([-1, -0.5, 0.5, 1])  # halves for a variance or a precision
_LEAST_GAIN = 0.02  # in the mean log-density of a Gaussian fit; less is often chance
_MOST_SITES = 4


class NonCentring(NamedTuple):
    """z = x exp(powers (logs - centre)), for the logarithms of the bounded parameters. Those stay as they are."""

    bounds: Array
    powers: Array
    centre: Array

    @classmethod
    def fit(cls, bounds: np.ndarray, sites: np.ndarray, positions: Array, weights: Array) -> NonCentring:
        """The scales and powers that best help a Gaussian fit, found site by site. ``sites`` labels the coordinates."""
        (centre, logs), powers = centred(_logs(bounds, positions), weights), jnp.zeros((len(bounds), len(bounds)))
        effects = np.unique(sites[bounds == 0])[:, None] == sites
        rows = np.kron(np.eye(len(bounds))[bounds > 0], _POWERS[:, None])

        def log_volume(powers: Array) -> Array:
            """The size of the mapped population. The logarithm of the Jacobian averages to 0."""
            covariance = Spread.of(positions * jnp.exp(logs @ powers.T), weights).covariance
            return jnp.log(jnp.diag(jnp.linalg.cholesky(covariance))).sum()

        def improved(_: Array, powers: Array) -> Array:
            changed = jnp.where(effects[:, None, :, None], rows[:, None], powers).reshape(-1, *powers.shape)
            options = jnp.concatenate([powers[None], changed])
            volumes = jax.vmap(log_volume)(options)
            return options[jnp.nan_to_num(volumes[0] - volumes, posinf=0).at[0].set(_LEAST_GAIN).argmax()]

        if effects.size and rows.size:
            powers = jax.lax.fori_loop(0, min(len(effects), _MOST_SITES), improved, powers)
        return cls(jnp.asarray(bounds), powers, centre)

    def to_standard(self, x: Array) -> Array:
        return x * jnp.exp(self._log_factors(x))

    def to_position(self, z: Array) -> tuple[Array, Array]:
        return z * jnp.exp(-self._log_factors(z)), -self._log_factors(z).sum()

    def _log_factors(self, x: Array) -> Array:
        return jnp.sum(self.powers * jnp.nan_to_num(_logs(self.bounds, x) - self.centre), -1)


class NonCentred(NamedTuple):
    """A reference that is fitted in those coordinates."""

    map: NonCentring
    reference: Reference

    @classmethod
    def fit(
        cls, map: NonCentring, fit: Callable[[Array, Array], Reference], positions: Array, weights: Array
    ) -> NonCentred:
        return cls(map, fit(jax.vmap(map.to_standard)(positions), weights))

    def draw(self, stream: Stream) -> Array:
        return self.map.to_position(self.reference.draw(stream))[0]

    def log_density(self, x: Array) -> Array:
        return self.reference.log_density(z := self.map.to_standard(x)) - self.map.to_position(z)[1]


def _logs(bounds: AnyArray, x: Array) -> Array:
    return jnp.where(bounds == 2, jax.nn.log_sigmoid(x), x)
