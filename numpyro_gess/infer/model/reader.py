"""One particle's pass through a NumPyro model: the effect handler that every sampler shares."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.ops.pytree import PytreeTrace
from numpyro.primitives import Messenger

from numpyro_gess._common import Array, current_trace, warn
from numpyro_gess.draws.counters import fixed_key
from numpyro_gess.infer.model import control_flow
from numpyro_gess.infer.model.control_flow import Loop
from numpyro_gess.infer.model.distributions import (
    introspection,
    missing,
    rounding,
    saddle_point,
    subclasses,
    supports,
    validity,
    variates,
)
from numpyro_gess.infer.model.distributions.introspection import Latent
from numpyro_gess.infer.model.outer_handlers import StepBoundary, cut_to_step
from numpyro_gess.infer.model.site_record import Program, Record, Scope
from numpyro_gess.infer.model.units import COMMON, Plate, Reduction

_INSIDE_JAX = (
    "site {!r} is inside a JAX loop or transformation, such as lax.fori_loop, lax.scan, lax.cond or vmap, where "
    "NumPyro cannot follow it. Write scan(step, init, None, length=n) or cond from numpyro.contrib.control_flow, "
    "which also work inside a step, or a plate"
)
_KEY_INSIDE_JAX = (
    "a random key is drawn inside a JAX loop or transformation, where every iteration gets the same one. For "
    "sub-steps write scan(step, init, None, length=n) from numpyro.contrib.control_flow, or split a key drawn outside"
)


class Reader(Messenger):
    """Runs a program for one particle. It is the outermost handler, so it sees what the user's have done.

    ``densities`` asks for the prior density of drawn latents too, as a guide always gets. With ``sums_discrete``, a
    discrete latent that is not given takes a placeholder, for the caller to sum it out.

    Afterwards ``latents`` describes the latent sites, ``hidden_noise`` names what drew random numbers without being
    a site, and ``unplated`` the sites with a batch dimension that no plate declares. ``short_series`` has the lengths
    of the conditioned series that end before their scan does, and ``plates`` those around each site.
    """

    latent_gaps: Collection[str] = ()
    as_noise: Collection[str] = ()

    def __init__(self, program: Program, scope: Scope, *, densities: bool = False, sums_discrete: bool = False) -> None:
        super().__init__()
        self.program, self.scope = program, scope
        self.densities, self.sums_discrete = densities or program.is_guide, sums_discrete
        self.latents: dict[str, Latent] = {}
        self.hidden_noise: list[str] = []
        self.unset_params: list[str] = []
        self.unplated: list[str] = []
        self.plates: dict[str, dict[str, Plate]] = {}
        self._over = Reduction()
        self.short_series: set[int] = set()
        self.depth = self.plate_depth = self.history = 0
        self.has_masked_integers = False
        self._substituted: list[str] = []
        self._is_initialising = self._used_fixed_key = False

    def run(self) -> Record:
        self._trace = current_trace()
        with self:
            self.program.fn(*self.program.args, **self.program.kwargs)
        return self.scope.record

    def warn_of_surprises(self, *, is_whole_model: bool = True) -> None:
        if is_whole_model and self._substituted and self.scope.record.log_likelihood.keys() <= self.latents.keys():
            warn(f"nothing is observed, and substitute gives {self._substituted} no weight; for data use condition")
        if self._used_fixed_key and not self.program.is_guide:
            warn("numpyro.prng_key() gives every draw the same key, as under MCMC; for noise use numpyro.sample")

    def within(self, scope: Scope, fn: Callable[..., Any], *args: Any) -> tuple[Any, Record]:
        """Call part of the model under the handlers now active, recording its sites apart."""
        outer, self.scope = self.scope, replace(scope, record=Record.empty())
        outer_trace, self._trace = self._trace, current_trace()
        self.depth += 1
        try:
            with StepBoundary() if scope.time is not outer.time else Messenger():
                return fn(*args), self.scope.record
        finally:
            self.scope, self._trace = outer, outer_trace
            self.depth -= 1

    def process_message(self, msg: dict[str, Any]) -> None:
        msg["stop"] = True  # a sampler may itself be called from a NumPyro model
        self.has_masked_integers |= missing.is_masked_integers(msg.get("value"))
        past_the_end = None
        if self.scope.time and (end := cut_to_step(msg, self.scope.time)) is not None:
            past_the_end = self.scope.time.iteration >= end
            self.short_series.add(end)
        if msg["type"] == "sample":
            if current_trace() != self._trace:
                raise ValueError(_INSIDE_JAX.format(msg["name"]))
            self._is_initialising = False
            self._over = self._reduction(msg["cond_indep_stack"])
            msg["value"] = self._sample(msg, past_the_end)
            self._note_plates(msg)
        elif msg["type"] == "deterministic":
            self._store(self.scope.record.values, msg["name"], jax.tree.map(missing.as_data, msg["value"]))
        elif msg["type"] == "param":
            msg["value"] = self._param(msg)
        elif msg["type"] == "mutable":
            msg["value"] = self._mutable(msg["name"], msg["value"])
        elif msg["type"] == "plate":
            _refuse_subsampling(msg)
        elif msg["type"] == "prng_key":
            msg["value"] = self._key() if msg["kwargs"]["rng_key"] is None else msg["kwargs"]["rng_key"]
        elif msg["type"] == "control_flow" and "history" in msg["kwargs"]:
            self.history = max(self.history, msg["kwargs"]["history"])
            carry, outputs = self.scan(control_flow.as_loop(self, msg["args"], msg["kwargs"]["rng_key"]))
            msg["value"] = (None, None, carry), (PytreeTrace({}), outputs)
        elif msg["type"] == "control_flow":
            pred, *branches, operand = msg["args"]
            bound = [control_flow.as_branch(branch, operand, msg["kwargs"]["rng_key"]) for branch in branches]
            msg["value"] = self.cond(pred, bound), PytreeTrace({})

    def scan(self, loop: Loop) -> tuple[Any, Any]:
        return control_flow.scan(self, loop)

    def cond(self, pred: Array, branches: list[Callable[[], Any]]) -> Any:
        return control_flow.cond(self, pred, branches)

    def _store(self, sites: dict[str, Array], name: str, value: Any) -> None:
        record = self.scope.record
        if name in record.values or name in record.observed:
            raise ValueError(f"the model has two sites named {name!r}")
        sites[name] = jax.tree.map(jnp.asarray, value)

    def _reduction(self, frames: list[Any]) -> Reduction:
        panel = self.program.panel
        return Reduction(panel, next((frame.dim for frame in frames if panel and frame.name == panel.name), COMMON))

    def _note_plates(self, msg: dict[str, Any]) -> None:
        frames, events = msg["cond_indep_stack"], msg["fn"].event_dim
        self.plates[msg["name"]] = {frame.name: Plate(frame.size, frame.dim - events) for frame in frames}
        dims, shape = {frame.dim for frame in frames}, np.shape(msg["value"])
        batches = msg["fn"].batch_shape, shape[: max(len(shape) - events, 0)]
        self.plate_depth = max(self.plate_depth, -min(dims, default=0))
        if any(size > 1 and dim not in dims for batch in batches for dim, size in enumerate(batch, -len(batch))):
            self.unplated.append(msg["name"])

    def _param(self, msg: dict[str, Any]) -> Any:
        if msg["name"] in self.program.params:
            return self.program.params[msg["name"]]
        if msg["value"] is not None:
            return msg["value"]
        self.unset_params.append(msg["name"])
        self._is_initialising = True
        value = msg["fn"](*msg["args"], **msg["kwargs"])
        self._is_initialising = value is None  # a module asks for its weights, and draws them if it gets none
        return value

    def _mutable(self, name: str, initial: Any) -> Any:
        value = self.program.params.get(name, initial)
        if value is None and name.replace("$state", "$params") in self.program.params:
            raise ValueError(f"params has a module's weights but not its state {name!r}; add SVI's mutable_state")
        return dict(value) if isinstance(value, dict) else value  # the model may write to it

    def _key(self) -> Array:
        """The fixed key of MCMC, but fresh noise for a site hidden by ``block`` and in a scan's step."""
        asker, site = _handler_asking_for_a_key()
        if self._is_initialising or (asker and not isinstance(asker, handlers.block)):
            return fixed_key()
        if asker or self.scope.time:
            if current_trace() != self._trace:
                warn(_KEY_INSIDE_JAX)
            self.hidden_noise.append(f"{site!r}, hidden by block" if asker else "numpyro.prng_key() in the scan")
            return fixed_key() if self.scope.stream is None else self.scope.stream.aside.key()
        self._used_fixed_key = True
        return fixed_key()

    def _sample(self, msg: dict[str, Any], past_the_end: Array | None) -> Any:
        name, in_scan = msg["name"], self.scope.time is not None
        is_given = name in self.scope.given and not msg["is_observed"] and name not in self.latent_gaps
        if msg["value"] is None or is_given:
            return self.latent(name, msg["fn"], msg["kwargs"]["sample_shape"], msg["scale"])
        if not msg["is_observed"] and not in_scan:
            self._substituted.append(name)
            return msg["value"]  # substitute fixes a parameter, which then has no density
        return self.observation(name, msg["fn"], msg["value"], msg["scale"], past_the_end)

    def latent(self, name: str, fn: dist.Distribution, sample_shape: tuple[int, ...], scale: Any) -> Array:
        scope, record = self.scope, self.scope.record
        site = self.latents[name] = introspection.describe(fn, sample_shape)
        drawn = self._as_drawn(name, fn, site)
        fn = drawn if self.program.is_guide else fn  # of a proposal, only the draws matter
        over = self._over._replace(ndim=len(site.shape) - fn.event_dim)
        is_valid, is_given = over.all(validity.valid_entries(fn)), name in scope.given and name not in self.as_noise
        if is_given:
            value, intermediates = self.given_value(name, fn, site), None
            if jnp.shape(value) != site.shape:
                raise ValueError(
                    f"site {name!r} has shape {site.shape} in the model, but a draw has {jnp.shape(value)}; "
                    "a latent that grows with the data needs a new run, or a site of its own for the new entries"
                )
            if name in scope.use_given:
                record.is_point[name] = supports.has_no_spread(fn) & (not self.program.is_guide)
                use = scope.use_given[name] & ~record.is_point[name]
                value = jnp.where(use, value, self.drawn_value(name, fn, site)[0])
            record.inside[name] = supports.contains(fn, value, over.all) | ~is_valid
        else:
            value, intermediates = self.drawn_value(name, fn, site)
        self._store(record.values, name, value)
        record.angles.update({name: None} if supports.is_angle(fn) else {})
        if self.densities or is_given:
            is_flat, scored = site.is_improper and is_given, saddle_point.precise(drawn)
            record.log_prior[name] = (
                jnp.zeros(()) if is_flat else introspection.log_prob(scored, value, intermediates, over.sum)
            )
            record.reach[name] = supports.reach(fn, site.shape)
        if self.program.is_guide:
            record.rounding[name] = rounding.of_latent(fn, value)
        if scale is not None:
            record.log_likelihood[name] = over.sum((scale - 1) * saddle_point.precise(fn).log_prob(value))
        if drawn is not fn:
            record.inside[name] = supports.contains(fn, value, over.all) | ~is_valid
            record.log_ratio[name] = subclasses.log_ratio(fn, drawn, value, over)
            record.log_likelihood[name] = record.log_likelihood.get(name, 0) + record.log_ratio[name]
        if isinstance(is_valid, jax.core.Tracer) or not is_valid.all():
            terms = record.log_prior if self.program.is_guide else record.log_likelihood
            terms[name] = jnp.where(is_valid, terms.get(name, 0.0), np.nan)
        return value

    def _as_drawn(self, name: str, fn: dist.Distribution, site: Latent) -> dist.Distribution:
        if self.program.is_guide and site.is_delta:  # its log_density is a Jacobian
            return fn
        try:
            return subclasses.as_drawn(fn)
        except NotImplementedError:  # which matters only if it has to be drawn
            return fn

    def given_value(self, name: str, fn: dist.Distribution, site: Latent) -> Array:
        return self.scope.given[name]

    def drawn_value(self, name: str, fn: dist.Distribution, site: Latent) -> tuple[Array, Any]:
        """A draw, and its intermediates."""
        if self.sums_discrete and site.is_discrete:
            return jnp.full(site.shape, site.categories.start), None
        if self.scope.stream is None:
            raise ValueError(f"the draws have no value for the latent site {name!r}")
        if isinstance(introspection.innermost(fn), dist.ImproperUniform):
            raise undrawable(name, "an improper prior")
        subclasses.warn_if_only_redrawn(name, fn)
        sample_shape = site.shape[: len(site.shape) - len(fn.shape())]
        try:
            return variates.draw(subclasses.as_drawn(fn), sample_shape, self.scope.stream)
        except NotImplementedError as error:
            what = f"a distribution without a sample method{f' that fits ({error})' if str(error) else ''}"
            raise undrawable(name, what) from None

    def replica(self, name: str, fn: dist.Distribution, data: Any) -> Array | None:
        """A new value of an observation that is shaped like ``data``; None if its distribution cannot be drawn."""
        assert self.scope.stream is not None
        value, log_ratio = missing.new_value(fn, jnp.shape(data), self.scope.stream)
        self.scope.record.log_ratio.update({} if log_ratio is None else {name: log_ratio})
        return value

    def filled(self, name: str, fn: dist.Distribution, value: Array, gaps: Array) -> Array:
        return missing.filled(fn, value, gaps, self.scope.stream and self.scope.stream.aside)

    def observation(self, name: str, fn: dist.Distribution, given: Any, scale: Any, past_the_end: Array | None) -> Any:
        """Weigh the entries that are present, and return the value with its gaps drawn."""
        record, value = self.scope.record, missing.as_data(given, name)
        if isinstance(introspection.innermost(fn), dist.Unit):
            log_prob = fn.log_prob(value)
        else:
            self._store(record.observed, name, value)
            gaps = missing.gaps_in(value, past_the_end)
            value = missing.in_type_of(fn, value, self.has_masked_integers)
            log_prob = missing.log_likelihood(fn, value, gaps)
            if gaps is not None:
                record.gaps[name], record.num_gaps[name] = gaps, gaps.sum()
                value = self.filled(name, fn, value, gaps)
            record.rounding[name] = rounding.squared_error(fn, record.observed[name], log_prob)
        term = self._over.sum(log_prob if scale is None else scale * log_prob)
        record.log_likelihood[name] = record.log_likelihood.get(name, 0) + term
        return value


def _handler_asking_for_a_key() -> tuple[Messenger | None, str | None]:
    """``block`` stops a site's message and sends a bare request for a key, so only the call stack tells who asks."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "prng_key":
        frame = frame.f_back
    caller = frame and frame.f_back
    if caller is None or caller.f_code.co_name != "process_message":
        return None, None
    return caller.f_locals.get("self"), caller.f_locals.get("msg", {}).get("name", "scan or cond")


class UndrawableError(ValueError):
    """The latent ``site`` has no prior that can be drawn."""

    site: str


def undrawable(name: str, what: str) -> UndrawableError:
    error = UndrawableError(
        f"site {name!r} has {what}, which cannot be drawn. Start from a guide: fit guide = AutoNormal(model) by SVI, "
        "and pass the sampler guide and params=svi_result.params"
    )
    error.site = name
    return error


def _refuse_subsampling(msg: dict[str, Any]) -> None:
    size, subsample_size = msg["args"]
    if msg["value"] is None or len(msg["value"]) != size:
        raise ValueError(
            f"plate {msg['name']!r} subsamples {subsample_size} of {size}, which gives wrong weights; "
            "run the model, and any guide, without subsample_size"
        )
