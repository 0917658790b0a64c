"""Appendix D: any symmetric function, rescaled into a G-ESS."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np

from numpyro_gess._common import AnyArray
from numpyro_gess.measures.base import (
    Measure,
    MeasureFunction,
    UserMeasure,
    exact_if_equal,
    linear_form,
    map_rows,
    reciprocal_form,
)
from numpyro_gess.measures.weights import Weights


@dataclass(frozen=True, repr=False)
class _Rescaled(UserMeasure):
    form: str

    def formula(self, weights: Weights) -> AnyArray:
        xp, n, dtype = weights.xp, weights.n, weights.log.dtype
        vertex = xp.where(xp.arange(n) == 0, 0, -np.inf).astype(dtype)
        at_vertex = map_rows(self.fn, vertex, self.name)
        at_equal = map_rows(self.fn, xp.full(n, -math.log(n), dtype), self.name)
        span = at_equal - at_vertex
        rounding = 8 * weights.eps * (xp.abs(at_equal) + xp.abs(at_vertex))
        if not isinstance(span, jax.core.Tracer) and not abs(span[0]) > rounding[0]:
            raise ValueError(
                f"{self.name!r} needs finite, different values at equal weights and at a vertex; "
                f"for N={n} they are {at_equal[0]} and {at_vertex[0]}"
            )
        value = super().formula(weights)
        if self.form == "linear":
            rescaled = linear_form(n, (value - at_vertex) / span)
        else:
            rescaled = reciprocal_form(n, (at_equal - value) / span)
        return exact_if_equal(weights, rescaled)


def from_function(
    fn: MeasureFunction, form: Literal["linear", "reciprocal"] = "linear", *, name: str | None = None
) -> Measure:
    """Build a G-ESS from a symmetric function f, as a f + b or as 1 / (a f + b) (Eq. 65).

    a and b are solved so that equal weights give N and a vertex gives 1 (Eq. 68, 69). The result
    stays in [1, N] if f is quasi-concave or quasi-convex; :func:`classify` checks that.

    fn
        Maps normalised log-weights of shape ``(N,)`` to a number. It must be finite at a vertex, where all
        log-weights but one are -inf, and differ there from its value at equal weights.
    form
        "linear" for a f + b, or "reciprocal" for 1 / (a f + b).
    name
        The label in tables and plots; by default made from ``form`` and the function's name.

    >>> import numpy as np
    >>> squares = from_function(lambda log_w: np.exp(2 * log_w).sum(), "reciprocal")
    >>> squares(np.log([0.5, 0.3, 0.15, 0.05])).round(4)  # this is kish
    np.float64(2.7397)
    """
    if form not in ("linear", "reciprocal"):
        raise ValueError(f"form must be 'linear' or 'reciprocal', got {form!r}")
    return _Rescaled(name or f"{form}({getattr(fn, '__name__', 'f')})", fn, form)
