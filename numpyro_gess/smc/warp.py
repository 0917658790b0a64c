"""Coordinates in which a hierarchy's effects no longer depend on its scale.

Where data pin down an effect tau z, a large tau leaves z a narrow, curved ridge that no single fit follows. Where they
do not, a centred effect has such a neck at a small tau. So an unbounded site may be multiplied by a power of a
bounded parameter, which moves it between the centred and the non-centred form. ``bounds`` is as in ``two_scales``.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import AnyArray, Array

_POWERS = np.array([-1, -0.5, 0.5, 1])  # halves for a variance or a precision
_LEAST_GAIN = 0.02  # in the mean log-density of a Gaussian fit; less is often chance
_MOST_SITES = 4


class Warp(NamedTuple):
    """u = x exp(powers (logs - centre)), for the logarithms of the bounded parameters. Those stay as they are."""

    bounds: Array
    powers: Array
    centre: Array

    @classmethod
    def of(cls, bounds: np.ndarray, sites: np.ndarray, positions: Array, weights: Array) -> Warp:
        """The scales and powers that best help a Gaussian fit, found site by site. ``sites`` labels the coordinates."""
        shares, powers = weights / weights.sum(), jnp.zeros((len(bounds), len(bounds)))
        x = jnp.where(jnp.isfinite(positions) & (weights[:, None] > 0), positions, 0)
        centre = shares @ _logs(bounds, x)
        logs = jnp.where(weights[:, None] > 0, _logs(bounds, x) - centre, 0)
        effects = np.unique(sites[bounds == 0])[:, None] == sites
        rows = np.kron(np.eye(len(bounds))[bounds > 0], _POWERS[:, None])

        def log_volume(powers: Array) -> Array:
            """Of the warped population. The logarithm of the Jacobian averages to 0."""
            u = x * jnp.exp(logs @ powers.T)
            u -= shares @ u
            return jnp.log(jnp.diag(jnp.linalg.cholesky((u.T * shares) @ u))).sum()

        def improved(_: Array, powers: Array) -> Array:
            changed = jnp.where(effects[:, None, :, None], rows[:, None], powers).reshape(-1, *powers.shape)
            options = jnp.concatenate([powers[None], changed])
            volumes = jax.vmap(log_volume)(options)
            return options[jnp.nan_to_num(volumes[0] - volumes, posinf=0).at[0].set(_LEAST_GAIN).argmax()]

        if effects.size and rows.size:
            powers = jax.lax.fori_loop(0, min(len(effects), _MOST_SITES), improved, powers)
        return cls(jnp.asarray(bounds), powers, centre)

    def forth(self, x: Array) -> Array:
        return x * jnp.exp(self._log_factors(x))

    def back(self, u: Array) -> Array:
        return u * jnp.exp(-self._log_factors(u))

    def log_slope(self, x: Array) -> Array:
        """The log-determinant of ``forth``."""
        return self._log_factors(x).sum(-1)

    def _log_factors(self, x: Array) -> Array:
        return jnp.nan_to_num(_logs(self.bounds, x) - self.centre) @ self.powers.T


def _logs(bounds: AnyArray, x: Array) -> Array:
    return jnp.where(bounds == 2, jax.nn.log_sigmoid(x), x)
