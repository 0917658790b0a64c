"""A state-space model, with its guide and look-ahead, as a Feynman-Kac model for the kernel."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array, warn
from numpyro_gess.draws.counters import key_of
from numpyro_gess.infer.model.distributions import missing
from numpyro_gess.infer.model.guides import guide_checks
from numpyro_gess.infer.model.guides.weight_terms import weight_terms
from numpyro_gess.infer.model.scan.readers import Stepped
from numpyro_gess.infer.model.scan.split_scan import StateSpace, take_apart
from numpyro_gess.infer.model.site_record import Program, Record, total
from numpyro_gess.smc.kernel import FeynmanKac, Info, State, propagate

_MOST_SQUARED_ROUNDING = 0.02  # of a proposal's log-density: a scale of about two units in the last place


class Particles(NamedTuple):
    """``lineage`` indexes the first population. ``fresh`` is the latest move, which no later step reads."""

    carry: Any
    guide_carry: Any
    lineage: Array
    fresh: Fresh | None = None


class Fresh(NamedTuple):
    values: dict[str, Array]
    observed: dict[str, Array]
    output: Any
    terms: dict[str, Array]
    alerts: dict[str, Array]
    rounding: Array
    log_look_ahead: Array | None


class Statics(NamedTuple):
    """The first population's draws before the scan: the latents, and the key of any other noise."""

    model: dict[str, Array]
    guide: dict[str, Array]
    key_data: Array | None = None

    def key_or(self, otherwise: Array) -> Array:
        return otherwise if self.key_data is None else key_of(self.key_data)


