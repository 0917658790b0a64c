"""A NumPyro model with one ``scan``, taken apart: before the scan, one step, and after it.

The part before the scan runs once. Its step is traced there, under the user's handlers, into a pure
function, and whatever that closes over is split into shared values and per-particle ones.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.distributions import Latent
from numpyro_gess.infer.model.handler import Pass, scan_length
from numpyro_gess.infer.model.site_record import PARTICLE_AXIS, Record, Scope
from numpyro_gess.infer.model.traced import Traced, trace
from numpyro_gess.smc.kernel import take


class Program(NamedTuple):
    """A model or a guide with its arguments. A guide's densities are always recorded."""

    fn: Callable[..., Any]
    args: tuple
    kwargs: dict[str, Any]
    params: Mapping[str, Any]
    is_guide: bool = False


class Stepped(NamedTuple):
    carry: Any
    output: Any
    record: Record


class Ending(NamedTuple):
    """What follows the scan: a guide's latents there, and whether a site needs the stacked outputs."""

    proposed: tuple[str, ...]
    needs_outputs: bool
    run: Callable[[Array, Any, Any, Any], Record]


@dataclass(frozen=True)
class StateSpace:
    """``n`` particles brought up to the scan. ``persistent`` names the static latents that the step reads."""

    program: Program
    n: int
    length: int
    before: Record
    carry: Any
    static_latents: dict[str, Latent]
    step_latents: dict[str, Latent]
    persistent: tuple[str, ...]
    one_step: Stepped
    _step: Traced
    _constants: list[Array]
    _own_constants: list[bool]
    _xs: Any
    _own_xs: Any

    def scanned_latents(self) -> list[str]:
        """Static latents that seem to hold one value per step."""
        if not any(jax.tree.leaves(self._own_xs)):
            return []
        return [name for name in self.persistent if self.static_latents[name].shape[:1] == (self.length,)]

    def inputs_at(self, t: Array, lineage: Array) -> tuple[Any, Any]:
        """The scan's ``xs`` at step ``t``, and their ``vmap`` axes."""
        x = jax.tree.map(lambda x, own: take(x[:, t], lineage) if own else x[t], self._xs, self._own_xs)
        return x, _axes(self._own_xs)

    def step(self, key: Array, t: Array, carry: Any, lineage: Array, given: Any = (), use: Any = ()) -> Stepped:
        """One step of every particle. ``lineage`` says whose static latents each one has inherited."""
        x, x_axes = self.inputs_at(t, lineage)
        constants = [
            take(c, lineage) if own else c for c, own in zip(self._constants, self._own_constants, strict=True)
        ]
        return jax.vmap(
            self._step.call, (_axes(self._own_constants), None, 0, None, 0, x_axes, 0, 0), axis_name=PARTICLE_AXIS
        )(constants, key, jnp.arange(self.n), t, carry, x, dict(given), dict(use))

    def ending(self) -> Ending:
        def finish(key: Array, index: Array, statics: Any, carry: Any, outputs: Any) -> Record:
            def resume(walker: Pass, *_: Any) -> Any:
                walker.scope = Scope(Stream(key, index))
                return carry, outputs

            return _Splitter(self.program, Scope(Stream(key, index), statics), resume).run_program()

        outputs = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((self.length, *leaf.shape), leaf.dtype), self.one_step.output
        )
        statics = _one({name: self.before.values[name] for name in self.static_latents})
        traced = trace(finish, jax.random.key(0), _index(), statics, self.one_step.carry, outputs, n=self.n)

        def run(key: Array, statics: Any, carry: Any, stacked: Any) -> Record:
            unused = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), outputs)
            axes = (None, None, 0, 0, 0, None if stacked is None else 0)
            return jax.vmap(traced.call, axes, axis_name=PARTICLE_AXIS)(
                traced.constants, key, jnp.arange(self.n), statics, carry, unused if stacked is None else stacked
            )

        return Ending(tuple(traced.shapes.log_prior), any(jax.tree.leaves(traced.depends_on(argument=4))), run)


