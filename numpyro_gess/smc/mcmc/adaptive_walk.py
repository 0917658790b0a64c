"""The proposal of one Markov chain on a noisy density, fitted during warm-up.

The first part of warm-up moves one coordinate at a time, which finds scales that differ by orders of magnitude. The
rest learns the mean and the covariance. The chain then mixes random steps with independent draws from that fit
(Haario, Saksman and Tamminen, 2001).
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.proposals.student import Student, covariance_on_both, on_both, turned

_BY_COORDINATE, _INDEPENDENT_FROM = 0.3, 0.6  # shares of the warm-up
_REFRESH_EVERY = 5
_TOO_FAR = 3  # a fall in log-density; acceptance cannot tell, since noise alone may keep it low


class Walk(NamedTuple):
    """``mean`` and ``covariance`` lead with the two scales that ``bounds`` gives.

    They see each angle moved by ``turns``, which takes the cut at pi to the far side of the chain. ``noise`` is how
    much the log-density changed when it was last refreshed.
    """

    num_warmup: Array
    bounds: Array
    is_angle: Array
    noise: Array
    turns: Array
    mean: Array
    covariance: Array

    @classmethod
    def start(cls, position: Array, bounds: Array, is_angle: Array, num_warmup: int) -> Walk:
        walk = cls(jnp.int32(num_warmup), bounds, is_angle, jnp.zeros(()), position, position, position)
        return walk._around(position, 0.1 + (position / 10) ** 2)

    def refreshes(self, i: Array) -> Array:
        """Far from the mode a lucky estimate would hold the chain, so early on it is replaced now and then."""
        return (i < _INDEPENDENT_FROM * self.num_warmup) & (i % _REFRESH_EVERY == 0)

    def propose(self, key: Array, i: Array, position: Array) -> tuple[Array, Array]:
        """A position, and the log of the backward over the forward density."""
        stream = Stream(key, jnp.int32(0))
        coin, normal = stream.normal((2,))
        is_independent = (i >= _INDEPENDENT_FROM * self.num_warmup) & (coin > 0) & (self.num_warmup > 0)
        step = jnp.where(coin < -1.3, 0.3, 1) * 2.2 / len(position) ** 0.5
        x, there = turned(self.is_angle, position, self.turns)
        fit = Student.of(self.bounds, self.mean, self.covariance)
        drawn, walked = fit.draw(stream), x + step * fit.factors[1] @ stream.normal(x.shape)
        along_one = x + 2 * normal * self._coordinate(i) * jnp.sqrt(jnp.diag(self.covariance[0]))
        new = jnp.select([i < _BY_COORDINATE * self.num_warmup, is_independent], [along_one, drawn], walked)
        correction = jnp.where(is_independent, fit.log_density(x) - fit.log_density(drawn), 0)
        new, back = turned(self.is_angle, new, -self.turns)
        correction = jnp.where(is_usable := jnp.isfinite(new).all(), correction + there + back, -jnp.inf)
        return jnp.where(self.refreshes(i) | ~is_usable, position, new), jnp.where(self.refreshes(i), 0, correction)

    def after(self, i: Array, position: Array, log_ratio: Array) -> Walk:
        """Adapted to iteration ``i``, which ended at ``position`` after a proposal with this ``log_ratio``."""
        # Later iterations count for more, so that the way to the mode is forgotten.
        rate = 2 / (i - _BY_COORDINATE * self.num_warmup + 20 * len(position) + 20)
        offset = on_both(self.bounds, turned(self.is_angle, position, self.turns)[0]) - self.mean
        covariance = (1 - rate) * (self.covariance + rate * jax.vmap(jnp.outer)(offset, offset))
        learning = self._replace(mean=self.mean + rate * offset, covariance=covariance)
        phases = [i < _BY_COORDINATE * self.num_warmup, i < self.num_warmup]
        searching = self._searched(i, position, log_ratio)
        return jax.tree.map(lambda a, b, c: jnp.select(phases, [a, b], c), searching, learning, self)

    def _searched(self, i: Array, position: Array, log_ratio: Array) -> Walk:
        """A fall that noise explains must not shorten the steps, or a chain far from the data would freeze."""
        haste = jnp.maximum(5 - 6 * i / (_BY_COORDINATE * self.num_warmup), 1)  # for steps that start far too short
        factor = jnp.select([-log_ratio < _TOO_FAR, -log_ratio > 2 * self.noise], [1.4**haste, 0.5], 1)
        factors = jnp.where(self._coordinate(i) & ~self.refreshes(i), factor, 1)
        has_lived = abs(log_ratio) < jnp.finfo(log_ratio.dtype).max
        noise = jnp.where(self.refreshes(i) & has_lived, abs(log_ratio), self.noise)
        return self._around(position, jnp.diag(self.covariance[0]) * factors)._replace(noise=noise)

    def _around(self, position: Array, variances: Array) -> Walk:
        turns = 0.5 - jax.nn.sigmoid(position)
        x = turned(self.is_angle, position, turns)[0]
        covariance = covariance_on_both(self.bounds, x, jnp.diag(variances))
        return self._replace(turns=turns, mean=on_both(self.bounds, x), covariance=covariance)

    def _coordinate(self, i: Array) -> Array:
        return jnp.arange(len(self.bounds)) == (i - i // _REFRESH_EVERY) % len(self.bounds)
