"""Rounding a summary table as the installed ArviZ does."""

from __future__ import annotations

import math
import re

import pandas as pd

from numpyro_gess.stats.read import arviz_compat

_SPREADS = "sd", "unweighted_sd", "mcse_mean"


class Table(pd.DataFrame):
    """A DataFrame whose labels stay text in a notebook, where MathJax would typeset ``$``."""

    def _shown(self) -> pd.DataFrame:
        return pd.DataFrame(self)

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str | None:
        with pd.option_context("display.html.use_mathjax", False):
            return self._shown()._repr_html_()


class _RoundedForDisplay(Table):
    def _shown(self) -> pd.DataFrame:
        return readable(self)


def rounded(table: pd.DataFrame, round_to: int | str | None) -> pd.DataFrame:
    if round_to in ("auto", None) and arviz_compat.is_legacy():
        return Table(table.round({name: 0 if _is_count(name) else 3 for name in table}))
    if round_to == "auto":
        return _RoundedForDisplay(table)
    precision = arviz_compat.setting("stats.round_to", None) if round_to is None else round_to
    return Table(table.map(lambda value: _round(value, precision)) if _is_rounding(precision) else table)


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Text cells: counts whole, the mean as finely as its error, and the interval as finely as the sd."""
    precision = arviz_compat.setting("stats.round_to", "2g")
    if not _is_rounding(precision):
        return pd.DataFrame(table)

    def cell(row: dict[str, float], name: str) -> str:
        value = row[name]
        if _is_count(name):
            return f"{value:.0f}" if value >= 10 else f"{value:.1f}"
        if name.startswith("pareto_k") or name == "sd_ratio":
            return f"{value:.2f}"
        if name.endswith("shift"):
            return f"{value:.3f}"
        scales = [row.get("mcse_mean", 0) * 10] if name == "mean" else []
        scales += [] if name in _SPREADS else [row.get("sd", 0)]
        scale = next((s for s in [*scales, value] if s != 0 and math.isfinite(s)), 1.0)
        decimals = _decimals(scale, precision) + (2 if scale == value and name not in _SPREADS else 0)
        return f"{value:.{max(decimals, 0)}f}" if decimals < 9 else f"{round(value, decimals):.15g}"

    cells = [[cell(row, name) for name in row] for row in table.to_dict("records")]
    return pd.DataFrame(cells, table.index, table.columns)


def _is_count(name: str) -> bool:
    return name.startswith(("ess_", "gess_"))


def _is_rounding(precision: int | str | None) -> bool:
    if precision is None or precision in ("none", "None"):
        return False
    if not re.fullmatch(r"-?\d+|[1-9]\d*g", str(precision)):
        raise ValueError(f"round_to must be decimals, significant digits such as '3g', or 'none'; got {precision!r}")
    return True


def _decimals(value: float, precision: int | str) -> int:
    if not str(precision).endswith("g"):
        return int(precision)
    return int(str(precision)[:-1]) - math.floor(math.log10(abs(value))) - 1


def _round(value: float, precision: int | str) -> float:
    return round(value, _decimals(value, precision)) if value != 0 and math.isfinite(value) else value
