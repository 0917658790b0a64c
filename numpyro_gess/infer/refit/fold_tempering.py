"""Reaching a fold's posterior by tempering its observations out (Han and Gelman, 2025).

The posterior widens on the way, so the weights of each stage have a heavy tail. Their mean would be too low, and so
each stage's ratio of evidences is a bridge between the particles before it and those after its moves. As in
``TemperedSMC``, bridges from both ends of the path give a second estimate, which does not mind if the particles lagged.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import fixed_key
from numpyro_gess.infer.model.traced import has_gradient
from numpyro_gess.infer.refit import bridging
from numpyro_gess.infer.refit.subsets import Ratio, Sample, Subsets
from numpyro_gess.infer.refit.weighting import LARGEST_ERROR
from numpyro_gess.infer.runtime import batches
from numpyro_gess.measures.base import Measure
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.smc.criterion import DEFAULT_CRITERION
from numpyro_gess.smc.mcmc import defaults
from numpyro_gess.smc.mcmc.metropolis import Target
from numpyro_gess.smc.mcmc.rejuvenation import Adaptation, Rejuvenation
from numpyro_gess.smc.mcmc.stopping import Stopping
from numpyro_gess.smc.resampling import systematic
from numpyro_gess.smc.tempering import Particle, first_firing
from numpyro_gess.stats.estimators import errors

_PARTICLES, _MOST_STAGES, _MOST_REPEATS = 1000, 100, 4
_STOPPING = Stopping(autocorrelation=0.1, stationary_rounds=2, longest_round=8, most_steps=200)
_UNMIXED, _CHANCE = 0.6, 4  # standard errors, since there are many folds


class FoldTempering:
    """One compiled stage serves all folds."""

    def __init__(self, subsets: Subsets, measure: Measure) -> None:
        self._subsets, self._measure, positions = subsets, measure, subsets.posterior.positions
        is_smooth = has_gradient(lambda position: subsets.at(position, subsets.everything), positions[0])
        self._move = defaults.for_one_mode(is_smooth)
        example_positions: Any = np.zeros((_PARTICLES, positions.shape[1]), positions.dtype)
        self._adaptation = jax.device_get(jax.jit(partial(Adaptation.start, self._move))(example_positions))
        blank = Particle(example_positions, *[example_positions[:, 0]] * 3)
        example = fixed_key(), 0, (subsets.everything,) * 2, blank, positions.dtype.type(0), self._adaptation
        self._stage: Callable[..., Any] = jax.jit(self._advance).lower(subsets.at.constants, *example).compile()

    def __call__(self, key: Array, sample: Sample, kept: np.ndarray) -> tuple[Ratio, np.ndarray]:
        """The ratio, and draws from the fold's posterior. Runs are repeated while their mean is too uncertain."""
        ratios, draws = [], []
        for repeat in range(_MOST_REPEATS):
            ratio, positions = self._run(jax.random.fold_in(key, repeat), sample, kept, repeat)
            ratios.append(ratio)
            draws.append(positions)
            # Runs that start from the same draws share a part of their error, which their influences carry.
            influences = np.mean([r.influences for r in ratios], 0)
            variance = sum(r.variance for r in ratios) / len(ratios) ** 2
            is_precise = variance + errors.of_chain(influences) <= LARGEST_ERROR**2
            if is_precise or not ratio.is_trusted:
                break
        log, is_trusted = float(np.mean([r.log for r in ratios])), bool(is_precise and ratio.is_trusted)
        return ratio._replace(log=log, influences=influences, variance=variance, is_trusted=is_trusted), np.vstack(
            draws
        )

    def _run(self, key: Array, sample: Sample, kept: np.ndarray, repeat: int) -> tuple[Ratio, np.ndarray]:
        n, dtype = len(sample.positions), sample.positions.dtype
        chosen = ((np.arange(_PARTICLES) + repeat / _MOST_REPEATS) * n / _PARTICLES).astype(int)
        base, log_ratio = sample.log_densities[chosen], sample.log_ratios(kept)[chosen]
        start = sample.positions[chosen], base, base + log_ratio, log_ratio
        state = Particle._make(x.astype(dtype) for x in start), dtype.type(0), self._adaptation
        log, influences, gess, is_sound = 0.0, [np.zeros(_PARTICLES)], math.inf, True
        while state[1] < 1 and len(influences) <= _MOST_STAGES:
            (old, done, _), stage = state, len(influences)
            *state, autocorrelation = jax.device_get(
                self._stage(self._subsets.at.constants, key, stage, (sample.kept, kept), *state)
            )
            (new, exponent, _), even = state, np.full(_PARTICLES, 1 / _PARTICLES)
            back = jax.device_get(
                bridging.solve((done - exponent) * old.log_ratio, even, (done - exponent) * new.log_ratio)
            )
            log -= float(back.log)
            influences[-1:] = influences[-1] + back.of_particles - even, even - back.of_draws
            gess = min(
                gess, float(array_gess((exponent - done) * old.log_ratio, self._measure, log=True, nan_policy="omit"))
            )
            is_sound &= bool(back.overlaps and autocorrelation < _UNMIXED)
        variance = float(errors.of_chain(np.array(influences[1:])).sum())
        ratio = Ratio(
            log,
            np.bincount(chosen, influences[0], n),
            variance,
            "tempering",
            gess,
            math.nan,
            is_sound and state[1] == 1,
        )
        positions = np.asarray(state[0].position)
        if state[1] == 1:
            ratio = _checked(
                ratio, self._bridged(key, sample.positions[chosen], sample.kept), self._bridged(key, positions, kept)
            )
        return ratio, positions

    def _bridged(self, key: Array, positions: np.ndarray, kept: np.ndarray) -> bridging.Bridged:
        is_fitted = np.arange(_PARTICLES) < _PARTICLES // 2
        bridges = bridging.Bridges(positions, is_fitted, lambda x: self._subsets.log_density(x, kept))
        return bridges.flexible(key, bridges.to(key))

    def _advance(
        self,
        constants: list[Array],
        key: Array,
        number: Array,
        subsets: tuple[Array, Array],
        particles: Particle,
        done: Array,
        adaptation: Adaptation,
    ) -> tuple[Any, ...]:
        """Choose the next exponent, resample and move."""

        def at(position: Array) -> Particle:
            base, end = (self._subsets.at.with_constants(constants, position, kept) for kept in subsets)
            return Particle(position, base, end, end - base)

        each = partial(batches.each, most=batches.fitting_size(self._subsets.at, for_gradient=True))
        target, even = Target(lambda key, positions: each(at, positions), at, each), jnp.zeros(_PARTICLES)
        resample_key, move_key = jax.random.split(jax.random.fold_in(key, number))
        exponent = first_firing(DEFAULT_CRITERION, even, particles.log_ratio, done)
        ancestors = systematic(resample_key, (exponent - done) * particles.log_ratio)
        copies = jax.tree.map(lambda x: x[ancestors], particles)
        particles, moves = Rejuvenation(target, exponent, self._move, _STOPPING).run(move_key, copies, even, adaptation)
        is_stationary = moves.progress.stationary_rounds >= _STOPPING.stationary_rounds
        return particles, exponent, moves.adaptation, jnp.where(is_stationary, moves.progress.autocorrelation, 1)


def _checked(path: Ratio, start: bridging.Bridged, end: bridging.Bridged) -> Ratio:
    """Report the more precise estimate. Mass that is missed lowers either, so if they disagree, the higher one."""
    if not (start.overlap and end.overlap):
        return path
    ends = path._replace(
        log=end.log - start.log, influences=0 * path.influences, variance=start.error**2 + end.error**2
    )
    variance = path.variance + errors.of_chain(path.influences)
    if abs(ends.log - path.log) > _CHANCE * math.sqrt(variance + ends.variance):
        return max(path, ends, key=lambda ratio: ratio.log)._replace(is_trusted=False)
    return ends if ends.variance < variance else path
