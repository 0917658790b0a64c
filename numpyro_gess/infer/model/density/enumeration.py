"""Discrete latents summed out as NUTS does it, by NumPyro's funsor support, and drawn again afterwards."""

from __future__ import annotations

import importlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import fixed_key
from numpyro_gess.infer.model.distributions import introspection, missing, saddle_point, subclasses
from numpyro_gess.infer.model.distributions.introspection import Latent
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Record, total

_EARLIER = "_PREV_"  # NumPyro unrolls a scan's first steps, and prefixes this once for each step until the rest
_RULED_OUT = -30.0  # as good as impossible, while products of probabilities stay above the smallest float32


@dataclass(frozen=True)
class Enumeration:
    """Sums over the ``discrete`` latents of a model, given the ``others``."""

    model: Program
    discrete: dict[str, Latent]
    others: dict[str, Latent]
    plate_depth: int
    history: int
    priors_depend_on_them: bool

    @classmethod
    def of(cls, reader: Reader, names: list[str]) -> Enumeration | None:
        """For the latents of these ``names``, which ``reader`` has met. None if there are none."""
        if not names:
            return None
        discrete = {name: reader.latents[name] for name in names}
        for name, site in discrete.items():
            if not site.categories or site.is_reversed or (site.steps and site.categories.start):
                raise ValueError(
                    f"site {name!r} is discrete, and cannot be summed out: that takes fixed bounds, and in a scan a "
                    "lowest value of 0 and no reverse. Use ImportanceSampler or ParticleFilter"
                )
        if reader.unplated:
            raise ValueError(
                f"to sum out {names}, every batch dimension needs a plate, as under NUTS; "
                f"give {reader.unplated} one, or use to_event"
            )
        try:
            importlib.import_module("numpyro.contrib.funsor")
        except ImportError:
            raise ImportError(f"summing out {names} needs funsor: install the extra, numpyro-gess[discrete]") from None
        others = {name: site for name, site in reader.latents.items() if name not in discrete}
        later = itertools.dropwhile(lambda name: name not in discrete, reader.latents)
        share_a_scan = all(any(site.steps for site in sites.values()) for sites in (discrete, others))
        depend = share_a_scan or any(name in others for name in later)
        return cls(reader.program, discrete, others, reader.plate_depth, reader.history, depend)

    def summed(self, record: Record) -> Record:
        """``record``, of any value of the discrete latents, with its densities summed over all values."""
        label = f"{', '.join(record.observed) or 'the model'} (summed over {', '.join(self.discrete)})"
        if self.priors_depend_on_them:
            prior = self._log_density(record, _Rescoring(self, counts="prior"))
            log_prior, log_likelihood = {label: prior}, {label: self._log_density(record, _Rescoring(self)) - prior}
        else:
            log_prior = {name: record.log_prior[name] for name in self.others}
            log_likelihood = {name: term for name, term in record.log_likelihood.items() if name in self.others}
            log_likelihood[label] = self._log_density(record, _Rescoring(self, counts="all but the others"))
        num_gaps = {label: total(record.num_gaps)} if record.num_gaps else {}
        return record._replace(log_prior=log_prior, log_likelihood=log_likelihood, num_gaps=num_gaps)

    def draw(self, key: Array, record: Record) -> dict[str, Array]:
        """The discrete latents from their posterior, given the other latents in ``record``.

        Add a term to the log-density for each value of each entry. The gradient of the sum by these terms is the
        entries' posterior probabilities, and a large negative term rules a value out. So entries are drawn a round
        at a time, given the earlier rounds.
        """
        shapes = {name: record.values[name].shape for name in self.discrete}

        def one_round(tilts: dict[str, Array], inputs: tuple[Array, Any]) -> tuple[Any, None]:
            probabilities = jax.grad(lambda tilts: self._log_density(record, _Rescoring(self, tilts=tilts)))(tilts)
            for key, (name, due) in zip(jax.random.split(inputs[0], len(tilts)), inputs[1].items(), strict=True):
                p = probabilities[name]
                choice = jax.nn.one_hot(jax.random.categorical(key, jnp.log(jnp.maximum(p, 0))), p.shape[-1])
                fixed = jnp.where(jnp.isnan(p), np.nan, _RULED_OUT * (1 - choice))
                tilts[name] = jnp.where(due.reshape(*due.shape, *[1] * (p.ndim - due.ndim)), fixed, tilts[name])
            return tilts, None

        rounds = list(self._rounds())
        due = {
            name: np.array([steps if at == name else np.zeros(site.steps or (), bool) for at, steps in rounds])
            for name, site in self.discrete.items()
        }
        none = {name: jnp.zeros((*shapes[name], len(site.categories))) for name, site in self.discrete.items()}
        tilts, _ = jax.lax.scan(one_round, none, (jax.random.split(key, len(rounds)), due))
        places = {name: jnp.where(jnp.isnan(tilt).any(-1), -1, tilt.argmax(-1)) for name, tilt in tilts.items()}
        return {name: self.discrete[name].categories.start + place for name, place in places.items()}

    def _rounds(self) -> Iterator[tuple[str, Any]]:
        """Each round's site and steps. Its entries must be independent given the earlier rounds.

        Entries of a plate are, given the sites outside it. A chain falls into independent halves once its middle
        is drawn, so it takes log T rounds.
        """

        def place(name: str) -> tuple[int, int]:
            return sum(size > 1 for size in self.discrete[name].shape), self.discrete[name].steps

        width = max(self.history, 1)
        for (_, steps), group in itertools.groupby(sorted(self.discrete, key=place), place):
            names = list(group)
            if not steps:
                yield from ((name, True) for name in names)
                continue
            block, offset = np.divmod(np.arange(steps) + width, width)
            level = block & -block
            for at, within, name in itertools.product(np.unique(level)[::-1], range(width), names):
                yield name, (level == at) & (offset == within)

    def _log_density(self, record: Record, rescoring: _Rescoring) -> Array:
        from numpyro.contrib import funsor

        fn, args, kwargs, params, *_ = self.model
        values = {**params, **{name: record.values[name] for name in self.others}}
        enumerated = funsor.enum(funsor.config_enumerate(handlers.substitute(fn, values)), -self.plate_depth - 1)
        rescoring.fn = enumerated
        with handlers.block():
            return funsor.log_density(rescoring, args, dict(kwargs), {})[0]


