"""Weighted statistics of angles ``(variables, N)`` in radians, for normalised weights."""

from __future__ import annotations

import numpy as np


def wrapped(angles: np.ndarray) -> np.ndarray:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def moments(angles: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The direction of the mean vector, and the root of -2 log R, where R is its length."""
    mean = np.angle(np.exp(1j * angles) @ w)
    shortfall = 2 * np.sin((angles - mean[:, None]) / 2) ** 2 @ w
    return mean, np.sqrt(-2 * np.log1p(-np.minimum(shortfall, 1)))


def unwrapped(angles: np.ndarray, w: np.ndarray) -> np.ndarray:
    """With the circle cut opposite the mean."""
    mean = moments(angles, w)[0][:, None]
    return mean + wrapped(angles - mean)


def linearised(angles: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Numbers whose plain mean has the error of the circular one."""
    mean, sd = (x[:, None] for x in moments(angles, w))
    return np.sin(angles - mean) * np.exp(sd**2 / 2)
