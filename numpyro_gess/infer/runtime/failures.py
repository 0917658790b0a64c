"""Turning weights that cannot be normalised into an error that names the site."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import jaxlib
import numpy as np

from numpyro_gess._common import AnyArray, Array, warn

_ADVICE = "check its parameters (and if its data is partly missing, that it is Gaussian or has independent entries)"


def site_faults(terms: Mapping[str, Array]) -> dict[str, Array]:
    """For log-weight terms of shape ``(..., N)``: the shares of particles at NaN, at +inf and at -inf."""
    return {
        name: jnp.stack([jnp.isnan(term), term == np.inf, term == -np.inf], -2).mean(-1) for name, term in terms.items()
    }


def failure(faults: Mapping[str, Any], place: str, *, can_omit: bool = False) -> ValueError:
    for column, value in enumerate(("NaN", "+inf")):
        if sites := [repr(name) for name, shares in faults.items() if shares[column] > 0]:
            cure = '. If it is NaN only far out in the prior, nan_policy="omit" gives such draws zero weight'
            advice = _ADVICE + (cure if can_omit and value == "NaN" else "")
            return ValueError(f"a weight is {value}{place}, from site {', '.join(sites)}; {advice}")
    if sites := [repr(name) for name, shares in faults.items() if shares[2] > 0]:
        return ValueError(
            f"all weights are zero{place}: site {', '.join(sites)} has zero density (log-density -inf) for "
            "every draw; check the data against its support, and its parameters and covariates, or use more draws or "
            "a better proposal"
        )
    return ValueError(f"the weights are NaN or all zero{place}")


def any_applies(alerts: Mapping[str, Array]) -> Array:
    return jnp.any(jnp.array([jnp.any(rows[..., 0] > 0) for rows in alerts.values()]))


def without_nan(terms: Mapping[str, Array]) -> tuple[dict[str, Array], Array]:
    """For ``nan_policy="omit"``: the terms with -inf for NaN, and which particles had one."""
    has_nan = functools.reduce(jnp.logical_or, map(jnp.isnan, terms.values()), jnp.asarray(False))
    return {name: jnp.where(jnp.isnan(term), -np.inf, term) for name, term in terms.items()}, has_nan


def check_nan_policy(nan_policy: str) -> None:
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', got {nan_policy!r}")


def first_alert(rows: AnyArray) -> AnyArray:
    """Of rows ``[applies, *numbers]``, one that applies if any does."""
    rows = rows.reshape(-1, rows.shape[-1])
    return rows[rows[:, 0].argmax()]


def warn_if_jax_deadlocks() -> None:
    """The package's requirements exclude these versions, but installing another library can bring them back."""
    if (installed := jaxlib.__version__).startswith("0.10.") or installed == "0.11.0":
        warn(
            f"jaxlib {installed} can hang for ever on a model with two matrix factorisations; "
            'run pip install -U "jax!=0.10.*,!=0.11.0"'
        )
