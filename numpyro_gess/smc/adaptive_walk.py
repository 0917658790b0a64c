"""The proposal of one Markov chain on a noisy density, fitted during warm-up.

The first part of warm-up moves one coordinate at a time, which finds scales that differ by orders of magnitude. The
rest learns the mean and the covariance. The chain then mixes random steps with independent draws from that fit.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.two_scales import Fits, covariance_on_both, on_both

_BY_COORDINATE, _JUMPS_FROM = 0.3, 0.6  # shares of the warm-up
_REFRESH_EVERY = 5
_TOO_FAR = -3  # acceptance cannot tell, since noise alone may keep it low


class Walk(NamedTuple):
    """``mean`` and ``covariance`` lead with the two scales that ``bounds`` gives."""

    num_warmup: Array
    bounds: Array
    mean: Array
    covariance: Array

    @classmethod
    def start(cls, position: Array, bounds: Any, num_warmup: int) -> Walk:
        walk = cls(jnp.int32(num_warmup), jnp.asarray(bounds), position, position)
        return walk._around(position, 0.1 + (position / 10) ** 2)

    def refreshes(self, i: Array) -> Array:
        """Far from the mode a lucky estimate would hold the chain, so early on it is replaced now and then."""
        return (i < _JUMPS_FROM * self.num_warmup) & (i % _REFRESH_EVERY == 0)

    def propose(self, key: Array, i: Array, position: Array) -> tuple[Array, Array]:
        """A position, and the log of the backward over the forward density."""
        stream = Stream(key, jnp.int32(0))
        coin, normal = stream.normal((2,))
        is_jump = (i >= _JUMPS_FROM * self.num_warmup) & (coin > 0) & (self.num_warmup > 0)
        step = jnp.where(coin < -1.3, 0.3, 1) * 2.2 / len(position) ** 0.5
        new, correction = Fits.of(self.bounds, self.mean, self.covariance).propose(stream, position, is_jump, step)
        along_one = position + 2 * normal * self._coordinate(i) * jnp.sqrt(jnp.diag(self.covariance[0]))
        new = jnp.where(i < _BY_COORDINATE * self.num_warmup, along_one, new)
        return jnp.where(self.refreshes(i), position, new), correction

    def after(self, i: Array, position: Array, log_ratio: Array) -> Walk:
        """Adapted to iteration ``i``, which ended at ``position`` after a proposal with this ``log_ratio``."""
        factors = jnp.where(log_ratio < _TOO_FAR, 0.5, 1.4) ** (self._coordinate(i) * ~self.refreshes(i))
        searching = self._around(position, jnp.diag(self.covariance[0]) * factors)
        # Later iterations count for more, so that the way to the mode is forgotten.
        rate = 2 / (i - _BY_COORDINATE * self.num_warmup + 20 * len(position) + 20)
        offset = on_both(self.bounds, position) - self.mean
        covariance = (1 - rate) * (self.covariance + rate * jax.vmap(jnp.outer)(offset, offset))
        learning = self._replace(mean=self.mean + rate * offset, covariance=covariance)
        phases = [i < _BY_COORDINATE * self.num_warmup, i < self.num_warmup]
        return jax.tree.map(lambda a, b, c: jnp.select(phases, [a, b], c), searching, learning, self)

    def _around(self, position: Array, variances: Array) -> Walk:
        covariance = covariance_on_both(self.bounds, position, jnp.diag(variances))
        return self._replace(mean=on_both(self.bounds, position), covariance=covariance)

    def _coordinate(self, i: Array) -> Array:
        return jnp.arange(len(self.bounds)) == (i - i // _REFRESH_EVERY) % len(self.bounds)
