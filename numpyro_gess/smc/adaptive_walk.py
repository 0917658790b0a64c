"""The proposal of one Markov chain on a noisy density, fitted during warm-up.

The first part of warm-up moves one coordinate at a time, which finds scales that differ by orders of magnitude. The
rest learns the mean and the covariance. The chain then mixes random steps with independent draws from that fit.

A parameter that may lie near its bound has a long tail in the unconstrained coordinates, which proposals there seldom
reach and are slow to leave. So half of the independent draws come from a second fit, on the bounded scale.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.pseudo_marginal import StudentT, cholesky

_BY_COORDINATE, _JUMPS_FROM = 0.3, 0.6  # shares of the warm-up
_REFRESH_EVERY = 5
_FREEDOM = 3  # one chain's warm-up sees little of the tails
_TOO_FAR = -3  # acceptance cannot tell, since noise alone may keep it low


class Walk(NamedTuple):
    """``mean`` and ``covariance`` lead with the two scales. ``bounds`` is 1 for a logarithm and 2 for a logit."""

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
        coin, normal, scale_coin = stream.normal((3,))
        is_jump = (i >= _JUMPS_FROM * self.num_warmup) & (coin > 0) & (self.num_warmup > 0)
        step = jnp.where(coin < -1.3, 0.3, 1) * 2.2 / len(position) ** 0.5
        fits = StudentT(self.mean, jax.vmap(cholesky)(self.covariance))
        is_bounded = is_jump & (scale_coin > 0)
        fit = jax.tree.map(lambda pair: pair[is_bounded.astype(int)], fits)
        new = fit.propose(stream, position, is_jump, step, _FREEDOM)[0]
        new = jnp.where(is_bounded, jnp.choose(self.bounds, [new, jnp.log(new), logit(new)], mode="clip"), new)
        correction = jnp.where(is_jump, self._log_mixture(fits, position) - self._log_mixture(fits, new), 0)
        along_one = position + 2 * normal * self._coordinate(i) * jnp.sqrt(jnp.diag(self.covariance[0]))
        new = jnp.where(i < _BY_COORDINATE * self.num_warmup, along_one, new)
        is_inside = jnp.isfinite(new).all()
        return jnp.where(self.refreshes(i) | ~is_inside, position, new), jnp.where(is_inside, correction, -jnp.inf)

    def after(self, i: Array, position: Array, log_ratio: Array) -> Walk:
        """Adapted to iteration ``i``, which ended at ``position`` after a proposal with this ``log_ratio``."""
        factors = jnp.where(log_ratio < _TOO_FAR, 0.5, 1.4) ** (self._coordinate(i) * ~self.refreshes(i))
        searching = self._around(position, jnp.diag(self.covariance[0]) * factors)
        # Later iterations count for more, so that the way to the mode is forgotten.
        rate = 2 / (i - _BY_COORDINATE * self.num_warmup + 20 * len(position) + 20)
        offset = self._on_both(position) - self.mean
        covariance = (1 - rate) * (self.covariance + rate * jax.vmap(jnp.outer)(offset, offset))
        learning = self._replace(mean=self.mean + rate * offset, covariance=covariance)
        phases = [i < _BY_COORDINATE * self.num_warmup, i < self.num_warmup]
        return jax.tree.map(lambda a, b, c: jnp.select(phases, [a, b], c), searching, learning, self)

    def _log_mixture(self, fits: StudentT, x: Array) -> Array:
        """Up to a constant. A fit that rounding has broken proposes nothing, so it has no part."""
        logs = jax.vmap(partial(StudentT.log_density, freedom=_FREEDOM))(fits, self._on_both(x))
        logs -= jnp.log(jax.vmap(jnp.diag)(fits.factor)).sum(1)
        return jax.nn.logsumexp(logs.at[1].add(self._log_slope(x).sum()), where=jnp.isfinite(logs))

    def _around(self, position: Array, variances: Array) -> Walk:
        both = jnp.stack([variances, variances * jnp.exp(2 * self._log_slope(position))])
        return self._replace(mean=self._on_both(position), covariance=jax.vmap(jnp.diag)(both))

    def _on_both(self, x: Array) -> Array:
        return jnp.stack([x, jnp.choose(self.bounds, [x, jnp.exp(x), jax.nn.sigmoid(x)], mode="clip")])

    def _log_slope(self, x: Array) -> Array:
        return jnp.choose(self.bounds, [0 * x, x, jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)], mode="clip")

    def _coordinate(self, i: Array) -> Array:
        return jnp.arange(len(self.bounds)) == (i - i // _REFRESH_EVERY) % len(self.bounds)
