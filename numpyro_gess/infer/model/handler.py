"""One particle's pass through a NumPyro model: the effect handler that every sampler shares."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.ops.pytree import PytreeTrace
from numpyro.primitives import Messenger

from numpyro_gess._common import Array, warn
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model import distributions, missing
from numpyro_gess.infer.model.distributions import Latent
from numpyro_gess.infer.model.outer_handlers import StepBoundary, cut_to_step
from numpyro_gess.infer.model.site_record import PARTICLE_AXIS, Record, Scope


class Pass(Messenger):
    """Runs a model for one particle. It is the outermost handler, so it sees what the user's have done.

    ``densities`` asks for the prior density of drawn latents too. With ``unconstrained``, given values
    are in unconstrained space. With ``allow_missing``, NaN observations are integrated out; the pass
    must then run under a ``vmap`` named ``PARTICLE_AXIS``.
    """

    def __init__(
        self,
        scope: Scope,
        params: Mapping[str, Any] | None = None,
        *,
        densities: bool = False,
        unconstrained: bool = False,
        allow_missing: bool = False,
    ) -> None:
        super().__init__()
        self.scope, self.params = scope, params or {}
        self.densities, self.unconstrained, self.allow_missing = densities, unconstrained, allow_missing
        self.latents: dict[str, Latent] = {}
        self.unset_params: list[str] = []
        self.substituted: list[str] = []
        self.depth = 0
        self._in_param = False

    def run(self, model: Callable[..., Any], args: tuple, kwargs: Mapping[str, Any]) -> Record:
        with self:
            model(*args, **kwargs)
        return self.scope.record

    def warn_if_data_were_substituted(self) -> None:
        if self.substituted and not self.scope.record.log_likelihood:
            warn(f"nothing is observed, and substitute gives {self.substituted} no weight; for data use condition")

    def within(self, scope: Scope, fn: Callable[..., Any], *args: Any) -> tuple[Any, Record]:
        """Call part of the model under the handlers now active, recording its sites apart."""
        outer, self.scope = self.scope, replace(scope, record=Record.empty())
        self.depth += 1
        try:
            with StepBoundary() if scope.time and not outer.time else Messenger():
                return fn(*args), self.scope.record
        finally:
            self.scope = outer
            self.depth -= 1

    def process_message(self, msg: dict[str, Any]) -> None:
        msg["stop"] = True  # a sampler may itself be called from a NumPyro model
        past_the_end = cut_to_step(msg, *self.scope.time) if self.scope.time else None
        if msg["type"] == "sample":
            msg["value"] = self._sample(msg, past_the_end)
        elif msg["type"] == "deterministic":
            self._store(self.scope.record.values, msg["name"], msg["value"])
        elif msg["type"] == "param":
            msg["value"] = self._param(msg)
        elif msg["type"] == "plate":
            _refuse_subsampling(msg)
        elif msg["type"] == "prng_key":
            stream = None if self._in_param or self.unconstrained else self.scope.stream
            msg["value"] = jax.random.key(0) if stream is None else stream.key()
        elif msg["type"] == "control_flow" and "history" in msg["kwargs"]:
            carry, outputs = self.scan(*msg["args"])
            msg["value"] = (None, None, carry), (PytreeTrace({}), outputs)
        elif msg["type"] == "control_flow":
            msg["value"] = self._cond(*msg["args"]), PytreeTrace({})

    def _store(self, sites: dict[str, Array], name: str, value: Any) -> None:
        record = self.scope.record
        if name in record.values or name in record.observed:
            raise ValueError(f"the model has two sites named {name!r}")
        sites[name] = jax.tree.map(jnp.asarray, value)

    def _param(self, msg: dict[str, Any]) -> Any:
        if msg["name"] in self.params:
            return self.params[msg["name"]]
        if msg["value"] is not None:
            return msg["value"]
        self.unset_params.append(msg["name"])
        self._in_param = True  # a random initial value must be the same for every particle
        value = msg["fn"](*msg["args"], **msg["kwargs"])
        self._in_param = False
        return value

    def _sample(self, msg: dict[str, Any], past_the_end: Array | None) -> Array:
        name, in_scan = msg["name"], self.scope.time is not None
        if msg["value"] is None or (name in self.scope.given and not msg["is_observed"]):
            return self._latent(name, msg["fn"], msg["kwargs"]["sample_shape"], msg["scale"])
        if not msg["is_observed"] and not in_scan:
            self.substituted.append(name)
            return msg["value"]  # substitute fixes a parameter, which then has no density
        return self._observation(msg, past_the_end)

    def _latent(self, name: str, fn: dist.Distribution, sample_shape: tuple[int, ...], scale: Any) -> Array:
        scope, record = self.scope, self.scope.record
        site = self.latents[name] = distributions.describe(fn, sample_shape)
        if self.unconstrained:
            _refuse_unless_continuous(name, site)
        intermediates = None
        if name in scope.given:
            value = self._given(name, fn, site)
            if name in scope.use_given:
                value = jnp.where(scope.use_given[name], value, self._draw(name, fn, sample_shape)[0])
            record.inside[name] = distributions.in_support(fn, value)
        else:
            value, intermediates = self._draw(name, fn, sample_shape)
            if self.unconstrained:
                record.unconstrained[name] = dist.biject_to(fn.support).inv(value)
        self._store(record.values, name, value)
        if site.is_improper and name in scope.given:
            record.log_prior[name] = jnp.zeros(())
        elif self.densities or name in scope.given:
            record.log_prior[name] = distributions.latent_log_prob(fn, value, intermediates)
        if scale is not None:
            record.log_likelihood[name] = jnp.sum((scale - 1) * fn.log_prob(value))
        return value

    def _given(self, name: str, fn: dist.Distribution, site: Latent) -> Array:
        value = self.scope.given[name]
        if self.unconstrained:
            transform = dist.biject_to(fn.support)
            free, value = value, transform(value)
            self.scope.record.log_jacobian[name] = jnp.sum(transform.log_abs_det_jacobian(free, value))
        if jnp.shape(value) != site.shape:
            raise ValueError(f"site {name!r} has shape {site.shape} in the model, but a draw has {jnp.shape(value)}")
        return value

    def _draw(self, name: str, fn: dist.Distribution, sample_shape: tuple[int, ...]) -> tuple[Array, Any]:
        if self.scope.stream is None:
            raise ValueError(f"the draws have no value for the latent site {name!r}")
        if isinstance(distributions.innermost(fn), dist.ImproperUniform):
            raise improper_prior_error(name)
        return distributions.draw(fn, sample_shape, self.scope.stream)

    def _observation(self, msg: dict[str, Any], past_the_end: Array | None) -> Array:
        name, fn, record = msg["name"], msg["fn"], self.scope.record
        value = jnp.asarray(msg["value"])
        is_factor = isinstance(distributions.innermost(fn), dist.Unit)
        if not is_factor:
            self._store(record.observed, name, value)
        is_float = jnp.issubdtype(value.dtype, jnp.floating) and not is_factor
        if past_the_end is None and not (is_float and self.allow_missing):
            log_prob, is_nan = fn.log_prob(value), jnp.isnan(value).any()
        else:
            absent = jnp.full(value.shape, False if past_the_end is None else past_the_end)
            if is_float and self.allow_missing:
                # An entry that is NaN for some particles only was computed, not missing.
                absent |= jax.lax.pmin(jnp.isnan(value).astype(jnp.int32), PARTICLE_AXIS) > 0
            record.has_missing[name] = absent.any()
            log_prob = missing.log_prob_of_present(fn, value, absent)
            is_nan = (jnp.isnan(value) & ~absent).any()
            value = self._imputed(fn, value, absent)
        if is_float:  # NumPyro's validation would report a NaN observation as zero density
            log_prob = jnp.where((log_prob == -jnp.inf) & is_nan, jnp.nan, log_prob)
        term = jnp.sum(log_prob if msg["scale"] is None else msg["scale"] * log_prob)
        record.log_likelihood[name] = record.log_likelihood.get(name, 0) + term
        return value

    def _imputed(self, fn: dist.Distribution, value: Array, absent: Array) -> Array:
        """The observation with its gaps drawn, for models that feed it back. Unused, it is compiled away."""
        if self.scope.stream is None:
            return value
        extra = max(value.ndim - len(fn.shape()), 0)
        batch_shape = jnp.broadcast_shapes(fn.batch_shape, value.shape[: max(value.ndim - fn.event_dim, 0)])
        try:
            draw, _ = distributions.draw(fn.expand(batch_shape[extra:]), batch_shape[:extra], self.scope.stream)
        except NotImplementedError:
            return value
        filled = missing.fill(fn, value, absent, draw)
        return filled if filled.shape == value.shape else value

    def _cond(self, pred: Array, if_true: Callable[..., Any], if_false: Callable[..., Any], operand: Any) -> Any:
        branches = [self.within(self.scope, branch, operand) for branch in (if_true, if_false)]
        (_, first), (_, second) = branches
        if differing := (first.values.keys() ^ second.values.keys()):
            raise ValueError(f"both branches of cond must have the sites {sorted(differing)}")
        for mine, other in ((first, second), (second, first)):
            for name in other.log_likelihood:
                mine.log_likelihood.setdefault(name, jnp.zeros(()))
            for name in other.has_missing:
                mine.has_missing.setdefault(name, jnp.asarray(False))
            for name, value in other.observed.items():
                mine.observed.setdefault(name, value)
        output, record = jax.tree.map(lambda a, b: jnp.where(pred, a, b), *branches)
        self._absorb(record)
        return output

    def scan(self, step: Callable[..., Any], init: Any, xs: Any, length: int | None, reverse: bool) -> Any:
        """Run a whole scan for this particle; a filter overrides this to take it apart."""
        if self.scope.time is not None:
            raise ValueError("a scan inside a scan is not supported")
        outer, length = self.scope, scan_length(xs, length)
        key = None if outer.stream is None else outer.stream.key()
        series = {k: v for k, v in outer.given.items() if jnp.shape(v)[:1] == (length,)}
        misfits = {k: v for k, v in outer.given.items() if k not in series}

        def body(carry: Any, inputs: tuple[Array, Any, dict[str, Array]]) -> tuple[Any, Any]:
            t, x, given = inputs
            scope = Scope(None if key is None else Stream(key, t), given, time=(t, length))
            (carry, output), record = self.within(scope, step, carry, x)
            for name in misfits.keys() & record.values.keys():
                raise ValueError(f"site {name!r} has {length} steps, but a draw has shape {jnp.shape(misfits[name])}")
            return carry, (output, record)

        carry, (outputs, steps) = jax.lax.scan(body, init, (jnp.arange(length), xs, series), reverse=reverse)
        for name in steps.values.keys() & self.latents.keys():
            self.latents[name] = self.latents[name]._replace(dimension=length * self.latents[name].dimension)
        self._absorb(
            steps._replace(
                log_prior=jax.tree.map(jnp.sum, steps.log_prior),
                log_likelihood=jax.tree.map(jnp.sum, steps.log_likelihood),
                log_jacobian=jax.tree.map(jnp.sum, steps.log_jacobian),
                inside=jax.tree.map(jnp.all, steps.inside),
                has_missing=jax.tree.map(jnp.any, steps.has_missing),
            )
        )
        return carry, outputs

    def _absorb(self, part: Record) -> None:
        for sites, new in zip(self.scope.record, part, strict=True):
            for name in sites.keys() & new.keys():
                raise ValueError(f"the model has two sites named {name!r}")
            sites.update(new)


def scan_length(xs: Any, length: int | None) -> int:
    if any(np.shape(leaf) == () for leaf in jax.tree.leaves(xs)):
        raise ValueError("scan needs arrays with a time axis as xs; turn a list of numbers into an array")
    lengths = {np.shape(leaf)[0] for leaf in jax.tree.leaves(xs)} | ({int(length)} if length is not None else set())
    if len(lengths) != 1:
        raise ValueError(f"scan needs one length, from xs or length=; got {sorted(lengths)}")
    return lengths.pop()


def improper_prior_error(name: str) -> ValueError:
    return ValueError(
        f"site {name!r} has an improper prior, which cannot be drawn; give it a proper prior, "
        "or use ImportanceSampler with a guide for it"
    )


def _refuse_unless_continuous(name: str, site: Latent) -> None:
    if site.is_improper:
        raise improper_prior_error(name)
    if site.is_discrete or site.is_delta:
        raise ValueError(
            f"site {name!r} is discrete, and tempering moves continuous latents only; "
            "sum it out, or use ImportanceSampler or ParticleFilter"
        )


def _refuse_subsampling(msg: dict[str, Any]) -> None:
    size, subsample_size = msg["args"]
    if msg["value"] is None or len(msg["value"]) != size:
        raise ValueError(
            f"plate {msg['name']!r} subsamples {subsample_size} of {size}, which gives wrong weights; "
            "run the model, and any guide, without subsample_size"
        )
