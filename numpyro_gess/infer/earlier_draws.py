"""The posterior that ``reweight`` and ``update`` start from, in whatever form it is held."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from numpyro.infer import MCMC
from scipy import special

from numpyro_gess._common import Array, warn
from numpyro_gess.infer.model.survey import Survey
from numpyro_gess.infer.results import Result, draws_of
from numpyro_gess.stats.estimators import runs
from numpyro_gess.stats.estimators.reading import read_sample
from numpyro_gess.stats.estimators.sample import WeightedSample
from numpyro_gess.stats.read import naming
from numpyro_gess.stats.read.groups import ROOT
from numpyro_gess.stats.read.sources import groups_of, sample_dims_of
from numpyro_gess.stats.verdict.diagnosis import judge


class Earlier(NamedTuple):
    """Draws ``(M, ...)``, with any runs pooled, and log-weights of mean weight 1.

    With ``evidence_is_mean_weight``, the error of the evidence is all in the scatter of these weights. ``families``,
    ``dependence`` and ``effective_draws`` are as in a result.
    """

    draws: dict[str, Array]
    log_weights: Array
    log_evidence: Any = 0.0
    log_evidence_se: Any = 0.0
    is_doubtful: bool | None = None
    evidence_is_mean_weight: bool = False
    dependence: str | None = "serial"
    families: Any = None
    effective_draws: Mapping[str, Any] = {}

    @classmethod
    def read(cls, earlier: Any, source: Callable[[], Any]) -> Earlier:
        if isinstance(earlier, MCMC):
            return cls._unweighted(earlier)
        if isinstance(earlier, Result):
            draws = _merged(earlier.samples, earlier.log_weights.ndim)
            if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(earlier)):
                return cls._traced(earlier, draws)
            return cls._weighted(read_sample(earlier), draws)
        survey = Survey.of(source, "source")
        groups = groups_of(earlier) or {}
        if isinstance(earlier, pd.DataFrame) and {*earlier.columns, *earlier.index.names} <= {*survey.sites, None}:
            earlier = {name: column.to_numpy() for name, column in earlier.items()}
        if not groups and isinstance(earlier, Mapping) and not naming.weights_among(earlier.keys() - survey.sites):
            _warn_of_strangers(earlier.keys() - survey.sites)
            return cls._unweighted(_without_chains(earlier, survey))
        if isinstance(earlier, np.ndarray | jax.Array | list):
            raise TypeError(f"draws need the names of their sites, as in a dict; got {type(earlier).__name__}")
        sites = {saved: name for name in survey.sites for saved in (name, name.replace("/", "."))}
        try:
            sample = read_sample(earlier, sites=sites)
        except naming.NoWeightsError:
            if any("gess_schema" in group.attrs for group in groups.values()):  # resampled, and without their verdict
                raise
            if isinstance(earlier, pd.DataFrame):
                return cls.read({name: column.to_numpy() for name, column in earlier.items()}, source)
            if not (posterior := groups.get("posterior", groups.get(ROOT))):
                raise ValueError(f"the earlier draws must be in a posterior group; there is {list(groups)}") from None
            _warn_of_strangers(posterior.data_vars.keys() - sites.keys())
            dims = sample_dims_of(next(iter(posterior.values())), None)
            return cls._unweighted(_arrays(posterior, dims, sites))
        assert sample.draws is not None
        return cls._weighted(sample, _arrays(sample.draws, sample.dims, sites))

    @classmethod
    def _unweighted(cls, samples: MCMC | Mapping[str, Any]) -> Earlier:
        draws = draws_of(samples)
        return cls(draws, jnp.zeros(len(next(iter(draws.values())))))

    @classmethod
    def _weighted(cls, sample: WeightedSample, draws: dict[str, Array]) -> Earlier:
        n, evidence = sample.log_weights.size, runs.pooled_evidence(sample)
        log_mean = special.logsumexp(sample.source.log_weights().values, b=1 / n)
        is_mean = evidence is not None and sample.dependence != "genealogy" and abs(log_mean - evidence.log) < 1e-3
        labels = np.tile(np.arange(n, dtype=np.int32), (len(sample.partitions), 1))
        alive = np.flatnonzero(np.exp(sample.log_weights) > 0)
        for row, partition in zip(labels, sample.partitions, strict=True):
            members = partition.members
            row[alive] = alive[members.indices[members.indptr[:-1]]][members.tocsc().indices]  # each group's first
        counts = {name: sample.most_effective_draws(name) for name in draws if name in sample.group("effective_draws")}
        return cls(
            draws,
            jnp.asarray(sample.log_weights - special.logsumexp(sample.log_weights, b=1 / n)),
            *(evidence or (0.0, 0.0)),
            is_doubtful=judge(sample, "kish").verdict != "reliable",
            evidence_is_mean_weight=bool(is_mean),
            # Weighted draws from elsewhere may be a Markov chain's, like unweighted ones.
            dependence="serial"
            if sample.dependence == "independent" and not sample.group("run_stats")
            else sample.dependence,
            families=labels if len(labels) else None,
            effective_draws={name: np.reshape(x, draws[name].shape[1:]) for name, x in counts.items() if x is not None},
        )

    @classmethod
    def _traced(cls, result: Result, draws: dict[str, Array]) -> Earlier:
        """Under ``jit`` nothing can be judged, so the result's fields are taken as they are."""
        logs, n = jnp.ravel(result.log_evidence), result.log_weights.shape[-1]
        shares = jax.nn.softmax(logs)
        families = None if result.families is None else jnp.reshape(result.families, (len(logs), -1, n))
        return cls(
            draws,
            jax.nn.log_softmax(jnp.ravel(result.log_weights)) + math.log(len(logs) * n),
            jax.nn.logsumexp(logs) - math.log(len(logs)),
            jnp.linalg.norm(jnp.where(shares > 0, shares * jnp.ravel(result.log_evidence_se), 0)),
            evidence_is_mean_weight=result.dependence != "genealogy",
            dependence=result.dependence,
            families=None if families is None else jnp.hstack([x + run * n for run, x in enumerate(families)]),
            effective_draws=result.effective_draws if result.log_weights.ndim == 1 else {},
        )


def _warn_of_strangers(names: Collection[Any]) -> None:
    if names:
        warn(f"{sorted(map(str, names))} are no sites of source, and are ignored; for weights use from_samples")


def _merged(draws: Mapping[str, Any], axes: int) -> dict[str, Array]:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).reshape(-1, *leaf.shape[axes:]), dict(draws))


def _without_chains(draws: Mapping[str, Any], survey: Survey) -> Mapping[str, Any]:
    """Draws are grouped by chain if every latent has two axes before its own."""
    shapes = {name: np.shape(draws[name]) for name in survey.latents if name in draws}
    if shapes and all(len(shape) > 1 and shape[2:] == survey.shape_of(name) for name, shape in shapes.items()):
        return _merged({name: jnp.asarray(draws[name]) for name in shapes}, 2)
    return draws


def _arrays(draws: xr.Dataset, dims: Any, sites: Mapping[str, str]) -> dict[str, Array]:
    found = {sites[str(name)]: x.transpose(*dims, ...).values for name, x in draws.items() if name in sites}
    if not found:
        raise ValueError(f"the draws are of {list(draws)}, and none is a site of source, {sorted(set(sites.values()))}")
    return _merged(found, len(dims))
