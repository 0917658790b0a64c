"""A model at a result's draws: all that ``to_arviz(model=...)`` adds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array, warn
from numpyro_gess.draws.counters import Stream
from numpyro_gess.infer.model import auxiliary_noise
from numpyro_gess.infer.model.density.entries import Entries
from numpyro_gess.infer.model.density.given_draws import AtDraws
from numpyro_gess.infer.model.density.pointwise import Replicator, Scorer
from numpyro_gess.infer.model.distributions import subclasses
from numpyro_gess.infer.model.reader import UndrawableError
from numpyro_gess.infer.model.site_record import Program, Scope
from numpyro_gess.infer.model.survey import Survey, are_alike
from numpyro_gess.infer.model.traced import any_index, trace
from numpyro_gess.infer.runtime import batches, memory
from numpyro_gess.stats.arviz.model_groups import Evaluation

_FEWEST_DRAWS, _MOST_VALUES = 1000, 2**24  # of a series, for a filter that was spared its paths
_FEW = 4
_GROUPS = 2.5  # the memory check doubles this, to cover four groups of that size and a copy
_FEWER = "each has a value for every observation, so use fewer draws, or leave out model="


def evaluate(result: Any, model: Callable[[], Any], chosen: np.ndarray, key: Array) -> Evaluation:
    """``chosen`` (chains, draws) indexes the pooled draws, and makes the resampled posterior of them."""
    survey = Survey.of(model, "model")
    if survey.unset_params:
        warn(
            f"{survey.unset_params} take their initial values; for fitted ones pass handlers.substitute(model, params)"
        )
    program, (posterior_key, prior_key, other_key) = survey.program, jax.random.split(key, 3)
    is_filter = hasattr(result, "filtered_mean")
    lost = result.filtered_mean.keys() if is_filter and not result.has_paths else set()
    axes = np.ndim(result.log_weights)
    draws = {
        name: np.reshape(x, (-1, *x.shape[axes:]))
        for name, x in result.samples.items()
        if name in survey.latents and name not in lost
    }
    if survey.latents.keys() - draws.keys() - lost:  # discrete ones can be drawn given the rest
        at_draws = AtDraws(program, {name: x[0] for name, x in draws.items()})
        whole = _each(lambda i, draw: at_draws.values(draw, Stream(other_key, i)), chosen.size, draws)
        draws = {name: whole[name] for name in survey.latents}
    resampled = {name: x[chosen.ravel()] for name, x in draws.items()}
    few = {name: x[np.linspace(0, chosen.size - 1, _FEW).astype(int)] for name, x in resampled.items()}
    first, is_noisy = _first_look(program, other_key, few, result.observed)

    groups: dict[str, dict[str, np.ndarray]] = {}
    if not lost:
        groups["posterior_predictive"] = _simulated(program, posterior_key, chosen.size, resampled)[1]
    if is_noisy and not is_filter:
        warn(
            "the model's density depends on missing values or hidden noise that the draws do not hold, so there is no "
            "log_likelihood or log_prior; make them latent sites"
        )
    elif not is_filter:
        scores = _each(partial(_scores, program, _summing(survey, draws)), chosen.size, draws)
        kept = np.isin(np.arange(chosen.size), chosen)
        first = first._replace(present={name: x.T.any(-1, where=kept).T for name, x in scores.pop("present").items()})
        groups |= {kind: {name: x[chosen.ravel()] for name, x in sites.items()} for kind, sites in scores.items()}
        if np.min(result.log_weights) < np.max(result.log_weights):
            groups["weighted_log_likelihood"] = scores["log_likelihood"]

    chains, count = chosen.shape
    if lost:
        count = min(count, max(_FEWEST_DRAWS, _MOST_VALUES // result.history.gess.size))
    if improper := [name for name, site in survey.latents.items() if site.is_improper]:
        warn(f"{improper} have improper priors, so there is no prior or prior_predictive group")
    else:
        try:
            groups["prior"], groups["prior_predictive"] = _simulated(program, prior_key, chains * count, {})
        except UndrawableError as error:
            warn(f"site {error.site!r} cannot be drawn, so there is no prior or prior_predictive group")
    for sites in (groups.get(name, {}) for name in ("posterior_predictive", "prior_predictive")):
        # ArviZ 0.x would bin whole numbers, and fail on the data's NaN.
        sites |= {
            name: x.astype(float)
            for name, x in sites.items()
            if x.dtype.kind != "f" and np.isnan(first.observed[name]).any()
        }
    by_chain = jax.tree.map(lambda x: x.reshape(chains, len(x) // chains, *x.shape[1:]), groups)
    return first._replace(groups={name: sites for name, sites in by_chain.items() if sites}, num_draws=count)


def _each(fn: Callable[[Array, Any], Any], count: int, draws: Mapping[str, np.ndarray]) -> Any:
    """``fn(index, draw)`` for every draw, with only a batch of the model's temporaries alive at a time."""
    traced = trace(lambda row: fn(*row), (any_index(), {name: jnp.asarray(x[0]) for name, x in draws.items()}))
    memory.require_memory(_GROUPS * count * memory.size_of(traced.shapes), f"the model at {count:,} draws", _FEWER)
    return batches.Batched(traced, count)((np.arange(count), dict(draws)))