def take_apart(
    program: Program, key: Array, n: int, statics: Mapping[str, Array], step_given: Mapping[str, Any] | None = None
) -> StateSpace:
    """Run ``program`` up to its scan for ``n`` particles, with the ``statics`` given.

    ``step_given`` has one particle's shapes of the latents that each step will be given.
    """
    found: dict[str, Any] = {}

    def up_to_scan(index: Array, statics: Mapping[str, Array]) -> dict[str, Any]:
        def capture(walker: Pass, step: Any, init: Any, xs: Any, length: int) -> Any:
            static_latents, walker.latents = walker.latents, {}
            xs = jax.tree.map(jnp.asarray, xs)
            carry, traced = _trace_step(walker, step, init, xs, length, n, dict(step_given or {}))
            found.update(length=length, static_latents=static_latents, step_latents=walker.latents, _step=traced)
            raise _ReachedScan({"before": walker.scope.record, "carry": carry, "xs": xs, "kept": traced.constants})

        try:
            _Splitter(program, Scope(Stream(key, index), statics), capture).run_program()
        except _ReachedScan as reached:
            return reached.args[0]
        raise ValueError(
            f"the {'guide' if program.is_guide else 'model'} has no scan: ParticleFilter needs its time steps in "
            "numpyro.contrib.control_flow.scan. For a static model use TemperedSMC or ImportanceSampler"
        )

    prefix = trace(up_to_scan, _index(), _one(dict(statics)), n=n)
    own = jax.tree.map(lambda a, b: a or b, prefix.depends_on(argument=0), prefix.depends_on(argument=1))
    out_axes = {"before": 0, "carry": 0, "xs": _axes(own["xs"]), "kept": _axes(own["kept"])}
    ready = jax.vmap(prefix.call, (None, 0, 0), out_axes, axis_name=PARTICLE_AXIS)(
        prefix.constants, jnp.arange(n), dict(statics)
    )
    return StateSpace(
        program=program,
        n=n,
        before=ready["before"],
        carry=ready["carry"],
        persistent=_persistent(prefix, found["_step"], found["static_latents"]),
        one_step=found["_step"].shapes,
        _constants=ready["kept"],
        _own_constants=own["kept"],
        _xs=ready["xs"],
        _own_xs=own["xs"],
        **found,
    )


class _ReachedScan(Exception):
    """Stops the model at its scan."""


class _Splitter(Pass):
    def __init__(self, program: Program, scope: Scope, at_scan: Callable[..., Any]) -> None:
        super().__init__(scope, program.params, densities=program.is_guide, allow_missing=True)
        self._program, self._at_scan, self._scans = program, at_scan, 0

    def run_program(self) -> Record:
        return self.run(*self._program[:3])

    def scan(self, step: Callable[..., Any], init: Any, xs: Any, length: int | None, reverse: bool) -> Any:
        self._scans += 1
        if self._scans > 1:
            raise ValueError("ParticleFilter needs exactly one scan, but found several or nested ones; merge them")
        if self.depth:
            raise ValueError("ParticleFilter cannot reach a scan inside cond; move the cond into the step")
        if reverse:
            raise ValueError("ParticleFilter runs forwards: reverse the data instead of scan(reverse=True)")
        if scan_length(xs, length) == 0:
            raise ValueError("the scan is empty: there is no time step to filter")
        return self._at_scan(self, step, init, xs, scan_length(xs, length))


def _trace_step(
    walker: Pass, step: Any, init: Any, xs: Any, length: int, n: int, given: dict[str, Any]
) -> tuple[Any, Traced]:
    def one_step(key: Array, index: Array, t: Array, carry: Any, x: Any, given: Any, use: Any) -> Stepped:
        (carry, output), record = walker.within(Scope(Stream(key, index), given, use, (t, length)), step, carry, x)
        return Stepped(jax.tree.map(jnp.asarray, carry), jax.tree.map(jnp.asarray, output), record)

    use = dict.fromkeys(given, jax.ShapeDtypeStruct((), bool))
    carry = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), init)
    for _ in range(2):  # as in lax.scan, an initial carry of 0 may become a float
        traced = trace(one_step, jax.random.key(0), _index(), _index(), carry, _one(xs), given, use, n=n)
        after = traced.shapes.carry
        if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, carry):
            break
        if jax.tree.map(lambda leaf: leaf.dtype, after) == jax.tree.map(lambda leaf: leaf.dtype, carry):
            return carry, traced
        carry = jax.tree.map(lambda old, new: old.astype(jnp.promote_types(old.dtype, new.dtype)), carry, after)
    before, after = (jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", tree) for tree in (carry, after))
    raise TypeError(f"the scan's carry must keep its shape and type, but {before} becomes {after}")


def _persistent(prefix: Traced, step: Traced, latents: Mapping[str, Latent]) -> tuple[str, ...]:
    """Static latents that reach every step: through its closure, its inputs, or a carry it never changes."""
    unchanged = step.passes_through(argument=3, output=lambda stepped: stepped.carry)

    def reaches_every_step(name: str) -> bool:
        reach = prefix.depends_on(output=lambda ready: ready["before"].values[name])
        carried = [hit for hit, same in zip(jax.tree.leaves(reach["carry"]), unchanged, strict=True) if same]
        return any([*reach["kept"], *jax.tree.leaves(reach["xs"]), *carried])

    return tuple(filter(reaches_every_step, latents))


def _axes(own: Any) -> Any:
    return jax.tree.map(lambda is_own: 0 if is_own else None, own)


def _one(tree: Any) -> Any:
    """The shapes of one slice along the first axis."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), tree)


def _index() -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), jnp.result_type(int))
