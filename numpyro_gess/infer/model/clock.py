"""Whether a model tells the time by ``arange``, which starts again when its scan is given later data."""

from __future__ import annotations

from typing import Any

import jax

from numpyro_gess.infer.model.traced import Traced

RESTARTS = (
    "the model computes with a time from arange, which starts at 0 again on these arguments; "
    "pass the times as an argument, or count them in the carry"
)
_LOOKUPS = ("gather", "dynamic_slice")
_INDEXING = ("add", "lt", "select_n", "convert_element_type", "broadcast_in_dim", "concatenate", "reshape", "squeeze")


def reads_own_clock(prefix: Traced, xs: Any, step: Traced, x: Any) -> bool:
    """``xs`` are variables of the ``prefix``, and ``x`` the same within the ``step``. A look-up does not count."""
    counting: set[int] = set()
    given = {id(var) for var in (*prefix.jaxpr.constvars, *prefix.jaxpr.invars)}
    for equation in prefix.jaxpr.eqns:
        sources = set(map(id, equation.invars))
        if sources & given:
            given.update(map(id, equation.outvars))
        elif sources & counting or equation.primitive.name == "iota":
            counting.update(map(id, equation.outvars))
    times = {id(now) for series, now in zip(*map(jax.tree.leaves, (xs, x)), strict=True) if id(series) in counting}
    for equation in step.jaxpr.eqns:
        if times & set(map(id, equation.invars)) and equation.primitive.name not in _LOOKUPS:
            if equation.primitive.name not in _INDEXING:
                return True
            times.update(map(id, equation.outvars))
    return False
