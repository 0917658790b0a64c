"""The posterior that ``reweight``, ``update``, ``evidence`` and ``loo`` start from, in whatever form it is held."""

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
from numpyro_gess.infer.earlier import provenance
from numpyro_gess.infer.earlier.health import Chains
from numpyro_gess.infer.model.survey import Survey
from numpyro_gess.infer.results import Result
from numpyro_gess.infer.runtime.compilation.compiled import has_tracers
from numpyro_gess.stats.estimators import runs
from numpyro_gess.stats.estimators.reading import read_sample
from numpyro_gess.stats.estimators.sample import WeightedSample
from numpyro_gess.stats.read import naming
from numpyro_gess.stats.read.groups import ROOT
from numpyro_gess.stats.read.sources import groups_of, sample_dims_of
from numpyro_gess.stats.verdict.diagnosis import verdict_to_build_on


class Earlier(NamedTuple):
    """Draws ``(M, ...)``, with any runs pooled, and log-weights of mean weight 1.

    With ``evidence_is_mean_weight``, the error of the evidence is all in the scatter of these weights. ``families``,
    ``dependence`` and ``effective_draws`` are as in a result. ``is_ratio`` says that they bring no evidence, and
    ``is_of_source`` that they are known to come from the model that they were read with.
    """

    draws: dict[str, Array]
    log_weights: Any
    log_evidence: Any = 0.0
    log_evidence_se: Any = 0.0
    is_doubtful: bool | None = None
    evidence_is_mean_weight: bool = False
    dependence: str | None = "serial"
    families: Any = None
    effective_draws: Mapping[str, Any] = {}
    is_ratio: Any = True
    is_of_source: bool = False
    chains: Chains | None = None
    latents: Collection[str] = ()

    @classmethod
    def read(cls, earlier: Any, source: Callable[[], Any], role: str = "source") -> Earlier:
        """It is an error if ``source`` is seen not to be the model of ``earlier``."""
        if isinstance(earlier, Result) and has_tracers(earlier):
            return cls._traced(earlier, _merged(earlier.samples, earlier.log_weights.ndim))
        survey = Survey.of(source, role)
        if isinstance(earlier, MCMC):
            if earlier.last_state is None:
                raise ValueError("this MCMC has not been run")
            chains = Chains(earlier.num_chains, earlier.get_extra_fields().get("diverging"))
            found = cls._unweighted(earlier, chains)._replace(
                is_of_source=provenance.is_model_of(earlier, survey, role)
            )
        elif isinstance(earlier, Result):
            provenance.require_same_data(earlier.observed, survey, role, is_complete=True)
            found = cls._weighted(read_sample(earlier), _merged(earlier.samples, earlier.log_weights.ndim))
            provenance.require_same_marks(earlier.signals, survey, found.draws, role)
        else:
            observed: Mapping[Any, Any] = (groups_of(earlier) or {}).get("observed_data", {})
            provenance.require_same_data(
                {str(name): x.values for name, x in observed.items()}, survey, role, is_complete=False
            )
            found = cls._from_container(earlier, survey)
        return found._replace(latents=tuple(survey.latents))

    def health(self, draws: Mapping[str, Any] | None = None) -> dict[str, float]:
        """The signals on the fit itself, for its latents or for other ``draws`` of them."""
        draws = draws or {name: x for name, x in self.draws.items() if name in self.latents}
        signals = self.chains.signals(draws) if self.chains and not has_tracers(draws) else {}
        return signals | ({} if self.is_doubtful is None else {"doubtful_start": self.is_doubtful})

    def signals(self) -> dict[str, Any]:
        """Those of a result that continues this one. No weight shows the ``carried_error`` of its evidence."""
        carried = 0.0 if self.evidence_is_mean_weight else self.log_evidence_se
        return {
            **self.health(),
            "is_ratio": self.is_ratio,
            "carried_error": carried,
            "weighted_start": jnp.ptp(self.log_weights) > 0,
        }

    @classmethod
    def _from_container(cls, earlier: Any, survey: Survey) -> Earlier:
        groups = groups_of(earlier) or {}
        if isinstance(earlier, pd.DataFrame) and {*earlier.columns, *earlier.index.names} <= {*survey.sites, None}:
            earlier = {name: column.to_numpy() for name, column in earlier.items()}
        if not groups and isinstance(earlier, Mapping) and not naming.weights_among(earlier.keys() - survey.sites):
            _warn_of_strangers(earlier.keys() - survey.sites)
            return cls._unweighted(*_without_chains(earlier, survey))
        if isinstance(earlier, np.ndarray | jax.Array | list):
            raise TypeError(f"draws need the names of their sites, as in a dict; got {type(earlier).__name__}")
        sites = {saved: name for name in survey.sites for saved in (name, name.replace("/", "."))}
        try:
            sample = read_sample(earlier, sites=sites)
        except naming.NoWeightsError:
            if any("gess_schema" in group.attrs for group in groups.values()):  # resampled, and without their verdict
                raise
            if isinstance(earlier, pd.DataFrame):
                return cls._from_container({name: column.to_numpy() for name, column in earlier.items()}, survey)
            if not (posterior := groups.get("posterior", groups.get(ROOT))):
                raise ValueError(f"the earlier draws must be in a posterior group; there is {list(groups)}") from None
            _warn_of_strangers(posterior.data_vars.keys() - sites.keys())
            dims = sample_dims_of(next(iter(posterior.values())), None)
            diverging = groups.get("sample_stats", xr.Dataset()).get("diverging")
            chains = Chains(posterior.sizes["chain"], diverging) if dims[0] == "chain" else None
            return cls._unweighted(_arrays(posterior, dims, sites), chains)
        assert sample.draws is not None
        return cls._weighted(sample, _arrays(sample.draws, sample.dims, sites))

    @classmethod
    def _unweighted(cls, samples: MCMC | Mapping[str, Any], chains: Chains | None) -> Earlier:
        draws = _draws_of(samples)
        return cls(draws, np.zeros(len(next(iter(draws.values()))), jnp.result_type(float)), chains=chains)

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
            is_doubtful=verdict_to_build_on(sample) != "reliable",
            evidence_is_mean_weight=bool(is_mean) and not sample.signal("carried_error").any(),
            is_ratio=evidence is None or runs.is_ratio(sample),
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
            evidence_is_mean_weight=result.dependence != "genealogy" and "overlap" not in result.signals,
            is_ratio=jnp.any(result.signals.get("is_ratio", False)),
            dependence=result.dependence,
            families=None if families is None else jnp.hstack([x + run * n for run, x in enumerate(families)]),
            effective_draws=result.effective_draws if result.log_weights.ndim == 1 else {},
        )


