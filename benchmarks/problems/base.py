"""What a problem is, and the few helpers that all of them are written with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS

import numpyro_gess as ng


class Chains(NamedTuple):
    """What PMMH gives: each site's draws ``(chains, draws, ...)``, and whether each chain was warned of."""

    samples: dict[str, jax.Array]
    has_warning: jax.Array


Builder = Callable[..., Callable[[jax.Array], ng.Result | Chains]]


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

    ``settings`` maps labels to builders, which make the sampler once and return ``run(key)``. Given one of the
    verdict's cures, they follow it. ``truth`` takes a label. In the ``unreachable`` settings no draw can reach part of
    the posterior, so no diagnostic can see it.
    """

    name: str
    sampler: str
    settings: Mapping[str, Builder]
    truth: Callable[[str], Truth]
    unreachable: frozenset[str]


class Case(NamedTuple):
    """The part of a problem that its own function gives."""

    settings: Mapping[str, Builder]
    truth: Callable[[str], Truth]
    unreachable: tuple[str, ...] = ()


def problem(sampler: str, name: str, case: Case) -> Problem:
    return Problem(name, sampler, case.settings, cache(case.truth), frozenset(case.unreachable))


def problems(sampler: str, *definitions: Callable[[], Case]) -> tuple[Problem, ...]:
    """Problems named after their functions."""
    return tuple(problem(sampler, define.__name__, define()) for define in definitions)


def as_typed(cure: str, **names):
    """What a user gets who types the cure, with these variables at hand."""
    quiet = {"MCMC": MCMC, "TemperedSMC": ng.TemperedSMC, "SMC2": ng.SMC2}
    quiet = {name: partial(kind, progress_bar=False) for name, kind in quiet.items()}
    return eval(cure, {"ng": SimpleNamespace(**vars(ng) | quiet), **quiet, "guide": None, "params": None, **names})


def refitted(cure: str, model: Callable, key: jax.Array) -> MCMC:
    """Follow a cure for a fit's chains."""
    if cure.startswith("MCMC"):
        mcmc = as_typed(cure, kernel=NUTS(model))
    else:
        mcmc = MCMC(NUTS(model, **as_typed(f"dict({cure})")), num_warmup=1000, num_samples=4000, progress_bar=False)
    mcmc.run(key)
    return mcmc


def setting(sampler_type: type, model: Callable, *model_args, method: str = "run", **options) -> Builder:
    def build(cure: str = ""):
        sampler = sampler_type(model, progress_bar=False, **options)
        if cure.startswith("sampler."):
            return lambda key: as_typed(cure, sampler=sampler, key=key, args=model_args)
        if cure.startswith("ng."):
            return lambda key: as_typed(cure, model=model, **options).run(key, *model_args)
        sampler = replace(sampler, **as_typed(f"dict({cure})"))
        return lambda key: getattr(sampler, method)(key, *model_args)

    return build


def reweighted(draw: Callable, source: Callable, target: Callable) -> Builder:
    """Weigh fresh ``draw(key)`` in each run, under ``jit`` since ``reweight`` alone compiles at every call."""

    def follow(cure, key):
        if not cure.startswith("ng."):
            return ng.reweight(refitted(cure, source, key), source, target)
        if ".update(" in cure:
            return as_typed(cure, fit=draw(key), model=target, source=source, key=key)
        before, after = (as_typed(cure, model=model).run(key) for model in (source, target))
        return replace(after, log_evidence=after.log_evidence - before.log_evidence)

    def run(key):
        return ng.reweight(draw(key), source, target)

    return lambda cure="": (lambda key: follow(cure, key)) if cure else jax.jit(run)


def relative(target: Truth, source: Truth) -> Truth:
    return target._replace(log_evidence=float(target.log_evidence - source.log_evidence))


def chains(model: Callable, *model_args, warmup: int, draws: int, count: int = 2, **options) -> Builder:
    """``count`` chains of PMMH, which takes the ``options``."""

    def run(key):
        kernel, lengths = ng.PMMH(model, **options), {"num_warmup": warmup, "num_samples": draws}
        mcmc = MCMC(kernel, **lengths, num_chains=count, chain_method="vectorized", progress_bar=False)
        mcmc.run(key, *model_args)
        last = mcmc.last_state
        return Chains(mcmc.get_samples(group_by_chain=True), (last.log_likelihood_sd > 1.7) | last.has_warned)

    return lambda: jax.jit(run)


def vector(name: str, distribution, size: int):
    """A latent of ``size`` independent entries."""
    return numpyro.sample(name, distribution.expand([size]).to_event(1))
