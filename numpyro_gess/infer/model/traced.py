"""A traced function: callable again on other values, and able to say which outputs depend on what."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from numpyro_gess._common import Array
from numpyro_gess.infer.model.site_record import PARTICLE_AXIS


@dataclass(frozen=True)
class Traced:
    """``constants`` are the arrays that the function closed over, and ``shapes`` describes its output."""

    constants: list[Array]
    shapes: Any
    _jaxpr: Any
    _inputs: Any
    _outputs: Any

    def call(self, constants: list[Array], *args: Any) -> Any:
        flat = jax.core.eval_jaxpr(self._jaxpr, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), map(jnp.asarray, flat))  # a constant may be NumPy

    def depends_on(self, *, argument: int | None = None, output: Callable[[Any], Any] | None = None) -> Any:
        """For each output, whether it may depend on an argument, or on a part of the output."""
        sources = self._inputs[argument] if output is None else output(self._outputs)
        reached = {id(var) for var in jax.tree.leaves(sources) if not isinstance(var, Literal)}
        for equation in self._jaxpr.eqns:
            if any(id(var) in reached for var in equation.invars):
                reached.update(id(var) for var in equation.outvars)
        return jax.tree.map(lambda var: id(var) in reached, self._outputs)

    def passes_through(self, *, argument: int, output: Callable[[Any], Any]) -> list[bool]:
        """For each leaf of an argument, whether it comes out unchanged at the same place of ``output``."""
        pairs = zip(jax.tree.leaves(self._inputs[argument]), jax.tree.leaves(output(self._outputs)), strict=True)
        return [before is after for before, after in pairs]


def trace(fn: Callable[..., Any], *args: Any, n: int) -> Traced:
    """Trace ``fn`` for one of ``n`` particles."""
    # A new function each time, because JAX would skip the side effects of one that it has traced before.
    closed, shapes = jax.make_jaxpr(lambda *a: fn(*a), axis_env=[(PARTICLE_AXIS, n)], return_shape=True)(*args)
    jaxpr = closed.jaxpr
    inputs = jax.tree.unflatten(jax.tree.structure(args), jaxpr.invars)
    outputs = jax.tree.unflatten(jax.tree.structure(shapes), jaxpr.outvars)
    return Traced(list(closed.consts), shapes, jaxpr, inputs, outputs)
