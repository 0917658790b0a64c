"""Moves that are made of a fit to the population, or of other moves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.mcmc.move import AdaptiveMove, Feedback, LogDensity
from numpyro_gess.smc.proposals.fitting import Map, Reference

_LEAST_SHARE = 0.15  # of the steps, so that a move that did badly once can show that it has become useful


@dataclass(frozen=True)
class Independence(AdaptiveMove):
    """Draws afresh from ``fit(positions, weights, log_densities)``, as in Chopin (2002)."""

    fit: Callable[[Array, Array, Array], Reference]

    def start(self, positions: Array, log_weights: Array) -> Reference:
        return _blank(self.fit, positions, log_weights, log_weights)

    def calibrate(self, positions: Array, log_weights: Array, tuning: Any, log_densities: Any = None) -> Reference:
        return self.fit(positions, jnp.exp(log_weights), log_densities)

    def propose(self, key: Array, position: Array, log_density: LogDensity, tuning: Reference) -> tuple[Array, Array]:
        new = tuning.draw(Stream(key, jnp.int32(0)))
        return new, jnp.subtract(*jax.vmap(tuning.log_density)(jnp.stack([position, new])))


@dataclass(frozen=True)
class Transported(AdaptiveMove):
    """Makes ``move`` in the coordinates of the map ``fit(positions, weights)``."""

    fit: Callable[[Array, Array], Map]
    move: AdaptiveMove

    def start(self, positions: Array, log_weights: Array) -> tuple[Map, Any]:
        return _blank(self.fit, positions, log_weights), self.move.start(positions, log_weights)

    def calibrate(self, positions: Array, log_weights: Array, tuning: Any, log_densities: Any = None) -> Any:
        fitted = self.fit(positions, jnp.exp(log_weights))
        return fitted, self.move.calibrate(jax.vmap(fitted.to_standard)(positions), log_weights, tuning[1])

    def propose(self, key: Array, position: Array, log_density: LogDensity, tuning: Any) -> tuple[Array, Array]:
        fitted, inner = tuning
        rounded, old_log_det = fitted.to_position(z := fitted.to_standard(position))

        def in_the_map(z: Array) -> tuple[Array, Array]:
            """What the trip there and back has rounded off is given back, so that a step of 0 stays in place."""
            x, log_det = fitted.to_position(z)
            return x + (position - rounded), log_det

        def pulled_back(z: Array) -> Array:
            x, log_det = in_the_map(z)
            return log_density(x) + log_det

        end, log_correction = self.move.propose(key, z, pulled_back, inner)
        new, log_det = in_the_map(end)
        return new, log_correction + log_det - old_log_det

    def adapt(self, tuning: Any, feedback: Feedback) -> Any:
        return tuning[0], self.move.adapt(tuning[1], feedback)

    def cost(self, tuning: Any) -> Array:
        return self.move.cost(tuning[1])


class _Turns(NamedTuple):
    """Each move's tuning, its latest squared jump for its cost, and the steps that it is owed."""

    tunings: tuple[Any, ...]
    efficiencies: Array
    credits: Array
    next: Array


class Alternating(AdaptiveMove):
    """Takes turns among ``moves``, each in proportion to its squared jump for its cost (Pasarica and Gelman, 2010)."""

    def __init__(self, *moves: AdaptiveMove) -> None:
        self._moves = moves

    def start(self, positions: Array, log_weights: Array) -> _Turns:
        zeros = jnp.zeros(len(self._moves))
        return _Turns(
            tuple(move.start(positions, log_weights) for move in self._moves), zeros + 1, zeros, zeros.argmax()
        )

    def calibrate(self, positions: Array, log_weights: Array, tuning: _Turns, log_densities: Any = None) -> _Turns:
        pairs = zip(self._moves, tuning.tunings, strict=True)
        return tuning._replace(tunings=tuple(m.calibrate(positions, log_weights, t, log_densities) for m, t in pairs))

    def propose(self, key: Array, position: Array, log_density: LogDensity, tuning: _Turns) -> tuple[Array, Array]:
        pairs = zip(self._moves, tuning.tunings, strict=True)
        return jax.lax.switch(tuning.next, [partial(m.propose, key, position, log_density, t) for m, t in pairs])

    def adapt(self, tuning: _Turns, feedback: Feedback) -> _Turns:
        pairs = enumerate(zip(self._moves, tuning.tunings, strict=True))
        tunings = (jax.tree.map(partial(jnp.where, i == tuning.next), m.adapt(t, feedback), t) for i, (m, t) in pairs)
        efficiencies = tuning.efficiencies.at[tuning.next].set(feedback.jump / self.cost(tuning) + 1e-12)
        shares = jnp.maximum(efficiencies / efficiencies.sum(), _LEAST_SHARE)
        credits = (tuning.credits + shares / shares.sum()).at[tuning.next].add(-1)
        return _Turns(tuple(tunings), efficiencies, credits, credits.argmax())

    def cost(self, tuning: _Turns) -> Array:
        return jnp.stack([m.cost(t) for m, t in zip(self._moves, tuning.tunings, strict=True)])[tuning.next]


def _blank(fit: Callable[..., Any], *arguments: Array) -> Any:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(fit, *arguments))
