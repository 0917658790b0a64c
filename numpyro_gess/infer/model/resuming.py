"""What goes wrong when a scan is resumed with arguments that hold the later data only, read off its jaxprs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from numpyro_gess._common import Array, warn
from numpyro_gess.infer.model.traced import Traced, bodies_of

_RESTARTS = (
    "the model computes with a time or a season from arange, linspace or tile, which starts at 0 again on these "
    "arguments unless one of them offsets it; pass the times as an argument, and scan over them"
)
_RECENTRES = (
    "the model's steps use the first entry, the running sum, the mean or another statistic of a series, which is now "
    "taken over the new entries alone; compute it outside the model"
)
_LOOKUPS = ("gather", "dynamic_slice")
_RESHAPING = ("convert_element_type", "broadcast_in_dim", "concatenate", "reshape", "squeeze")
_INDEXING = ("add", "lt", "select_n", *_RESHAPING)
_STATISTICS = ("reduce_sum", "reduce_max", "reduce_min")
_CARRY, _X = 3, 4  # among the step's arguments


class Hazards(NamedTuple):
    """``counters`` pairs a leaf of the carry that counts the steps with the count at which an array runs out."""

    warnings: tuple[str, ...]
    counters: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, prefix: Traced, step: Traced, length: int) -> Hazards:
        found = {_RESTARTS: _reads_own_clock(prefix, step, length), _RECENTRES: _reads_statistic(prefix, step, length)}
        return cls(tuple(text for text, applies in found.items() if applies), tuple(_counters(step)))

    def warn(self) -> None:
        for text in self.warnings:
            warn(text)

    def overruns(self, carry: Any, length: int) -> Array | None:
        """Whether ``length`` more steps from ``carry`` would read past the end of an array."""
        flags = [jnp.any(jax.tree.leaves(carry)[leaf] + length > end) for leaf, end in self.counters]
        return jnp.stack(flags).any() if flags else None


def refuse_overrun(overruns: Array | None) -> None:
    if overruns is not None and not isinstance(overruns, jax.core.Tracer) and np.any(overruns):
        raise ValueError(
            "the step indexes an array by a count in the carry, which goes on from the earlier steps and passes the "
            "array's end, where JAX would repeat the last entry; scan over that array, or pass it for all times"
        )


@contextmanager
def explaining_invalid_priors() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "distribution got invalid" not in str(error):  # NumPyro's words
            raise
        raise ValueError(
            f"{error} The whole model is run on the new arguments, so a prior that reads the data reads those, NaN "
            "included; give such a prior an argument of its own"
        ) from error


def _reads_own_clock(prefix: Traced, step: Traced, length: int) -> bool:
    """A look-up by the bare time does not count, as it reads the new data."""
    bare, computed = _clocks(prefix, length)
    pairs = list(_handed_over(prefix.outputs.xs, step.inputs[_X]))
    felt = step.reached_from([now for series, now in pairs if id(series) in computed])
    if any(id(var) in felt for var in jax.tree.leaves((step.outputs.record, step.outputs.carry))):
        return True
    times = {id(now) for series, now in pairs if id(series) in bare}
    constants = _handed_over(prefix.outputs.constants, step.jaxpr.constvars)
    tables = {id(now) for series, now in constants if id(series) in computed}
    for equation in step.jaxpr.eqns:
        if times & set(map(id, equation.invars)):
            if equation.primitive.name in _INDEXING:
                times.update(map(id, equation.outvars))
            elif equation.primitive.name not in _LOOKUPS or id(equation.invars[0]) in tables:
                return True
    return False


def _clocks(prefix: Traced, length: int) -> tuple[set[int], set[int]]:
    """The series that count the steps, and those that are computed from such a count."""
    bare = set(map(id, _numpy_ranges(prefix, length)))
    computed: set[int] = set()
    ranges: set[int] = set()
    for equation in prefix.jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(id, equation.invars))
        # A table of seasons or a vector of coefficients may be as long as the scan by chance.
        sources = set(operands[1:] if name in _LOOKUPS else operands[:1] if name == "dot_general" else operands)
        series = {id(var) for var in equation.outvars if var.aval.shape[:1] == (length,)}
        if (name == "iota" and equation.outvars[0].aval.ndim == 1) or (name == "slice" and sources & ranges):
            ranges.add(id(equation.outvars[0]))
            bare |= series
        elif _tiles_a_season(equation, length) or (series and equation.params.get("name") == "_linspace"):
            computed.add(id(equation.outvars[0]))
        elif sources & computed or (sources & bare and name not in (*_INDEXING, *_LOOKUPS, "sub")):
            computed |= series
        elif sources & bare and name not in _LOOKUPS:
            bare |= series
        elif sources & bare and operands[0] in computed:
            computed |= series
    return bare, computed


def _tiles_a_season(equation: Any, length: int) -> bool:
    """Whether several rows are repeated along the first axis alone, far enough to cover the scan."""
    if equation.params.get("name") != "resize" and equation.primitive.name != "tile":
        return False
    before, after = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    return len(before) == len(after) > 0 and before[1:] == after[1:] and before[0] > 1 and after[0] >= length


def _numpy_ranges(prefix: Traced, length: int) -> list[Any]:
    """Two entries may well be data, unless the data are traced."""
    constants = zip(prefix.jaxpr.constvars, prefix.constants, strict=True)
    series = [(var, x) for var, x in constants if var.aval.shape[:1] == (length,)]
    known = [(var, x) for var, x in series if not isinstance(x, jax.core.Tracer)]
    if length <= 2 and len(known) == len(series):
        return []
    return [var for var, x in known if x.dtype == jnp.result_type(int) and np.array_equal(x, np.arange(length))]


def _reads_statistic(prefix: Traced, step: Traced, length: int) -> bool:
    """Whether data that the scan runs over is also reduced along time, and that has an effect on the step."""
    xs, statistics = set(map(id, jax.tree.leaves(prefix.outputs.xs))), []
    for data in prefix.jaxpr.constvars:
        if length in data.aval.shape and (derived := prefix.reached_from([data])) & xs:
            for equation in prefix.jaxpr.eqns:
                if any(id(var) in derived for var in equation.invars) and (
                    _reduces_time(equation, length) or _picks_an_origin(prefix, equation, length)
                ):
                    statistics += equation.outvars
    if not statistics:
        return False
    tainted = prefix.reached_from(statistics)
    pairs = _handed_over((prefix.outputs.xs, prefix.outputs.constants), (step.inputs[_X], step.jaxpr.constvars))
    felt = step.reached_from([now for before, now in pairs if id(before) in tainted])
    return any(id(var) in felt for var in jax.tree.leaves(step.outputs.record))


def _reduces_time(equation: Any, length: int) -> bool:
    if equation.primitive.name in _STATISTICS:
        return 0 in equation.params["axes"] and equation.invars[0].aval.shape[0] == length
    if equation.primitive.name in ("cumsum", "cumprod"):
        return equation.params["axis"] == 0 and equation.invars[0].aval.shape[0] == length
    return any(_reduces_time(inner, length) for body in bodies_of(equation) for inner in body.eqns)


def _picks_an_origin(prefix: Traced, equation: Any, length: int) -> bool:
    """Whether it takes one entry of a series that is also used whole, unlike a vector of coefficients."""
    name, series = equation.primitive.name, equation.invars[0]
    is_one_of_many = name == "slice" and equation.outvars[0].aval.shape[:1] == (1,) and length > 1
    is_the_only_one = name == "squeeze" and 0 in equation.params["dimensions"]
    if not ((is_one_of_many or is_the_only_one) and series.aval.shape[0] == length):
        return False
    uses = [var for other in prefix.jaxpr.eqns if id(series) in map(id, other.invars) for var in other.outvars]
    xs = set(map(id, jax.tree.leaves(prefix.outputs.xs)))
    return id(series) in xs or bool(xs & prefix.reached_from([x for x in uses if x.aval.shape == series.aval.shape]))


def _handed_over(outputs: Any, inputs: Any) -> Iterator[tuple[Any, Any]]:
    return zip(jax.tree.leaves(outputs), jax.tree.leaves(inputs), strict=True)


def _counters(step: Traced) -> Iterator[tuple[int, int]]:
    for leaf, (before, after) in enumerate(_handed_over(step.inputs[_CARRY], step.outputs.carry)):
        offsets = {id(before): 0}
        ends = list(_ends_of_lookups(step.jaxpr, offsets))
        if ends and offsets.get(id(after)) == 1:
            yield leaf, min(ends)


def _ends_of_lookups(jaxpr: Any, offsets: dict[int, int]) -> Iterator[int]:
    """The counts at which look-ups fail. ``offsets`` gains each variable that is the count plus a known number."""
    signs = set()  # tests for a negative index, which wraps around
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, equation.invars
        if not (known := {i: offsets[id(var)] for i, var in enumerate(operands) if id(var) in offsets}):
            continue
        place, offset = next(iter(known.items()))
        if name in _LOOKUPS and place > 0:
            axes = equation.params["dimension_numbers"].start_index_map if name == "gather" else [place - 1]
            # To look ahead past the end is common, and harmless at the last step.
            yield max(operands[0].aval.shape[axis] for axis in axes) - min(offset, 0)
        elif name == "lt" and isinstance(operands[1], Literal) and not np.any(operands[1].val):
            signs.add(id(equation.outvars[0]))
        elif name in _RESHAPING or (name == "select_n" and id(operands[0]) in signs):
            offsets[id(equation.outvars[0])] = offset
        elif (name, place) in (("add", 0), ("add", 1), ("sub", 0)) and isinstance(
            other := operands[1 - place], Literal
        ):
            offsets[id(equation.outvars[0])] = offset + np.ravel(other.val)[0].item() * (1 if name == "add" else -1)
        for body in bodies_of(equation):
            inner = zip(body.invars[::-1], operands[::-1], strict=False)
            yield from _ends_of_lookups(body, {id(new): offsets[id(old)] for new, old in inner if id(old) in offsets})
