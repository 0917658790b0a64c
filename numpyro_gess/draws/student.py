"""Student-t variates without rejection: one coordinate of a bivariate t in polar form (Bailey, 1994)."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream, Words, as_uniform
from numpyro_gess.draws.kernels import polynomial


def student_t(stream: Stream, df: Array, shape: tuple[int, ...]) -> Array:
    """The squared radius is df (e^z - 1), with z = 2 E / df for an exponential E."""
    twice = 2 * stream.exponential(shape)
    z = jnp.clip(twice / df, jnp.finfo(twice.dtype).eps, 1e4)
    quarter = jnp.exp(z / 4)  # e^z would overflow long before the draw does
    return stream.noise(shape, _sine_of_any_angle) * jnp.sqrt(twice * -jnp.expm1(-z) / z) * quarter * quarter


def _sine_of_any_angle(bits: Words, dtype: Any) -> Array:
    """By its series, which is plain arithmetic and good to the last digit on a half turn."""
    angle, terms = math.pi * (as_uniform(bits, dtype) - 0.5), 11 if jnp.finfo(dtype).bits == 64 else 7
    return angle * polynomial(-angle * angle, [1 / math.factorial(2 * i + 1) for i in range(terms)])
