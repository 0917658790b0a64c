"""One run of tempering: from a path's first draws to a result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model import auxiliary_noise
from numpyro_gess.infer.model.distributions import missing, rounding
from numpyro_gess.infer.model.site_record import Record, total
from numpyro_gess.infer.model.traced import has_gradient, trace
from numpyro_gess.infer.results import Result, SMCResult, criterion_fields, unnormalised
from numpyro_gess.infer.runtime import failures
from numpyro_gess.infer.runtime.driving.checkpoints import probe_positions
from numpyro_gess.infer.runtime.driving.loops import While
from numpyro_gess.infer.runtime.harness import Outcome
from numpyro_gess.infer.tempering.paths import Each, Path, Start
from numpyro_gess.infer.tempering.stages import Stage, Stages
from numpyro_gess.smc.evidence import bridge
from numpyro_gess.smc.evidence.estimate import Estimate, settled
from numpyro_gess.smc.genealogy import effective_families, grouped_variance
from numpyro_gess.smc.mcmc import defaults
from numpyro_gess.smc.mcmc.metropolis import Target
from numpyro_gess.smc.mcmc.move import Move, UsersMove
from numpyro_gess.smc.tempering import Particle


class _Point(NamedTuple):
    log_base: Array
    log_end: Array
    terms: dict[str, Array]
    num_gaps: dict[str, Array]

    def particle(self, position: Array, log_ratio: Array) -> Particle:
        return Particle(position, self.log_base, jnp.where(jnp.isfinite(log_ratio), self.log_end, log_ratio), log_ratio)


class FirstDraws(NamedTuple):
    """The population at t = 0, and what may be wrong with it.

    ``is_noisy`` says that the density depends on random draws that are no latents. They may fill ``gaps``, or come
    from ``hidden_noise``. ``fewest_gaps`` counts each site's missing entries that are in the data.
    """

    particles: Particle
    inside: Array
    families: Array | None
    has_nan: Array
    is_narrow: Array
    is_noisy: Array
    gaps: dict[str, Array]
    hidden_noise: dict[str, None]
    fewest_gaps: dict[str, Array]


@dataclass(frozen=True)
class Tempering:
    path: Path
    n: int
    each: Each
    omits_nan: bool
    move: str | Move
    stages: Stages

    def first_draws(self, key: Array) -> Outcome:
        """Draw and weigh, in a small program of its own, so that a faulty model fails before the long compilation."""
        start_key, _, _, noise_key = jax.random.split(key, 4)
        model, start = self.path.model, self.path.start(start_key, self.n, self.each)
        points = self.each(self._point, start.positions)
        terms = missing.unless_computed(points.terms, points.num_gaps)
        terms = {name: jnp.where(start.inside, term, -np.inf) for name, term in terms.items()}
        kept, has_nan = failures.without_nan(terms) if self.omits_nan else (terms, jnp.asarray(False))
        is_noisy = self._is_noisy(noise_key, start)
        log_ratio = jnp.where(is_noisy, np.nan, jnp.where(start.inside, total(kept), -np.inf))
        first = FirstDraws(
            points.particle(start.positions, log_ratio),
            start.inside,
            start.families,
            jnp.broadcast_to(has_nan, self.n),
            failures.any_applies(start.alerts),
            is_noisy,
            model.read(start.positions[0], None).gaps,
            dict.fromkeys(model.hidden_noise),
            jax.tree.map(jnp.min, points.num_gaps),
        )
        log_mean = jax.nn.logsumexp(log_ratio, b=1 / self.n)
        result = Result(samples={}, log_weights=log_ratio, log_evidence=jnp.where(log_mean == np.inf, np.nan, log_mean))
        return Outcome(result, failures.site_faults(terms), jax.tree.map(failures.first_alert, start.alerts), first)

    def loop(self, key: Array, first: FirstDraws) -> While:
        stages_key, example = jax.random.split(key, 4)[1], first.particles.position[0]
        target, is_smooth = self._target(first.fewest_gaps, example)
        move, fits = defaults.for_exact_target(self.n, len(example), is_smooth)
        if self.move != "hmc":
            move = defaults.RANDOM_WALK if isinstance(self.move, str) else UsersMove(self.move)
        return While(
            first=self.stages.first(move, first.particles),
            goes_on=self.stages.goes_on,
            step=partial(self.stages.step, stages_key, target, move),
            finish=partial(self._outcome, key, target, fits, first),
            share=self.stages.share,
            cost=lambda stage: jnp.where(stage.is_moving, stage.moves.progress.length, 1),
        )

    def probe(self) -> Any:
        """The densities at some fixed positions, and the data."""
        positions = jnp.asarray(probe_positions(self.path.model.dimension))
        return self.each(self._point, positions), self.path.model.read(positions[0], None).observed

    def _outcome(self, key: Array, target: Target, fits: list[defaults.Fit], first: FirstDraws, last: Stage) -> Outcome:
        (bridge_key, noise_key), model = jax.random.split(key, 4)[2:], self.path.model
        positions, families = last.state.particles.position, last.genealogy.families()
        second = self._bridged(bridge_key, target, fits, first, last, jnp.vstack([families, last.lineage]))
        autocorrelation = jnp.where(last.is_stationary, last.moves.progress.autocorrelation, 1)
        estimate, gaps = settled(_along_the_path(last, first.families), second.estimate, autocorrelation)
        typical = model.read_at_likely_values(positions[jnp.argmax(last.state.log_weights)], noise_key)
        signals = {**_signals(last, first, typical), **gaps, "unresolved_share": self._unresolved_share(last)}
        if not isinstance(self.move, str):  # whose correction nobody has checked
            signals["move_mismatch"] = second.mismatch
        rows = positions, jnp.arange(self.n)
        samples = self.each(lambda row: model.values_at(row[0], Stream(noise_key, row[1])), rows)
        fields = {"samples": samples, "observed": typical.observed, "families": families, "signals": signals}
        result = _result(last, estimate, self.stages, angles=tuple(typical.angles), **fields)
        return Outcome(result, {}, auxiliary_noise.empty_sites(typical.gaps), second.nan_share)

    def _bridged(
        self, key: Array, target: Target, fits: list[defaults.Fit], first: FirstDraws, last: Stage, families: Array
    ) -> bridge.Bridged:
        """A base that is not normalised needs a bridge of its own, from the first particles."""

        def bridged(end: tuple[Any, ...], fitted: Any = ()) -> bridge.Bridged:
            key, exponent, particles, log_weights, families = end
            return bridge.from_population(key, target, exponent, particles, log_weights, families, fits, fitted)

        end = key, jnp.ones(()), last.state.particles, last.state.log_weights, families
        if self.path.is_normalised:
            return bridged(end, defaults.references_in(last.moves.adaptation.tunings) if self.move == "hmc" else ())
        assert first.families is not None
        first_families = jnp.resize(first.families, families.shape)
        start = jax.random.fold_in(key, 2**31), jnp.zeros(()), first.particles, jnp.log(first.inside), first_families
        (logs, variances), *shares = jax.lax.map(bridged, jax.tree.map(lambda *pair: jnp.stack(pair), start, end))
        kept = first.inside.mean()
        ratio = Estimate(logs[1] - logs[0] + jnp.log(kept), variances.sum() + (1 / kept - 1) / self.n)
        return bridge.Bridged(ratio, *(share[1] for share in shares))

    def _is_noisy(self, key: Array, start: Start) -> Array:
        few = start.positions[:: -(-self.n // 32)]

        def check(row: tuple[Array, Array]) -> Array:
            return auxiliary_noise.reaches_density(partial(self.path.model.read, row[0]), key, row[1])

        return self.each(check, (few, jnp.arange(len(few)))).any() | start.is_noisy

    def _unresolved_share(self, last: Stage) -> Array:
        """Of the weight, at particles where rounding puts the latents' log-density off by more than 1."""
        model = self.path.model

        def squared_error(position: Array) -> Array:
            return total({name: x for name, x in model.record_at(position).rounding.items() if name in model.latents})

        errors = self.each(squared_error, last.state.particles.position)
        return jnp.sum(jax.nn.softmax(last.state.log_weights), where=errors > 1)

    def _point(self, position: Array) -> _Point:
        record = self.path.model.record_at(position)
        log_base, terms = self.path.split(position, record)
        return _Point(log_base, total(record.log_densities()) + total(record.log_jacobian), terms, record.num_gaps)

    def _target(self, fewest_gaps: Any, example: Array) -> tuple[Target, bool]:
        """Trace the model's density once, and find out whether JAX can differentiate it."""

        def particle(position: Array) -> Particle:
            point = self._point(position)
            return point.particle(position, total(missing.unless_computed(point.terms, point.num_gaps, fewest_gaps)))

        at = trace(particle, example)
        target = Target(lambda key, positions: self.each(at, positions), at, self.each)
        return target, has_gradient(lambda position: at(position).log_density(0.5), example)


