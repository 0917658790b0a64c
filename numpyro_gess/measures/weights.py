"""The one normalisation that every measure shares."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import AnyArray


def namespace(array: AnyArray) -> Any:
    return jnp if isinstance(array, jax.Array) else np


class Weights:
    """Log-weights along the last axis, with derived quantities computed once and on demand.

    Reductions keep a last axis of length one, so that they broadcast against the weights.
    ``eps`` is the relative rounding of the input, where that was coarser than its present dtype.
    """

    def __init__(self, log_weights: AnyArray, eps: float | None = None) -> None:
        self.log = log_weights
        self.xp = namespace(log_weights)
        self.n = log_weights.shape[-1]
        self.eps = float(np.finfo(log_weights.dtype).eps) if eps is None else eps

    def reduce(self, how: Literal["sum", "min", "max"], terms: AnyArray) -> AnyArray:
        return getattr(terms, how)(axis=-1, keepdims=True)

    def drop_axis(self, reduced: AnyArray) -> AnyArray:
        return reduced[..., 0]

    def sum(self, terms: AnyArray) -> AnyArray:
        return self.reduce("sum", terms)

    def dot(self, a: AnyArray, b: AnyArray) -> AnyArray:
        if type(a) is np.ndarray:  # spares an array of products
            return np.einsum("...i,...i", a, b)[..., None]
        return self.sum(a * b)

    def count(self, flags: AnyArray) -> AnyArray:
        return self.sum(flags).astype(self.log.dtype)

    @cached_property
    def peak(self) -> AnyArray:
        return self.reduce("max", self.log)

    @cached_property
    def shifted(self) -> AnyArray:
        """Log-weights whose maximum is 0."""
        return self.log - self.peak

    @cached_property
    def lowest(self) -> AnyArray:
        """The minimum of ``shifted``: 0 exactly for equal weights."""
        return self.reduce("min", self.shifted)

    @cached_property
    def finite_shifted(self) -> AnyArray:
        """``shifted`` with 0 for -inf: a safe cofactor of a zero weight, for values and gradients."""
        return self.xp.where(self.shifted == -np.inf, 0, self.shifted)

    @cached_property
    def scaled(self) -> AnyArray:
        """Linear weights whose maximum is 1."""
        if type(self.log) is np.ndarray:  # in place, since allocating costs as much as the exponential
            shifted = self.log - self.peak
            return np.exp(shifted, out=shifted)
        return self.xp.exp(self.shifted)

    @cached_property
    def total(self) -> AnyArray:
        """Sum of ``scaled``; NaN exactly where the weights cannot be normalised."""
        return self.sum(self.scaled)

    @cached_property
    def log_total(self) -> AnyArray:
        """log(total), accurate also when one weight dwarfs the rest and ``total`` rounds to 1."""
        xp, at_peak = self.xp, self.shifted == 0
        # expm1 is 0 at the peak, but carries the gradient.
        below_peak = self.sum(xp.where(at_peak, xp.expm1(self.shifted), self.scaled))
        return xp.log1p(below_peak + (self.count(at_peak) - 1))

    @cached_property
    def log_mean(self) -> AnyArray:
        """The log of the mean weight; -inf if all are zero."""
        return self.xp.where(self.peak == -np.inf, -np.inf, self.peak + self.xp.log(self.total / self.n))

    @cached_property
    def log_normalised(self) -> AnyArray:
        return self.shifted - self.log_total

    @cached_property
    def log_relative(self) -> AnyArray:
        """log(N w), exactly 0 for equal weights."""
        return self.shifted + self.xp.log1p((float(self.n) - self.total) / self.total)

    @cached_property
    def num_nonzero(self) -> AnyArray:
        return self.count(self.log > -np.inf)
