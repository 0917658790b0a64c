"""A traced function: callable again on other values, and able to say which outputs depend on what."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from numpyro_gess._common import Array


@dataclass(frozen=True, eq=False)
class Traced:
    """``constants`` are the arrays that the function closed over, and ``shapes`` describes its output.

    Calling it does not run the model's Python again and, unlike ``jit``, leaves the constants to the
    enclosing trace, where new data can replace them.
    """

    constants: list[Array]
    shapes: Any
    jaxpr: Any
    inputs: Any
    outputs: Any

    def __call__(self, *args: Any) -> Any:
        return self.with_constants(self.constants, *args)

    def with_constants(self, constants: list[Array], *args: Any) -> Any:
        leaves = map(_as_traced, jax.tree.leaves(args), self.jaxpr.invars)
        flat = jax.core.eval_jaxpr(self.jaxpr, constants, *leaves)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), map(jnp.asarray, flat))  # a constant may be NumPy

    def depends_on(self, *, argument: int | None = None, output: Callable[[Any], Any] | None = None) -> Any:
        """For each output, whether it may depend on an argument, or on a part of the output."""
        sources = self.inputs[argument] if output is None else output(self.outputs)
        reached = self.reached_from(sources)
        return jax.tree.map(lambda var: id(var) in reached, self.outputs)

    def reached_from(self, sources: Any) -> set[int]:
        """The ids of the variables that may depend on those in ``sources``."""
        reached = {id(var) for var in jax.tree.leaves(sources) if not isinstance(var, Literal)}
        for equation in self.jaxpr.eqns:
            if any(id(var) in reached for var in equation.invars):
                reached.update(id(var) for var in equation.outvars)
        return reached

    def passes_through(self, *, argument: int, output: Callable[[Any], Any]) -> list[bool]:
        """For each leaf of an argument, whether it comes out unchanged at the same place of ``output``."""
        pairs = zip(jax.tree.leaves(self.inputs[argument]), jax.tree.leaves(output(self.outputs)), strict=True)
        return [before is after for before, after in pairs]


def _as_traced(leaf: Any, variable: Any) -> Any:
    """With 64-bit numbers an index comes in either width, and a jaxpr takes only the one that it was traced with."""
    dtypes = jax.typeof(leaf).dtype, variable.aval.dtype
    is_index = all(jnp.issubdtype(dtype, jnp.signedinteger) for dtype in dtypes)
    return jnp.asarray(leaf, dtypes[1]) if is_index and dtypes[0] != dtypes[1] else leaf


def trace(fn: Callable[..., Any], *args: Any) -> Traced:
    """Trace ``fn`` on arrays, or on their shapes."""
    # A new function each time, because JAX would skip the side effects of one that it has traced before.
    closed, shapes = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*args)
    jaxpr = closed.jaxpr
    inputs = jax.tree.unflatten(jax.tree.structure(args), jaxpr.invars)
    outputs = jax.tree.unflatten(jax.tree.structure(shapes), jaxpr.outvars)
    return Traced(list(closed.consts), shapes, jaxpr, inputs, outputs)


def has_gradient(fn: Callable[[Array], Array], example: Any) -> bool:
    try:
        jax.eval_shape(jax.grad(fn), example)
    except (ValueError, NotImplementedError):  # a while_loop or a callback has no reverse derivative
        return False
    return True


def bodies_of(equation: Any) -> list[Any]:
    """The jaxprs inside an equation, such as a loop's."""
    return [param for param in jax.tree.leaves(equation.params) if hasattr(param, "eqns")]


def jaxprs_within(jaxpr: Any) -> Iterator[Any]:
    """Yield a jaxpr and all that are nested in it, however deep."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for body in bodies_of(equation):
            yield from jaxprs_within(body)


def inner_constants(jaxpr: Any) -> list[Any]:
    """The arrays that a nested ``jit`` closes over. Neither a trace's constants nor its text shows them."""
    return [constant for body in list(jaxprs_within(jaxpr))[1:] for constant in getattr(body, "consts", ())]


def any_index() -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), jnp.result_type(int))


def is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def one_row(tree: Any) -> Any:
    """The shapes of one slice along the first axis."""
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype, True)), tree
    )


@jax.tree_util.register_pytree_node_class
class Leaves(dict):
    """The arrays of a user's own container, which a file cannot name, by their places in it."""

    @classmethod
    def of(cls, container: Any) -> Leaves:
        return cls({jax.tree_util.keystr(path).lstrip("."): x for path, x in jax.tree.leaves_with_path(container)})

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, places: tuple[str, ...], leaves: Any) -> Leaves:
        return cls(zip(places, leaves, strict=True))


def restructured(tree: Any, like: Any) -> Any:
    """With any :class:`Leaves` back in the container that ``like`` has in their place."""

    def is_loose(node: Any) -> bool:
        return isinstance(node, Leaves)

    def gathered(node: Any, container: Any) -> Any:
        if not is_loose(node):
            return node
        if node.keys() != (places := Leaves.of(container)).keys():
            raise ValueError(f"the model has a container of {list(places)}, where the result has {list(node)}")
        return jax.tree.unflatten(jax.tree.structure(container), [node[place] for place in places])

    return (
        jax.tree.map(gathered, tree, like, is_leaf=is_loose)
        if any(map(is_loose, jax.tree.leaves(tree, is_loose)))
        else tree
    )
