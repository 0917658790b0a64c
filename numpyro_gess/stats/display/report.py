"""A result in words: at a glance, in a notebook, and with its verdict and its table."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from numpyro_gess.measures.registry import DEFAULT_MEASURES
from numpyro_gess.stats.arviz.rounding import Table, readable, rounded
from numpyro_gess.stats.arviz.tables import tabulate
from numpyro_gess.stats.estimators import runs
from numpyro_gess.stats.estimators.reading import OPTIONS, read_sample
from numpyro_gess.stats.estimators.sample import WeightedSample
from numpyro_gess.stats.verdict.diagnosis import judge

_WIDTH, _MOST_ROWS = 100, 20


def as_text(data: Any, var_names: Any = None, *, measures: Any = DEFAULT_MEASURES, **options: Any) -> str:
    sample = read_sample(data, **{name: options.pop(name) for name in OPTIONS if name in options})
    shown = partial(rounded, round_to=options.pop("round_to")) if "round_to" in options else readable
    table = tabulate(sample, var_names, **options)
    verdict = judge(sample, measures, var_names, options.get("filter_vars"))
    return str(verdict) if table.empty else f"{verdict}\n\n{shown(table).to_string()}"


def at_a_glance(result: Any) -> str:
    """It leaves out the verdict, which reads every draw."""
    lines = _outline(result)
    if sample := _sample_of(result):
        lines += [f"The weights are worth {sample.kish:,.0f} independent draws at most."]
        lines += [*runs.describe_evidence(sample), "print_summary() gives the verdict and a table."]
    return "\n".join(lines)


def as_html(result: Any) -> str:
    text, table = "\n".join(_outline(result)), ""
    if sample := _sample_of(result):
        rows = readable(tabulate(sample))
        text += f"\n\n{judge(sample, DEFAULT_MEASURES)}"
        text += f"\n\nThe first {_MOST_ROWS} of {len(rows):,} rows; summary gives all." * (len(rows) > _MOST_ROWS)
        table = Table(rows.head(_MOST_ROWS))._repr_html_() or ""
    return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</pre>{table}'


def _outline(result: Any) -> list[str]:
    shape = getattr(result.log_weights, "shape", ())
    size = " runs of ".join(f"{count:,}" for count in shape) or "no"
    parts = ("samples: ", result.samples, len(shape)), ("observed: ", result.observed, 0)
    lines = (
        textwrap.shorten(title + _listed(sites, axes), _WIDTH, placeholder=" ...")
        for title, sites, axes in parts
        if sites
    )
    return [f"{type(result).__name__} ({result.method}) of {size} draws", *(f"  {line}" for line in lines)]


def _listed(sites: Mapping[Any, Any], axes: int) -> str:
    shapes = {str(name): list(getattr(x, "shape", ())[axes:]) for name, x in sites.items()}
    return ", ".join(f"{name if name.isprintable() else repr(name)}{shape or ''}" for name, shape in shapes.items())


def _sample_of(result: Any) -> WeightedSample | None:
    """A result may be traced, have failed under ``jit``, or hold whatever ``jax.tree.map`` put into it."""
    if isinstance(result.log_weights, jax.core.Tracer) or not isinstance(result.log_weights, np.ndarray | jax.Array):
        return None
    try:
        return read_sample(result)
    except (TypeError, ValueError, IndexError):
        return None