class Dynamics:
    """With ``statics`` it resumes: the latents before the scan keep their values and add no weight.

    With ``parameters`` it is the model given those latents. They may be ones that nobody would write down, so a
    particle whose weight is NaN then dies, where it would otherwise fail the run. With ``omits_nan`` it dies too.
    Filters that differ in their ``number`` draw independent steps from one key. One that ``predicts`` can also
    simulate each step's observations.
    """

    def __init__(
        self,
        key: Array,
        n: int,
        model: Program,
        guide: Program | None,
        look_ahead: Callable[[Any, Any], Array] | None,
        statics: Statics | None,
        parameters: Mapping[str, Array] = {},
        number: Array | int = 0,
        omits_nan: bool = False,
        predicts: bool = False,
    ) -> None:
        key = statics.key_or(key) if statics else key
        model_key, guide_key = jax.random.split(key)
        self.n, self._look_ahead, self.omits_nan = n, look_ahead, omits_nan
        self._rows = number * n + jnp.arange(n)
        self._guide = self._follower = None
        proposed: dict[str, Array] = {}
        step_shapes: dict[str, Any] = {}
        if guide is not None:
            self._guide = take_apart(guide, guide_key, n, statics.guide if statics else {}, {}, parameters)
            proposed = self._guide.statics
            step_shapes = {name: self._guide.step_shapes.record.values[name] for name in self._guide.one_step.latents}
            self._follower = take_apart(guide, guide_key, n, proposed, step_shapes, parameters)
        self.model = take_apart(model, model_key, n, statics.model if statics else proposed, step_shapes, parameters)
        self.proposed = frozenset({*proposed, *step_shapes})
        self.guided: tuple[str, ...] = ()
        self.signals: dict[str, Array] = {}
        self._check()
        self.model, log_ratios = self._steered(guide_key, self.model)
        self.scorer = self.model.with_latents_given()
        self._simulator = self.model.with_observations_drawn() if predicts else None

        self.statics = Statics(self.model.statics, proposed, jax.random.key_data(key))
        proposal = self._guide.before if self._guide else Record.empty()
        self.alerts = _narrow_supports(proposal, self.model.before)
        self._first_terms = {} if statics else terms_of(self.model.before, proposal.log_prior)
        self._first_terms |= {name: self._first_terms.get(name, 0) + x for name, x in log_ratios.items()}
        self.feynman_kac = FeynmanKac(
            initial=lambda key, n: Particles(self.model.carry, self._guide and self._guide.carry, jnp.arange(n)),
            move=self._move,
            log_potential=self._log_potential,
            log_look_ahead=None if look_ahead is None else lambda moved, t: moved.fresh.log_look_ahead,
        )

    @property
    def predicts(self) -> bool:
        return self._simulator is not None

    @property
    def collectors(self) -> dict[str, Callable[[Info], Any]]:
        """What :meth:`untwisted` needs of each step."""
        return {}

    def untwisted(self, collected: dict[str, Any]) -> dict[str, Any]:
        """With a "history" and "moments" that are given the data so far, as they are already without a twist."""
        return collected

    def simulated(self, key: Array, t: Array, state: State) -> tuple[Record, Array]:
        """Step t from the model, with its observations drawn, and the log-weights given the data before it."""
        assert self._simulator is not None
        carry, lineage = self._simulator.typed(state.particles.carry), state.particles.lineage
        record = self._simulator.step(key, t, carry, lineage, rows=self._rows).record
        return record, state.log_weights + jnp.where(t == 0, total(self._first_terms), 0)

    def propagate(self, move_key: Array, key: Array, state: State, t: Array, *resampling: Any) -> tuple[State, Info]:
        """The kernel's step, with the criterion and the resampler of ``resampling``."""
        return propagate(move_key, key, state, self.feynman_kac, t, *resampling)

    def noise_key(self, key: Array) -> Array:
        """The key that the model's step reads, in a kernel's step with ``key``."""
        move_key = jax.random.split(key)[0]
        return move_key if self._guide is None else jax.random.split(move_key)[1]

    def log_weights_of(self, terms: Mapping[str, Array]) -> Array:
        log_weights = jnp.broadcast_to(total(terms), (self.n,))
        return jnp.where(jnp.isnan(log_weights), -np.inf, log_weights) if self.omits_nan else log_weights

    def _steered(self, key: Array, model: StateSpace) -> tuple[StateSpace, dict[str, Array]]:
        """The model as it will be run, and what that adds to the first weights. Only a twist changes it."""
        return model, {}

    def _log_potential(self, previous: Particles, moved: Particles, t: Array) -> Array:
        assert moved.fresh is not None
        log_potential = self.log_weights_of(moved.fresh.terms)
        return jnp.where(log_potential < np.inf, log_potential, -np.inf) if self.model.shared else log_potential

    def _check(self) -> None:
        model = self.model.one_step
        for name, site in {**model.static_latents, **model.latents}.items():
            if site.is_improper and name not in self.proposed:
                warn(f"site {name!r} is masked out, which makes it flat; the filter draws it from its distribution")
        if self._guide is None:
            return
        guide = self._guide.one_step
        if late := self._guide.ending.proposed:
            raise ValueError(f"the guide proposes {late} after its scan, where only the model can draw")
        if guide.length != model.length:
            raise ValueError(f"the guide's scan has {guide.length} steps, and the model's has {model.length}")
        for name, site in {**guide.static_latents, **guide.latents}.items():
            if site.is_delta:
                raise ValueError(f"the guide puts a point mass (Delta) on {name!r}; a proposal needs a density")
        guide_checks.check_guide(model.static_latents, guide.static_latents)
        guide_checks.check_guide(model.latents, guide.latents)

    def _move(self, key: Array, particles: Particles, t: Array) -> Particles:
        stepped, guide_carry, terms, alerts = self._proposed(key, particles, t)
        for name, term in self._first_terms.items():
            terms[name] = terms.get(name, 0) + jnp.where(t == 0, term, 0)
        record, guess = stepped.record, self._log_look_ahead(stepped.carry, particles.lineage, t)
        rounding = self._rounding(key, particles, t, record.values)
        fresh = Fresh(record.values, record.observed, stepped.output, terms, alerts, jnp.full(self.n, rounding), guess)
        return Particles(stepped.carry, guide_carry, particles.lineage, fresh)

    def _proposed(self, key: Array, particles: Particles, t: Array) -> tuple[Stepped, Any, dict, dict]:
        """The model's step, the guide's carry, the terms of the log-weights, and the alerts."""
        if self._guide is not None and self._follower is not None:
            return self._guided_move(key, particles, t, self._guide, self._follower)
        stepped = self.model.step(key, t, particles.carry, particles.lineage, rows=self._rows)
        return stepped, None, terms_of(stepped.record, {}), {}

    def _rounding(self, key: Array, particles: Particles, t: Array, values: dict[str, Array]) -> Array:
        """Of the first particle, scored again on its own: a second use of all densities would keep XLA from fusing."""
        given = {name: values[name] for name in self.model.one_step.latents}
        first = jax.tree.map(lambda leaf: leaf[:1], (particles.carry, particles.lineage, given))
        return total(jax.tree.map(jnp.sum, self.scorer.step(key, t, *first).record.rounding))

    def _guided_move(
        self, key: Array, particles: Particles, t: Array, guide: StateSpace, follower: StateSpace
    ) -> tuple[Stepped, Any, dict[str, Array], dict[str, Array]]:
        """A guide that reads a missing observation proposes NaN; the prior then stands in at that site.

        It does so too where it has no noise, as between two observations at the same time, and where the guide's
        scale is near the last digit of its draw, since rounding would then invent likelihood.
        """
        guide_key, model_key = jax.random.split(key)
        carry, guide_carry, lineage, _ = particles
        proposal = guide.step(guide_key, t, guide_carry, lineage, rows=self._rows).record
        log_q = dict(proposal.log_prior)
        given = {name: proposal.values[name] for name in guide.one_step.latents}
        is_blurred = {name: proposal.rounding[name] > _MOST_SQUARED_ROUNDING for name in given}
        usable = {name: jnp.isfinite(log_q[name]) & ~is_blurred[name] for name in given}
        stepped = self.model.step(model_key, t, carry, lineage, given, usable, self._rows)
        record = stepped.record
        was_missing = total(record.num_gaps) > 0
        for name in given:
            of_stand_in = jnp.where(was_missing | is_blurred[name], record.log_prior[name], jnp.nan)
            log_q[name] = jnp.where(usable[name], log_q[name], of_stand_in)
            for densities in (log_q, record.log_prior):
                densities[name] = jnp.where(record.is_point[name], 0, densities[name])
        # The guide's own carry must follow the values that were used.
        used = {name: record.values[name].astype(given[name].dtype) for name in given}
        always = dict.fromkeys(given, jnp.ones(self.n, bool))
        guide_carry = follower.step(guide_key, t, guide_carry, lineage, used, always, self._rows).carry
        return stepped, guide_carry, terms_of(record, log_q), _narrow_supports(proposal, record)

    def _log_look_ahead(self, carry: Any, lineage: Array, t: Array) -> Array | None:
        if self._look_ahead is None:
            return None
        last = self.model.length - 1
        x, axes = self.model.inputs_at(jnp.minimum(t + 1, last), lineage)
        guess = jax.vmap(self._look_ahead, (0, axes), axis_size=self.n)(carry, x)
        is_missing = sum(jnp.isnan(leaf).any() for leaf in jax.tree.leaves(x)) > 0
        return jnp.where((t == last) | (is_missing & ~jnp.isfinite(guess).any()), 0, guess)


def terms_of(population: Record, log_q: Mapping[str, Array]) -> dict[str, Array]:
    """The particles' log-weights by site."""
    log_likelihood = missing.unless_computed(population.log_likelihood, population.num_gaps)
    return weight_terms(population._replace(log_likelihood=log_likelihood), log_q)


def _narrow_supports(proposal: Record, model: Record) -> dict[str, Array]:
    # A good proposal for a discrete state does leave out the categories that the observation rules out.
    alerts = partial(guide_checks.narrow_supports, proposer="the guide", categories=False)
    return jax.vmap(alerts)(proposal.reach, model.reach) if proposal.reach else {}
