"""Handlers around a scan speak of whole series. This cuts what they did to a site down to one step."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro.primitives import Messenger

from numpyro_gess.infer.model.distributions.missing import as_data
from numpyro_gess.infer.model.site_record import Time

_AS_WRITTEN = "_as_written_in_the_step"


class StepBoundary(Messenger):
    """Notes each site as it leaves the step, before the handlers around the scan see it."""

    def __init__(self) -> None:
        super().__init__()
        self._outer_mask = numpyro.get_mask()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] in ("sample", "deterministic") and _AS_WRITTEN not in msg:
            msg[_AS_WRITTEN] = (msg["value"], msg.get("fn"), msg.get("scale"), self._outer_mask)
            msg["scale"] = None


def cut_to_step(msg: dict[str, Any], time: Time) -> int | None:
    """Index any value, mask or scale that has a time axis. Returns the length of a value that ends before the scan."""
    if _AS_WRITTEN not in msg:
        return None
    value, fn, inner_scale, mask = msg[_AS_WRITTEN]
    if msg["type"] == "deterministic":  # NumPyro substitutes only sample sites inside a scan
        msg["value"] = value
        return None

    length = time.length

    def at_step(series: Any, site_ndim: int, what: str, may_end_early: bool = False) -> Any:
        shape = jnp.shape(series)
        if len(shape) <= site_ndim:
            return series
        if time.is_substep:
            raise ValueError(
                f"site {msg['name']!r} is in a scan inside a scan, where a handler cannot give it a {what} of shape "
                f"{shape}; pass that through the scans' xs"
            )
        if len(shape) > site_ndim + 1 or not (shape[0] <= length if may_end_early else shape[0] in (1, length)):
            raise ValueError(f"site {msg['name']!r} is in a scan of length {length}, but its {what} has shape {shape}")
        if not shape[0]:
            return jnp.zeros(shape[1:], jnp.result_type(series))
        return jnp.asarray(series)[jnp.minimum(time.iteration if may_end_early else time.position, shape[0] - 1)]

    site_ndim = max(len(fn.shape(msg["kwargs"]["sample_shape"])), 0 if value is None else jnp.ndim(value))
    batch_ndim = site_ndim - fn.event_dim
    if mask is not None and jnp.ndim(mask) > batch_ndim:
        msg["fn"] = fn if msg["value"] is None else fn.mask(at_step(mask, batch_ndim, "mask"))
    if msg["scale"] is None:
        msg["scale"] = inner_scale
    else:
        msg["scale"] = at_step(msg["scale"], batch_ndim, "scale") * (1 if inner_scale is None else inner_scale)
    if msg["value"] is value:
        return None
    series = as_data(msg["value"], msg["name"])
    msg["value"] = at_step(series, site_ndim, "value", may_end_early=True)
    if jnp.ndim(series) <= site_ndim or len(series) == length:
        return None
    if jnp.issubdtype(jnp.result_type(series), jnp.floating):
        msg["value"] = jnp.where(time.iteration < len(series), msg["value"], jnp.nan)
    return len(series)
