"""A state-space model, with its guide and look-ahead, as a Feynman-Kac model for the kernel."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array, warn
from numpyro_gess.infer.model import weight_terms
from numpyro_gess.infer.model.site_record import total
from numpyro_gess.infer.model.split_scan import Program, Stepped, take_apart
from numpyro_gess.smc.kernel import FeynmanKac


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


class Statics(NamedTuple):
    """The first population's draws before the scan: the model's latents and the guide's."""

    model: dict[str, Array]
    guide: dict[str, Array]


class Dynamics:
    """With ``statics`` it resumes: the latents before the scan keep their values and add no weight."""

    def __init__(
        self,
        key: Array,
        n: int,
        model: Program,
        guide: Program | None,
        look_ahead: Callable[[Any, Any], Array] | None,
        statics: Statics | None,
    ) -> None:
        model_key, guide_key = jax.random.split(key)
        self.n, self._look_ahead = n, look_ahead
        self._guide = self._follower = None
        proposed: dict[str, Array] = {}
        step_shapes: dict[str, Any] = {}
        log_q: Mapping[str, Array] = {}
        if guide is not None:
            self._guide = take_apart(guide, guide_key, n, statics.guide if statics else {})
            proposed = {name: self._guide.before.values[name] for name in self._guide.static_latents}
            step_shapes = {name: self._guide.one_step.record.values[name] for name in self._guide.step_latents}
            self._follower = take_apart(guide, guide_key, n, proposed, step_shapes)
            log_q = weight_terms.guide_log_densities(self._guide.before)
        self.model = take_apart(model, model_key, n, statics.model if statics else proposed, step_shapes)
        self._check(given={*proposed, *step_shapes})
        if statics and (series := self.model.scanned_latents()):
            raise ValueError(f"extend cannot renew {series}, drawn for all steps before the scan; draw in the step")

        self.statics = Statics({name: self.model.before.values[name] for name in self.model.static_latents}, proposed)
        self._first_terms = {} if statics else weight_terms.weight_terms(self.model.before, log_q)
        self.feynman_kac = FeynmanKac(
            initial=lambda key, n: Particles(self.model.carry, self._guide and self._guide.carry, jnp.arange(n)),
            move=self._move,
            log_potential=lambda previous, moved, t: jnp.broadcast_to(total(moved.fresh.terms), (n,)),
            log_look_ahead=look_ahead and self._log_look_ahead,
        )

    def _check(self, given: set[str]) -> None:
        model, guide = self.model, self._guide
        for name, site in {**model.static_latents, **model.step_latents}.items():
            if site.is_improper and name not in given:
                warn(f"site {name!r} is masked out, which makes it flat; the filter draws it from its distribution")
        if guide is None:
            return
        if late := guide.ending().proposed:
            raise ValueError(f"the guide proposes {list(late)} after its scan, where only the model can draw")
        if guide.length != model.length:
            raise ValueError(f"the guide's scan has {guide.length} steps, and the model's has {model.length}")
        for name, site in {**guide.static_latents, **guide.step_latents}.items():
            if site.is_delta:
                raise ValueError(f"the guide puts a point mass (Delta) on {name!r}; a proposal needs a density")
        weight_terms.check_guide(model.static_latents, guide.static_latents)
        weight_terms.check_guide(model.step_latents, guide.step_latents)

    def _move(self, key: Array, particles: Particles, t: Array) -> Particles:
        if self._guide is None:
            stepped, guide_carry = self.model.step(key, t, particles.carry, particles.lineage), None
            terms = weight_terms.weight_terms(stepped.record, {})
        else:
            stepped, guide_carry, terms = self._guided_move(key, particles, t)
        for name, term in self._first_terms.items():
            terms[name] = terms.get(name, 0) + jnp.where(t == 0, term, 0)
        fresh = Fresh(stepped.record.values, stepped.record.observed, stepped.output, terms)
        return Particles(stepped.carry, guide_carry, particles.lineage, fresh)

    def _guided_move(self, key: Array, particles: Particles, t: Array) -> tuple[Stepped, Any, dict[str, Array]]:
        """A guide that reads a missing observation proposes NaN; the prior then stands in at that site."""
        assert self._guide is not None and self._follower is not None
        guide_key, model_key = jax.random.split(key)
        carry, guide_carry, lineage, _ = particles
        proposal = self._guide.step(guide_key, t, guide_carry, lineage).record
        log_q = weight_terms.guide_log_densities(proposal)
        given = {name: proposal.values[name] for name in self._guide.step_latents}
        usable = {name: jnp.isfinite(log_q[name]) for name in given}
        stepped = self.model.step(model_key, t, carry, lineage, given, usable)
        record = stepped.record
        was_missing = total(record.has_missing) > 0
        for name in given:
            log_q[name] = jnp.where(usable[name], log_q[name], jnp.where(was_missing, record.log_prior[name], jnp.nan))
        # The guide's own carry must follow the values that were used.
        used = {name: record.values[name].astype(given[name].dtype) for name in given}
        always = dict.fromkeys(given, jnp.ones(self.n, bool))
        guide_carry = self._follower.step(guide_key, t, guide_carry, lineage, used, always).carry
        return stepped, guide_carry, weight_terms.weight_terms(record, log_q)

    def _log_look_ahead(self, moved: Particles, t: Array) -> Array:
        assert self._look_ahead is not None
        last = self.model.length - 1
        x, axes = self.model.inputs_at(jnp.minimum(t + 1, last), moved.lineage)
        guess = jax.vmap(self._look_ahead, (0, axes), axis_size=self.n)(moved.carry, x)
        is_missing = sum(jnp.isnan(leaf).any() for leaf in jax.tree.leaves(x)) > 0
        return jnp.where((t == last) | (is_missing & ~jnp.isfinite(guess).any()), 0, guess)
