"""Weighted draws from elsewhere, as a result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from numpyro_gess.infer.results import Result, error_of_mean_weight
from numpyro_gess.measures import inputs
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.weights import Weights, namespace
from numpyro_gess.stats.estimators import chains, copies, errors
from numpyro_gess.stats.read import naming, unlabelled


def from_samples(
    samples: Mapping[str, ArrayLike] | ArrayLike,
    log_weights: ArrayLike,
    log: bool | None = None,
    *,
    dependence: str | None = None,
) -> Result:
    """Wrap any weighted draws as a result, for ``summary``, ``resample`` and ``to_arviz``.

    ``log_evidence`` is the log of the mean weight, which is an evidence only if the weights are p / q. Its error
    and those of ``summary`` allow for copies: equal draws of a variable that is evidently continuous.

    samples
        Arrays by name, or the columns of a table, each starting with the axes of the weights. A bare array is
        named "x". A masked entry is NaN.
    log_weights
        ``(N,)``, or ``(runs, N)``. A masked weight is zero.
    log
        False for linear weights. If it is not given they are logs, unless they are a Series or a DataArray whose
        name says otherwise, as in :func:`gess`.
    dependence
        "independent", or "serial" if each run is a Markov chain in its order. By default the draws are independent,
        unless the weights count repeats, the records of MCMC are among the samples, or these are autocorrelated.

    >>> result = from_samples({"x": [0.0, 1.0]}, np.log([1.8, 0.2]))
    >>> result.resample(jax.random.key(0), 10)["x"].mean()
    np.float64(0.1)
    >>> from_samples({"x": [0.0, 1.0]}, [1.8, 0.2], log=False).log_weights.round(2)
    array([ 0.59, -1.61])
    """
    chains.check_dependence(dependence)
    values, _ = inputs.as_real_array(log_weights)
    if values.ndim not in (1, 2):
        raise ValueError(f"log_weights must have shape (N,) or (runs, N), got {values.shape}")
    if hasattr(log_weights, "name"):
        log = naming.is_log_array(log_weights, log)
    is_linear = log is not None and not log
    if np.ma.is_masked(log_weights):
        values = np.where(np.ma.getmask(log_weights), 0 if is_linear else -np.inf, values)
    array_gess(values, log=log)  # refuses what cannot be normalised
    named = unlabelled.by_name(samples)
    unlabelled.check_same_labels(log_weights, named)
    named = unlabelled.unmasked(named, values > (0 if is_linear else -np.inf))
    if dependence is None:
        is_traced = any(isinstance(x, jax.core.Tracer) for x in (values, *named.values()))
        dependence = "serial" if not is_traced and chains.sign_of_chain(values, not is_linear, named) else "independent"
    if is_linear:
        with np.errstate(divide="ignore"):
            values = namespace(values).log(values)
    arrays: dict[str, Any] = {name: x if isinstance(x, jax.Array) else np.array(x) for name, x in named.items()}
    for name, array in arrays.items():
        if array.shape[: values.ndim] != values.shape:
            raise ValueError(f"{name!r} has shape {array.shape}, which must start with the weights' {values.shape}")
    weights: Any = Weights(values.copy())  # in the type of array that was given
    error, families = error_of_mean_weight(weights.log), copies.families_of(arrays, values.shape)
    if families is not None and not isinstance(error, jax.core.Tracer):
        error = np.maximum(error, copies.error_of_mean_weight(np.asarray(weights.log), families))
    if dependence == "serial":
        xp = weights.xp
        error = xp.maximum(error, xp.sqrt(errors.of_chain(weights.scaled / weights.total - 1 / weights.n)))
    return Result(
        samples=arrays,
        log_weights=weights.log,
        log_evidence=weights.log_mean[..., 0][()],
        log_evidence_se=error,
        dependence=dependence,
        families=families,
    )
