"""A NumPyro model with one ``scan``, taken apart: before the scan, one step, and after it.

The part before the scan runs once. Its step is traced there, under the user's handlers, into a pure
function, and whatever that closes over is split into shared values and per-particle ones.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.distributions.introspection import Latent
from numpyro_gess.infer.model.scan import one_unit, resuming
from numpyro_gess.infer.model.scan.proposing import Proposing
from numpyro_gess.infer.model.scan.readers import AtScan, PastScan, Prefix, Step, Stepped
from numpyro_gess.infer.model.site_record import Program, Record, Scope
from numpyro_gess.infer.model.traced import Traced, any_index, is_float, one_row, trace
from numpyro_gess.infer.model.units import COMMON, gathered
from numpyro_gess.smc.kernel import take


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

    def is_weighed_by(self, static: str) -> bool:
        reached = self._traced.reached_from(self._traced.inputs[3][static])
        return any(id(term) in reached for term in self._traced.outputs.log_likelihood.values())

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
    _whole_step: Stepped
    _prefix: Traced
    _own: AtScan
    _constants: list[Array]
    _xs: Any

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

    @property
    def inherits(self) -> bool:
        """Whether particles bring anything into a step besides the carry."""
        return any(jax.tree.leaves((self._own.constants, self._own.xs)))

    @property
    def passed_on(self) -> Any:
        """For each leaf of the carry, whether the step leaves it as it is."""
        return jax.tree.unflatten(jax.tree.structure(self.carry), _unchanged(self.one_step))

    def reaches_data(self, name: str) -> bool:
        """Whether the scan, or an observation outside it, may depend on a static latent."""
        reach = self._prefix.depends_on(output=lambda ready: ready.before.values[name])
        terms = [x for site, x in reach.before.log_likelihood.items() if site not in self.one_step.static_latents]
        return any(jax.tree.leaves((reach.carry, reach.xs, reach.constants, terms))) or self.ending.is_weighed_by(name)

    @property
    def inherited(self) -> list[Array]:
        """What the first population brings into a step, besides the carry."""
        both, own = jax.tree.leaves((self._constants, self._xs)), jax.tree.leaves((self._own.constants, self._own.xs))
        return [leaf for leaf, is_own in zip(both, own, strict=True) if is_own]

    def with_statics(self, n: int, statics: Mapping[str, Array], rows: Array | None = None) -> StateSpace:
        """For other particles, which are given the same sites before the scan, and draw the rest by their ``rows``."""
        out_axes = AtScan(before=0, carry=0, xs=_axes(self._own.xs), constants=_axes(self._own.constants))
        ready = jax.vmap(self._prefix, out_axes=out_axes)(jnp.arange(n) if rows is None else rows, dict(statics))
        return replace(self, n=n, before=ready.before, carry=ready.carry, _constants=ready.constants, _xs=ready.xs)

    def at_scan(self, statics: Mapping[str, Array]) -> AtScan:
        """The same for one particle."""
        return self._prefix(jnp.zeros((), int), dict(statics))

    def typed(self, carry: Any) -> Any:
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), carry, self.carry)

    def overruns(self, carry: Any) -> Array | None:
        return resuming.overruns(self.one_step.traced, carry, self.length)

    def inputs_at(self, t: Array, lineage: Array) -> tuple[Any, Any]:
        """The scan's ``xs`` at step ``t``, and their ``vmap`` axes."""
        x = jax.tree.map(lambda x, own: take(x[:, t], lineage) if own else x[t], self._xs, self._own.xs)
        return x, _axes(self._own.xs)

    def step(
        self, key: Array, t: Array, carry: Any, lineage: Array, given: Any = (), use: Any = (), rows: Any = None
    ) -> Stepped:
        """One step of every particle. ``lineage`` says whose static latents each one has inherited.

        ``rows`` say whose random numbers each one reads; by default its own.
        """
        x, x_axes = self.inputs_at(t, lineage)
        constants = [
            take(c, lineage) if own else c for c, own in zip(self._constants, self._own.constants, strict=True)
        ]
        axes = (_axes(self._own.constants), None, 0, None, 0, x_axes, 0, 0)
        rows = jnp.arange(len(lineage)) if rows is None else rows
        return jax.vmap(self.one_step.traced.with_constants, axes)(
            constants, key, rows, t, carry, x, dict(given), dict(use)
        )

    def around(self, statics: Mapping[str, Array], names: Collection[str]) -> Callable[..., Stepped]:
        """One particle's ``step(key, row, t, carry, values, given)``, for ``values`` near the named ``statics``.

        What it inherits from them is taken to be linear, since computing that anew may cost a pass over the series.
        """
        centre, unravel = ravel_pytree({name: statics[name] for name in names})

        def inherited(vector: Array) -> tuple[Any, Any]:
            ready = self.at_scan({**statics, **unravel(vector)})
            both, own = (ready.constants, ready.xs), (self._own.constants, self._own.xs)
            return jax.tree.map(lambda x, is_own: x if names and is_own and is_float(x) else None, both, own), both

        (slopes, xs_slopes), (constants, xs) = (jax.jacfwd(inherited, has_aux=True) if names else inherited)(centre)

        def step(key: Array, row: Array, t: Array, carry: Any, values: Mapping[str, Array], given: Any) -> Stepped:
            offset = ravel_pytree(dict(values))[0] - centre
            x, x_slopes = jax.tree.map(lambda leaf: leaf[t], (xs, xs_slopes))
            moved = jax.tree.map(lambda a, b: a if b is None else a + b @ offset, (constants, x), (slopes, x_slopes))
            return self.one_step.traced.with_constants(moved[0], key, row, t, carry, moved[1], given, {})

        return step

    def with_latents_given(self) -> StateSpace:
        """The same particles, with a step that scores the values of all its latents instead of drawing them."""
        given = {name: self.step_shapes.record.values[name] for name in self.one_step.latents}
        return take_apart(self.program, self.key, self.n, self.statics, given, self.shared, falls_back=False)

    def with_observations_drawn(self) -> StateSpace:
        return take_apart(self.program, self.key, self.n, self.statics, {}, self.shared, draws_observations=True)

    def inheritance(self, lineage: Array) -> list[Array]:
        """All that particles bring from before the scan into a step, besides the carry."""
        if any(jax.tree.leaves(self._own.xs)):
            return [lineage]
        return [take(c, lineage) for c, own in zip(self._constants, self._own.constants, strict=True) if own]

    @cached_property
    def ending(self) -> Ending:
        latents: dict[str, Latent] = {}

        def finish(key: Array, index: Array, origin: Array, statics: Any, carry: Any, outputs: Any) -> Record:
            # The part before the scan runs again, with the statics and the noise of the particle's first ancestor.
            reader = PastScan(self.program, Scope(Stream(self.key, origin), {**self.shared, **statics}))
            reader.resume = (carry, outputs), Scope(Stream(key, index))
            record = reader.run()
            reader.warn_of_surprises(is_whole_model=False)
            latents.update({name: site for name, site in reader.latents.items() if name in record.values})
            return record

        def stacked(output: Any) -> Any:
            return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((self.length, *leaf.shape), leaf.dtype), output)

        (carry, output, _), index, panel = self._whole_step, any_index(), self.program.panel
        statics = _whole_shapes(self.program, one_row(self.statics))
        traced = trace(finish, self.key, index, index, statics, carry, stacked(output))
        traced = one_unit.ending(panel, traced, latents, output) if panel else traced
        return Ending(traced, stacked(self.step_shapes.output))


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
    proposing: Proposing | None = None,
) -> StateSpace:
    """Run ``program`` up to its scan for ``n`` particles, with the ``statics`` given.

    ``step_given`` has one particle's shapes of the latents that each step will be given; if it ``falls_back``,
    each comes with a flag that says whether to use it. ``shared`` latents have one value for all particles, and add
    no weight. With ``draws_observations`` the step simulates its data. ``proposing`` says what is given as noise.
    """
    falls_back, proposing = falls_back and proposing is None, proposing or Proposing()
    of_whole, panel = proposing, program.panel
    if panel:  # each unit makes its own choice, which the whole model is then given
        key, falls_back, of_whole = gathered(key, COMMON), False, proposing._replace(choices={})
        step_given = {**step_given, **one_row(dict(proposing.choices))}
    given = (_whole_shapes(program, x, proposing.as_noise) for x in (dict(step_given), one_row(dict(statics))))
    prefix = Prefix(program, key, next(given), shared, falls_back, draws_observations, of_whole)
    traced = trace(prefix, any_index(), next(given))
    own = jax.tree.map(lambda a, b: a or b, traced.depends_on(argument=0), traced.depends_on(argument=1))
    persistent, scanned = _lasting_statics(traced, prefix.step)
    return StateSpace(
        program=program,
        key=key,
        n=n,
        shared=shared,
        before=Record.empty(),
        carry=None,
        persistent=persistent,
        scanned=scanned,
        random_before=tuple(name for name, x in own.before.values.items() if any(jax.tree.leaves(x))),
        one_step=one_unit.step(panel, prefix.step, traced.shapes, own, proposing) if panel else prefix.step,
        _whole_step=prefix.step.traced.shapes,
        _prefix=one_unit.prefix(panel, traced, own, proposing.as_noise) if panel else traced,
        _own=own,
        _constants=[],
        _xs=None,
    ).with_statics(n, statics)


def _whole_shapes(program: Program, sites: dict[str, Any], as_noise: Collection[str] = ()) -> dict[str, Any]:
    if program.panel is None:
        return sites
    return jax.eval_shape(partial(one_unit.whole_sites, program.panel, as_noise=as_noise), sites)


def _lasting_statics(prefix: Traced, step: Step) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Static latents reach every step through its closure, its inputs, or a carry that it never changes."""
    unchanged = _unchanged(step)
    persistent, scanned = [], []
    for name in step.static_latents:
        reach = prefix.depends_on(output=lambda ready, name=name: ready.before.values[name])  # type: ignore[misc]
        carried = [hit for hit, same in zip(jax.tree.leaves(reach.carry), unchanged, strict=True) if same]
        if any([*reach.constants, *jax.tree.leaves(reach.xs), *carried]):
            persistent.append(name)
        if any(jax.tree.leaves(reach.xs)):
            scanned.append(name)
    return tuple(persistent), tuple(scanned)


def _unchanged(step: Step) -> list[bool]:
    return step.traced.passes_through(argument=3, output=lambda stepped: stepped.carry)


def _axes(own: Any) -> Any:
    return jax.tree.map(lambda is_own: 0 if is_own else None, own)
