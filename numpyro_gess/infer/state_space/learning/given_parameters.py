"""The particle filter of one parameter value, whose evidence is an unbiased estimate of its likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws import counters
from numpyro_gess.draws.counters import fixed_key
from numpyro_gess.infer.model.scan.parameters import Parameters
from numpyro_gess.infer.model.scan.split_scan import StateSpace
from numpyro_gess.infer.model.site_record import Program, total
from numpyro_gess.infer.runtime import failures
from numpyro_gess.infer.runtime.driving.loops import at_once
from numpyro_gess.infer.state_space import collectors
from numpyro_gess.infer.state_space.dynamics import Dynamics, terms_of
from numpyro_gess.infer.state_space.moments import Moments, weighted_moments
from numpyro_gess.infer.state_space.predictions import Predictions
from numpyro_gess.infer.state_space.time_loop import Ancestry, LastStep, blank_step, one_step, over_time, predicted
from numpyro_gess.infer.state_space.twisting.dynamics import TwistedDynamics
from numpyro_gess.smc import kernel
from numpyro_gess.smc.criterion import CriterionLike
from numpyro_gess.smc.resampling import Resampler
from numpyro_gess.smc.resampling.counts import one_index

_MOST_ON_ONE = 0.8  # of a step's weight, beyond which a filter has collapsed


class Filter(NamedTuple):
    """``key_data`` gives the draws before the scan. ``has_collapsed`` covers all steps so far.

    A twisted filter has taken all its steps at once, and keeps their ``record``.
    """

    key_data: Array
    state: kernel.State
    has_collapsed: Array
    record: Any = None


class Latest(NamedTuple):
    """A filter's latest step: the log-likelihood ``before`` it and its own, its moments, and one particle by weight."""

    before: Array
    increment: Array
    moments: Moments
    values: dict[str, Array]
    carry: Any
    lineage: Array


class Notes(NamedTuple):
    """What else a step showed. ``faults`` are those of the particles that were alive; ``guided`` are by "auto"."""

    observed: dict[str, Array]
    faults: dict[str, Array]
    alerts: dict[str, Array]
    rounding: Array
    predictions: Predictions | None = None
    is_approximate: Array | None = None
    guided: dict[str, None] | None = None


class Series(NamedTuple):
    """A filter's pass over all the data. ``sites`` lie along one path drawn by weight, and ``latents`` names some."""

    log_likelihood: Array
    sites: dict[str, Array]
    has_collapsed: Array
    faults: dict[str, Array]
    latents: dict[str, None]


@dataclass(frozen=True)
class Filters:
    """Filters of ``n`` particles, each at a ``position`` of the unconstrained ``parameters``."""

    parameters: Parameters
    model: Program
    guide: Program | str | None
    n: int
    criterion: CriterionLike
    resampler: str | Resampler
    predicts: bool = False

    def dynamics(self, key: Array, position: Array, number: Array | int = 0) -> Dynamics:
        values = self.parameters.at(position)[0]
        if isinstance(self.guide, str):
            return TwistedDynamics(key, self.n, self.model, None, values, number, predicts=self.predicts)
        return Dynamics(key, self.n, self.model, self.guide, None, None, values, number, predicts=self.predicts)

    def model_at(self, key: Array, position: Array) -> StateSpace:
        """Without the cost of a twist, which changes nothing outside the scan."""
        guide = None if isinstance(self.guide, str) else self.guide
        return replace(self, guide=guide, predicts=False).dynamics(key, position).model

    def model_of(self, filter_: Filter, position: Array, latest: Latest) -> StateSpace:
        """One whose static latents the ``latest`` particle's lineage indexes."""
        return self.model_at(counters.key_of(filter_.key_data), position)

    def start(self, key: Array, position: Array) -> Filter:
        state = kernel.init(key, self.dynamics(key, position).feynman_kac, self.n)
        return Filter(jax.random.key_data(key), state, jnp.asarray(False))

    def advance(
        self, key: Array, start: Array, stop: Array, number: Array, position: Array, filter_: Filter
    ) -> tuple[Filter, Latest, Notes]:
        """Take the steps from ``start`` up to, but not including, ``stop``.

        A batch of filters shares ``key`` and differs in ``number``, since XLA is far slower with a key for each.
        """
        dynamics = self.dynamics(counters.key_of(filter_.key_data), position, number)

        def step(t: Array, old: Filter) -> tuple[Any, ...]:
            move_key, resample_key = jax.random.split(step_key := jax.random.fold_in(key, t))
            own_key = counters.Stream(resample_key, number).key()  # with a common one, their errors would not cancel
            state, last, info = one_step(move_key, own_key, dynamics, old.state, t, self.criterion, self.resampler)
            new = old._replace(state=state, has_collapsed=old.has_collapsed | collapses(info))
            predictions = predicted(step_key, dynamics, old.state, t) if self.predicts else None
            notes = notes_of(dynamics, info)._replace(predictions=predictions)
            return new, last, (old.state.log_evidence, info.log_evidence_increment), notes

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, start, filter_)[2:])
        first = (filter_, blank_step(dynamics, filter_.state), *blank)
        filter_, last, (before, own), notes = jax.lax.fori_loop(start, stop, lambda t, run: step(t, run[0]), first)
        moments = weighted_moments(jnp.exp(last.log_weights), dynamics.model.angles, last.values)
        return filter_, Latest(before, own, moments, *one_of(key, number, last, dynamics.model)), notes

    def whole_series(self, key: Array, position: Array) -> Series:
        start_key, steps_key, ending_key = jax.random.split(key, 3)
        dynamics = self.dynamics(start_key, position)
        state, model = kernel.init(key, dynamics.feynman_kac, self.n), dynamics.model
        paths = partial(collectors.paths, model.ending.needs_outputs)
        collecting: dict[str, collectors.Collector] = {
            "paths": paths,
            "faults": collectors.faults,
            "collapses": collapses,
        }
        state, _, last, collected = at_once(
            over_time(steps_key, dynamics, state, Ancestry.start(self.n), self.criterion, self.resampler, collecting)
        )
        ending, (ancestors, series) = model.ending, collected["paths"]
        outputs = collectors.trace_back(ancestors, series)[1][1] if ending.needs_outputs else None
        statics, before = jax.tree.map(lambda x: kernel.take(x, last.lineage), (model.statics, model.before.values))
        after = ending.run(ending_key, last.lineage, statics, last.carry, outputs)
        terms = terms_of(after, {})
        log_weights = kernel.reweighted(last.log_weights, jnp.nan_to_num(total(terms), nan=-np.inf, neginf=-np.inf))
        chosen = _draw_one(key, jnp.int32(0), jax.nn.softmax(log_weights))
        path = collectors.trace_back(ancestors, series, chosen[None])[1][0]
        sites = jax.tree.map(lambda leaf: leaf[chosen], {**before, **after.values}) | collectors.of_first_particle(path)
        log_likelihood = jnp.where(state.failed_step < 0, state.log_evidence + jax.nn.logsumexp(log_weights), -np.inf)
        faults = {name: shares[state.failed_step] for name, shares in collected["faults"].items()}
        latents = dict.fromkeys(
            [*self.parameters.sites, *model.one_step.static_latents, *model.one_step.latents, *after.log_prior]
        )
        has_collapsed = collected["collapses"].any() | dynamics.signals.get("unreached_mode", False)
        return Series(log_likelihood, sites, has_collapsed, faults | failures.site_faults(terms), latents)


