"""What the samplers return: immutable pytrees of weighted draws."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import AnyArray, Array
from numpyro_gess.draws.counters import as_key, fixed_key
from numpyro_gess.infer import derived
from numpyro_gess.infer.evaluation import evaluate
from numpyro_gess.infer.storage import saving
from numpyro_gess.measures.weights import Weights, namespace
from numpyro_gess.smc.criterion import Criterion, CriterionLike, measure_of
from numpyro_gess.smc.resampling import systematic
from numpyro_gess.stats.arviz import export
from numpyro_gess.stats.display import report
from numpyro_gess.stats.estimators import runs
from numpyro_gess.stats.read import upgrade


def _static(default: Any) -> Any:
    return field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class History(Mapping[str, Array]):
    """One entry per step of an SMC run, ``(T,)``, read as attributes or as a mapping.

    gess, resampled
        The criterion's measure before resampling, and the decision taken on it.
    log_evidence_increment
        Sums to the log-evidence.
    num_unique
        The number of distinct ancestors that the decision left; N without resampling.
    temperature, acceptance_rate
        Tempering adds these.
    filtered_gess, is_approximate
        A twisted filter adds these: ``kish`` once its look-ahead is divided out, and whether the step's moments,
        increment or predictions therefore come from a Gaussian approximation.

    >>> from numpyro_gess import ParticleFilter
    >>> from numpyro_gess.experiments.models import volatility
    >>> history = ParticleFilter(volatility, num_particles=100).run(jax.random.key(0), np.ones(5)).history
    >>> list(history), history.gess.shape
    (['gess', 'resampled', 'log_evidence_increment', 'num_unique'], (5,))
    """

    gess: Array
    resampled: Array
    log_evidence_increment: Array
    num_unique: Array
    temperature: Array | None = None
    acceptance_rate: Array | None = None
    filtered_gess: Array | None = None
    is_approximate: Array | None = None

    def __getitem__(self, name: str) -> Array:
        if vars(self).get(name) is None:
            raise KeyError(name)
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name, values in vars(self).items() if values is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """Weighted draws. With ``num_runs`` above 1, every array but ``observed`` gains a leading axis.

    samples
        Maps site names to arrays ``(N, ...)``.
    log_weights
        ``(N,)``. Their log-mean-exp is ``log_evidence``.
    log_evidence, log_evidence_se
        The log of the estimated evidence, and its standard error (NaN where it cannot be estimated).
    observed
        The data by site.
    method
        Names the sampler.

    The other fields tell ``summary`` and ``diagnose`` what they need to know of the sampler:

    dependence
        "independent"; "serial", for a Markov chain; or "genealogy", for particles.
    families
        Rows of labels, ``(levels, N)``. Draws that share a label may depend on each other.
    effective_draws
        For some sites, in the shape of one draw: how many independent values they hold at most.
    signals
        Numbers that the verdict's rules read, such as ``rounding_error``.
    cures
        What to try if the result is poor, best first, as code. The verdict chooses among them.
    angles
        The sites that are averaged on the circle.

    >>> from numpyro_gess import from_samples
    >>> result = from_samples({"x": [1.0, 3.0]}, np.log([3.0, 1.0]))
    >>> float(np.exp(result.log_evidence)), float(result.log_evidence_se)
    (2.0, 0.5)
    """

    samples: dict[str, Array]
    log_weights: Array
    log_evidence: Array
    observed: dict[str, Array] = field(default_factory=dict)
    method: str = _static("external")
    log_evidence_se: Array | float = np.nan
    dependence: str | None = _static(None)
    families: AnyArray | None = None
    effective_draws: dict[str, Array] = field(default_factory=dict)
    signals: dict[str, Array] = field(default_factory=dict)
    cures: tuple[str, ...] = _static(())
    angles: tuple[str, ...] = _static(())

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "dependence" not in state:  # pickled by 0.1.0
            dependence, cures = upgrade.traits_of(state["method"])
            error = np.full(np.shape(state["log_evidence"]), np.nan)
            if history := state.get("history"):
                error = runs.errors_from_history(history.gess, history.resampled, state["log_weights"].shape[-1])
            elif dependence == "independent":
                error = error_of_mean_weight(np.asarray(state["log_weights"]))
            state = {**state, "dependence": dependence, "cures": cures, "log_evidence_se": error}
        vars(self).update({"effective_draws": {}, "signals": {}, **state})

    def __repr__(self) -> str:
        return report.at_a_glance(self)

    def _repr_html_(self) -> str:
        return report.as_html(self)

    def map(self, fn: Callable[[dict[str, Any]], Mapping[str, Any]]) -> Self:
        """This result with more variables. It keeps the weights and the dependence, so they get right error bars.

        fn
            Takes one draw, as a dict, and returns the new variables by name. A name that is taken is an error. It is
            vectorised if JAX can trace it, and else called for each draw, as for 64-bit draws that JAX would round.

        >>> from numpyro_gess import from_samples, summary
        >>> result = from_samples({"b": [-1.0, 2.0]}, np.log([0.1, 0.9])).map(lambda draw: {"positive": draw["b"] > 0})
        >>> float(summary(result, round_to=2)["mean"]["positive"])
        0.9
        """
        return derived.mapped(self, fn)

    def predict(self, key: Array, model: Callable[[], Any]) -> Self:
        """This result with draws ``(N, ...)`` of all that a model leaves unobserved, as :meth:`map` adds them.

        The draws give the latents. Other sites and missing entries are drawn, and deterministic sites computed anew.
        A continuous latent must keep its shape, so a new group needs a site of its own. It is a warning if the model's
        data depend on what is drawn.

        key
            A JAX random key.
        model
            The model bound to new data, as by ``partial(model, new_x, None)``.

        >>> import numpyro, numpyro.distributions as dist
        >>> from numpyro_gess import from_samples
        >>> def model(x, y=None):
        ...     numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal()) * x, 0.001), obs=y)
        >>> result = from_samples({"b": [1.0, 2.0]}, np.log([0.1, 0.9]))
        >>> result.predict(jax.random.key(0), lambda: model(np.array([3.0, 5.0]))).samples["y"].round(1).tolist()
        [[3.0, 5.0], [6.0, 10.0]]
        """
        return derived.predicted(self, as_key(key), model)

    def resample(self, key: Array, n: int | None = None) -> dict[str, Array]:
        """Equally weighted draws in random order, fit for ``Predictive``.

        Resampling is systematic. Several runs are resampled one by one, and keep their leading axis.

        key
            A JAX random key.
        n
            How many draws; by default N.

        >>> from numpyro_gess import from_samples
        >>> from_samples({"x": [5, 7]}, [0, -np.inf]).resample(jax.random.key(0), 3)
        {'x': array([5, 5, 5])}
        """
        if self.log_weights.ndim == 1:
            return _resampled(as_key(key), self.samples, self.log_weights, n)
        runs = [
            _resampled(run_key, jax.tree.map(lambda x, run=run: x[run], self.samples), self.log_weights[run], n)
            for run, run_key in enumerate(jax.random.split(as_key(key), len(self.log_weights)))
        ]
        return jax.tree.map(lambda *draws: namespace(draws[0]).stack(draws), *runs)

    def to_arviz(
        self, key: Array | None = None, *, model: Callable[[], Any] | None = None, coords: Any = None, dims: Any = None
    ) -> Any:
        """The installed ArviZ's own container: InferenceData in 0.x, DataTree in 1.x.

        ``posterior`` holds resampled draws, so that stock ArviZ is right; ``weighted_posterior`` holds the original
        draws and ``log_weights``. Runs become chains.

        key
            For the resampling and the predictive draws; by default a fixed one.
        model
            The model with its data bound. It adds ``log_likelihood`` (without missing entries), ``log_prior``,
            ``posterior_predictive``, ``prior`` and ``prior_predictive``, and names axes after plates. A filter's
            ``log_likelihood`` is log p(y_t | earlier data); it has no ``log_prior``, and ``posterior_predictive``
            only with paths.
        coords, dims
            Label and name the sites' axes, as in ArviZ. A filter's time axis is "step". A key that matches nothing
            is an error.

        >>> import numpyro, numpyro.distributions as dist
        >>> def model():
        ...     p = numpyro.sample("p", dist.Uniform())
        ...     with numpyro.plate("toss", 3):
        ...         numpyro.sample("heads", dist.Bernoulli(p), obs=np.array([1, 1, 0]))
        >>> draws = {"p": np.random.default_rng(0).beta(3, 2, 100)}
        >>> from numpyro_gess import from_samples
        >>> from_samples(draws, np.zeros(100)).to_arviz(model=model)["log_likelihood"]["heads"].dims
        ('chain', 'draw', 'toss')
        """
        # Runs are resampled together, so that each has its share. A chain holds mostly its own run's draws.
        key = fixed_key() if key is None else as_key(key)
        choose, shuffle = jax.random.split(key)
        shape = np.shape(self.log_weights)
        log_weights = np.where(np.isneginf(self.log_evidence)[..., None], -np.inf, self.log_weights)
        order = jax.random.permutation(shuffle, systematic(choose, log_weights.ravel()).reshape(shape), axis=-1)
        chosen = np.atleast_2d(np.asarray(order))
        resampled = jax.tree.map(lambda leaf: np.asarray(leaf)[np.unravel_index(chosen, shape)], self.samples)
        evaluation = None if model is None else evaluate(self, model, chosen, jax.random.fold_in(key, 2))
        return export.to_arviz(self, resampled, coords or {}, dims or {}, evaluation)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        model: Callable[[], Any] | None = None,
        coords: Any = None,
        dims: Any = None,
    ) -> None:
        """Write one netCDF file, for :func:`numpyro_gess.load` and for ArviZ's ``from_netcdf``.

        It holds the groups of :meth:`to_arviz`, and one more with the rest of the result as named arrays.

        path
            An earlier file there is replaced only once the new one is whole.
        model, coords, dims
            As for :meth:`to_arviz`.

        >>> import tempfile, arviz as az
        >>> from numpyro_gess import from_samples
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     from_samples({"x": [1.0, 3.0]}, np.log([3.0, 1.0])).save(f"{folder}/fit.nc")
        ...     az.from_netcdf(f"{folder}/fit.nc")["weighted_posterior"]["x"].values
        array([[1., 3.]])
        """
        saving.save(self, self.to_arviz(model=model, coords=coords, dims=dims), path)

    def print_summary(self, var_names: Any = None, **options: Any) -> None:
        """Print :func:`numpyro_gess.diagnose` and :func:`numpyro_gess.summary`.

        var_names, options
            As for :func:`numpyro_gess.summary`.

        >>> from numpyro_gess import from_samples
        >>> from_samples({"x": np.arange(400) % 4}, np.zeros(400)).print_summary(measures="kish", kind="stats")
        G-ESS of 400 draws
        ...
        Verdict: the result can be trusted. No check can see mass that no draw has reached.
        ...
        """
        print(report.as_text(self, var_names, **options))


def _resampled(key: Array, samples: dict[str, Array], log_weights: Array, n: int | None) -> dict[str, Array]:
    choose, shuffle = jax.random.split(key)
    indices = jax.random.permutation(shuffle, systematic(choose, log_weights, n))
    return jax.tree.map(lambda leaf: leaf[indices], samples)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SMCResult(Result):
    """A :class:`Result` of weighted particles, with the history of their run.

    history, num_steps
        A :class:`History`, and the number of its entries in use; any further ones are padding.
    lineage
        Each particle's ancestor in the first population, ``(N,)``.
    failed_step
        The first step whose weights could not be normalised, or -1.
    threshold, measure
        The criterion's share of N (NaN for a plain function), and the name of what ``history.gess`` holds.

    >>> from numpyro_gess import ParticleFilter
    >>> from numpyro_gess.experiments.models import volatility
    >>> result = ParticleFilter(volatility, num_particles=100).run(jax.random.key(0), np.ones(5))
    >>> int(result.num_steps), int(result.failed_step), result.measure, result.lineage.shape
    (5, -1, 'kish', (100,))
    """

    history: History
    lineage: Array
    failed_step: Array
    num_steps: Array
    threshold: Array
    measure: str = _static("kish")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FilterResult(SMCResult):
    """A particle filter's :class:`SMCResult`: the particles of the last step, before any resampling of it.

    filtered_mean, filtered_sd
        Map each site of the step to shape ``(T, ...)``: its moments given the data up to that time.
    predicted_mean, predicted_sd, pit
        With ``keep_predictions``, by observed site, ``(T, ...)``: an observation's moments given the earlier steps'
        data, and its probability integral transform, which is randomised for counts and NaN where data are missing.
    guided
        The latents that ``guide="auto"`` proposed. All others were drawn from the model.
    by_unit
        With ``panel``, arrays with an entry for each unit, such as its ``log_evidence``, ``log_evidence_se`` and
        ``least_gess``. The history then has the sum of the units' increments, and the least of their G-ESS.
    state
        What :meth:`ParticleFilter.extend` continues from.
    has_paths
        Whether ``samples`` hold whole paths, ``(N, T, ...)``.

    >>> from numpyro_gess import ParticleFilter
    >>> from numpyro_gess.experiments.models import volatility
    >>> result = ParticleFilter(volatility, num_particles=100).run(jax.random.key(0), np.ones(5))
    >>> result.filtered_mean["x"].shape, result.samples["x"].shape, result.has_paths
    ((5,), (100,), False)
    """

    filtered_mean: dict[str, Array]
    filtered_sd: dict[str, Array]
    predicted_mean: dict[str, Array] | None = None
    predicted_sd: dict[str, Array] | None = None
    pit: dict[str, Array] | None = None
    guided: tuple[str, ...] = _static(())
    by_unit: dict[str, Array] | None = None
    state: Any = None
    has_paths: bool = _static(False)


def criterion_fields(criterion: CriterionLike, n: int) -> dict[str, Any]:
    """How an ``SMCResult`` records its criterion."""
    share = criterion.share(n) if isinstance(criterion, Criterion) else np.nan
    return {"threshold": jnp.asarray(share, float), "measure": measure_of(criterion).name}


def unnormalised(log_weights: Array, log_evidence: Array) -> Array:
    """From log-weights of mean 1 to those whose mean is the evidence. A run that lost all its weight has none."""
    return jnp.where(log_evidence == -np.inf, -np.inf, log_weights + log_evidence)


def error_of_mean_weight(log_weights: Any) -> Any:
    """The standard error of the log of the mean of independent weights, along the last axis."""
    weights = Weights(log_weights)
    xp, n = weights.xp, weights.n
    with np.errstate(all="ignore"):
        return xp.sqrt(xp.sum((weights.scaled * (n / weights.total) - 1) ** 2, axis=-1) / n / np.float32(n - 1))


def require_same_precision(result: Result) -> None:
    """A run cannot go on in other floats than it began in."""
    if (dtype := result.log_weights.dtype) != jnp.result_type(float):
        switch = "numpyro.enable_x64()" if dtype == np.float64 else "numpyro.enable_x64(False)"
        raise ValueError(f"this result has a precision of {dtype}; run again on all the data, or call {switch}")


def require_predictions(result: FilterResult, are_kept: bool) -> None:
    if (result.pit is not None) != are_kept:
        raise ValueError(f"extend needs the result of a run with keep_predictions={are_kept}")
