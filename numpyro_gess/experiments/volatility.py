"""Section 6.3: the stochastic-volatility comparison, and the same question with sharper scores."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from numpyro_gess.experiments import models
from numpyro_gess.experiments.compare import stack_runs, tabulate
from numpyro_gess.experiments.equal_rate import at_equal_rate, log_rate_axis, plot_comparison
from numpyro_gess.experiments.sweep import Sweep, sorted_thresholds
from numpyro_gess.experiments.workspace import Workspace, check_runs
from numpyro_gess.infer.state_space.particle_filter import ParticleFilter
from numpyro_gess.measures.registry import DEFAULT_MEASURES, resolve_many

NUM_PARTICLES = 1000
_LOW = (0.0015, 0.002, 0.003, 0.004, 0.005, 0.007)
_PAPER_GRID = (*_LOW, *(step / 100 for step in range(101)))
_COARSE_GRID = (
    0.002,
    0.005,
    0.01,
    0.02,
    0.035,
    0.05,
    0.075,
    0.1,
    0.15,
    0.2,
    0.3,
    0.4,
    0.5,
    0.6,
    0.7,
    0.8,
    0.9,
    0.95,
    1,
)
_RATES = (0.06, 0.1, 0.2, 0.3, 0.5, 0.9)
_SHARP_SCORES = ("mse_to_exact", "log_evidence_var")


class _Part(NamedTuple):
    name: str
    model: Callable[..., Any]
    simulate: Callable[..., Any]
    exact: Callable[..., Any] | None
    measures: Sequence[str]
    length: int
    runs: int
    thresholds: Sequence[float]


def _parts(full: bool) -> list[_Part]:
    volatility = (models.volatility, models.simulate_volatility)
    ten = (models.ten_dimensional, models.simulate_ten_dimensional, models.exact_ten_dimensional)
    grid, runs, sharp_runs = (_PAPER_GRID, 500, 200) if full else (_COARSE_GRID, 30, 10)
    return [
        _Part("volatility", *volatility, None, ("kish", "inv_max"), 3000, runs, grid),
        _Part(
            "volatility_measures", *volatility, models.exact_volatility, DEFAULT_MEASURES, 500, sharp_runs, _COARSE_GRID
        ),
        _Part("ten_dimensional", *ten, DEFAULT_MEASURES, 100, sharp_runs, _COARSE_GRID),
    ]


def reproduce(
    out: Path, *, full: bool = False, seed: int = 0, runs: int | None = None, thresholds: Sequence[float] | None = None
) -> None:
    """Write Figure 6 and its tables, then all six measures on the same model and on a harder one."""
    check_runs(runs)
    parts = [
        part._replace(runs=runs or part.runs, thresholds=sorted_thresholds(thresholds or part.thresholds).tolist())
        for part in _parts(full)
    ]
    sizes = {field: [getattr(part, field) for part in parts] for field in ("length", "runs", "thresholds")}
    workspace = Workspace(out, "volatility", {"seed": seed, **sizes})
    for number, part in enumerate(parts):
        sweep = Sweep(
            key=jax.random.fold_in(jax.random.key(seed), number),
            template=ParticleFilter(part.model, num_particles=NUM_PARTICLES, resampler="multinomial"),
            measures=resolve_many(part.measures),
            thresholds=np.array(part.thresholds),
            case=partial(part.simulate, length=part.length),
            exact=part.exact,
            replicates=1 if part.exact is None else 2,
            model_kwargs={},
        )
        scores = stack_runs([dict(unit) for unit in workspace.units(part.name, part.runs, sweep.runs)])
        _write(workspace, part.name, tabulate(sweep, scores, same_data=False))


def _write(workspace: Workspace, name: str, comparison: xr.Dataset) -> None:
    scores = _SHARP_SCORES if "mse_to_exact" in comparison else ("mse",)
    columns = [f"{score}{se}" for score in dict.fromkeys(("resampling_rate", "mse", *scores)) for se in ("", "_se")]
    workspace.write_table(name, comparison[columns].to_dataframe(["measure", "threshold"]).reset_index())
    workspace.write_dataset(name, comparison)
    ratios = {
        score: at_equal_rate(comparison, _RATES, score=score).to_dataframe(["measure", "rate"]) for score in scores
    }
    workspace.write_table(f"{name}_equal_rate", pd.concat(ratios, names=["quantity"]).reset_index())

    def draw(axes: np.ndarray) -> None:
        for ax, score in zip(axes, ("resampling_rate", *scores), strict=False):
            plot_comparison(comparison, score, ax=ax)
        if len(scores) == 1:
            _draw_ratio(axes[-1], comparison)

    workspace.write_figure(name, 1, 3, draw)


def _draw_ratio(ax: Any, comparison: xr.Dataset) -> None:
    paired = at_equal_rate(comparison, np.geomspace(0.05, 0.95, 60).tolist()).sel(measure="inv_max")
    ax.axhline(1, color="0.5", linewidth=0.8)
    ax.plot(paired.rate, paired.ratio, color="C1")
    ax.fill_between(paired.rate, paired.lower, paired.upper, color="C1", alpha=0.25, linewidth=0)
    ax.set(ylabel="mse, inv_max / kish (95% band)")
    log_rate_axis(ax)
