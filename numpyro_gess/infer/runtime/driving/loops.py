"""A sampler's main loop, as data. Under ``jit`` it runs at once; otherwise it is paused, for the host to drive."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array, is_key
from numpyro_gess.infer.model.traced import Traced, one_row, trace

BUDGET = jax.ShapeDtypeStruct((), np.float32)


class While(NamedTuple):
    """Takes a ``step`` while the state ``goes_on``. Then ``finish`` gives the outcome, or another loop.

    ``share`` is how much of the whole run is done, and ``cost`` is roughly proportional to the next step's time.
    ``probe`` gives some numbers that depend on the model and its data, by which a checkpoint knows them.
    """

    first: Any
    goes_on: Callable[[Any], Array]
    step: Callable[[Any], Any]
    finish: Callable[[Any], Any]
    share: Callable[[Any], Array]
    cost: Callable[[Any], Array | int] = lambda state: 1
    probe: Any = ()


class Scan(NamedTuple):
    """As ``finish(*lax.scan(step, first, xs))``. It covers this ``span`` of the whole run."""

    step: Callable[[Any, Any], tuple[Any, Any]]
    first: Any
    xs: Any
    finish: Callable[[Any, Any], Any]
    span: tuple[float, float] = (0, 1)

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.xs)[0])

    def then(self, last: Callable[[Any], Any]) -> Scan:
        """With ``last`` applied to the outcome, which may come at the end of further scans."""

        def finish(*ended: Any) -> Any:
            return work.then(last) if isinstance(work := self.finish(*ended), Scan) else last(work)

        return self._replace(finish=finish)

    def as_while(self) -> While:
        one_step = trace(self.step, first := _firm(self.first), one_row(self.xs))
        blank = jax.tree.map(lambda y: jnp.zeros((self.length, *y.shape), y.dtype), one_step.shapes[1])

        def step(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            t, carry, ys = state
            carry, y = one_step(carry, jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, t, 0, False), self.xs))
            return t + 1, carry, jax.tree.map(lambda rows, y: jax.lax.dynamic_update_index_in_dim(rows, y, t, 0), ys, y)

        return While(
            first=(jnp.uint32(0), first, blank),
            goes_on=lambda state: state[0] < self.length,
            step=step,
            finish=lambda state: self.finish(*state[1:]),
            share=lambda state: self.span[0] + (self.span[1] - self.span[0]) * state[0] / self.length,
        )


def at_once(work: Any) -> Any:
    """The outcome of a loop, or ``work`` itself if it is none."""
    if isinstance(work, Scan):
        return at_once(work.finish(*jax.lax.scan(work.step, work.first, work.xs)))
    if isinstance(work, While):
        return at_once(work.finish(jax.lax.while_loop(work.goes_on, work.step, work.first)))
    return work


class Status(NamedTuple):
    spent: Any
    share: Any
    goes_on: Any


@dataclass(eq=False)
class Code:
    """A paused loop's two functions, without the arrays that they closed over. ``places`` says where those went.

    The host keeps its ``programs`` for them here.
    """

    segment: Traced
    finish: Traced
    places: tuple[list[int], list[int]]
    programs: Any = None

    def advanced(self, constants: list[Array], state: list[Array], budget: Array) -> tuple[list[Array], Array]:
        """The state after steps that cost about ``budget``, and the fields of a :class:`Status`."""
        state, status = self.segment.with_constants([constants[i] for i in self.places[0]], state, budget)
        return jax.tree.leaves(state), status

    def finished(self, constants: list[Array], state: list[Array]) -> Any:
        return self.finish.with_constants([constants[i] for i in self.places[1]], state)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Paused:
    """A loop before its first step, in a form that can leave a compiled program."""

    state: Any
    constants: list[Array]
    probe: Any
    code: Code = field(metadata={"static": True})


def paused(work: Any) -> Any:
    """A loop as :class:`Paused`. Anything else stays as it is, and a single step is taken at once."""
    if isinstance(work, Scan):
        if work.length <= 1:
            return paused(work.finish(*jax.lax.scan(work.step, work.first, work.xs)))
        work = work.as_while()
    if not isinstance(work, While):
        return work
    loop, first = work, _firm(work.first)

    def segment(state: Any, budget: Array) -> tuple[Any, Array]:
        state, spent = jax.lax.while_loop(
            lambda x: loop.goes_on(x[0]) & (x[1] < budget),
            lambda x: (loop.step(x[0]), x[1] + jnp.float32(loop.cost(x[0]))),
            (state, jnp.float32(0)),
        )
        return _firm(state), jnp.array(Status(spent, loop.share(state), loop.goes_on(state)), np.float32)

    functions = trace(segment, first, BUDGET), trace(lambda state: paused(loop.finish(state)), first)
    constants = {id(constant): constant for function in functions for constant in function.constants}
    place_of = {identity: place for place, identity in enumerate(constants)}
    one, other = ([place_of[id(constant)] for constant in function.constants] for function in functions)
    code = Code(replace(functions[0], constants=[]), replace(functions[1], constants=[]), (one, other))
    return Paused(first, _firm(list(constants.values())), loop.probe, code)


def outcome_of(shapes: Any) -> Any:
    """The shapes of one run's outcome, at the end of a paused loop and of any that follow it."""
    return outcome_of(shapes.code.finish.shapes) if isinstance(shapes, Paused) else shapes


def _firm(tree: Any) -> Any:
    """Without weak types, which a step may change, and for which JAX would compile again."""
    return jax.tree.map(lambda x: x if is_key(x) else jnp.asarray(x, jnp.result_type(x)), tree)
