"""When a population has been moved enough: it has forgotten its start, and it no longer shifts."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.smc.proposals.fitting import centred, standardised

_LEAST_PROGRESS = 0.04  # a full round that forgets less has met something that the move cannot cross


class Progress(NamedTuple):
    """``autocorrelation`` is the largest correlation of a coordinate, or of the log-ratio, with its first value.

    ``stationary_rounds`` counts the latest rounds in a row that showed no shift. ``length`` is the next round's.
    """

    steps: Array
    autocorrelation: Array
    is_decorrelating: Array
    stationary_rounds: Array
    length: Array


class Stopping(NamedTuple):
    """Stop at an ``autocorrelation`` and after some ``stationary_rounds``, within the limits on the steps.

    A round is as long as the particles seem to need to decorrelate, from ``shortest_round`` to ``longest_round`` steps.
    A shift counts if it is ``margin`` times as large as chance would make it among independent particles.
    """

    autocorrelation: Array | float
    stationary_rounds: Array | int
    longest_round: int
    most_steps: Array | int
    least_steps: Array | int = 0
    shortest_round: int = 2
    margin: float = 1.0

    def start(self, length: Array) -> Progress:
        none = jnp.zeros((), int)
        return self._limited(Progress(none, jnp.ones(()), jnp.asarray(True), none, length))

    def goes_on(self, progress: Progress) -> Array:
        is_wanted = progress.is_decorrelating | (progress.stationary_rounds < self.stationary_rounds)
        return (progress.length > 0) & (is_wanted | (progress.steps < self.least_steps))

    def after(self, progress: Progress, first: Array, before: Array, after: Array, weights: Array) -> Progress:
        """Judge a round that took the particles' :func:`columns` from ``before`` to ``after``."""
        start, now = (standardised(jnp.tanh(_scaled(x, x, weights) / 4), weights)[2] for x in (first, after))
        autocorrelation, steps = jnp.max(weights @ (start * now)), progress.steps + progress.length
        noise = jnp.sqrt(2 * np.log(2 * start.shape[1]) * jnp.sum(weights**2))
        aim = self.autocorrelation + jnp.minimum(1.2 * noise, 0.25)
        least = _LEAST_PROGRESS * progress.length / self.longest_round
        is_decorrelating = (autocorrelation > aim) & (progress.autocorrelation - autocorrelation > least)
        rate = jnp.log(jnp.clip(autocorrelation, 1e-3, 0.999)) / steps
        needed = jnp.ceil(jnp.log(aim / jnp.where(is_decorrelating, autocorrelation, 1)) / rate)
        has_shifted = _has_shifted(before, after, weights, self.margin)
        stationary_rounds = jnp.where(has_shifted, 0, progress.stationary_rounds + 1)
        length = jnp.minimum(needed, self.longest_round).astype(int)
        return self._limited(Progress(steps, autocorrelation, is_decorrelating, stationary_rounds, length))

    def _limited(self, progress: Progress) -> Progress:
        owed = jnp.maximum(progress.length, self.least_steps - progress.steps)
        wanted = jnp.clip(owed, self.shortest_round, self.longest_round)
        return progress._replace(length=jnp.minimum(wanted, self.most_steps - progress.steps))


def columns(particles: Any) -> Array:
    """What is watched of each particle."""
    return jnp.column_stack([particles.position, particles.log_ratio])


def _has_shifted(before: Array, after: Array, weights: Array, margin: float) -> Array:
    """Test the centre and both tails of each column, against the largest score that chance would usually give.

    In equilibrium each change is as likely as its reverse. Copies change alike, so a first round after resampling often
    fails the test by chance. Without those further rounds, tempering missed a funnel's neck in 3 of 10 runs.
    """
    old, new = (_scaled(x, before, weights) for x in (before, after))
    old, new = (jnp.hstack([x, jnp.maximum(x - 2, 0), jnp.minimum(x + 2, 0)]) for x in (old, new))
    changes = weights[:, None] * (new - old)
    chance = np.sqrt(2 * np.log(old.shape[1])) * jnp.linalg.norm(changes, axis=0)
    return jnp.any(abs(changes.sum(0)) > margin * chance)


def _scaled(columns: Array, like: Array, weights: Array) -> Array:
    """Measure in the mean absolute deviations of ``like``, which outliers sway less than its standard deviations."""
    mean, residuals = centred(like, weights)
    scaled = (columns - mean) / (weights @ abs(residuals))
    return jnp.where(jnp.isfinite(scaled) & (weights[:, None] > 0), scaled, 0)
