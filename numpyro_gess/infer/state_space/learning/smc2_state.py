"""What SMC2 carries from one time to the next. A result keeps it, so its pickles name these classes."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.results import History
from numpyro_gess.infer.state_space.learning.given_parameters import Filter, Latest, Notes
from numpyro_gess.infer.state_space.moments import Moments
from numpyro_gess.infer.state_space.predictions import Predictions
from numpyro_gess.infer.state_space.time_loop import Ancestry
from numpyro_gess.smc import kernel
from numpyro_gess.smc.genealogy import variance_term
from numpyro_gess.smc.mcmc.rejuvenation import Moves
from numpyro_gess.smc.proposals.fitting import Spread

_NOISIEST = 2.5  # variance of the log-likelihood, beyond which more state particles are cheaper than more moves


class ParameterParticle(NamedTuple):
    position: Array
    log_prior: Array
    lineage: Array
    filter: Filter
    latest: Latest

    @property
    def log_ratio(self) -> Array:
        return self.latest.increment

    def log_density(self, exponent: Array | float) -> Array:
        """Not from the filter's total, in which a vague prior's increments of 1e10 would round the rest away."""
        return self.log_prior + self.latest.before + exponent * self.latest.increment


class Row(NamedTuple):
    """What is kept of one time. Its history holds the least of that time's stages."""

    history: History
    moments: Moments
    observed: dict[str, Array]
    predictions: Predictions | None = None

    @classmethod
    def start(cls, n: int, moments: Moments, notes: Notes) -> Row:
        zero = jnp.zeros(())
        entry = History(zero + np.inf, jnp.asarray(False), zero, jnp.int32(n), acceptance_rate=zero + np.nan)
        return cls(replace(entry, is_approximate=notes.is_approximate), moments, notes.observed, notes.predictions)

    def after(self, info: kernel.Info, moments: Moments) -> Row:
        entry = self.history
        merged = replace(
            entry,
            gess=jnp.minimum(entry.gess, info.gess),
            resampled=entry.resampled | info.resampled,
            log_evidence_increment=entry.log_evidence_increment + info.log_evidence_increment,
            num_unique=jnp.minimum(entry.num_unique, info.num_unique),
        )
        return self._replace(history=merged, moments=moments)

    def after_moves(self, moves: Moves) -> Row:
        least = jnp.fmin(self.history["acceptance_rate"], moves.acceptance_rate)
        return self._replace(history=replace(self.history, acceptance_rate=least))


class Diagnostics(NamedTuple):
    """``variance`` sums the resamplings' terms, and ``noise`` is the variance of the latest moves' log-likelihoods.

    ``autocorrelation`` is the most that moves have left, and ``collapsed`` the largest share of collapsed filters.
    """

    variance: Array
    autocorrelation: Array
    noise: Array
    is_too_noisy: Array
    filter_runs: Array
    num_nan: Array
    rounding: Array
    collapsed: Array

    @classmethod
    def start(cls) -> Diagnostics:
        zero = jnp.zeros(())
        return cls(zero, zero, zero, jnp.asarray(False), jnp.int32(1), jnp.int32(0), zero, zero)

    def after_step(self, has_nan: Array, rounding: Array, collapsed: Array) -> Diagnostics:
        return self._replace(
            num_nan=jnp.maximum(self.num_nan, has_nan.sum(dtype=np.int32)),
            rounding=self.rounding + rounding,
            collapsed=jnp.maximum(self.collapsed, collapsed),
        )

    def after_weighing(self, info: kernel.Info) -> Diagnostics:
        variance = self.variance + jnp.where(info.resampled, variance_term(info.weights), 0)
        return self._replace(variance=variance, is_too_noisy=jnp.asarray(False))

    def after_moves(self, moves: Moves) -> Diagnostics:
        return self._replace(
            autocorrelation=jnp.maximum(self.autocorrelation, moves.progress.autocorrelation),
            noise=moves.totals.noise(),
            is_too_noisy=moves.totals.noise(sigmas=1.5) > _NOISIEST,
        )


class LoopState(NamedTuple):
    """After ``time`` observations. ``notes`` are the latest step's, but for alerts, which last."""

    time: Array
    state: kernel.State
    ancestry: Ancestry
    prior: Spread
    diagnostics: Diagnostics
    notes: Notes
    rows: Row
