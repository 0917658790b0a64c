"""A progress bar that a compiled loop can advance."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
from tqdm.auto import tqdm

from numpyro_gess._common import Array

_SECONDS_BEFORE_SHOWING = 5
_BARS: dict[int, Any] = {}
_HANDLES = itertools.count()


@contextmanager
def showing(setting: bool | None, description: str, runs: int) -> Iterator[int]:
    """Yield a bar's handle. A ``setting`` of None shows the bar only once the run has proved long.

    The handle is an argument of the compiled function, so each run has its own bar without recompiling.
    """
    handle = next(_HANDLES)
    with tqdm(
        total=runs,
        desc=description,
        disable=setting is False,
        delay=0 if setting else _SECONDS_BEFORE_SHOWING,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]",
    ) as bar:
        _BARS[handle] = bar
        try:
            yield handle
            jax.effects_barrier()
            bar.update(runs - bar.n)
        finally:
            del _BARS[handle]


def advance(handle: Array | None, share_of_a_run: Array | float) -> None:
    if handle is not None:
        jax.debug.callback(advance_now, handle, share_of_a_run)


def advance_every(handle: Array | None, index: Array, length: int, work_per_index: int, runs: int = 1) -> None:
    """Advance the bar of a loop that covers ``runs`` runs, but so seldom that the host call costs nothing."""
    stride = max(length // 100, 2 * 10**7 // work_per_index, 1)
    if handle is not None and stride < length:
        jax.lax.cond((index + 1) % stride == 0, lambda: advance(handle, runs * stride / length), lambda: None)


def advance_now(handle: Array | int, amount: Array | float) -> None:
    if (bar := _BARS.get(int(handle))) is not None:
        bar.update(min(float(amount), bar.total - bar.n))
