"""A NumPyro state-space model as smooth functions of one state vector and of Gaussian noise, for the Laplace fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import fixed_key
from numpyro_gess.infer.model.distributions.introspection import Latent
from numpyro_gess.infer.model.scan.proposing import Proposing
from numpyro_gess.infer.model.scan.readers import Stepped
from numpyro_gess.infer.model.scan.split_scan import StateSpace, take_apart
from numpyro_gess.infer.model.site_record import Record, total
from numpyro_gess.infer.model.traced import is_float, one_row, restructured
from numpyro_gess.infer.state_space.forecasting import Present
from numpyro_gess.smc.kernel import take
from numpyro_gess.smc.proposals.fitting import centred
from numpyro_gess.smc.twisting.algebra import triangular
from numpyro_gess.smc.twisting.laplace import Step, System, Transition


@dataclass(frozen=True)
class Noise:
    """The noise of some latents as one vector. That of the Gaussian ones, which a twist guides, comes last."""

    shapes: dict[str, tuple[int, ...]]
    guided: tuple[str, ...]

    @classmethod
    def of(cls, latents: Mapping[str, Latent], with_counts: bool) -> Noise:
        guided = tuple(name for name, site in latents.items() if site.is_gaussian)
        others = [
            name
            for name, site in latents.items()
            if name not in guided and not site.categories and (with_counts or not site.is_discrete)
        ]
        return cls({name: latents[name].noise_shape for name in (*others, *guided)}, guided)

    @property
    def of_guided(self) -> Noise:
        return Noise({name: self.shapes[name] for name in self.guided}, self.guided)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def by_site(self, vectors: Array) -> dict[str, Array]:
        parts = jnp.split(vectors, np.cumsum(list(map(math.prod, self.shapes.values())), dtype=int), -1)
        pairs = zip(self.shapes.items(), parts, strict=False)
        return {name: part.reshape(*vectors.shape[:-1], *shape) for (name, shape), part in pairs}


class SmoothedModel:
    """The state is the floats of the carry, then the static latents that the step reads.

    Latents that are not Gaussian stand in the fit as if they were, so that its look-ahead allows for their noise.
    A filter that resumes starts from the Gaussian with the moments of its ``present`` particles.
    """

    def __init__(
        self, model: StateSpace, choices: Mapping[str, Array], present: Present | None, with_counts: bool
    ) -> None:
        self._present = present and present._replace(carry=restructured(present.carry, model.carry))
        self.noise = Noise.of(model.one_step.latents, with_counts)
        self.first_noise = Noise.of({} if present else model.one_step.static_latents, with_counts)
        given = self.noise.by_site(jnp.zeros(self.noise.size))

        def smoothed(statics: Mapping[str, Array], as_noise: Mapping[str, Any]) -> StateSpace:
            proposing = Proposing({*given, *as_noise}, choices, is_smoothed=True)
            return take_apart(model.program, model.key, 1, statics, given, model.shared, proposing=proposing)

        first = self.first_noise.by_site(jnp.zeros((1, self.first_noise.size)))
        self._from_noise = smoothed(first, first) if first else None
        self._model = smoothed(jax.tree.map(lambda x: x[:1], (self._from_noise or model).statics), {})
        self._is_real = list(map(is_float, jax.tree.leaves(self._model.carry)))
        statics = self._model.statics
        self._lasting = [name for name in self._model.persistent if is_float(statics[name]) and self._model.inherits]
        self._like = one_row(self._model.carry), {name: one_row(statics[name]) for name in self._lasting}
        self.state_size = jax.eval_shape(self.state_of, *self._like).size

    @property
    def system(self) -> System:
        # In reverse mode, each unit of a panel would take a pass through the whole model.
        gradient: Any = jax.jacfwd if self._model.program.panel else jax.grad
        return System(self._start, self._step_after, self._model.length, gradient)

    @property
    def sizes(self) -> tuple[int, int]:
        """Of the first noise and of a step's. An entry that nothing reads stands in for none."""
        return self.state_size if self._present else max(self.first_noise.size, 1), max(self.noise.size, 1)

    def state_of(self, carry: Any, statics: Mapping[str, Array]) -> Array:
        reals = [leaf for leaf, is_real in zip(jax.tree.leaves(carry), self._is_real, strict=True) if is_real]
        parts = [leaf.ravel() for leaf in (*reals, *(statics[name] for name in self._lasting)) if leaf.size]
        return jnp.concatenate(parts or [jnp.zeros(1)], dtype=float)

    def states_of(self, carry: Any, statics: Mapping[str, Array], lineage: Array) -> Array:
        inherited = {name: take(statics[name], lineage) for name in self._lasting}
        return jax.vmap(self.state_of, axis_size=len(lineage))(carry, inherited)

    def parts_of(self, state: Array, carry: Any) -> tuple[Any, dict[str, Array]]:
        """The carry and the lasting statics. Whatever is not in the state comes from ``carry``, as do the types."""
        used = 0

        def next_part(like: Any) -> Array:
            nonlocal used
            start, used = used, used + like.size
            return state[start:used].reshape(like.shape).astype(like.dtype)

        leaves, structure = jax.tree.flatten(carry)
        leaves = [next_part(leaf) if is_real else leaf for leaf, is_real in zip(leaves, self._is_real, strict=True)]
        return jax.tree.unflatten(structure, leaves), {name: next_part(self._like[1][name]) for name in self._lasting}

    def step_of(self, model: StateSpace, first_noise: Array) -> Callable[..., Stepped]:
        """One particle's step in a version of the model, around the statics of this noise."""
        statics = self._first(first_noise)[1]
        return model.around({name: statics[name].astype(x.dtype) for name, x in model.statics.items()}, self._lasting)

    def stepper(self, first_noise: Array) -> Callable[[Array, Any, Array, Array], tuple[Stepped, dict[str, Array]]]:
        """From the time, the rest, the noise and the state to the model's step and the lasting statics."""
        step = self.step_of(self._model, first_noise)

        def stepped(t: Array, rest: Any, noise: Array, state: Array) -> tuple[Stepped, dict[str, Array]]:
            carry, lasting = self.parts_of(state, self._with_rest(rest))
            return step(fixed_key(), t, t, carry, lasting, self.noise.by_site(noise)), lasting

        return stepped

    def _first(self, noise: Array) -> tuple[Any, dict[str, Array], Array]:
        """The carry, the statics and the log-likelihood before step 0."""
        if self._present is None:
            ready = (self._from_noise or self._model).at_scan(self._fixed_statics | self.first_noise.by_site(noise))
            statics = {name: ready.before.values[name] for name in self._model.statics}
            carry = jax.tree.map(lambda x, like: x.astype(like.dtype), ready.carry, self._like[0])
            return carry, statics, _log_likelihood(ready.before, self.first_noise)
        (statics, *_), lineage, carry, log_weights = self._present
        weights, best = jax.nn.softmax(log_weights), jnp.argmax(log_weights)
        mean, residuals = centred(self.states_of(carry, statics, lineage), weights)
        state = mean + noise @ triangular(jnp.sqrt(weights)[:, None] * residuals)
        carry, lasting = self.parts_of(state, jax.tree.map(lambda x, y: x[best].astype(y.dtype), carry, self._like[0]))
        return carry, {name: x[lineage[best]] for name, x in statics.items()} | lasting, jnp.zeros(())

    @property
    def _fixed_statics(self) -> dict[str, Array]:
        return {} if self._from_noise else {name: x[0] for name, x in self._model.statics.items()}

    def _start(self, noise: Array) -> Transition:
        return self._transition(*self._first(noise))

    def _step_after(self, first_noise: Array) -> Step:
        return partial(self._step, self.stepper(first_noise))

    def _step(self, stepper: Callable[..., Any], *inputs: Any) -> Transition:
        stepped, lasting = stepper(*inputs)
        return self._transition(stepped.carry, lasting, _log_likelihood(stepped.record, self.noise))

    def _transition(self, carry: Any, statics: Mapping[str, Array], log_likelihood: Array) -> Transition:
        rest = [leaf for leaf, is_real in zip(jax.tree.leaves(carry), self._is_real, strict=True) if not is_real]
        return Transition(self.state_of(carry, statics), log_likelihood, rest)

    def _with_rest(self, rest: list[Array]) -> Any:
        others = iter(rest)
        return jax.tree.map(lambda like: like if is_float(like) else next(others), self._like[0])


def _log_likelihood(record: Record, noise: Noise) -> Array:
    """Without the checks of the latents that stand in, which may get a count that is no integer."""
    return total(
        {name: x for name, x in record.log_likelihood.items() if name in noise.guided or name not in noise.shapes}
    )
