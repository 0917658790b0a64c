"""Gaussians and quadratics in square-root form, in which 32 bits suffice for a sharp sensor."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from numpyro_gess._common import Array

_MOST_UNROLLED = 4  # columns; for so few, a call to LAPACK costs more than the work


class Quadratic(NamedTuple):
    """The logarithm of a function, slope . x - |root x|^2 / 2."""

    slope: Array
    root: Array

    @classmethod
    def flat(cls, size: int) -> Quadratic:
        return cls(jnp.zeros(size), jnp.zeros((size, size)))

    @classmethod
    def concave(cls, gradient: Array, hessian: Array) -> Quadratic:
        """Leave out convex directions, by a Cholesky factorisation that skips any pivot that is not clearly above 0."""
        sizes, places = abs(jnp.diagonal(hessian)), jnp.arange(len(hessian))
        rounding, most = 16 * jnp.finfo(hessian.dtype).eps * sizes, 2 * jnp.sqrt(sizes)

        def factor(rest: Array, i: Any) -> tuple[Array, Array]:
            row = jnp.clip(rest[i] * jax.lax.rsqrt(rest[i, i]), -most, most)
            row = jnp.where((rest[i, i] > rounding[i]) & (places >= i), row, 0)
            return rest - jnp.outer(row, row), row

        return cls(gradient, jax.lax.scan(factor, -hessian, places, unroll=len(places) <= _MOST_UNROLLED)[1])

    def __call__(self, x: Array) -> Array:
        return x @ self.slope - jnp.sum((x @ self.root.T) ** 2, -1) / 2


class Gaussian(NamedTuple):
    """The law of mean + root z for a standard Gaussian z. It may be singular."""

    mean: Array
    root: Array

    def times(self, log_factor: Quadratic) -> tuple[Gaussian, Array]:
        """Its product with the factor, normalised, and the log of the factor's mean."""
        size = self.root.shape[1]
        rows = jnp.vstack([log_factor.root @ jnp.column_stack([self.root, -self.mean]), jnp.eye(size, size + 1)])
        upper, fitted = jnp.split(triangular(rows)[:size], [size], 1)
        inverse = inverted(upper)
        z = inverse @ (fitted[:, 0] + log_factor.slope @ self.root @ inverse)
        mode = self.mean + self.root @ z
        return Gaussian(mode, self.root @ inverse), log_factor(mode) - z @ z / 2 - log_determinant(upper)

    def mapped(self, matrix: Array) -> Gaussian:
        return Gaussian(matrix @ self.mean, triangular((matrix @ self.root).T).T)

    def moments_of(self, quadratic: Quadratic) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        curvature = quadratic.root @ self.root
        slope = quadratic.slope @ self.root - quadratic.root @ self.mean @ curvature
        variance = slope @ slope + jnp.sum((curvature.T @ curvature) ** 2) / 2
        return quadratic(self.mean) - jnp.sum(curvature**2) / 2, jnp.sqrt(variance)


def triangular(rows: Array) -> Array:
    """The square R of a QR factorisation."""
    count, size = rows.shape
    if size > _MOST_UNROLLED:
        return jnp.linalg.qr(jnp.pad(rows, [(0, max(size - count, 0)), (0, 0)]), mode="r")
    found = []
    for i in range(size):  # modified Gram-Schmidt
        products = rows[:, i] @ rows
        scale = jnp.where(products[i] > 0, jax.lax.rsqrt(products[i]), 0)
        found.append(jnp.where(jnp.arange(size) >= i, scale * products, 0))
        rows = rows - jnp.outer(scale * rows[:, i], found[-1])
    return jnp.stack(found)


def inverted(upper: Array) -> Array:
    size = len(upper)
    if size > _MOST_UNROLLED:
        return solve_triangular(upper, jnp.eye(size))
    rows: list[Array] = []
    for i in reversed(range(size)):
        known = sum(upper[i, j] * row for j, row in enumerate(rows, i + 1))
        rows.insert(0, (jnp.eye(size)[i] - known) / upper[i, i])
    return jnp.stack(rows)


def log_determinant(upper: Array) -> Array:
    return jnp.log(abs(jnp.diagonal(upper))).sum()


def finite(tree: Any) -> Any:
    """With 0 for NaN and for infinities."""
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), tree)
