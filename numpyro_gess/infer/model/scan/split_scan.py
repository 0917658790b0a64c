"""A NumPyro model with one ``scan``, taken apart: before the scan, one step, and after it.

The part before the scan runs once. Its step is traced there, under the user's handlers, into a pure
function, and whatever that closes over is split into shared values and per-particle ones.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream, fixed_key
from numpyro_gess.infer.model.control_flow import Loop
from numpyro_gess.infer.model.distributions.introspection import Latent, innermost
from numpyro_gess.infer.model.distributions.missing import as_data, in_type_of
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.scan import resuming
from numpyro_gess.infer.model.site_record import Program, Record, Scope, Time
from numpyro_gess.infer.model.traced import Traced, any_index, one_row, trace
from numpyro_gess.smc.kernel import take


class Stepped(NamedTuple):
    carry: Any
    output: Any
    record: Record


@dataclass(frozen=True)
class Step:
    """The step as a pure function, and what tracing it told of the model.

    ``short_series`` are as in a reader. ``undrawn`` names the observations that it was to simulate, but cannot.
    """

    traced: Traced
    length: int
    static_latents: dict[str, Latent]
    latents: dict[str, Latent]
    short_series: set[int]
    undrawn: set[str]


@dataclass(frozen=True)
class Ending:
    """What follows the scan, as a function of one particle."""

    _traced: Traced
    _outputs: Any

    @property
    def shapes(self) -> Record:
        return self._traced.shapes

    @property
    def proposed(self) -> list[str]:
        """A guide's latents."""
        return list(self._traced.shapes.log_prior)

    @property
    def reads_outputs(self) -> Record:
        """For each entry of the record, whether it depends on the scan's stacked outputs."""
        return self._traced.depends_on(argument=5)

    @property
    def needs_outputs(self) -> bool:
        return any(jax.tree.leaves(self.reads_outputs))

    def run(self, key: Array, lineage: Array, statics: Any, carry: Any, outputs: Any) -> Record:
        axes = (None, 0, 0, 0, 0, None if outputs is None else 0)
        if outputs is None:
            outputs = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self._outputs)
        return jax.vmap(self._traced, axes)(key, jnp.arange(len(lineage)), lineage, statics, carry, outputs)


@dataclass(frozen=True)
class StateSpace:
    """``n`` particles brought up to the scan with ``key``.

    ``persistent`` names the static latents that every step reads, and ``scanned`` those of them that reach it
    through the scan's ``xs``. ``random_before`` names the sites before the scan that differ between particles.
    ``shared`` are the latents that were fixed for all of them.
    """

    program: Program
    key: Array
    n: int
    shared: Mapping[str, Array]
    before: Record
    carry: Any
    persistent: tuple[str, ...]
    scanned: tuple[str, ...]
    random_before: tuple[str, ...]
    one_step: Step
    _constants: list[Array]
    _own_constants: list[bool]
    _xs: Any
    _own_xs: Any

    @property
    def length(self) -> int:
        return self.one_step.length

    @property
    def step_shapes(self) -> Stepped:
        return self.one_step.traced.shapes

    @property
    def angles(self) -> tuple[str, ...]:
        return *self.before.angles, *self.step_shapes.record.angles

    @property
    def statics(self) -> dict[str, Array]:
        return {name: self.before.values[name] for name in self.one_step.static_latents}

    def overruns(self, carry: Any) -> Array | None:
        return resuming.overruns(self.one_step.traced, carry, self.length)

    def inputs_at(self, t: Array, lineage: Array) -> tuple[Any, Any]:
        """The scan's ``xs`` at step ``t``, and their ``vmap`` axes."""
        x = jax.tree.map(lambda x, own: take(x[:, t], lineage) if own else x[t], self._xs, self._own_xs)
        return x, _axes(self._own_xs)

    def step(
        self, key: Array, t: Array, carry: Any, lineage: Array, given: Any = (), use: Any = (), rows: Any = None
    ) -> Stepped:
        """One step of every particle. ``lineage`` says whose static latents each one has inherited.

        ``rows`` say whose random numbers each one reads; by default its own.
        """
        x, x_axes = self.inputs_at(t, lineage)
        constants = [
            take(c, lineage) if own else c for c, own in zip(self._constants, self._own_constants, strict=True)
        ]
        axes = (_axes(self._own_constants), None, 0, None, 0, x_axes, 0, 0)
        rows = jnp.arange(len(lineage)) if rows is None else rows
        return jax.vmap(self.one_step.traced.with_constants, axes)(
            constants, key, rows, t, carry, x, dict(given), dict(use)
        )

    def with_latents_given(self) -> StateSpace:
        """The same particles, with a step that scores the values of all its latents instead of drawing them."""
        given = {name: self.step_shapes.record.values[name] for name in self.one_step.latents}
        return take_apart(self.program, self.key, self.n, self.statics, given, self.shared, falls_back=False)

    def inheritance(self, lineage: Array) -> list[Array]:
        """All that particles bring from before the scan into a step, besides the carry."""
        if any(jax.tree.leaves(self._own_xs)):
            return [lineage]
        return [take(c, lineage) for c, own in zip(self._constants, self._own_constants, strict=True) if own]

    @cached_property
    def ending(self) -> Ending:
        def finish(key: Array, index: Array, origin: Array, statics: Any, carry: Any, outputs: Any) -> Record:
            # The part before the scan runs again, with the statics and the noise of the particle's first ancestor.
            reader = _PastScan(self.program, Scope(Stream(self.key, origin), {**self.shared, **statics}))
            reader.resume = (carry, outputs), Scope(Stream(key, index))
            record = reader.run()
            reader.warn_of_surprises(is_whole_model=False)
            return record

        carry, output, _ = self.step_shapes
        outputs = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((self.length, *leaf.shape), leaf.dtype), output)
        index = any_index()
        return Ending(trace(finish, self.key, index, index, one_row(self.statics), carry, outputs), outputs)