def _along_the_path(last: Stage, first_families: Array | None) -> Estimate:
    """The variance is the stages' own, or what the luck of whole families shows if that is more."""
    luck = last.sums.luck
    lasting = jnp.sum(luck**2) if first_families is None else grouped_variance(luck, first_families)
    return Estimate(last.state.log_evidence, jnp.maximum(last.sums.variance, lasting))


def _signals(last: Stage, first: FirstDraws, typical: Record) -> dict[str, Array]:
    sums, observed = last.sums, {name: x for name, x in typical.rounding.items() if name in typical.observed}
    return {
        "memory": last.moves.progress.autocorrelation,
        "is_calm": last.is_stationary,
        "path_lag": jnp.sqrt(jnp.sum(sums.luck**2) / (sums.variance + 1e-8)),
        "first_families": effective_families(last.lineage, jax.nn.softmax(last.state.log_weights)),
        "drift": jnp.maximum(abs(sums.drift) - 3 * jnp.sqrt(sums.drift_variance), 0),
        "rounding_error": rounding.total_error(total(observed), total(typical.log_likelihood)),
        "narrow_support": first.is_narrow,
        "num_nan": first.has_nan.sum(),
        "num_evaluations": 1 + sums.evaluations,
        "path_log_evidence": last.state.log_evidence,
    }


def _result(last: Stage, estimate: Estimate, stages: Stages, **fields: Any) -> SMCResult:
    state = last.state
    stalled = (state.failed_step < 0) & (last.exponent < 1)
    log_evidence = jnp.where(stalled, np.nan, estimate.log)
    correction = jnp.nan_to_num(estimate.log - state.log_evidence)
    increments = last.history.log_evidence_increment.at[state.num_steps - 1].add(correction)
    return SMCResult(
        log_weights=unnormalised(state.log_weights, log_evidence),
        log_evidence=log_evidence,
        log_evidence_se=jnp.sqrt(estimate.variance),
        method="tempering",
        dependence="genealogy",
        history=replace(last.history, log_evidence_increment=increments),
        lineage=last.lineage,
        failed_step=jnp.where(stalled, state.num_steps, state.failed_step),
        num_steps=state.num_steps,
        **criterion_fields(stages.criterion, len(state.log_weights)),
        **fields,
    )
