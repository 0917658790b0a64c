"""Multinomial, systematic, stratified and residual resampling, each in O(N).

Each lays the expected counts N w end to end on [0, N], scatters N points there, and counts the
points below each end. No scheme searches the weights.
"""

from __future__ import annotations

import operator
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import AnyArray, Array
from numpyro_gess.draws import counters
from numpyro_gess.measures import inputs
from numpyro_gess.measures.weights import Weights
from numpyro_gess.smc.resampling.counts import Positions, accumulate, ancestors_from, count_at_or_below


class Resampler(Protocol):
    """Any JAX function from a key and normalised log-weights ``(N,)`` to N ancestor indices."""

    def __call__(self, key: Array, log_weights: Array, /) -> Array: ...


class Scheme:
    """A resampler in two halves, so that filters with a common key can share the random one.

    ``noise`` is about N times the variance that one resampling adds to the shares of families.
    """

    noise: float

    def draw(self, key: Array, n: int) -> Any:
        raise NotImplementedError

    def count_below(self, points: Any, expected: Array, n: int) -> Array:
        raise NotImplementedError

    def select(self, points: Any, weights: AnyArray, total: AnyArray, n: int) -> Array:
        """``n`` ancestor indices in ascending order, for linear ``weights`` that sum to ``total``."""
        return ancestors_from(self.count_below(points, jnp.asarray(weights * (float(n) / total)), n), n)


class Systematic(Scheme):
    noise = 0.03

    def draw(self, key: Array, n: int) -> Array:
        return counters.words(key, np.uint32(0), np.uint32(0))[0]

    def count_below(self, points: Array, expected: Array, n: int) -> Array:
        ends = accumulate(expected)
        return ends.whole + (points < ends.fraction)


class Stratified(Scheme):
    noise = 0.06

    def draw(self, key: Array, n: int) -> Array:
        return key

    def count_below(self, points: Array, expected: Array, n: int) -> Array:
        ends = accumulate(expected)
        return ends.whole + (counters.words(points, ends.whole, np.uint32(0))[0] < ends.fraction)


class Multinomial(Scheme):
    noise = 1.0

    def draw(self, key: Array, n: int) -> _SortedPoints:
        return _sorted_points(key, n, n)

    def count_below(self, points: _SortedPoints, expected: Array, n: int) -> Array:
        return points.count_below(accumulate(expected))


class Residual(Scheme):
    noise = 0.45

    def draw(self, key: Array, n: int) -> Array:
        return key

    def count_below(self, points: Array, expected: Array, n: int) -> Array:
        certain = jnp.floor(expected + 16 * np.finfo(expected.dtype).eps)  # 1.9999999 is two copies
        copies = accumulate(certain).whole
        remaining = _sorted_points(points, jnp.maximum(n - copies[-1], 0), n)
        return copies + remaining.count_below(accumulate(jnp.maximum(expected - certain, 0)))


class _SortedPoints(NamedTuple):
    """Sorted uniform points, about one per unit, with the number that precede each unit."""

    keys: Array
    preceding: Array
    total: Array

    def count_below(self, ends: Positions) -> Array:
        target = _local_key(ends)
        found = self.preceding.at[ends.whole].get(mode="clip", wrap_negative_indices=False)
        for stride in (8, 4, 2, 1):  # a unit holds more than 15 points with probability 2e-14
            probe = self.keys.at[found + (stride - 1)].get(mode="clip", wrap_negative_indices=False)
            found += jnp.where(probe - target < 0, stride, 0)
        return jnp.minimum(found, self.total)


def _local_key(positions: Positions) -> Array:
    """Position modulo 1024 in one word; a signed difference orders any two that are near each other."""
    return (positions.whole << 22) | (positions.fraction >> 10).astype(np.int32)


def _sorted_points(key: Array, count: Array | int, n: int) -> _SortedPoints:
    """``count`` <= ``n`` independent uniform points on [0, count], from exponential spacings."""
    index = jnp.arange(n + 1)
    spacings = jnp.where(index <= count, -jnp.log(counters.uniform(key, index, jnp.uint32(0), np.float32)), 0)
    points = accumulate(spacings * (count / spacings.sum()))
    return _SortedPoints(_local_key(points), count_at_or_below(points.whole + 1, n + 1), jnp.int32(count))


