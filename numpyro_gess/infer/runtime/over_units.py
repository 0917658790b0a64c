"""One loop for all units of a panel, from the loop of one of them, so that the host can still drive it in segments."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax

from numpyro_gess.infer.model.traced import Traced, one_row, trace
from numpyro_gess.infer.model.units import UNITS
from numpyro_gess.infer.runtime.driving.loops import Scan


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Packed:
    """A :class:`Scan` in a form that can leave ``vmap``."""

    first: Any
    xs: Any
    step_constants: Any
    finish_constants: Any
    code: tuple[Traced, Traced, tuple[float, float]] = field(metadata={"static": True})


def over_units(size: int, work: Callable[..., Any], finish: Callable[[Any], Any], *by_unit: Any) -> Any:
    """``work`` gives one unit's outcome, or a scan that leads to it. ``finish`` gets them all, along a first axis."""
    return _lifted(size, lambda *own: _packed(work(*own)), 0, by_unit, finish)


def _lifted(size: int, fn: Callable[..., Any], axes: Any, inputs: tuple, finish: Callable[[Any], Any]) -> Any:
    """What all units share, such as the data, is kept once. Else memory would grow with the square of their number."""
    vmap: Any = partial(jax.vmap, axis_name=UNITS, axis_size=size)
    layout: list[Any] = []

    def divided(*own: Any) -> tuple[Any, Any]:
        if not isinstance(work := fn(*own), _Packed):
            return work, None
        leaves, structure = jax.tree.flatten((work.xs, work.step_constants, work.finish_constants))
        layout.extend([structure, varies := _vary_by_unit(leaves), work.code])
        pairs = list(zip(leaves, varies, strict=True))
        return (work.first, [x for x, does in pairs if does]), [x for x, does in pairs if not does]

    own, common = vmap(divided, axes, (0, None))(*inputs)
    if not layout:
        return finish(own)
    (structure, varies, (step, ending, span)), (first, own) = layout, own
    parts = {True: iter(own), False: iter(common)}
    xs, step_constants, finish_constants = structure.unflatten([next(parts[does]) for does in varies])
    x_axes, step_axes, finish_axes = structure.unflatten([0 if does else None for does in varies])
    xs = jax.tree.map(lambda x, axis: x if axis is None else x.swapaxes(0, 1), xs, x_axes)

    def ended(carry: Any, ys: Any) -> Any:
        return _lifted(size, ending.with_constants, (finish_axes, 0, 1), (finish_constants, carry, ys), finish)

    return Scan(partial(vmap(step.with_constants, (step_axes, 0, x_axes)), step_constants), first, xs, ended, span)


def _packed(work: Any) -> Any:
    if not isinstance(work, Scan):
        return work
    step = trace(work.step, work.first, one_row(work.xs))
    ys = jax.tree.map(lambda y: jax.ShapeDtypeStruct((work.length, *y.shape), y.dtype), step.shapes[1])
    finish = trace(lambda *ended: _packed(work.finish(*ended)), step.shapes[0], ys)
    code = replace(step, constants=[]), replace(finish, constants=[]), work.span
    return _Packed(work.first, work.xs, step.constants, finish.constants, code)


def _vary_by_unit(leaves: list[Any]) -> list[bool]:
    varies: list[bool] = []
    probe = jax.custom_batching.custom_vmap(lambda unit, leaves: ())

    @probe.def_vmap
    def note(size: int, are_batched: Any, *_: Any) -> tuple[tuple, tuple]:
        varies.extend(are_batched[1])
        return (), ()

    probe(jax.lax.axis_index(UNITS), leaves)
    return varies
