"""What every plot needs from matplotlib, which is loaded only here and only when asked for."""

from __future__ import annotations

from typing import Any


def axes_or_new(ax: Any) -> Any:
    return _pyplot().subplots()[1] if ax is None else ax


def column_of_axes(count: int) -> Any:
    size = 6.4, 0.8 + 1.3 * count
    return _pyplot().subplots(count, sharex=True, squeeze=False, figsize=size, layout="constrained")[1][:, 0]


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need matplotlib: install numpyro-gess with the 'plot' extra") from None
    return pyplot


def plain(text: Any) -> str:
    """A label that matplotlib shows as written, not as mathematics."""
    return str(text).replace("$", r"\$")
