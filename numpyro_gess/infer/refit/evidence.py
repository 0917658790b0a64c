"""The evidence of a model that is already fitted, and the comparison of several."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from numpyro_gess._common import Array, warn
from numpyro_gess.draws.counters import as_key, fixed_key
from numpyro_gess.infer.earlier import provenance
from numpyro_gess.infer.model.survey import are_alike
from numpyro_gess.infer.refit import label_switching
from numpyro_gess.infer.refit.bridging import Bridges
from numpyro_gess.infer.refit.posterior import Posterior
from numpyro_gess.infer.results import Result
from numpyro_gess.stats.arviz.rounding import Table
from numpyro_gess.stats.estimators import runs
from numpyro_gess.stats.estimators.reading import read_sample
from numpyro_gess.stats.verdict.diagnosis import verdict_to_build_on


@jax.default_matmul_precision("highest")
def evidence(fit: Any, model: Callable[[], Any] | None = None, *, key: Array | None = None) -> Result:
    """The evidence Z = p(data) of a fitted model, by bridge sampling: a :class:`Result` that holds the fit's draws.

    With a reference q, ``log_evidence`` solves E_q[p / (p + Z q)] = E_posterior[Z q / (p + Z q)], where p is prior
    times likelihood in unconstrained space. q is a Gaussian fitted to the first half of each chain, or a transport map
    or a mixture where that overlaps poorly. ``log_evidence_se`` allows for autocorrelation. Discrete latents are summed
    out. An improper prior is an error, and so is a model that is seen not to be the fit's. A mode that the chains
    have missed is missed here too, but for the relabellings of a mixture whose components lie along one axis.

    fit
        A fitted ``MCMC``; a dict of draws ``(N, ...)`` or ``(chains, N, ...)``; an ArviZ container; or a result.
    model
        The model with its data bound, as by ``functools.partial``. An ``MCMC`` knows its own.
    key
        For the reference's draws; by default a fixed one.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model():
    ...     numpyro.sample("k", dist.Binomial(99, numpyro.sample("p", dist.Uniform())), obs=20)
    >>> result = evidence({"p": np.random.default_rng(0).beta(21, 80, 4000)}, model)
    >>> round(float(result.log_evidence), 1)  # log(1/100)
    -4.6
    """
    key = fixed_key() if key is None else as_key(key)
    posterior = Posterior(fit, model, key)
    earlier, survey = posterior.earlier, posterior.survey
    if improper := [name for name, site in survey.latents.items() if site.is_improper]:
        raise ValueError(f"the priors of {improper} are improper, so the model has no evidence; give them proper ones")
    if flat := [name for name in survey.latents if name.endswith("_unobserved")]:
        raise ValueError(f"obs_mask leaves entries of {flat} without a prior; mask the distribution instead, by .mask")
    if not posterior.space.shapes.log_likelihood:
        raise ValueError("the model observes nothing, so its evidence is 1; was it fitted without its data?")
    symmetry = label_switching.find(posterior)
    draws = symmetry.ordered(posterior.draws) if symmetry else posterior.draws

    def log_density(positions: np.ndarray) -> np.ndarray:
        found = posterior.density(positions)
        return np.where(symmetry.is_ordered(found["values"]), found["log"], -np.inf) if symmetry else found["log"]

    positions = posterior.positions_of(draws) if symmetry else posterior.positions
    bridges = Bridges(positions, posterior.is_in_first_half, log_density)
    found = bridges.to(key)
    if not earlier.is_of_source:
        found.require_same_model()
    found = bridges.best(key, found)
    if math.isnan(found.log):
        raise ValueError("no reference overlaps the fit's draws, so there is no bridge; use TemperedSMC(model)")

    log_evidence = found.log + (math.lgamma(symmetry.size + 1) if symmetry else 0)
    last_digit = float(np.finfo(positions.dtype).eps) * abs(log_evidence)
    error = math.hypot(found.error, last_digit)
    signals = {
        **earlier.health(draws),
        "overlap": found.overlap,
        "mismatch": found.mismatch,
        "num_components": symmetry.size if symmetry else 1,
        "rounding_error": math.hypot(np.median(posterior.density(positions[:32])["rounding"]) ** 0.5, last_digit),
        "carried_error": error,
        **provenance.marks(survey, earlier.draws),
    }
    fields: dict[str, Any] = {
        "log_weights": np.asarray(earlier.log_weights, float) + log_evidence,
        "log_evidence": np.float64(log_evidence),
        "log_evidence_se": np.float64(error),
        "observed": {name: x for name, x in (survey.data() or {}).items() if x is not None},
        "signals": {name: np.asarray(x)[()] for name, x in signals.items()},
    }
    return Result(
        samples=earlier.draws,
        method="bridge",
        dependence=earlier.dependence,
        families=earlier.families,
        effective_draws=dict(earlier.effective_draws),
        cures=("ng.TemperedSMC(model)",),
        angles=tuple(posterior.space.shapes.angles),
        **fields,
    )


def compare_evidence(
    results: Mapping[str, Any], prior: Mapping[str, float] | Sequence[float] | None = None
) -> pd.DataFrame:
    """Bayes factors and posterior probabilities of models of the same data, the most probable first.

    A model's ``probability`` is proportional to its prior times its evidence. Its ``bayes_factor`` is its evidence
    over that of the first row. The columns that end in ``_se`` are Monte Carlo errors, by the delta method, for
    independent estimates. ``verdict`` is that of :func:`diagnose`, but for a variable's long tail, and any but
    "reliable" brings a warning. So do two results of different data. One with only a ratio of evidences is an error.

    results
        By name, the result of :func:`evidence` or of any sampler, or its ArviZ container.
    prior
        The models' prior probabilities or odds, by name or in order. By default they are equal.

    >>> from numpyro_gess import from_samples
    >>> def weighed(z):
    ...     return from_samples({"x": np.arange(400) % 4}, np.full(400, np.log(z)))
    >>> compare_evidence({"a": weighed(0.1), "b": weighed(0.3)})["probability"].round(2).to_dict()
    {'b': 0.75, 'a': 0.25}
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError('compare_evidence needs results by name, such as {"a": evidence(a), "b": evidence(b)}')
    odds = _odds(list(results), prior)
    rows, data = zip(*(_row(name, result) for name, result in results.items()), strict=True)
    table = pd.DataFrame(rows, list(results), ["log_evidence", "log_evidence_se", "verdict"])
    _warn_of_other_data(dict(zip(results, data, strict=True)))
    if doubted := [name for name, row in zip(results, rows, strict=True) if row[2] != "reliable"]:
        warn(f"the results {doubted} are not reliable, so neither is this comparison; see diagnose")
    logs, errors = table["log_evidence"].to_numpy(), table["log_evidence_se"].to_numpy()
    with np.errstate(divide="ignore", over="ignore"):
        shares = special.softmax(logs + np.log(odds))
        best = shares.argmax()
        columns = {
            "log_bayes_factor": logs - logs[best],
            "log_bayes_factor_se": np.where(np.arange(len(logs)) == best, 0, np.hypot(errors, errors[best])),
            "bayes_factor": np.exp(logs - logs[best]),
            "probability": shares,
            "probability_se": shares * np.linalg.norm((np.eye(len(logs)) - shares) * errors, axis=1),
            "verdict": table.pop("verdict"),
        }
        return Table(table.assign(**columns).iloc[np.argsort(-logs - np.log(odds), kind="stable")])


