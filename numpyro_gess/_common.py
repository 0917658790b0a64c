"""The small pieces that every floor uses."""

from __future__ import annotations

import inspect
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.experimental
import jax.extend.core
import numpy as np

Array: TypeAlias = jax.Array
AnyArray: TypeAlias = jax.Array | np.ndarray  # for formulas that run on either


def enable_x64(enabled: bool) -> Any:
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
    return home.enable_x64(enabled)


def current_trace() -> Any:
    """Equal within one JAX transformation, and different inside another."""
    home: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core  # it has moved
    return home.get_opaque_trace_state(None)


def warn(message: str) -> None:
    """A ``UserWarning`` that points at the first caller outside this package and JAX."""
    packages = tuple(f"{folder}{os.sep}" for folder in (Path(__file__).parent, Path(jax.__file__).parent))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(packages):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and not isinstance(x.dtype, np.dtype)


@contextmanager
def own_checks() -> Iterator[None]:
    """The samplers pad with NaN, weigh with -inf, and name a faulty site themselves; JAX's alarms would be false."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


@contextmanager
def written_atomically(path: Path) -> Iterator[Path]:
    """Yield a path to write to. That file replaces ``path`` once it is whole and on the disk."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}, since there is no folder {path.parent}")
    draft = path.with_name(f"{path.name}.{os.getpid()}.{threading.get_ident()}.partial")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