def take_apart(
    program: Program,
    key: Array,
    n: int,
    statics: Mapping[str, Array],
    step_given: Mapping[str, Any] = {},
    shared: Mapping[str, Array] = {},
    *,
    falls_back: bool = True,
    draws_observations: bool = False,
) -> StateSpace:
    """Run ``program`` up to its scan for ``n`` particles, with the ``statics`` given.

    ``step_given`` has one particle's shapes of the latents that each step will be given; if it ``falls_back``,
    each comes with a flag that says whether to use it. ``shared`` latents have one value for all particles, and add
    no weight. With ``draws_observations`` the step simulates its data.
    """
    prefix = _Prefix(program, key, dict(step_given), shared, falls_back, draws_observations)
    traced = trace(prefix, any_index(), one_row(dict(statics)))
    own = jax.tree.map(lambda a, b: a or b, traced.depends_on(argument=0), traced.depends_on(argument=1))
    out_axes = _AtScan(before=0, carry=0, xs=_axes(own.xs), constants=_axes(own.constants))
    ready = jax.vmap(traced, out_axes=out_axes)(jnp.arange(n), dict(statics))
    persistent, scanned = _lasting_statics(traced, prefix.step)
    return StateSpace(
        program=program,
        key=key,
        n=n,
        shared=shared,
        before=ready.before,
        carry=ready.carry,
        persistent=persistent,
        scanned=scanned,
        random_before=tuple(name for name, x in own.before.values.items() if any(jax.tree.leaves(x))),
        one_step=prefix.step,
        _constants=ready.constants,
        _own_constants=own.constants,
        _xs=ready.xs,
        _own_xs=own.xs,
    )


class _AtScan(NamedTuple):
    """One particle as it reaches the scan, with the ``constants`` that its step closes over."""

    before: Any
    carry: Any
    xs: Any
    constants: Any


@dataclass
class _Prefix:
    """The model up to its scan, as a function of one particle. Once traced, it holds the ``step``."""

    program: Program
    key: Array
    step_given: dict[str, Any]
    shared: Mapping[str, Array]
    falls_back: bool
    draws_observations: bool
    step: Step = field(init=False)

    def __call__(self, index: Array, statics: Mapping[str, Array]) -> _AtScan:
        reader = _ThroughScan(self.program, Scope(Stream(self.key, index), {**self.shared, **statics}))
        reader.prefix = self
        reader.run()
        if not reader.has_scanned:
            raise no_scan(self.program)
        self.step = reader.step
        return reader.at_scan


def no_scan(program: Program) -> ValueError:
    return ValueError(
        f"the {'guide' if program.is_guide else 'model'} has no scan: a filter needs its time "
        "steps in numpyro.contrib.control_flow.scan. For a static model use TemperedSMC or ImportanceSampler"
    )


