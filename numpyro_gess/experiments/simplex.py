"""Sections 5.2 and 6.1: the distribution of each G-ESS for weights uniform on the simplex."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from numpyro_gess.experiments.workspace import Unit, Workspace, check_runs
from numpyro_gess.measures import DEFAULT_MEASURES
from numpyro_gess.measures.evaluate import array_gess

SIZES = (50, 200, 1000, 5000)
PAIR_DENSITIES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "inv_max": lambda e: 2 / e**2,
    "t2": np.ones_like,
    "kish": lambda e: 1 / (e**2 * np.sqrt(2 / e - 1)),  # the paper prints twice this, which integrates to 2
}


def simulate(rng: np.random.Generator, n: int, runs: int, measures: Sequence[str] = DEFAULT_MEASURES) -> Unit:
    """G-ESS / n of ``runs`` weight vectors, by measure."""
    rows = max(2**20 // n, 1)
    batches = [
        array_gess(np.log(rng.standard_exponential((min(rows, runs - start), n))), measures, relative=True)
        for start in range(0, runs, rows)
    ]
    return {name: np.concatenate([batch[name] for batch in batches]) for name in measures}


def reproduce(out: Path, *, full: bool = False, seed: int = 0, runs: int | None = None) -> None:
    """Write Table 5 and Figures 1 and 2. The paper's 2,000 runs take seconds, so ``full`` changes nothing."""
    check_runs(runs)
    runs = runs or 2000
    workspace = Workspace(out, "simplex", {"seed": seed, "runs": runs})

    def compute(indices: list[int]) -> Iterator[Unit]:
        return (simulate(np.random.default_rng([seed, SIZES[index]]), SIZES[index], runs) for index in indices)

    units = workspace.units("simplex", len(SIZES), compute)
    shares = xr.DataArray(
        [[unit[name] for name in DEFAULT_MEASURES] for unit in units],
        {"n": list(SIZES), "measure": list(DEFAULT_MEASURES)},
        ("n", "measure", "run"),
    )
    workspace.write_table("simplex", tabulate(shares))
    workspace.write_dataset("simplex", shares.to_dataset(name="share"))
    pairs = simulate(np.random.default_rng([seed, 2]), 2, 200_000, list(PAIR_DENSITIES))
    workspace.write_figure("simplex_pair", 2, 2, lambda axes: _draw_pair(axes, pairs))
    workspace.write_figure("simplex", 1, 2, lambda axes: _draw_histograms(axes, shares))


def tabulate(shares: xr.DataArray) -> pd.DataFrame:
    root_runs, std = np.sqrt(shares.sizes["run"]), shares.std("run", ddof=1)
    std_se = ((shares - shares.mean("run")) ** 2).std("run", ddof=1) / (2 * std * root_runs)
    columns = {"mean": shares.mean("run"), "mean_se": std / root_runs, "std": std, "std_se": std_se}
    return xr.Dataset(columns).to_dataframe().reset_index()


def _draw_pair(axes: np.ndarray, pairs: Unit) -> None:
    first, values = np.linspace(0, 1, 201), np.linspace(1, 1.995, 200)
    for index, (name, density) in enumerate(PAIR_DENSITIES.items()):
        axes[0].plot(first, array_gess([first, 1 - first], name, log=False, axis=0), label=name)
        ax = axes[index + 1]
        ax.hist(2 * pairs[name], bins=50, density=True, color=f"C{index}", alpha=0.5, label="simulated")
        ax.plot(values, density(values), color="black", label="exact")
        ax.set(title=f"{name}, N = 2", xlabel="G-ESS", ylabel="density", ylim=(0, 5))
    axes[0].set(xlabel="first weight", ylabel="G-ESS")
    axes[0].legend()
    axes[1].legend()


def _draw_histograms(axes: np.ndarray, shares: xr.DataArray) -> None:
    for ax, n in zip(axes, (50, 1000), strict=True):
        for name in DEFAULT_MEASURES:
            ax.hist(shares.sel(n=n, measure=name), bins=30, density=True, alpha=0.55, label=name)
        ax.set(title=f"N = {n}", xlabel="G-ESS / N", ylabel="density", xlim=(0, 1))
    axes[1].legend(fontsize="small")
