"""Appending to an array in constant time, though every earlier array stays as it was.

The arrays are views of the start of one longer buffer, which JAX on a CPU shares instead of copying.
"""

from __future__ import annotations

import threading
from weakref import WeakValueDictionary

import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import AnyArray

_ALIGNMENT = 64  # JAX copies an array that starts anywhere else
_SMALL = 4096  # bytes, which are sooner copied


class _Buffer(np.ndarray):
    """Of bytes. The ``used`` ones, from ``start`` on, belong to some array and are never written again."""

    start: int
    used: int


_BY_ADDRESS: WeakValueDictionary[int, _Buffer] = WeakValueDictionary()
_LOCK = threading.Lock()


def appended(old: AnyArray, new: AnyArray, axis: int) -> np.ndarray:
    """As ``concatenate``. It copies ``old`` only if ``axis`` is not the first, or if something else was appended."""
    dtype = old.dtype if old.dtype == new.dtype else jnp.result_type(old, new)
    old, new = np.asarray(old, dtype), np.asarray(new, dtype)
    if axis or old.nbytes < _SMALL or old.shape[1:] != new.shape[1:]:
        return np.concatenate([old, new], axis)
    size = old.nbytes + new.nbytes
    with _LOCK:
        buffer = _BY_ADDRESS.get(old.ctypes.data) if old.flags.c_contiguous else None
        if buffer is None or buffer.used != old.nbytes or buffer.start + size > len(buffer):
            buffer = _Buffer(2 * size + _ALIGNMENT, np.uint8)
            buffer.start, buffer.used = -buffer.ctypes.data % _ALIGNMENT, 0
            _BY_ADDRESS[buffer.ctypes.data + buffer.start] = buffer
        whole = np.ndarray((len(old) + len(new), *old.shape[1:]), dtype, buffer, buffer.start)
        if not buffer.used:
            whole[: len(old)] = old
        whole[len(old) :], buffer.used = new, size
    return whole
