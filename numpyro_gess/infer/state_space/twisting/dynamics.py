"""The Feynman-Kac model of ``guide="auto"``: Gaussian latents follow the twist, and discrete ones their posterior."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.draws.kernels import in_own_kernel
from numpyro_gess.infer.model.scan.proposing import Proposing, combinations
from numpyro_gess.infer.model.scan.readers import Stepped
from numpyro_gess.infer.model.scan.split_scan import StateSpace, take_apart
from numpyro_gess.infer.model.site_record import Program, Record, total
from numpyro_gess.infer.model.traced import restructured
from numpyro_gess.infer.runtime import memory
from numpyro_gess.infer.state_space.collectors import Collector
from numpyro_gess.infer.state_space.dynamics import Dynamics, Particles, terms_of
from numpyro_gess.infer.state_space.forecasting import Present
from numpyro_gess.infer.state_space.twisting import untwisting
from numpyro_gess.infer.state_space.twisting.system import Noise, SmoothedModel
from numpyro_gess.smc import kernel
from numpyro_gess.smc.criterion import Criterion, CriterionLike
from numpyro_gess.smc.resampling import systematic
from numpyro_gess.smc.twisting.laplace import Conditional
from numpyro_gess.smc.twisting.twist import Misfit, Twist, at, defended, proposed

AUTO = "auto"
_MOST_DIMENSIONS = 200  # of a step's noise and state together; the fit takes their cube
_DEFENCE = 0.5
_FEWEST_IN_A_PILOT, _PER_PILOT = 64, 8
_ALWAYS = Criterion("kish", 1), "systematic"  # a pilot resamples so, to measure each step on its own
_MARGIN = 4  # in variance, by which a twist must be better without a defence, since its weights have no bound
_MOST_MISSED = 0.1  # of the evidence
_UNHEARD_OF = 8.0  # in sds of the model's own noise
_OWN_NOISE = 2**31 - 2


class TwistedDynamics(Dynamics):
    """It resumes from ``present``, if given. ``twist`` is None if no latent is Gaussian, or if there is no derivative.

    A small pilot filter, with random numbers of its own, decides whether the twist needs a ``defence``. A
    particle's ``guide_carry`` is the part of its last look-ahead that came from the fit.
    """

    def __init__(self, key: Array, n: int, model: Program, present: Present | None, *args: Any, **kwargs: Any) -> None:
        self._present = present
        self.twist: Twist | None = None
        super().__init__(key, n, model, None, None, present and present.statics, *args, **kwargs)
        if self.twist:
            first = self._first_particles(self.model, self.model.carry, jnp.arange(n))
            self.feynman_kac = self.feynman_kac._replace(initial=lambda key, n: first)

    def _steered(self, key: Array, model: StateSpace) -> tuple[StateSpace, dict[str, Array]]:
        choices = combinations(model.one_step.latents, model.step_shapes.record.values)
        smoothed = _smoothed(model, choices, self._present)
        self._noise = smoothed.noise.of_guided if smoothed else Noise({}, ())
        self._first_noise = smoothed.first_noise.of_guided if smoothed else Noise({}, ())
        self.guided = *self._first_noise.guided, *self._noise.guided, *choices
        first = self._first_noise.by_site(jnp.zeros((self.n, self._first_noise.size)))
        statics = model.statics if self._present else first
        given = self._noise.by_site(jnp.zeros(self._noise.size))
        proposing = Proposing({*first, *given}, choices)
        model = take_apart(model.program, model.key, self.n, statics, given, model.shared, proposing=proposing)
        if smoothed is None:
            return model, {}
        self.smoothed = smoothed
        self.twist = twist = jax.lax.stop_gradient(Twist.of(smoothed.system, *smoothed.sizes))
        pilot_key, key = jax.random.split(key)
        misfit = jax.lax.stop_gradient(self._pilot(pilot_key, model))
        is_enough = (_MARGIN * misfit.undefended <= misfit.defended + 0.01) & (misfit.missed < _MOST_MISSED)
        self.defence = jnp.where(is_enough & twist.has_converged & ~twist.has_rival, 0.0, _DEFENCE)
        self.signals = {
            "is_defensive": self.defence > 0,
            "misfit": jnp.sqrt(abs(misfit.undefended) / model.length),
            "unreached_mode": twist.has_rival & (misfit.missed < _MOST_MISSED),
        }
        model, log_ratio = self._started(key, model, self.n, self.defence)
        return model, dict.fromkeys(self._first_noise.guided[:1], log_ratio)

    @property
    def collectors(self) -> dict[str, Collector]:
        return {"kish": untwisting.kish} if self.twist else {}

    def untwisted(self, collected: dict[str, Any]) -> dict[str, Any]:
        if self.twist is None:
            return collected
        return untwisting.untwisted(self.twist, self.smoothed, self.model, self.defence > 0, collected)

    def simulated(self, key: Array, t: Array, state: kernel.State) -> tuple[Record, Array]:
        """From the Gaussian filter, where the particles would not do."""
        record, log_weights = super().simulated(key, t, state)
        if self.twist is None:
            return record, log_weights
        assert self._simulator is not None
        path, gaussian = self.twist.fit.path, at(t, self.twist.filter.states)
        step = self.smoothed.step_of(self._simulator, path.first_noise)

        def from_gaussian(row: Array, carry: Any) -> Record:
            normals = Stream(jax.random.fold_in(key, _OWN_NOISE), row).normal(gaussian.mean.shape)
            parts = self.smoothed.parts_of(path.states[t] + gaussian.mean + gaussian.root @ normals, carry)
            return step(key, row, t, *parts, {}).record

        carry = self._simulator.typed(state.particles.carry)
        approximate = jax.vmap(from_gaussian)(self._rows, carry), jnp.zeros(self.n)
        gess = 1 / jnp.sum(jax.nn.softmax(log_weights) ** 2)
        needs_it = untwisting.needs_gaussian(self.twist, self.n, self.defence > 0, t, gess)
        return jax.tree.map(partial(jnp.where, needs_it), approximate, (record, log_weights))

    def propagate(
        self, move_key: Array, key: Array, state: kernel.State, t: Array, *resampling: Any
    ) -> tuple[kernel.State, kernel.Info]:
        if self.twist is None:
            return super().propagate(move_key, key, state, t, *resampling)
        moved = self._move(move_key, state.particles, t)
        potential = self._log_potential(state.particles, moved, t)
        ahead = self._fitted_look_ahead(self.model, moved, t + 1)
        return _updated(key, state._replace(particles=moved), potential, ahead, self.defence, *resampling)

    def _proposed(self, key: Array, particles: Particles, t: Array) -> tuple[Stepped, Any, dict, dict]:
        if self.twist is None:
            return super()._proposed(key, particles, t)
        stepped, terms, _ = self._twisted_step(key, self.model, self.defence, particles, t, self._rows)
        return stepped, None, terms, {}

    def _fitted_look_ahead(self, model: StateSpace, particles: Particles, t: Array | int) -> Array:
        """The fit's own, before step t."""
        assert self.twist is not None
        return self.twist.log_look_ahead(t, self.smoothed.states_of(particles.carry, model.statics, particles.lineage))

    def _first_particles(self, model: StateSpace, carry: Any, lineage: Array) -> Particles:
        particles = Particles(carry, None, lineage)
        own = defended(self._fitted_look_ahead(model, particles, 0), jnp.zeros(len(lineage)), _DEFENCE)[1]
        return particles._replace(guide_carry=own)

    def _started(self, key: Array, model: StateSpace, n: int, defence: Any) -> tuple[StateSpace, Array]:
        """The model for ``n`` particles with their static latents proposed, and their log p / q."""
        assert self.twist is not None
        if self._present:
            return model, jnp.zeros(n)
        first, rows = self.twist.fit.first.of_last(self._first_noise.size), jnp.arange(n)
        noise, log_ratio = _drawn(key, rows, first, jnp.zeros((n, 0)), jnp.zeros(n), defence)
        return model.with_statics(n, self._first_noise.by_site(noise)), log_ratio

    def _twisted_step(
        self, key: Array, model: StateSpace, defence: Any, particles: Particles, t: Array, rows: Array
    ) -> tuple[Stepped, dict[str, Array], Array]:
        """The step, its terms, and what the fit expects of their sum."""
        twist = self.twist
        assert twist is not None
        states = self.smoothed.states_of(particles.carry, model.statics, particles.lineage)
        ahead, conditional = particles.guide_carry, twist.conditional(t).of_last(self._noise.size)
        noise, log_ratio = _drawn(jax.random.fold_in(key, _OWN_NOISE), rows, conditional, states, ahead, defence)
        stepped = model.step(key, t, particles.carry, particles.lineage, self._noise.by_site(noise), rows=rows)
        terms = terms_of(stepped.record, {})
        # A NaN that only a wild proposal could meet is no fault of the model's.
        is_wild = jnp.any(abs(noise) > _UNHEARD_OF, 1)
        terms = {name: jnp.where(is_wild & jnp.isnan(term), -np.inf, term) for name, term in terms.items()}
        terms |= {name: terms.get(name, 0) + log_ratio for name in self._noise.guided[:1]}
        return stepped, terms, log_ratio + twist.expected(t, states, noise)

    def _pilot(self, key: Array, model: StateSpace) -> Misfit:
        """Filter with the defence, and compare the weights with the fit's, over all steps."""
        n, (start_key, steps_key) = max(self.n // _PER_PILOT, _FEWEST_IN_A_PILOT), jax.random.split(key)
        model, log_weights = self._started(start_key, model, n, _DEFENCE)
        if self._present:
            survivors = systematic(start_key, self._present.log_weights, n)
            carry = restructured(self._present.carry, model.carry)
            carry, lineage = jax.tree.map(lambda x: kernel.take(x, survivors), (carry, self._present.lineage))
        else:
            carry, lineage, log_weights = model.carry, jnp.arange(n), log_weights + total(terms_of(model.before, {}))

        def advance(state: kernel.State, t: Array) -> tuple[kernel.State, Misfit]:
            (move_key, resample_key), old = jax.random.split(jax.random.fold_in(steps_key, t)), state.particles
            stepped, terms, expected = self._twisted_step(move_key, model, _DEFENCE, old, t, jnp.arange(n))
            moved = old._replace(carry=stepped.carry)
            ahead, log_weights = self._fitted_look_ahead(model, moved, t + 1), state.log_weights
            potential = _or_zero_weight(total(terms) + jnp.zeros(n))
            state, info = _updated(resample_key, state._replace(particles=moved), potential, ahead, _DEFENCE, *_ALWAYS)
            true = log_weights + potential + jnp.stack([ahead, jnp.zeros(n)])
            fitted = _or_zero_weight(log_weights + expected)
            # XLA would compute both again in each of their uses, without vectorising, and double the filter's time.
            return state, Misfit.of(in_own_kernel(lambda: true, t), in_own_kernel(lambda: fitted, t), info.gess)

        first = kernel.start(self._first_particles(model, carry, lineage), n)
        first = first._replace(log_weights=_or_zero_weight(log_weights))
        return jax.tree.map(jnp.sum, jax.lax.scan(advance, first, jnp.arange(model.length))[1])


def is_auto(guide: Any) -> bool:
    if isinstance(guide, str) and guide != AUTO:
        raise ValueError(f"guide must be a function, {AUTO!r} or None; got {guide!r}")
    return isinstance(guide, str)


def advice(model: StateSpace) -> tuple[str, ...]:
    """The cure, if it would guide anything."""
    choices = combinations(model.one_step.latents, model.step_shapes.record.values)
    return ('guide="auto"',) * bool(has_gaussian_latents(model) or choices)


def has_gaussian_latents(model: StateSpace) -> bool:
    return any(site.is_gaussian for site in (model.one_step.static_latents | model.one_step.latents).values())


def _smoothed(model: StateSpace, choices: Mapping[str, Array], present: Present | None) -> SmoothedModel | None:
    if not has_gaussian_latents(model):
        return None
    try:
        smoothed = SmoothedModel(model, choices, present, with_counts=True)
    except (TypeError, IndexError, ValueError):  # the model needs its counts to be integers
        smoothed = SmoothedModel(model, choices, present, with_counts=False)
    (first_size, size), system = smoothed.sizes, smoothed.system
    if (width := max(first_size, size + smoothed.state_size)) > _MOST_DIMENSIONS:
        raise ValueError(
            f"guide={AUTO!r} takes up to {_MOST_DIMENSIONS} numbers in a step's latents and its carry, and this model "
            f"has {width}. For independent series use panel, and draw each step's latents in the step"
        )
    memory.require_memory(40 * model.length * width**2, f"a fit to {model.length:,} steps", "filter them in parts")

    def log_likelihood(first_noise: Array, noise: Array) -> Array:
        start = system.start(first_noise)
        after = system.step_after(first_noise)(jnp.zeros((), int), start.rest, noise, start.state)
        return start.log_likelihood + after.log_likelihood + after.state.sum()

    try:
        jax.eval_shape(jax.hessian(log_likelihood, (0, 1)), jnp.zeros(first_size), jnp.zeros(size))
    except (ValueError, NotImplementedError, TypeError):  # as with a while_loop or a callback
        return None
    return smoothed


def _updated(
    key: Array,
    state: kernel.State,
    log_potential: Array,
    log_look_ahead: Array,
    defence: Any,
    criterion: CriterionLike,
    resampler: Any,
) -> tuple[kernel.State, kernel.Info]:
    """The kernel's update, with a look-ahead that depends on the weights."""
    guess, own = defended(log_look_ahead, kernel.reweighted(state.log_weights, log_potential), defence)
    fresh = state.particles.fresh and state.particles.fresh._replace(log_look_ahead=guess)
    state = state._replace(particles=state.particles._replace(guide_carry=own, fresh=fresh))
    return kernel.update(key, state, log_potential, criterion=criterion, resampler=resampler, log_look_ahead=guess)


def _drawn(
    key: Array, rows: Array, conditional: Conditional, states: Array, log_look_ahead: Array, defence: Any
) -> tuple[Array, Array]:
    normals = jax.vmap(lambda row: Stream(key, row).normal(conditional.noise.shape))(rows)
    uniforms = partial(jax.vmap(lambda row: Stream(key, row).for_choices.uniform(())), rows)
    return proposed(conditional, states, log_look_ahead, defence, normals, uniforms)


def _or_zero_weight(log_weights: Array) -> Array:
    return jnp.where(log_weights < np.inf, log_weights, -np.inf)