class _OneScanReader(Reader):
    has_scanned = False

    def check(self, loop: Loop) -> None:
        if self.has_scanned:
            raise ValueError("a filter needs exactly one scan over time, but found several; merge them")
        if self.depth:
            raise ValueError("a filter cannot reach a scan inside cond; move the cond into the step")
        if loop.reverse:
            raise ValueError("a filter runs forwards: reverse the data instead of scan(reverse=True)")
        if loop.length == 0:
            raise ValueError("the scan is empty: there is no time step to filter")
        self.has_scanned = True


class _ThroughScan(_OneScanReader):
    """Traces the step where the model reaches it. The rest of the model gets placeholders, and is discarded."""

    prefix: _Prefix

    def scan(self, loop: Loop) -> tuple[Any, Any]:
        if self.scope.time:
            return super().scan(loop)
        self.check(loop)
        static_latents, self.latents, before = self.latents, {}, self.scope.record
        for sites in (static_latents, before.log_prior, before.reach, before.inside):
            for name in self.prefix.shared:
                sites.pop(name, None)
        self._undrawn: set[str] = set()
        carry, traced = self._trace_step(loop)
        self.step = Step(traced, loop.length, static_latents, self.latents, self.short_series, self._undrawn)
        self.at_scan = _AtScan(before, carry, loop.xs, traced.constants)
        self.scope, self.latents = Scope(self.scope.stream), {}
        return carry, jax.tree.map(lambda y: jnp.zeros((loop.length, *y.shape), y.dtype), traced.shapes.output)

    def observation(self, name: str, fn: dist.Distribution, given: Any, scale: Any, past_the_end: Array | None) -> Any:
        if not (self.scope.time and self.prefix.draws_observations) or isinstance(innermost(fn), dist.Unit):
            return super().observation(name, fn, given, scale, past_the_end)
        data, record = as_data(given, name), self.scope.record
        if (value := self.replica(name, fn, data)) is None:
            self._undrawn.add(name)
            return jnp.full(jnp.shape(data), jnp.nan)
        self._store(record.values, name, value)
        record.observed[name] = jnp.asarray(data)
        return in_type_of(fn, value.astype(jnp.result_type(value, data)), self.has_masked_integers)

    def _trace_step(self, loop: Loop) -> tuple[Any, Traced]:
        def one_step(key: Array, index: Array, t: Array, carry: Any, x: Any, given: Any, use: Any) -> Stepped:
            scope = Scope(Stream(key, index), given, use, Time(t, t, loop.length))
            (carry, output), record = self.within(scope, loop.step, carry, x)
            return Stepped(jax.tree.map(jnp.asarray, carry), jax.tree.map(jnp.asarray, output), record)

        given, index = self.prefix.step_given, any_index()
        use = dict.fromkeys(given if self.prefix.falls_back else (), jax.ShapeDtypeStruct((), bool))
        carry = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), loop.init)
        for _ in range(2):  # as in lax.scan, an initial carry of 0 may become a float
            traced = trace(one_step, fixed_key(), index, index, carry, one_row(loop.xs), given, use)
            after = traced.shapes.carry
            if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, carry):
                break
            if jax.tree.map(lambda leaf: leaf.dtype, after) == jax.tree.map(lambda leaf: leaf.dtype, carry):
                return carry, traced
            carry = jax.tree.map(lambda old, new: old.astype(jnp.promote_types(old.dtype, new.dtype)), carry, after)
        before, after = (jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", tree) for tree in (carry, after))
        raise TypeError(f"the scan's carry must keep its shape and type, but {before} becomes {after}")


class _PastScan(_OneScanReader):
    """``resume`` is what the scan returns, and the scope of the sites after it."""

    resume: tuple[tuple[Any, Any], Scope]

    def scan(self, loop: Loop) -> tuple[Any, Any]:
        self.check(loop)
        returned, self.scope = self.resume
        return returned


def _lasting_statics(prefix: Traced, step: Step) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Static latents reach every step through its closure, its inputs, or a carry that it never changes."""
    unchanged = step.traced.passes_through(argument=3, output=lambda stepped: stepped.carry)
    persistent, scanned = [], []
    for name in step.static_latents:
        reach = prefix.depends_on(output=lambda ready, name=name: ready.before.values[name])  # type: ignore[misc]
        carried = [hit for hit, same in zip(jax.tree.leaves(reach.carry), unchanged, strict=True) if same]
        if any([*reach.constants, *jax.tree.leaves(reach.xs), *carried]):
            persistent.append(name)
        if any(jax.tree.leaves(reach.xs)):
            scanned.append(name)
    return tuple(persistent), tuple(scanned)


def _axes(own: Any) -> Any:
    return jax.tree.map(lambda is_own: 0 if is_own else None, own)
