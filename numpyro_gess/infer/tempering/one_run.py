"""One run of tempering: from a path's first draws to a result."""

from __future__ import annotations

from collections.abc import Callable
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
from numpyro_gess.infer.model.traced import trace
from numpyro_gess.infer.results import Result, SMCResult, criterion_fields, unnormalised
from numpyro_gess.infer.runtime import failures
from numpyro_gess.infer.runtime.harness import Outcome
from numpyro_gess.infer.tempering import evidence
from numpyro_gess.infer.tempering.paths import Each, Path, Start
from numpyro_gess.infer.tempering.stages import Stage, Stages
from numpyro_gess.smc.estimate import Estimate
from numpyro_gess.smc.mixing import Density
from numpyro_gess.smc.moves import Population


class _Point(NamedTuple):
    log_base: Array
    terms: dict[str, Array]
    num_gaps: dict[str, Array]


class FirstDraws(NamedTuple):
    """The population at t = 0, and what may be wrong with it.

    ``is_noisy`` says that the density depends on random draws that are no latents. They may fill ``gaps``, or come
    from ``hidden_noise``. ``fewest_gaps`` counts each site's missing entries that are in the data.
    """

    population: Population
    families: Array | None
    has_nan: Array
    is_narrow: Array
    is_noisy: Array
    gaps: dict[str, Array]
    hidden_noise: dict[str, None]
    fewest_gaps: dict[str, Array]


@dataclass(frozen=True)
class Run:
    """``stages_on(density, has_gradient)`` sets up the loop."""

    path: Path
    n: int
    each: Each
    omits_nan: bool
    stages_on: Callable[[Density, bool], Stages]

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
            Population(start.positions, points.log_base, log_ratio),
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

    def to_the_end(self, key: Array, first: FirstDraws) -> Outcome:
        _, stages_key, bridge_key, noise_key = jax.random.split(key, 4)
        model, example = self.path.model, first.population.positions[0]
        density, has_gradient = self._density(trace(self._point, example), first.fewest_gaps, example)
        stages = self.stages_on(density, has_gradient)
        last = stages.run(stages_key, first.population)

        families, (population, lineage) = last.genealogy.families(), last.state.particles
        typical = model.read(population.positions[jnp.argmax(last.state.log_weights)], None)
        estimate, signals = evidence.along_the_path(last, first.families), _signals(last, first, typical)
        signals["unresolved_share"] = self._unresolved_share(last)
        nan_share = jnp.zeros(())
        if self.path.is_normalised:
            second, nan_share = evidence.by_bridge(bridge_key, last, density, jnp.vstack([families, lineage]))
            estimate, gaps = evidence.blended(estimate, second, (last.tally.memory < 0.3) & last.tally.is_calm)
            signals |= gaps
        rows = population.positions, jnp.arange(self.n)
        samples = self.each(lambda row: model.values_at(row[0], Stream(noise_key, row[1])), rows)
        fields = {"samples": samples, "observed": typical.observed, "families": families, "signals": signals}
        result = _result(last, estimate, stages, angles=tuple(typical.angles), **fields)
        return Outcome(result, {}, auxiliary_noise.empty_sites(typical.gaps), nan_share)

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

        errors = self.each(squared_error, last.state.particles[0].positions)
        return jnp.sum(jax.nn.softmax(last.state.log_weights), where=errors > 1)

    def _point(self, position: Array) -> _Point:
        record = self.path.model.record_at(position)
        return _Point(*self.path.split(position, record), record.num_gaps)

    def _density(self, point_at: Callable[[Array], _Point], fewest: Any, example: Array) -> tuple[Density, bool]:
        """Also whether JAX can differentiate it. A point of NaN density is one that no move accepts."""

        def particle(position: Array) -> Population:
            point = point_at(position)
            return Population(
                position, point.log_base, total(missing.unless_computed(point.terms, point.num_gaps, fewest))
            )

        def tempered(position: Array, temperature: Array) -> tuple[Array, Population]:
            return (found := particle(position)).log_density(temperature), found

        try:
            gradient = trace(jax.grad(tempered, has_aux=True), example, jnp.ones(()))
        except (ValueError, NotImplementedError):  # a while_loop or a callback has no reverse derivative
            gradient = None

        def with_gradient(positions: Array, temperature: Array) -> tuple[Population, Array]:
            assert gradient is not None
            return self.each(lambda position: gradient(position, temperature)[::-1], positions)

        return Density(partial(self.each, particle), with_gradient), gradient is not None


def _signals(last: Stage, first: FirstDraws, typical: Record) -> dict[str, Array]:
    tally, observed = last.tally, {name: x for name, x in typical.rounding.items() if name in typical.observed}
    return {
        "memory": tally.memory,
        "is_calm": tally.is_calm,
        "drift": jnp.maximum(abs(tally.drift) - 3 * jnp.sqrt(tally.drift_variance), 0),
        "rounding_error": rounding.total_error(total(observed), total(typical.log_likelihood)),
        "narrow_support": first.is_narrow,
        "num_nan": first.has_nan.sum(),
        "num_evaluations": tally.evaluations,
        "path_log_evidence": last.state.log_evidence,
    }


def _result(last: Stage, estimate: Estimate, stages: Stages, **fields: Any) -> SMCResult:
    state = last.state
    stalled = (state.failed_step < 0) & (last.temperature < 1)
    log_evidence = jnp.where(stalled, np.nan, estimate.log)
    correction = jnp.nan_to_num(estimate.log - state.log_evidence)
    increments = last.history.log_evidence_increment.at[state.num_steps - 1].add(correction)
    return SMCResult(
        log_weights=unnormalised(state.log_weights, log_evidence),
        log_evidence=log_evidence,
        log_evidence_se=jnp.sqrt(estimate.variance),
        method="tempering",
        dependence="genealogy",
        cures=("more particles", "smaller steps in temperature"),
        history=replace(last.history, log_evidence_increment=increments),
        lineage=state.particles[1],
        failed_step=jnp.where(stalled, state.num_steps, state.failed_step),
        num_steps=state.num_steps,
        **criterion_fields(stages.criterion, len(state.log_weights)),
        **fields,
    )
