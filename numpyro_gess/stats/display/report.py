"""The verdict and the table as one text."""

from __future__ import annotations

from functools import partial
from typing import Any

from numpyro_gess.measures.registry import DEFAULT_MEASURES
from numpyro_gess.stats.arviz.rounding import readable, rounded
from numpyro_gess.stats.arviz.tables import tabulate
from numpyro_gess.stats.estimators.reading import OPTIONS, read_sample
from numpyro_gess.stats.verdict.diagnosis import judge


def as_text(data: Any, var_names: Any = None, *, measures: Any = DEFAULT_MEASURES, **options: Any) -> str:
    sample = read_sample(data, **{name: options.pop(name) for name in OPTIONS if name in options})
    shown = partial(rounded, round_to=options.pop("round_to")) if "round_to" in options else readable
    verdict, table = judge(sample, measures), tabulate(sample, var_names, **options)
    return str(verdict) if table.empty else f"{verdict}\n\n{shown(table).to_string()}"
