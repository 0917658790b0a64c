"""The passes through a model with one ``scan``: up to it, where its step is traced, and past it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream, fixed_key
from numpyro_gess.infer.model.control_flow import Loop
from numpyro_gess.infer.model.distributions.introspection import Latent, innermost
from numpyro_gess.infer.model.distributions.missing import as_data, in_type_of, masked_out
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.scan.proposing import NoiseReader, Proposing, chosen
from numpyro_gess.infer.model.site_record import Program, Record, Scope, Time
from numpyro_gess.infer.model.traced import Traced, any_index, one_row, trace
from numpyro_gess.infer.model.units import Plate


class Stepped(NamedTuple):
    carry: Any
    output: Any
    record: Record


@dataclass(frozen=True)
class Step:
    """The step as a pure function, and what tracing it told of the model.

    ``short_series`` and ``plates`` are as in a reader. ``undrawn`` names the observations that it cannot simulate.
    """

    traced: Traced
    length: int
    static_latents: dict[str, Latent]
    latents: dict[str, Latent]
    short_series: set[int]
    undrawn: set[str]
    plates: dict[str, dict[str, Plate]]


class AtScan(NamedTuple):
    """One particle as it reaches the scan, with the ``constants`` that its step closes over."""

    before: Any
    carry: Any
    xs: Any
    constants: Any


@dataclass
class Prefix:
    """The model up to its scan, as a function of one particle. Once traced, it holds the ``step``."""

    program: Program
    key: Array
    step_given: dict[str, Any]
    shared: Mapping[str, Array]
    falls_back: bool
    draws_observations: bool
    proposing: Proposing
    step: Step = field(init=False)

    def __call__(self, index: Array, statics: Mapping[str, Array]) -> AtScan:
        reader = _ThroughScan(self.program, Scope(Stream(self.key, index), {**self.shared, **statics}))
        reader.prefix, reader.as_noise, reader.is_smoothed = self, self.proposing.as_noise, self.proposing.is_smoothed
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


class _ThroughScan(_OneScanReader, NoiseReader):
    """Traces the step where the model reaches it. The rest of the model gets placeholders, and is discarded."""

    prefix: Prefix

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
        self.step = Step(
            traced, loop.length, static_latents, self.latents, self.short_series, self._undrawn, self.plates
        )
        self.at_scan = AtScan(before, carry, loop.xs, traced.constants)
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
        record.observed[name], record.gaps[name] = jnp.asarray(data), masked_out(fn) | jnp.zeros(value.shape, bool)
        return in_type_of(fn, value.astype(jnp.result_type(value, data)), self.has_masked_integers)

    def _trace_step(self, loop: Loop) -> tuple[Any, Traced]:
        def one_step(key: Array, index: Array, t: Array, carry: Any, x: Any, given: Any, use: Any) -> Stepped:
            def with_choice(choice: dict[str, Array]) -> Stepped:
                scope = Scope(Stream(key, index), given | choice, use, Time(t, t, loop.length))
                returned, record = self.within(scope, loop.step, carry, x)
                following, output = jax.tree.map(jnp.asarray, returned)
                return Stepped(following, output, record)

            if not self.prefix.proposing.choices:
                return with_choice({})
            return chosen(with_choice, self.prefix.proposing, Stream(key, index).for_choices.uniform(()))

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


class PastScan(_OneScanReader):
    """``resume`` is what the scan returns, and the scope of the sites after it."""

    resume: tuple[tuple[Any, Any], Scope]

    def scan(self, loop: Loop) -> tuple[Any, Any]:
        self.check(loop)
        returned, self.scope = self.resume
        return returned