def _row(name: str, result: Any) -> tuple[tuple[float, float, str], list[np.ndarray]]:
    try:
        sample = read_sample(result, needs_draws=False)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name!r} holds no evidence; for a fit, pass evidence(fit). {error}") from None
    pooled = runs.pooled_evidence(sample)
    if pooled is None or runs.is_ratio(sample):
        raise ValueError(f"{name!r} holds no evidence, or only a ratio of two; start from evidence(fit)")
    observed: Mapping[Any, Any] = sample.source.groups.get("observed_data", {})
    return (*pooled, verdict_to_build_on(sample)), [x.values for x in observed.values()]


def _odds(names: list[str], prior: Mapping[str, float] | Sequence[float] | None) -> np.ndarray:
    if isinstance(prior, Mapping | pd.Series):
        if set(prior.keys()) != set(names):
            raise ValueError(f"prior has the names {list(prior.keys())}, and the results have {names}")
        prior = [prior[name] for name in names]
    odds = np.ones(len(names)) if prior is None else np.asarray(prior, float)
    if odds.shape != (len(names),) or not np.all((odds >= 0) & (odds < np.inf)) or not odds.any():
        raise ValueError(f"prior needs a probability for each of {names}; got {prior}")
    return odds


def _warn_of_other_data(data: Mapping[str, list[np.ndarray]]) -> None:
    """Models may name, split and order the same data in different ways."""
    numbers = {name: np.sort(np.concatenate(sites, axis=None, dtype=float)) for name, sites in data.items() if sites}
    (first, seen), *others = [(name, x[~np.isnan(x)]) for name, x in numbers.items()] or [("", np.zeros(0))]
    if differing := [name for name, x in others if x.shape != seen.shape or not are_alike(seen, x)]:
        warn(f"{differing} observed other numbers than {first!r}. Evidences compare only on the same data and scale")