def _draws_of(samples: MCMC | Mapping[str, Any]) -> dict[str, Array]:
    """Equally weighted draws, each of shape ``(N, ...)``."""
    if isinstance(samples, MCMC):
        samples = samples.get_samples()
    if not isinstance(samples, Mapping):
        raise TypeError(f"expected a fitted MCMC or a dict of draws, got {type(samples).__name__}")
    lengths = {name: np.shape(values)[:1] for name, values in samples.items()}
    if len(set(lengths.values())) != 1 or next(iter(lengths.values())) in ((), (0,)):
        raise ValueError(f"draws need one common, non-empty first axis; got {lengths}")
    return {name: jnp.asarray(values) for name, values in samples.items()}


def _warn_of_strangers(names: Collection[Any]) -> None:
    if names:
        warn(f"{sorted(map(str, names))} are no sites of source, and are ignored; for weights use from_samples")


def _merged(draws: Mapping[str, Any], axes: int) -> dict[str, Array]:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).reshape(-1, *leaf.shape[axes:]), dict(draws))


def _without_chains(draws: Mapping[str, Any], survey: Survey) -> tuple[Mapping[str, Any], Chains | None]:
    """Draws are grouped by chain if every latent has two axes before its own."""
    shapes = {name: np.shape(draws[name]) for name in survey.latents if name in draws}
    if shapes and all(len(shape) > 1 and shape[2:] == survey.shape_of(name) for name, shape in shapes.items()):
        return _merged({name: jnp.asarray(draws[name]) for name in shapes}, 2), Chains(next(iter(shapes.values()))[0])
    return draws, None


def _arrays(draws: xr.Dataset, dims: Any, sites: Mapping[str, str]) -> dict[str, Array]:
    found = {sites[str(name)]: x.transpose(*dims, ...).values for name, x in draws.items() if name in sites}
    if not found:
        raise ValueError(f"the draws are of {list(draws)}, and none is a site of source, {sorted(set(sites.values()))}")
    return _merged(found, len(dims))
