"""The states of a sampler's runs in a file, from which they resume. docs/running.md describes its format."""

from __future__ import annotations

import json
import os
import threading
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from numpyro_gess._common import is_key, written_atomically
from numpyro_gess.infer.runtime.driving.loops import Paused

FORMAT = 1
_FEWEST_SECONDS, _WORK_PER_WRITE = 1.0, 20  # so writing takes at most a twentieth of the time
_HEADER, _RUNS, _PROBE = "header", "runs", "probe"


def probe_positions(dimension: int) -> np.ndarray:
    """Where a model's densities are taken, to know it again: on both sides, near and far."""
    return np.outer([-30, -10, -3, -1, 1, 3, 10, 30], np.linspace(0.9, 0.3, dimension))


class Checkpoint:
    """``identity`` maps what must be the same to its description. ``notes`` are the sampler's own, such as its phase.

    Both must be plain JSON. A file with another identity is an error, and stays as it is.
    """

    def __init__(self, path: str | os.PathLike[str], identity: Mapping[str, Any]) -> None:
        self._path, self._identity = Path(path).expanduser(), json.loads(json.dumps(identity))
        self._lock, self._due = threading.Lock(), time.monotonic() + _FEWEST_SECONDS
        self._states: dict[int, list[np.ndarray]] = {}
        self._names: list[str] = []
        self._probe: np.ndarray | None = None
        self.notes: dict[str, Any] = {}
        if self._path.exists():
            self._read()
        elif not os.access(self._path.parent, os.W_OK):
            raise FileNotFoundError(f"cannot write the checkpoint {self._path}: its folder is missing or read-only")

    def enter(self, **notes: Any) -> None:
        """Go on to a phase. The states of another one are dropped."""
        if notes != self.notes:
            self.notes, self._states = notes, {}

    def resumed(self, loop: Paused, runs: range | None) -> list[Any]:
        """The leaves of the loop's state, with the saved ones for those ``runs`` that had begun."""
        paths, leaves = zip(*jax.tree.leaves_with_path(loop.state), strict=True)
        names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
        probe = np.concatenate(
            [np.ravel(x if runs is None else x[0]) for x in jax.tree.leaves(loop.probe)], dtype=float
        )
        with self._lock:
            if self._probe is not None and not _agree(probe, self._probe):
                raise self._refusal("another model or other data")
            self._probe, arrays = probe, _by_run(leaves, runs)
            if not (saved := [(row, self._states[run]) for row, run in enumerate(runs or [0]) if run in self._states]):
                self._names = names
                return list(leaves)
            if self._names != names or [(x.shape, x.dtype) for x in saved[0][1]] != [
                (x.shape[1:], x.dtype) for x in arrays
            ]:
                raise self._refusal("another model or other moves")
        for row, state in saved:
            for array, value in zip(arrays, state, strict=True):
                array[row] = value
        return [_like(leaf, x if runs else x[0]) for leaf, x in zip(leaves, arrays, strict=True)]

    def offer(self, leaves: list[Any], runs: range | None, is_last: bool) -> None:
        """Write the latest states, if it is time to. Those that other threads offered before go with them."""
        with self._lock:
            arrays = _by_run(leaves, runs)
            self._states |= {run: [x[row] for x in arrays] for row, run in enumerate(runs or [0])}
            if (is_last or time.monotonic() >= self._due) and jax.process_index() == 0:
                began = time.monotonic()
                self._write()
                self._due = time.monotonic() + max(_FEWEST_SECONDS, _WORK_PER_WRITE * (time.monotonic() - began))

    def _write(self) -> None:
        header = {"gess_checkpoint": FORMAT, "identity": self._identity, "notes": self.notes, "names": self._names}
        columns = zip(*self._states.values(), strict=True)
        arrays: dict[str, Any] = {f"state_{i}": np.stack(column) for i, column in enumerate(columns)}
        arrays |= {_HEADER: json.dumps(header), _RUNS: list(self._states), _PROBE: self._probe}
        with written_atomically(self._path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)

    def _read(self) -> None:
        try:
            with np.load(self._path, allow_pickle=False) as file:
                header = json.loads(file[_HEADER].item())
                if (number := header["gess_checkpoint"]) == FORMAT:
                    columns = [file[f"state_{i}"] for i in range(len(header["names"]))]
                    self._states = {int(run): [x[row] for x in columns] for row, run in enumerate(file[_RUNS])}
                    self._probe, self._names, self.notes = file[_PROBE], header["names"], header["notes"]
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise ValueError(f"{self._path} is not a whole checkpoint; delete it, or give another path") from None
        if number != FORMAT:
            raise ValueError(f"the checkpoint {self._path} has format {number}; upgrade numpyro-gess to read it")
        if changed := [name for name, now in self._identity.items() if header["identity"].get(name, now) != now]:
            raise self._refusal(f"other values of {', '.join(changed)}")

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(f"the checkpoint {self._path} is of a run with {cause}; delete it, or give each call its own")


def _by_run(leaves: Any, runs: range | None) -> list[np.ndarray]:
    """Copies, since the next segment writes over its state."""
    arrays = (np.array(jax.random.key_data(leaf) if is_key(leaf) else leaf) for leaf in leaves)
    return [x[None] if runs is None else x for x in arrays]


def _like(leaf: Any, values: Any) -> Any:
    return jax.random.wrap_key_data(values, impl=jax.random.key_impl(leaf)) if is_key(leaf) else values


def _agree(now: np.ndarray, then: np.ndarray) -> bool:
    """Up to rounding, which may differ on another machine."""
    return now.shape == then.shape and np.allclose(now, then, rtol=1e-5, atol=1e-5, equal_nan=True)
