"""What the samplers return: immutable pytrees of weighted draws."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax

from numpyro_gess.measures.weights import Array


def _static(default: Any) -> Any:
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class History(Mapping[str, Array]):
    """One entry per step of an SMC run, read as attributes or as a mapping.

    ``gess`` is the criterion's measure before resampling, ``resampled`` the decision taken on it,
    ``num_unique`` the number of distinct ancestors that the decision left (N without resampling), and
    ``log_evidence_increment`` sums to the log-evidence. Tempering adds ``temperature`` and
    ``acceptance_rate``.
    """

    gess: Array
    resampled: Array
    log_evidence_increment: Array
    num_unique: Array
    temperature: Array | None = None
    acceptance_rate: Array | None = None

    def __getitem__(self, name: str) -> Array:
        if vars(self).get(name) is None:
            raise KeyError(name)
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name, values in vars(self).items() if values is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Weighted draws. With ``num_runs`` above 1, every array but ``observed`` gains a leading axis.

    ``samples`` maps site names to arrays of shape ``(N, ...)``. The log-mean-exp of ``log_weights``,
    of shape ``(N,)``, is ``log_evidence``. ``observed`` holds the data by site. ``method`` is one of
    "importance", "reweight", "filter", "tempering" and "external".
    """

    samples: dict[str, Array]
    log_weights: Array
    log_evidence: Array
    observed: dict[str, Array] = field(default_factory=dict)
    method: str = _static("external")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class SMCResult(Result):
    """Weighted particles after the last step, before any resampling of it.

    ``lineage``, of shape ``(N,)``, gives each particle's ancestor in the first population.
    ``failed_step`` is the first step whose weights could not be normalised, or -1. ``threshold`` is the
    criterion's share of N (NaN for a plain function) and ``measure`` names what ``history.gess`` holds.
    ``num_steps`` counts the entries of ``history`` in use; any further ones are padding.
    """

    history: History
    lineage: Array
    failed_step: Array
    num_steps: Array
    threshold: Array
    measure: str = _static("kish")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class FilterResult(SMCResult):
    """A particle filter's result.

    ``filtered_mean`` and ``filtered_sd`` map each site of the step to shape ``(T, ...)``: its moments
    given the data up to that time. ``state`` is what ``ParticleFilter.extend`` continues from.
    """

    filtered_mean: dict[str, Array]
    filtered_sd: dict[str, Array]
    state: Any = None
