"""What a problem is, and the few helpers that all of them are written with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import numpyro

import numpyro_gess as ng


class Chains(NamedTuple):
    """What PMMH gives: each site's draws ``(chains, draws, ...)``, and whether each chain was warned of."""

    samples: dict[str, jax.Array]
    has_warning: jax.Array


Builder = Callable[[], Callable[[jax.Array], ng.Result | Chains]]


class Truth(NamedTuple):
    """The exact answer for some or all sites, each shaped as one draw of ``result.samples[name]``.

    For a filter that is the last state, or with ``keep_paths`` the smoothed path. For ``reweight``,
    ``log_evidence`` is the log of the ratio of evidences, target over source.
    """

    log_evidence: float
    mean: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]


@dataclass(frozen=True)
class Problem:
    """A model and a few ways to run it.

    ``settings`` maps labels to builders, which make the sampler once and return ``run(key)``. ``truth`` takes a
    label. In the ``unreachable`` settings no draw can reach part of the posterior, so no diagnostic can see it.
    """

    name: str
    sampler: str
    part: str
    settings: Mapping[str, Builder]
    truth: Callable[[str], Truth]
    unreachable: frozenset[str]


class Case(NamedTuple):
    """The part of a problem that its own function gives."""

    settings: Mapping[str, Builder]
    truth: Callable[[str], Truth]
    unreachable: tuple[str, ...] = ()


def problems(sampler: str, *definitions: Callable[[], Case]) -> tuple[Problem, ...]:
    """Problems named after their functions, and after the package that holds those."""
    return tuple(
        Problem(define.__name__, sampler, define.__module__.split(".")[-2], settings, cache(truth), frozenset(unseen))
        for define in definitions
        for settings, truth, unseen in [define()]
    )


def setting(sampler_type: type, model: Callable, *model_args, **options) -> Builder:
    def build():
        sampler = sampler_type(model, progress_bar=False, **options)
        return lambda key: sampler.run(key, *model_args)

    return build


def chains(model: Callable, *model_args, warmup: int, draws: int, count: int = 2, **options) -> Builder:
    """``count`` chains of PMMH, which takes the ``options``."""

    def run(key):
        kernel, lengths = ng.PMMH(model, **options), {"num_warmup": warmup, "num_samples": draws}
        mcmc = numpyro.infer.MCMC(kernel, **lengths, num_chains=count, chain_method="vectorized", progress_bar=False)
        mcmc.run(key, *model_args)
        last = mcmc.last_state
        return Chains(mcmc.get_samples(group_by_chain=True), (last.log_likelihood_sd > 1.7) | last.has_warned)

    return lambda: jax.jit(run)


def vector(name: str, distribution, size: int):
    """A latent of ``size`` independent entries."""
    return numpyro.sample(name, distribution.expand([size]).to_event(1))
