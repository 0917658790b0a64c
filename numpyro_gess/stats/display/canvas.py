"""What every plot needs from matplotlib, which is loaded only here and only when asked for."""

from __future__ import annotations

from typing import Any


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need matplotlib: install numpyro-gess with the 'plot' extra") from None
    return pyplot.subplots()[1]


def plain(text: Any) -> str:
    """A label that matplotlib shows as written, not as mathematics."""
    return str(text).replace("$", r"\$")
