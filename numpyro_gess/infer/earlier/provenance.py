"""Whether a model, with its data, is the one that a fit was made with."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import HMC, MCMC
from numpyro.infer.util import potential_energy

from numpyro_gess._common import Array
from numpyro_gess.infer.model.density.given_draws import AtDraws
from numpyro_gess.infer.model.site_record import total
from numpyro_gess.infer.model.survey import Survey, are_alike
from numpyro_gess.infer.model.traced import one_row

_DRAWS_COMPARED = 32
_NUDGES = 16 * np.arange(12)  # of a position, in its last digit


def model_of(fit: Any) -> Callable[[], Any]:
    """The model of an ``MCMC``, bound to the arguments of its last run."""
    if not isinstance(fit, MCMC) or not callable(getattr(fit.sampler, "model", None)):
        raise TypeError("only an MCMC of a model knows that model; pass it with its data, as partial(model, data)")
    if fit.last_state is None:
        raise ValueError("this MCMC has not been run")
    return partial(fit.sampler.model, *fit._args, **fit._kwargs)  # NumPyro has no public name for them


def require_same_data(observed: Mapping[str, Any], survey: Survey, role: str, *, is_complete: bool) -> None:
    """``observed`` is the fit's record of its data. If that ``is_complete``, the model must observe the same sites."""
    given = survey.data() if observed else None
    if given is None:
        return
    if is_complete and (differing := observed.keys() ^ given.keys()):
        raise ValueError(
            f"{role} and the fit do not both observe {sorted(differing)}; bind the fit's data with partial"
        )
    for name in observed.keys() & given.keys():
        fitted, data = np.asarray(observed[name]), given[name]
        if data is not None and not (are_alike(fitted, data) or are_alike(data, fitted)):
            raise ValueError(f"{role} observes other data at {name!r} than the fit was made with")


def is_model_of(mcmc: MCMC, survey: Survey, role: str) -> bool:
    """True if the model's density is the fit's, and False if that cannot be told. If it is another, this raises."""
    if not callable(getattr(mcmc.sampler, "model", None)) or survey.data() is None:
        return False
    if (gap := _energy_gap(mcmc, survey)) < 0.01:
        return True
    own = Survey.of(model_of(mcmc), "the fit's model")
    require_same_data(
        {name: x for name, x in (own.data() or {}).items() if x is not None}, survey, role, is_complete=False
    )
    if own.latents.keys() != survey.latents.keys():  # as when only one of them is reparametrised
        return False
    draws = {name: x for name, x in mcmc.get_samples().items() if name in own.latents}
    if _differ(own, survey, {name: np.asarray(x)[:: -(-len(x) // _DRAWS_COMPARED)] for name, x in draws.items()}):
        raise ValueError(f"{role} is not the model of this fit: its prior, its likelihood or its covariates differ")
    if gap > 1 and _energy_gap(mcmc, own) > 1:
        raise ValueError(
            "the fit's model no longer has the density that the chains recorded, as when its data have been changed "
            f"since; pass as {role} the model with the data that it had"
        )
    return True


def marks(survey: Survey, draws: Mapping[str, Any]) -> dict[str, float]:
    """Signals by which a result knows its model again: a hash of a few draws, and their mean log-density."""
    few = {name: np.asarray(draws[name])[:_DRAWS_COMPARED] for name in sorted(survey.latents.keys() & draws.keys())}
    model = AtDraws(survey.program, one_row(few))
    densities = jax.jit(jax.vmap(lambda draw: total(model.record(draw).log_densities())))(few)
    return {"draws_hash": _hash_of(survey, draws), "mean_log_density": float(np.mean(densities, dtype=float))}


def require_same_marks(signals: Mapping[str, Any], survey: Survey, draws: Mapping[str, Any], role: str) -> None:
    """Nothing can be told if the draws have been changed since, or if the model has other latents."""
    if "draws_hash" in signals and signals["draws_hash"] == _hash_of(survey, draws):
        then, now = signals["mean_log_density"], marks(survey, draws)["mean_log_density"]
        if not abs(now - then) < 0.01 + 1e-5 * abs(then) + 3 * signals["rounding_error"]:
            raise ValueError(f"{role} is not the model of this fit: its prior, its likelihood or its covariates differ")


def _hash_of(survey: Survey, draws: Mapping[str, Any]) -> int:
    """Of 24 bits, which any float holds."""
    few = [(name, np.asarray(draws.get(name, ()), np.float32)[:_DRAWS_COMPARED].tobytes()) for name in survey.latents]
    return zlib.crc32(repr(sorted(few)).encode()) >> 8


def _energy_gap(mcmc: MCMC, survey: Survey) -> float:
    """Compare the chains' last potential energies with the model's, in units of what rounding could explain."""
    state, (fn, args, kwargs, *_) = mcmc.last_state, survey.program
    if not isinstance(mcmc.sampler, HMC) or state.z.keys() != survey.latents.keys():
        return np.nan
    recorded, energy = np.asarray(state.potential_energy), partial(potential_energy, fn, args, kwargs)

    def nudged(step: Array) -> Array:
        return (jax.vmap(energy) if recorded.ndim else energy)(jax.tree.map(lambda x: x + step * (1 + abs(x)), state.z))

    try:
        found = np.asarray(jax.jit(partial(jax.lax.map, nudged))(_NUDGES * jnp.finfo(recorded.dtype).eps))
    except Exception:  # NumPyro may refuse in any way a model that it has not fitted
        return np.nan
    roughness = np.nan_to_num(abs(np.diff(found, 2, axis=0)), posinf=0).max(0)  # large counts make it whole nats
    return float(np.max(abs(found[0] - recorded) / (0.1 + 1e-4 * abs(recorded) + 2 * roughness)))


def _differ(first: Survey, second: Survey, draws: dict[str, Any]) -> bool:
    """Whether two log-densities differ at the ``draws`` by more than a constant and their rounding."""
    models = [AtDraws(survey.program, one_row(draws)) for survey in (first, second)]

    def compare(draw: dict[str, Array]) -> tuple[Array, Array]:
        one, other = (model.record(draw) for model in models)
        density = total(one.log_densities())
        return density - total(other.log_densities()), 1e-5 * abs(density) + 3 * jnp.sqrt(total(one.rounding))

    differences, rounding = map(np.asarray, jax.jit(jax.vmap(compare))(draws))
    return not differences.std() < 0.01 + rounding.max()
