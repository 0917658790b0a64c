"""Section 6.2: which measure tracks the theoretical ESS, for a N(0, 1) target and Gaussian proposals."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from numpyro_gess._common import Array
from numpyro_gess.experiments.theory import theoretical_ess
from numpyro_gess.experiments.workspace import Unit, Workspace, check_runs
from numpyro_gess.measures import DEFAULT_MEASURES

_POWERS = range(1, 11)
_ORDERS = (1.5, 2, 2.5, 3, 4, 5, 6, 8, 12, 20, math.inf)
_HUGGINS_ROY = tuple(f"HR({order:g})" for order in _ORDERS)
_SWEPT = {"S1": "mean", "S2": "sd", "S3": "n"}


def _powers(x: Array) -> Array:
    return jnp.stack([x**power for power in _POWERS])


def _normal_moment(power: int) -> float:
    return 0.0 if power % 2 else float(math.prod(range(1, power, 2)))


def _design(s2_mean: float) -> pd.DataFrame:
    """The proposals to simulate. Setting S4 is h = x^1..x^10 on those of S1 and S3, and on N = 5000."""
    means = [step / 10 for step in range(21)]
    sds = [0.23, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.2, 1.4, 1.6, 1.8, 2, 2.4, 2.8, 3.2, 3.6, 4]
    rows = [("S1", n, mean, 1.0) for n in (5, 1000) for mean in means]
    rows += [("S2", n, s2_mean, sd) for n in (5, 1000) for sd in sds]
    rows += [("S3", n, mean, 1.0) for mean in (0.3, 0.5, 1.0, 1.5) for n in (5, 20, 100, 300, 1000, 5000)]
    rows += [("S4", 5000, mean, 1.0) for mean in means]
    return pd.DataFrame(rows, columns=["setting", "n", "mean", "sd"])


def simulate(key: Array, n: int, mean: float, sd: float, replicates: int) -> dict[str, float]:
    """One proposal's theoretical and generalised sample sizes, as shares of N."""
    means = np.array([_normal_moment(power) for power in _POWERS])
    variances = np.array([_normal_moment(2 * power) for power in _POWERS]) - means**2
    result = theoretical_ess(
        key,
        dist.Normal(),
        dist.Normal(float(mean), float(sd)),
        _powers,
        num_samples=n,
        num_replicates=replicates,
        moments=(means, variances),
        measures=(*DEFAULT_MEASURES, *_HUGGINS_ROY),
    )
    row = {name: result[name].values[0] for name in ("ess_var", "ess_var_se", "ess_mse", "ess_mse_se")}
    row["a_ess"] = result.ess_var.values.mean()
    row.update(zip(result.measure.values.tolist(), result.gess.values, strict=True))
    row["largest_gess_se"] = result.gess_se.values.max()
    return {name: float(value) / n for name, value in row.items()}


def reproduce(out: Path, *, full: bool = False, seed: int = 0, runs: int | None = None, s2_mean: float = 1.0) -> None:
    """Write Figures 3 to 5, their table, and the measures that come closest to each theoretical curve."""
    check_runs(runs)
    replicates, design = runs or (100_000 if full else 3000), _design(s2_mean)
    workspace = Workspace(out, "gaussian", {"seed": seed, "runs": replicates, "s2_mean": s2_mean})

    def compute(indices: list[int]) -> Iterator[Unit]:
        for index in indices:
            _, n, mean, sd = design.iloc[index]
            row = simulate(jax.random.fold_in(jax.random.key(seed), index), int(n), mean, sd, replicates)
            yield {name: np.asarray(value) for name, value in row.items()}

    units = workspace.units("gaussian", len(design), compute)
    table = design.join(pd.DataFrame([{name: float(value) for name, value in unit.items()} for unit in units]))
    workspace.write_table("gaussian", table)
    workspace.write_dataset("gaussian", table.astype({"setting": object}).rename_axis("proposal").to_xarray())
    figures = {
        "gaussian_s1_s2": _curves(table, "S1", "S2"),
        "gaussian_s3": _curves(table, "S3"),
        "gaussian_s4": _curves(table, "S4"),
    }
    workspace.write_table(
        "gaussian_closest", pd.DataFrame([_closest(*c) for curves in figures.values() for c in curves])
    )
    for name, curves in figures.items():
        workspace.write_figure(name, 2, 2, partial(_draw, curves=curves))


Curve = tuple[str, str, str, pd.DataFrame]  # title, swept column, theoretical column, rows


def _curves(table: pd.DataFrame, *settings: str) -> list[Curve]:
    curves = []
    for setting in settings:
        if setting == "S4":
            over_means = table[table.setting.isin(["S1", "S4"]) & (table.n >= 1000)]
            over_sizes = table[(table.setting == "S3") & table["mean"].isin([0.3, 1.0])]
            curves += [(f"S4, N = {n}", "mean", "a_ess", rows) for n, rows in over_means.groupby("n")]
            curves += [(f"S4, mean {mean:g}", "n", "a_ess", rows) for mean, rows in over_sizes.groupby("mean")]
            continue
        for value, rows in table[table.setting == setting].groupby("mean" if setting == "S3" else "n"):
            title = f"S3, mean {value:g}" if setting == "S3" else f"{setting}, N = {value}"
            is_biased = (setting, value) == ("S2", 5)  # ESS_var means little there, as the paper says
            curves.append((title, _SWEPT[setting], "ess_mse" if is_biased else "ess_var", rows))
    return curves


def _closest(title: str, swept: str, theory: str, rows: pd.DataFrame) -> dict[str, Any]:
    """Root-mean-square distances from the theoretical curve."""
    distance = (rows[[*DEFAULT_MEASURES, *_HUGGINS_ROY]].sub(rows[theory], axis=0) ** 2).mean() ** 0.5
    named, orders = distance[list(DEFAULT_MEASURES)], distance[list(_HUGGINS_ROY)]
    best = {"best_measure": named.idxmin(), "best_order": orders.idxmin(), "best_order_distance": orders.min()}
    return {"curve": title, "theory": theory, **best, **named}


def _draw(axes: np.ndarray, curves: list[Curve]) -> None:
    for ax, (title, swept, theory, rows) in zip(axes, curves, strict=True):
        for name in DEFAULT_MEASURES:
            ax.plot(rows[swept], rows[name], marker=".", linewidth=1, label=name)
        shown = {"ess_mse": ["ess_mse"], "a_ess": ["ess_var", "a_ess"], "ess_var": ["ess_var", "ess_mse"]}[theory]
        for name in shown:
            style = {"ess_var": "-", "ess_mse": "--", "a_ess": ":"}[name]
            ax.plot(rows[swept], rows[name], color="black", linestyle=style, label=name)
        label = "N" if swept == "n" else f"proposal {swept}"
        ax.set(title=title, xlabel=label, ylabel="ESS / N", xscale="log" if swept == "n" else "linear")
        ax.set_ylim(0, min(max(ax.get_ylim()[1], 1.05), 1.6))
    axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=8, fontsize="small")