@partial(jax.jit, static_argnums=(0, 3))
def _ancestors(scheme: Scheme, key: Array, log_weights: AnyArray, n: int) -> tuple[Array, Array]:
    weights = Weights(log_weights)
    return scheme.select(scheme.draw(key, n), weights.scaled, weights.total, n), jnp.isnan(weights.total[0])


def _resample(scheme: Scheme, key: Array, log_weights: AnyArray, n: int | None) -> Array:
    values, _ = inputs.as_real_array(log_weights)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"a resampler takes one non-empty vector of log-weights, got shape {values.shape}")
    n = values.size if n is None else operator.index(n)
    if n < 1:
        raise ValueError(f"n must be at least 1, got {n}")
    # JAX may round NumPy's float64 to float32, which would erase weights that share a large offset.
    shifted = values - values.max() if isinstance(values, np.ndarray) and np.isfinite(values.max()) else values
    ancestors, invalid = _ancestors(scheme, counters.as_key(key), shifted, n)
    if not isinstance(invalid, jax.core.Tracer) and invalid:
        inputs.refuse_unnormalisable(np.asarray(values), np.ones(values.shape, bool), (0,), log=True)
    return ancestors


def multinomial(key: Array, log_weights: AnyArray, n: int | None = None) -> Array:
    """``n`` independent draws of an index with probabilities w, in ascending order.

    key, log_weights, n
        As for :func:`systematic`.

    >>> multinomial(jax.random.key(0), jnp.array([-jnp.inf, 0.0, -jnp.inf])).tolist()
    [1, 1, 1]
    """
    return _resample(SCHEMES[multinomial], key, log_weights, n)


def systematic(key: Array, log_weights: AnyArray, n: int | None = None) -> Array:
    """Ancestors at the points (j + u) / n for one uniform u: index i is drawn n w_i times, up or down.

    The indices are in ascending order, and none has zero weight.

    key
        A JAX random key.
    log_weights
        ``(N,)``, normalised or not. Weights that cannot be normalised raise ``ValueError``; under ``jit`` they give
        arbitrary indices within range.
    n
        How many indices; by default N.

    >>> systematic(jax.random.key(0), jnp.log(jnp.array([0.5, 0.0, 0.25, 0.25]))).tolist()
    [0, 0, 2, 3]
    """
    return _resample(SCHEMES[systematic], key, log_weights, n)


def stratified(key: Array, log_weights: AnyArray, n: int | None = None) -> Array:
    """Ancestors at the points (j + u_j) / n for independent u_j.

    key, log_weights, n
        As for :func:`systematic`.

    >>> stratified(jax.random.key(0), jnp.log(jnp.array([0.75, 0.25])), 4).tolist()
    [0, 0, 0, 1]
    """
    return _resample(SCHEMES[stratified], key, log_weights, n)


def residual(key: Array, log_weights: AnyArray, n: int | None = None) -> Array:
    """floor(n w_i) copies of each index, and multinomial draws for the rest.

    key, log_weights, n
        As for :func:`systematic`.

    >>> residual(jax.random.key(0), jnp.log(jnp.array([0.6, 0.4])), 5).tolist()
    [0, 0, 0, 1, 1]
    """
    return _resample(SCHEMES[residual], key, log_weights, n)


SCHEMES: dict[Any, Scheme] = {
    multinomial: Multinomial(),
    systematic: Systematic(),
    stratified: Stratified(),
    residual: Residual(),
}


def noise_of(resampler: str | Resampler) -> float:
    """See ``Scheme``. A function of the user's is taken to be as noisy as independent draws."""
    return SCHEMES.get(resolve_resampler(resampler), SCHEMES[multinomial]).noise


def in_order(resampler: str | Resampler) -> Resampler:
    """The same resampler with its ancestors sorted, as the built-in ones have them, so that copies are adjacent."""
    given = resolve_resampler(resampler)
    return given if given in SCHEMES else lambda key, log_weights: jnp.sort(given(key, log_weights))


def resolve_resampler(resampler: str | Resampler) -> Resampler:
    if callable(resampler):
        return resampler
    by_name = {function.__name__: function for function in SCHEMES}
    if str(resampler).lower() not in by_name:
        raise ValueError(f"unknown resampler {resampler!r}; give a function or one of {', '.join(by_name)}")
    return by_name[resampler.lower()]
