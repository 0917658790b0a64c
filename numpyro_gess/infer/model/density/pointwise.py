"""Passes through a model that keep each site's entries apart, and the names of their axes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from numpyro_gess._common import Array
from numpyro_gess.infer.model.distributions import introspection, missing, saddle_point
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Scope

_MARK = "\0"


class _Keeping(Reader):
    """Keeps arrays by kind and site. They travel among the record's observations, which a scan stacks by time.

    Afterwards ``dims`` names the axes of each site within a step, and ``series`` lists the sites inside a scan.
    """

    def __init__(self, program: Program, scope: Scope) -> None:
        super().__init__(program, scope)
        self.dims: dict[str, list[str | None]] = {}
        self.series: dict[str, None] = {}

    def keep(self, kind: str, name: str, value: Any) -> None:
        self.scope.record.observed[f"{kind}{_MARK}{name}"] = jnp.asarray(value)

    def kept(self, kind: str) -> dict[str, Array]:
        start = f"{kind}{_MARK}"
        return {key.removeprefix(start): x for key, x in self.scope.record.observed.items() if key.startswith(start)}

    def process_message(self, msg: dict[str, Any]) -> None:
        super().process_message(msg)
        if msg["type"] in ("sample", "deterministic"):
            self.dims[msg["name"]] = _axes_of(msg)
            if self.scope.time:
                self.series[msg["name"]] = None


class Scorer(_Keeping):
    """Keeps each entry's ``log_prior`` and ``log_likelihood``, whether it is ``present``, and the ``data``."""

    def latent(self, name: str, fn: dist.Distribution, sample_shape: tuple[int, ...], scale: Any) -> Array:
        value = super().latent(name, fn, sample_shape, scale)
        self.keep("log_prior", name, saddle_point.precise(fn).log_prob(value) * (1 if scale is None else scale))
        return value

    def observation(self, name: str, fn: dist.Distribution, given: Any, scale: Any, past_the_end: Array | None) -> Any:
        value, gaps = missing.as_data(given, name), None
        if not _is_factor(fn):
            gaps = missing.gaps_in(value, past_the_end)
            self.keep("data", name, jnp.broadcast_to(value, _whole_shape(fn, value)))
            value = missing.in_type_of(fn, value, self.has_masked_integers)
        terms = missing.log_likelihood(fn, value, gaps)
        gaps = jnp.zeros(jnp.shape(value), bool) if gaps is None else gaps
        is_present = ~gaps.all() if missing.event_axes(fn, gaps, terms) is None else _is_present(fn, gaps)
        if scale is not None:
            terms, is_present = terms * scale, is_present & (scale != 0)
        self.keep("log_likelihood", name, terms)
        self.keep("present", name, jnp.broadcast_to(is_present, jnp.shape(terms)))
        return super().observation(name, fn, given, scale, past_the_end)

    def cond(self, pred: Array, branches: list[Callable[[], Any]]) -> Any:
        """An observation that only one branch makes counts only where that branch is taken."""
        keys: list[set[str]] = [set(), set()]

        def noting(side: int) -> Any:
            output = branches[side]()
            keys[side] = set(self.scope.record.observed)
            return output

        output, kept = super().cond(pred, [partial(noting, 0), partial(noting, 1)]), self.scope.record.observed
        for key in keys[0] ^ keys[1]:
            if key.partition(_MARK)[0] in ("log_likelihood", "present"):
                kept[key] = jnp.where(jnp.asarray(pred, bool) == (key in keys[0]), kept[key], jnp.zeros_like(kept[key]))
        return output


class Replicator(_Keeping):
    """Keeps a ``replica`` of each observation, which the model then reads in its place, as under ``Predictive``."""

    def observation(self, name: str, fn: dist.Distribution, given: Any, scale: Any, past_the_end: Array | None) -> Any:
        value = missing.as_data(given, name)
        if _is_factor(fn):
            return value
        if (replica := self.replica(name, fn, value)) is None:
            return super().observation(name, fn, given, scale, past_the_end)
        self.keep("replica", name, replica)
        # A scan's carry must keep its type, and counts may have been floats to hold their gaps.
        return replica.astype(jnp.result_type(missing.in_type_of(fn, value, self.has_masked_integers), replica))


def _is_factor(fn: dist.Distribution) -> bool:
    return isinstance(introspection.innermost(fn), dist.Unit)


def _whole_shape(fn: dist.Distribution, value: Any) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(fn.shape(), jnp.shape(value))
    except ValueError:  # a likelihood of the user's may read data of any shape
        return jnp.shape(value)


def _is_present(fn: dist.Distribution, gaps: Array) -> Array:
    """Whether any part of each event is neither missing nor masked."""
    if isinstance(fn, dist.MaskedDistribution):
        return _is_present(fn.base_dist, gaps) & introspection.mask_of(fn)
    if isinstance(fn, dist.ExpandedDistribution):
        return _is_present(fn.base_dist, gaps)
    if isinstance(fn, dist.Independent):
        entries = _is_present(fn.base_dist, gaps) & jnp.ones(fn.base_dist.batch_shape, bool)
        return entries.any(tuple(range(-fn.reinterpreted_batch_ndims, 0)))
    return jnp.asarray(True) if _is_factor(fn) else ~jnp.all(gaps, tuple(range(-fn.event_dim, 0)))


def _axes_of(msg: dict[str, Any]) -> list[str | None]:
    """Plates name the batch axes, and ``infer={"event_dims": [...]}`` the others, as in ArviZ."""
    frames = msg.get("cond_indep_stack", [])
    if msg["type"] == "sample":
        shape = _whole_shape(msg["fn"], msg["value"])
        batch_ndim = len(shape) - msg["fn"].event_dim
    else:  # a deterministic site does not say where its batch axes end
        shape = np.shape(msg["value"]) if hasattr(msg["value"], "shape") else ()
        batch_ndim = min(-min((frame.dim for frame in frames), default=0), len(shape))
    names: list[str | None] = [None] * batch_ndim
    for frame in frames:
        if -frame.dim <= batch_ndim and shape[batch_ndim + frame.dim] == frame.size:
            names[frame.dim] = None if frame.name in ("chain", "draw") else frame.name
    return [*names, *(msg.get("infer") or {}).get("event_dims", ())]