class _Rescoring(Messenger):
    """Makes NumPyro's sum treat gaps and masked latents as the samplers do, and leaves out what ``counts`` says."""

    def __init__(self, enumeration: Enumeration, counts: str = "all", tilts: Mapping[str, Array] = {}) -> None:
        super().__init__()
        self._enumeration, self._counts, self._tilts = enumeration, counts, tilts

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "prng_key" and msg["kwargs"]["rng_key"] is None:
            msg["value"] = fixed_key()
        if msg["type"] != "sample":
            return
        fn, name = msg["fn"], msg["name"].replace(_EARLIER, "")
        is_other, is_discrete = name in self._enumeration.others, name in self._enumeration.discrete
        if is_discrete:  # NumPyro counts from 0, whatever the support
            msg["value"] += self._enumeration.discrete[name].categories.start
        if is_other or is_discrete:
            is_left_out = is_other and self._counts == "all but the others"
            keeps_masks = fn.event_dim or (is_other and self._enumeration.others[name].is_improper)
            scored = fn if keeps_masks else introspection.innermost(fn)
            if self._counts == "prior":  # what the other latents are drawn from
                msg["scale"] = None
                with suppress(NotImplementedError):
                    scored = subclasses.as_drawn(scored)
            score = saddle_point.precise(scored).log_prob
        else:
            is_fixed = not msg["is_observed"] and "_scan_current_index" not in msg["infer"]
            is_left_out = is_fixed or self._counts == "prior"
            value = missing.as_data(msg["value"], name)
            gaps = None if isinstance(introspection.innermost(fn), dist.Unit) else missing.gaps_in(value, None)
            msg["value"] = missing.in_type_of(fn, value, False)
            score = partial(missing.log_likelihood, fn, gaps=gaps)
        tilt = self._tilt(msg["name"], name) if name in self._tilts else None
        msg["fn"] = _Scored(fn, None if is_left_out else score, tilt)

    def _tilt(self, full_name: str, name: str) -> Callable[[Array], Array]:
        terms, steps = self._tilts[name], self._enumeration.discrete[name].steps
        unrolled = max(min(2 * min(self._enumeration.history, steps) - 1, steps), 0)
        lowest = self._enumeration.discrete[name].categories.start
        is_stacked = bool(steps) and full_name == name
        if steps:
            terms = terms[unrolled:] if is_stacked else terms[unrolled - full_name.count(_EARLIER)]

        def tilt(value: Array) -> Array:
            between = range(1, value.ndim + 2 - terms.ndim) if is_stacked else ()
            return jnp.sum(jax.nn.one_hot(value - lowest, terms.shape[-1]) * jnp.expand_dims(terms, tuple(between)), -1)

        return tilt


class _Scored(dist.Distribution):
    """The shape of ``fn`` with another log-density: ``score``, or 0, plus any ``tilt``."""

    def __init__(self, fn: dist.Distribution, score: Any, tilt: Any) -> None:
        super().__init__(fn.batch_shape, fn.event_shape, validate_args=False)
        self._score, self._tilt = score, tilt

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        zeros = jnp.zeros(jnp.broadcast_shapes(self.batch_shape, jnp.shape(value)[: jnp.ndim(value) - self.event_dim]))
        return zeros + sum(term(value) for term in (self._score, self._tilt) if term is not None)
