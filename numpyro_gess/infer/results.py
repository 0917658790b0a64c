"""What the samplers return: immutable pytrees of weighted draws."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import as_key
from numpyro_gess.measures import inputs
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.weights import Weights, namespace
from numpyro_gess.smc.criterion import Criterion, CriterionLike, measure_of
from numpyro_gess.smc.resampling import systematic
from numpyro_gess.stats import export, report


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
    dependence: str | None = _static(None)
    cures: tuple[str, ...] = _static(())

    def resample(self, key: Array, n: int | None = None) -> dict[str, Array]:
        """``n`` (by default N) equally weighted draws in random order, fit for ``Predictive``.

        Resampling is systematic. Several runs are resampled one by one, and keep their leading axis.
        """
        if self.log_weights.ndim == 1:
            return _resampled(as_key(key), self.samples, self.log_weights, n)
        runs = [
            _resampled(run_key, jax.tree.map(lambda x, run=run: x[run], self.samples), self.log_weights[run], n)
            for run, run_key in enumerate(jax.random.split(as_key(key), len(self.log_weights)))
        ]
        return jax.tree.map(lambda *draws: namespace(draws[0]).stack(draws), *runs)

    def to_arviz(self, key: Array | None = None, *, coords: Any = None, dims: Any = None) -> Any:
        """The installed ArviZ's own container: InferenceData in 0.x, DataTree in 1.x.

        ``posterior`` holds draws resampled with ``key`` (by default a fixed one), so that stock ArviZ is
        right; ``weighted_posterior`` holds the original draws and ``log_weights``. Runs become chains.
        ``coords`` and ``dims`` name the sites' axes, as in ArviZ.
        """
        resampled = self.resample(jax.random.key(0) if key is None else key)
        return export.to_arviz(self, resampled, coords, dims)

    def print_summary(self, var_names: Any = None, **options: Any) -> None:
        """Print :func:`numpyro_gess.diagnose` and :func:`numpyro_gess.summary`, which takes the options."""
        print(report.as_text(self, var_names, **options))


def _resampled(key: Array, samples: dict[str, Array], log_weights: Array, n: int | None) -> dict[str, Array]:
    choose, shuffle = jax.random.split(key)
    indices = jax.random.permutation(shuffle, systematic(choose, log_weights, n))
    return jax.tree.map(lambda leaf: leaf[indices], samples)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class SMCResult(Result):
    """Weighted particles with the history of their run.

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
    """A particle filter's result: the particles of the last step, before any resampling of it.

    ``filtered_mean`` and ``filtered_sd`` map each site of the step to shape ``(T, ...)``: its moments
    given the data up to that time. ``state`` is what ``ParticleFilter.extend`` continues from, and
    ``has_paths`` says whether ``samples`` hold whole paths.
    """

    filtered_mean: dict[str, Array]
    filtered_sd: dict[str, Array]
    state: Any = None
    has_paths: bool = _static(False)


def criterion_fields(criterion: CriterionLike, n: int) -> dict[str, Any]:
    """How an ``SMCResult`` records its criterion."""
    share = criterion.share(n) if isinstance(criterion, Criterion) else np.nan
    return {"threshold": jnp.asarray(share, float), "measure": measure_of(criterion).name}


def count_draws(samples: Mapping[str, Array]) -> int:
    lengths = {name: np.shape(values)[:1] for name, values in samples.items()}
    if len(set(lengths.values())) != 1 or next(iter(lengths.values())) in ((), (0,)):
        raise ValueError(f"draws need one common, non-empty first axis; got {lengths}")
    return next(iter(lengths.values()))[0]


def from_samples(samples: Mapping[str, Array] | Array, log_weights: Array) -> Result:
    """Wrap any weighted draws as a result, for ``summary``, ``resample`` and ``to_arviz``.

    ``log_weights`` has shape ``(N,)``, or ``(runs, N)``; each array of ``samples`` starts with the same
    axes, and a bare array is named "x". ``log_evidence`` is the log of the mean weight, which is an
    evidence only if the weights are p / q. The draws are taken to be independent.

    >>> result = from_samples({"x": [0.0, 1.0]}, np.log([1.8, 0.2]))
    >>> result.resample(jax.random.key(0), 10)["x"].mean()
    np.float64(0.1)
    """
    values, _ = inputs.as_real_array(log_weights)
    if values.ndim not in (1, 2):
        raise ValueError(f"log_weights must have shape (N,) or (runs, N), got {values.shape}")
    if np.ma.is_masked(log_weights):
        values = np.where(log_weights.mask, -np.inf, values)
    array_gess(values)  # refuses what cannot be normalised
    named = samples if hasattr(samples, "items") else {"x": samples}
    arrays = {str(name): x if isinstance(x, jax.Array) else np.array(x) for name, x in named.items()}
    for name, array in arrays.items():
        if array.shape[: values.ndim] != values.shape:
            raise ValueError(f"{name!r} has shape {array.shape}, which must start with the weights' {values.shape}")
    weights = Weights(values.copy())
    log_evidence = (weights.peak + weights.xp.log(weights.total / weights.n))[..., 0][()]
    return Result(samples=arrays, log_weights=weights.log, log_evidence=log_evidence)
