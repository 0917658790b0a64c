"""A progress bar that a compiled loop can advance."""

from __future__ import annotations

import itertools
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
from tqdm.auto import tqdm

from numpyro_gess._common import Array

_SECONDS_BEFORE_SHOWING = 5
_BARS: dict[int, _Bar] = {}
_HANDLES = itertools.count()


class _Bar:
    """It is drawn only after ``delay`` seconds, since making one costs as much as a short run."""

    def __init__(self, description: str, total: int, delay: float) -> None:
        self._description, self._total, self._due = description, total, time.monotonic() + delay
        self._done, self._lock = 0.0, threading.Lock()
        self.shown: Any = None

    def advance(self, amount: float) -> None:
        with self._lock:
            self._done = min(self._done + amount, self._total)
            if self.shown is not None:
                self.shown.update(self._done - self.shown.n)
            elif time.monotonic() >= self._due:
                form = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"
                self.shown = tqdm(total=self._total, initial=self._done, desc=self._description, bar_format=form)


@contextmanager
def showing(setting: bool | None, description: str, runs: int) -> Iterator[int]:
    """Yield a bar's handle. A ``setting`` of None shows the bar only once the run has proved long.

    The handle is an argument of the compiled function, so each run has its own bar without recompiling.
    """
    handle = next(_HANDLES)
    delay = 0 if setting else math.inf if setting is False else _SECONDS_BEFORE_SHOWING
    bar = _BARS[handle] = _Bar(description, runs, delay)
    try:
        bar.advance(0)
        yield handle
        jax.effects_barrier()
        if bar.shown is not None:
            bar.advance(runs)
    finally:
        del _BARS[handle]
        if bar.shown is not None:
            bar.shown.close()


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
        bar.advance(float(amount))