def _simulated(program: Program, key: Array, count: int, draws: Mapping[str, np.ndarray]) -> tuple[Any, Any]:
    """All sites and new observations, given the ``draws``. They have no weights, so none may need any."""

    def replicate(index: Array, draw: dict[str, Array]) -> tuple[Any, ...]:
        reader = Replicator(program, Scope(Stream(key, index), draw))
        record = reader.run()
        return record.values, reader.kept("replica"), record.log_ratio

    values, replicas, log_ratios = _each(replicate, count, draws)
    wrong = [name for name, x in log_ratios.items() if name not in draws and subclasses.needs_weights(x).any()]
    if wrong:
        groups = "posterior_predictive" if draws else "prior or prior_predictive"
        warn(f"the sample method of {wrong} does not draw from its log_prob, so there is no {groups} group")
    return ({}, {}) if wrong else (values, replicas)


def _summing(survey: Survey, draws: Mapping[str, np.ndarray]) -> Callable[[Any], dict[str, Array]] | None:
    """The pointwise terms with the discrete latents summed out, if there are any and the plates allow it."""
    continuous = {name: jnp.asarray(x[0]) for name, x in draws.items() if not survey.latents[name].is_discrete}
    if len(continuous) == len(draws) or not (entries := Entries(survey, continuous)).coupled & entries.shapes.keys():
        return None
    if entries.obstacle:
        warn(
            f"log_likelihood is conditional on the drawn values of the discrete latents, since {entries.obstacle}; "
            "az.loo may then be far too high"
        )
        return None
    return lambda draw: entries.terms({name: draw[name] for name in continuous})


def _scores(program: Program, summed: Any, index: Array, draw: dict[str, Array]) -> dict[str, dict[str, Array]]:
    reader = Scorer(program, Scope(None, draw))
    reader.run()
    scores = {kind: reader.kept(kind) for kind in ("log_likelihood", "log_prior", "present")}
    return scores | ({"log_likelihood": summed(draw)} if summed else {})


def _first_look(
    program: Program, key: Array, few: dict[str, np.ndarray], observed: Mapping[str, Any]
) -> tuple[Evaluation, bool]:
    """What a few draws show of the model: its axes and data, and whether they settle its density."""
    readers: list[Scorer] = []

    def look(index: Array, draw: dict[str, Array]) -> Any:
        def read(stream: Stream) -> Any:
            readers.append(Scorer(program, Scope(stream, draw)))
            return readers[-1].run()

        is_noisy = auxiliary_noise.reaches_density(read, key, index)
        read(Stream(key, index))
        return readers[-1].kept("data"), readers[-1].kept("present"), is_noisy

    data, present, is_noisy = _each(look, _FEW, few)
    if absent := sorted(observed.keys() - data.keys()):
        raise ValueError(f"the result has data for {absent}, which model does not observe; bind them with partial")
    for name in observed:
        is_fixed = np.array_equal(data[name][:-1], data[name][1:], equal_nan=True)  # else the model computes them
        if is_fixed and not are_alike(np.asarray(observed[name]), data[name][0]):
            raise ValueError(f"model observes other data at {name!r} than the result was fitted to")
    first = Evaluation(
        observed={name: x[0] for name, x in data.items()},
        present={name: x.any(0) for name, x in present.items()},
        dims=readers[-1].dims,
        series=list(readers[-1].series),
    )
    return first, bool(is_noisy.any())
