"""What a measure is, and how a user's function becomes one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from numpyro_gess._common import AnyArray, enable_x64
from numpyro_gess.measures.weights import Weights, namespace


class Measure:
    """A generalised effective sample size: a map from N weights to a number in [1, N].

    Calling a measure on log-weights of shape ``(..., N)`` gives shape ``(...)``, without the
    input checks of :func:`numpyro_gess.gess`: weights that cannot be normalised give NaN.
    A subclass gives ``name`` and :meth:`formula`; for a plain function, see :func:`register_measure`.

    >>> import numpy as np
    >>> from numpyro_gess.measures import HugginsRoy
    >>> float(HugginsRoy(3)(np.zeros(7)))
    7.0
    """

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        raise NotImplementedError

    def formula(self, weights: Weights) -> AnyArray:
        """The value for two or more weights, of shape ``(..., 1)``. A subclass writes it.

        weights
            Normalised on demand: ``log_normalised`` has shape ``(..., N)``, ``n`` is N, ``xp`` is NumPy or
            ``jax.numpy``, and ``sum(terms)`` reduces the last axis to length one.

        >>> class Collisions(Measure):
        ...     name = "collisions"
        ...     def formula(self, weights):
        ...         return 1 / weights.sum(weights.xp.exp(2 * weights.log_normalised))
        >>> Collisions()(np.log([0.75, 0.25])).round(4)
        np.float64(1.6)
        """
        raise NotImplementedError

    def of(self, weights: Weights) -> AnyArray:
        """The value of shape ``(...)``, held within [1, N].

        weights
            As for :meth:`formula`. Measures that are given the same one share its normalisation.

        >>> from numpyro_gess.measures import HugginsRoy
        >>> class Midway(Measure):
        ...     name = "midway"
        ...     def of(self, weights):
        ...         return (HugginsRoy(2).of(weights) + HugginsRoy(np.inf).of(weights)) / 2
        >>> Midway()(np.log([0.75, 0.25])).round(4)
        np.float64(1.4667)
        """
        with np.errstate(all="ignore"):
            value = weights.total if weights.n == 1 else self._bounded(weights)
            return weights.drop_axis(weights.xp.where(weights.xp.isnan(weights.total), np.nan, value))

    def _bounded(self, weights: Weights) -> AnyArray:
        # Rounding can leave [1, N] by a last digit. Unlike clip, where keeps the gradient whole at a bound.
        xp, value, n = weights.xp, self.formula(weights), float(weights.n)
        return xp.where(value > n, n, xp.where(value < 1, 1, value))

    def __call__(self, log_weights: AnyArray) -> AnyArray:
        xp = namespace(log_weights)
        dtype = float if xp is np else xp.promote_types(log_weights.dtype, np.float32)
        return self.of(Weights(xp.asarray(log_weights, dtype)))[()]

    def __repr__(self) -> str:
        return self.name


# The argument is a NumPy or a JAX array, as the weights were. A function may be written for just one kind.
MeasureFunction: TypeAlias = Callable[[Any], ArrayLike]
MeasureLike: TypeAlias = str | Measure | MeasureFunction


@dataclass(frozen=True, repr=False)
class UserMeasure(Measure):
    """A function of one vector of normalised log-weights."""

    label: str
    fn: MeasureFunction

    @property
    def name(self) -> str:
        return self.label

    def formula(self, weights: Weights) -> AnyArray:
        return map_rows(self.fn, weights.log_normalised, self.name)

    def _bounded(self, weights: Weights) -> AnyArray:
        # Forcing a user's value into [1, N] would hide a mistake in the function.
        return self.formula(weights)


def map_rows(fn: MeasureFunction, rows: AnyArray, name: str) -> AnyArray:
    """Apply a scalar function of one vector along the last axis, keeping that axis at length one."""
    xp = namespace(rows)

    def scalar(row: AnyArray) -> AnyArray:
        value = xp.asarray(fn(row), rows.dtype)
        if value.shape != ():
            raise ValueError(f"measure {name!r} must return one number per vector, not shape {value.shape}")
        return value

    flat = rows.reshape(-1, rows.shape[-1])
    values: AnyArray
    if xp is np:
        # A function written with jax.numpy must not round float64 input, nor join a trace in progress.
        with enable_x64(True), jax.ensure_compile_time_eval():
            values = np.array([scalar(row.copy()) for row in flat])
    elif isinstance(rows, jax.core.Tracer):
        values = jax.vmap(scalar)(flat)
    else:
        values = xp.stack([scalar(row) for row in flat])  # lets a NumPy-only function read JAX arrays
    return values.reshape(*rows.shape[:-1], 1)


def linear_form(n: int, evenness: AnyArray) -> AnyArray:
    """Eq. 65, a f + b, from f rescaled to 0 at a vertex and 1 at equal weights."""
    return 1 + (n - 1.0) * evenness


def reciprocal_form(n: int, unevenness: AnyArray) -> AnyArray:
    """Eq. 65, 1 / (a f + b), from f rescaled to 0 at equal weights and 1 at a vertex."""
    return float(n) / (1 + (n - 1.0) * unevenness)


def exact_if_equal(weights: Weights, value: AnyArray) -> AnyArray:
    """``value``, but exactly N for equal weights, which rounding could miss."""
    return weights.xp.where(weights.lowest == 0, float(weights.n), value)
