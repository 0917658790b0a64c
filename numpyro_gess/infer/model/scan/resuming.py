"""Errors for a scan that is resumed with arguments that hold the later data only."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from numpyro_gess._common import Array
from numpyro_gess.infer.model.traced import Traced, bodies_of

_LOOKUPS = ("gather", "dynamic_slice")
_RESHAPING = ("convert_element_type", "broadcast_in_dim", "concatenate", "reshape", "squeeze")
_CARRY = 3  # among the step's arguments


def overruns(step: Traced, carry: Any, length: int) -> Array | None:
    """Whether ``length`` more steps from ``carry`` would read past the end of an array, by a count of the steps."""
    flags = [jnp.any(jax.tree.leaves(carry)[leaf] + length > end) for leaf, end in _counters(step)]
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


def _counters(step: Traced) -> Iterator[tuple[int, int]]:
    """Each leaf of the carry that counts the steps, with the count at which an array runs out."""
    carries = map(jax.tree.leaves, (step.inputs[_CARRY], step.outputs.carry))
    for leaf, (before, after) in enumerate(zip(*carries, strict=True)):
        offsets = {id(before): 0}
        ends = list(_ends_of_lookups(step.jaxpr, offsets))
        if ends and offsets.get(id(after)) == 1:
            yield leaf, min(ends)


def _ends_of_lookups(jaxpr: Any, offsets: dict[int, int], given_signs: Iterable[int] = ()) -> Iterator[int]:
    """The counts at which look-ups fail. ``offsets`` gains each variable that is the count plus a known number."""
    signs = set(given_signs)  # tests for a negative index, which wraps around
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
            passed = [(id(new), id(old)) for new, old in zip(body.invars[::-1], operands[::-1], strict=False)]
            inner = {new: offsets[old] for new, old in passed if old in offsets}
            yield from _ends_of_lookups(body, inner, [new for new, old in passed if old in signs])
            if name == "jit":
                returned = zip(equation.outvars, body.outvars, strict=True)
                offsets.update({id(new): inner[id(old)] for new, old in returned if id(old) in inner})
