"""A progress bar that says what is being done, and how long the sampling will still take."""

from __future__ import annotations

import threading
import time
from typing import Any, Self

from tqdm.auto import tqdm

_SECONDS_BEFORE_SHOWING = 5
_MOST_BEFORE_THE_END = 0.99


class Bar:
    """With a ``setting`` of None it is drawn only once the call has proved long. A thread keeps its clock going."""

    def __init__(self, setting: bool | None, description: str) -> None:
        self._setting, self._description = setting, description
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._began: float | None = None
        self._first_seen: tuple[float, float] | None = None
        self._activity, self._share = "", 0.0
        self._shown: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type | None, *_: Any) -> None:
        with self._lock:
            self._closed.set()
            if self._shown is not None:
                self._activity, self._share = ("done", 1.0) if error is None else ("stopped", self._share)
                self._draw()
                self._shown.close()

    def say(self, activity: str) -> None:
        """Name what is done other than sampling, or nothing. The first call starts the clock."""
        with self._lock:
            if self._began is None and self._setting is not False:
                self._began = time.monotonic()
                threading.Thread(target=self._keep_time, daemon=True).start()
            self._activity = activity
            if self._setting and self._shown is None:
                self._draw()

    def reach(self, share: float) -> None:
        """An estimate may fall, but the bar does not."""
        with self._lock:
            self._share = max(self._share, min(share, _MOST_BEFORE_THE_END))
            self._first_seen = self._first_seen or (time.monotonic(), self._share)
            if self._shown is not None:
                self._draw()

    def _keep_time(self) -> None:
        seconds = _SECONDS_BEFORE_SHOWING if self._setting is None else 1
        while not self._closed.wait(seconds):
            seconds = 1
            with self._lock:
                self._draw(ticks=True)

    def _draw(self, ticks: bool = False) -> None:
        if self._closed.is_set() and (ticks or self._activity not in ("done", "stopped")):
            return
        assert self._began is not None
        now, remark = time.monotonic(), self._activity
        if not remark and self._first_seen and (gained := self._share - self._first_seen[1]) > 0.01:
            remark = f"{tqdm.format_interval((now - self._first_seen[0]) * (1 - self._share) / gained)} left"
        text = ", ".join(filter(None, [tqdm.format_interval(now - self._began), remark]))
        if self._shown is None:
            form = "{desc}: {percentage:3.0f}%|{bar}| {unit}"
            self._shown = tqdm(total=1, initial=self._share, desc=self._description, unit=text, bar_format=form)
        self._shown.unit = text
        if self._share > self._shown.n:
            self._shown.update(self._share - self._shown.n)
        if ticks:
            self._shown.refresh()