def probe(model: Program, position: Array) -> Array:
    """The log-prior, then each step's log-weight along one fixed path: a fingerprint of the model at ``position``."""
    values, log_prior = Parameters(model).at(position)
    dynamics = Dynamics(fixed_key(), 1, model._replace(panel=None), None, None, None, values)
    steps = dynamics.feynman_kac

    def step(particles: Any, t: Array) -> tuple[Any, Array]:
        moved = steps.move(fixed_key(t), particles, t)
        return moved._replace(fresh=None), steps.log_potential(particles, moved, t)[0]

    first = steps.initial(fixed_key(), 1)
    return jnp.append(log_prior, jax.lax.scan(step, first, jnp.arange(dynamics.model.length))[1])


def collapses(info: kernel.Info) -> Array:
    return (collectors.steering(info).max() > _MOST_ON_ONE) & (len(info.weights) > 1)


def notes_of(dynamics: Dynamics, info: kernel.Info) -> Notes:
    """A latent whose parameters are invalid ends its particle, and is no fault."""
    fresh = info.particles.fresh
    model = dynamics.model.one_step
    drawn = {*model.latents, *model.static_latents} - dynamics.proposed
    is_alive = jnp.ones(dynamics.n, bool)
    for name in drawn & fresh.terms.keys():
        is_alive &= ~jnp.isnan(fresh.terms[name])
    terms = {
        name: jnp.where(is_alive, term, jnp.where(name in drawn, -np.inf, 0)) for name, term in fresh.terms.items()
    }
    alerts = jax.tree.map(failures.first_alert, dynamics.alerts) | collectors.alerts(info)
    seen = collectors.data(info), failures.site_faults(terms), alerts, collectors.rounding(info)
    return Notes(*seen, guided=dict.fromkeys(dynamics.guided) if isinstance(dynamics, TwistedDynamics) else None)


def one_of(key: Array, number: Array, last: LastStep, model: StateSpace) -> tuple[dict[str, Array], Any, Array]:
    """The values, the carry and the lineage of a particle that is drawn by weight. A unit's values have its statics."""
    chosen = _draw_one(key, number, jnp.exp(last.log_weights))
    values, carry, lineage = jax.tree.map(lambda leaf: leaf[chosen], (last.values, last.carry, last.lineage))
    return values | {name: x[lineage] for name, x in model.statics.items() if model.program.panel}, carry, lineage


def _draw_one(key: Array, number: Array, weights: Array) -> Array:
    return one_index(counters.words(key, number, jnp.int32(-1))[0], weights)
