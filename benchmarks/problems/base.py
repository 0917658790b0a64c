"""What a problem is, and the few helpers that all of them are written with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import numpyro

from numpyro_gess import Result

Builder = Callable[[], Callable[[jax.Array], Result]]
HALVES = ("tuning", "held out")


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
    half: str
    settings: Mapping[str, Builder]
    truth: Callable[[str], Truth]
    unreachable: frozenset[str]


class Case(NamedTuple):
    """The part of a problem that its own function gives."""

    settings: Mapping[str, Builder]
    truth: Callable[[str], Truth]
    unreachable: tuple[str, ...] = ()


def paired(sampler: str, *pairs: tuple[Callable[[], Case], Callable[[], Case]]) -> tuple[Problem, ...]:
    """Problems named after their functions. A pair shares a kind of difficulty, and gives one problem to each half."""
    problems = []
    for pair in pairs:
        for half, define in zip(HALVES, pair, strict=True):
            settings, truth, unreachable = define()
            problems.append(Problem(define.__name__, sampler, half, settings, cache(truth), frozenset(unreachable)))
    return tuple(problems)


def setting(sampler_type: type, model: Callable, *model_args, **options) -> Builder:
    def build():
        sampler = sampler_type(model, progress_bar=False, **options)
        return lambda key: sampler.run(key, *model_args)

    return build


def vector(name: str, distribution, size: int):
    """A latent of ``size`` independent entries."""
    return numpyro.sample(name, distribution.expand([size]).to_event(1))
