"""A study's output folder: atomic files, and checkpoints that let a killed run resume."""

from __future__ import annotations

import importlib.util
import json
import sys
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from tqdm.auto import tqdm

from numpyro_gess._common import written_atomically
from numpyro_gess.stats.read.groups import SCHEMA

CHECKPOINT_FORMAT = 1
Unit = Mapping[str, np.ndarray]


def check_runs(runs: int | None) -> None:
    """None stands for a study's own number."""
    if runs is not None and runs < 2:
        raise ValueError(f"--runs must be at least 2, for standard errors; got {runs}")


class Workspace:
    """Each finished unit of work is one ``checkpoints/<study>/<part>-<number>.npz``, with the settings in it."""

    def __init__(self, folder: Path, study: str, settings: Mapping[str, Any]) -> None:
        self.folder, self._checkpoints = folder, folder / "checkpoints" / study
        self._settings = json.loads(json.dumps({**settings, "x64": jax.config.read("jax_enable_x64")}))
        self._checkpoints.mkdir(parents=True, exist_ok=True)
        # Reading them all now refuses other settings before any work.
        self._resumed = {path: self._load(path) for path in sorted(self._checkpoints.glob("*.npz"))}

    def units(self, part: str, count: int, compute: Callable[[list[int]], Iterable[Unit]]) -> list[Unit]:
        """Units 0..count-1, of which ``compute`` is asked for those not yet saved."""
        paths = [self._checkpoints / f"{part}-{index:05d}.npz" for index in range(count)]
        missing = [index for index, path in enumerate(paths) if not path.exists()]
        header = json.dumps({"format": CHECKPOINT_FORMAT, "settings": self._settings})
        with tqdm(total=count, initial=count - len(missing), desc=part, smoothing=0.05) as bar:
            for index, unit in zip(missing, compute(missing), strict=True):
                arrays: dict[str, Any] = {"_header": header, **unit}
                with written_atomically(paths[index]) as temporary, temporary.open("wb") as file:
                    np.savez(file, **arrays)
                bar.update()
        return [self._resumed[path] if path in self._resumed else self._load(path) for path in paths]

    def _load(self, path: Path) -> Unit:
        try:
            with np.load(path) as archive:
                unit = dict(archive)
            header = json.loads(str(unit.pop("_header")))
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile) as error:
            raise ValueError(f"checkpoint {path} is damaged ({error}); delete it to have it recomputed") from None
        if header["format"] != CHECKPOINT_FORMAT:
            raise ValueError(f"checkpoint {path} has format {header['format']}; upgrade numpyro-gess to read it")
        saved = header["settings"]
        if changed := [name for name in {**saved, **self._settings} if saved.get(name) != self._settings.get(name)]:
            raise ValueError(
                f"{self.folder} holds a run with other settings ({', '.join(changed)}); "
                "repeat its settings to resume, or choose another --out"
            )
        return unit

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        with written_atomically(self.folder / f"{name}.csv") as temporary:
            table.to_csv(temporary, index=False, float_format="%.6g")

    def write_dataset(self, name: str, dataset: xr.Dataset) -> None:
        labelled = dataset.assign_attrs(gess_schema=SCHEMA, settings=json.dumps(self._settings))
        with written_atomically(self.folder / f"{name}.nc") as temporary:
            labelled.to_netcdf(temporary, engine="h5netcdf")

    def write_figure(self, name: str, rows: int, columns: int, draw: Callable[[np.ndarray], None]) -> None:
        if importlib.util.find_spec("matplotlib") is None:
            print(f"{name}.png needs matplotlib: install the 'plot' extra and repeat the command", file=sys.stderr)
            return
        from matplotlib.figure import Figure

        figure = Figure(figsize=(4.4 * columns, 3.3 * rows), layout="constrained")
        draw(np.ravel(figure.subplots(rows, columns)))
        with written_atomically(self.folder / f"{name}.png") as temporary:
            figure.savefig(temporary, format="png", dpi=100)
