"""NumPyro's ``scan`` and ``cond`` for one particle, with the sites inside them recorded."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from numpyro import handlers

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.distributions import missing
from numpyro_gess.infer.model.distributions.introspection import Latent
from numpyro_gess.infer.model.site_record import Program, Record, Scope, Time
from numpyro_gess.infer.model.traced import Traced, trace


class Handler(Protocol):
    """What control flow needs of the effect handler that reads the model."""

    program: Program
    scope: Scope
    latents: dict[str, Latent]
    has_masked_integers: bool

    def within(self, scope: Scope, fn: Callable[..., Any], *args: Any) -> tuple[Any, Record]: ...


class Loop(NamedTuple):
    """The arguments of a scan, with ``xs`` as JAX arrays."""

    step: Callable[[Any, Any], tuple[Any, Any]]
    init: Any
    xs: Any
    length: int
    reverse: bool


def as_loop(reader: Handler, arguments: tuple, seed: Array | None) -> Loop:
    """``seed`` comes from a ``handlers.seed`` inside the model. Each step gets the key that NumPyro would give it."""
    step, init, xs, length, reverse = arguments
    reader.has_masked_integers |= any(map(missing.is_masked_integers, jax.tree.leaves(xs)))
    xs = jax.tree.map(lambda leaf: jnp.asarray(missing.as_data(leaf)), xs)
    if any(leaf.ndim == 0 for leaf in jax.tree.leaves(xs)):
        raise ValueError("scan needs arrays with a time axis as xs; turn a list of numbers into an array")
    lengths = {len(leaf) for leaf in jax.tree.leaves(xs)} | ({int(length)} if length is not None else set())
    if len(lengths) != 1:
        raise ValueError(f"scan needs one length, from xs or length=; got {sorted(lengths)}")
    loop = Loop(step, init, xs, lengths.pop(), reverse)
    if seed is None:
        return loop

    def split(key: Array, _: None) -> tuple[Array, Array]:
        kept, given = jax.random.split(key)
        return kept, given

    _, keys = jax.lax.scan(split, seed, length=loop.length)

    def seeded(carry: Any, x: Any) -> tuple[Any, Any]:
        assert reader.scope.time is not None
        return handlers.seed(step, keys[reader.scope.time.iteration])(carry, x)

    return loop._replace(step=seeded)


def as_branch(branch: Callable[[Any], Any], operand: Any, seed: Array | None) -> Callable[[], Any]:
    return partial(branch if seed is None else handlers.seed(branch, seed), jax.tree.map(missing.as_data, operand))


def scan(reader: Handler, loop: Loop) -> tuple[Any, Any]:
    """Run a whole scan. Latents are stacked in the order of iteration, which is how NumPyro reads them back."""
    outer, length = reader.scope, loop.length
    key = None if outer.stream is None else outer.stream.for_loops.key()
    series = {name: value for name, value in outer.given.items() if jnp.shape(value)[:1] == (length,)}

    def in_order(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[::-1], tree) if loop.reverse else tree

    def body(carry: Any, inputs: tuple[Array, Any, dict[str, Array]]) -> tuple[Any, Any]:
        t, x, given = inputs
        time = Time(t, length - 1 - t if loop.reverse else t, length, is_substep=outer.time is not None)
        scope = Scope(None if key is None else Stream(key, t), given, outer.use_given, time)
        misfits = {name: jnp.shape(value) for name, value in outer.given.items() if name not in series}
        (carry, output), record = reader.within(scope, loop.step, carry, x)
        for name in misfits.keys() & record.values.keys() & reader.latents.keys():
            raise ValueError(f"site {name!r} has {length} steps, but a draw has shape {misfits[name]}")
        return carry, (output, record)

    carry, (outputs, steps) = jax.lax.scan(body, loop.init, (jnp.arange(length), in_order(loop.xs), series))
    for name in steps.values.keys() & reader.latents.keys():
        site = reader.latents[name]
        if outer.time is not None:  # to the outer scan, the sub-steps are one site, which cannot be summed out
            shape, noise_shape = (length, *site.shape), (length, *site.noise_shape)
            site = site._replace(shape=shape, noise_shape=noise_shape, categories=range(0))
        else:
            site = site._replace(steps=length, is_reversed=loop.reverse)
        reader.latents[name] = site._replace(dimension=length * site.dimension)
    sums = ("log_prior", "log_likelihood", "log_jacobian", "num_gaps", "rounding", "log_ratio")
    axis = 0 if reader.program.panel else None
    outer.record.absorb(
        steps._replace(
            values={name: x if name in reader.latents else in_order(x) for name, x in steps.values.items()},
            observed=in_order(steps.observed),
            inside=jax.tree.map(partial(jnp.all, axis=axis), steps.inside),
            is_point=jax.tree.map(jnp.all, steps.is_point),
            **{field: jax.tree.map(partial(jnp.sum, axis=axis), getattr(steps, field)) for field in sums},
        )
    )
    return carry, in_order(outputs)


def cond(reader: Handler, pred: Array, branches: list[Callable[[], Any]]) -> Any:
    """A real ``lax.cond``, so that a NaN in the branch not taken reaches neither values nor gradients."""
    first, second = (trace(partial(reader.within, reader.scope, branch)) for branch in branches)
    if differing := first.shapes[1].values.keys() ^ second.shapes[1].values.keys():
        raise ValueError(f"both branches of cond must have the sites {sorted(differing)}")
    completed = [trace(partial(_completed, *pair)) for pair in ((first, second), (second, first))]

    def like_the_other(mine: Traced, other: Traced) -> Any:
        return jax.tree.map(
            lambda x, y: jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, y.shape)).astype(jnp.result_type(x, y)),
            mine(),
            other.shapes,
        )

    output, record = jax.lax.cond(pred, partial(like_the_other, *completed), partial(like_the_other, *completed[::-1]))
    reader.scope.record.absorb(record)
    return output


def _completed(mine: Traced, other: Traced) -> tuple[Any, Record]:
    """A branch's output and record, with the sites that only the other branch observes given no weight."""
    (output, record), theirs = mine(), other.shapes[1]
    for field in ("log_likelihood", "rounding", "log_ratio"):
        getattr(record, field).update(
            {k: jnp.zeros(()) for k in getattr(theirs, field) if k not in getattr(record, field)}
        )
    record.angles.update(theirs.angles)
    record.inside.update({name: jnp.asarray(True) for name in theirs.inside.keys() - record.inside.keys()})
    for name in theirs.gaps.keys() & record.observed.keys() - record.gaps.keys():
        record.gaps[name], record.num_gaps[name] = jnp.asarray(False), jnp.zeros((), int)
    if one_sided := theirs.observed.keys() - record.observed.keys():
        theirs = jax.lax.stop_gradient(other()[1])
        for field in ("observed", "gaps", "num_gaps"):
            getattr(record, field).update({k: v for k, v in getattr(theirs, field).items() if k in one_sided})
    return output, record
