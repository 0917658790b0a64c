"""The verdict and the table as one text."""

from __future__ import annotations

from typing import Any

from numpyro_gess.stats.rounding import readable
from numpyro_gess.stats.tables import summary
from numpyro_gess.stats.verdict import diagnose

_WEIGHT_OPTIONS = ("measures", "sample_dims", "group", "var_name", "log")


def as_text(data: Any, var_names: Any = None, **options: Any) -> str:
    verdict = diagnose(data, **{name: options[name] for name in _WEIGHT_OPTIONS if name in options})
    table = summary(data, var_names, **{"round_to": "none", **options})
    # These are the same in every row, and the verdict has just given them.
    table = table.drop(columns=[name for name in table if name.startswith(("gess_", "pareto_"))])
    if table.empty:
        return str(verdict)
    text = f"{verdict}\n\n{(table if 'round_to' in options else readable(table)).to_string()}"
    if "mcse_mean" in table and verdict.notes and table["mcse_mean"].isna().all():
        text += "\nmcse_mean is NaN: too few lineages survive to estimate it. Set num_runs above 1."
    return text
