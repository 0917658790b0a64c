"""Randomness that is no latent: the draws that fill gaps in the data, and noise hidden from the handlers."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model.site_record import Record


def reaches_density(read: Callable[[Stream], Record], key: Array, index: Array) -> Array:
    """Whether, with all latents given, two streams of noise give a particle two densities."""
    pairs = jax.vmap(lambda row: read(Stream(key, 2 * index + row)).log_densities())(jnp.arange(2))
    differs = [~jnp.isclose(a, b, rtol=1e-6, atol=1e-5, equal_nan=True) for a, b in pairs.values()]
    return jnp.any(jnp.array(differs))


def refusal(hidden_noise: list[str], num_gaps: Mapping[str, Array], why: str) -> ValueError:
    gaps = [f"the missing entries of {name!r}" for name, count in num_gaps.items() if np.any(count)]
    sources = " or ".join(dict.fromkeys([*hidden_noise, *gaps]))
    return ValueError(f"the model's density depends on random draws that are not latent sites ({sources}), {why}")


def empty_sites(all_gaps: Mapping[str, Array]) -> dict[str, Array]:
    """Alerts for data with nothing left, as when one NaN has spread through a mean that the model subtracts."""
    return {
        f"every entry of {repr(name).replace('%', '%%')} is NaN or masked, so it counts as missing and adds no "
        "weight": gaps.all()[None]
        for name, gaps in all_gaps.items()
        if gaps.size > 1
    }
