"""Pareto-smoothed importance weights."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from numpyro_gess.infer.results import Result
from numpyro_gess.infer.wrapping import from_samples
from numpyro_gess.stats.estimators import runs, tails
from numpyro_gess.stats.estimators.reading import read_sample
from numpyro_gess.stats.read import arviz_compat


def pareto_smooth(data: Any, **options: Any) -> Result:
    """``data`` with its largest weights replaced by quantiles of a fitted Pareto tail, by ArviZ's PSIS.

    It lowers the variance of estimates at the price of some bias. Each run is smoothed alone and keeps its
    evidence. Zero weights stay zero, and weights with no tail to fit stay as they are. ``pareto_k`` remains that of
    the raw weights, since smoothing hides a heavy tail without curing it.

    data
        A result, which keeps its type, or a container.
    options
        Locate its weights, as for :func:`summary`.

    >>> from scipy.special import logsumexp
    >>> x = np.random.default_rng(0).normal(size=1000)
    >>> raw = from_samples({"x": x}, 2 * x)
    >>> smooth = pareto_smooth(raw)
    >>> smooth.log_weights.shape, bool(np.isclose(logsumexp(smooth.log_weights), logsumexp(raw.log_weights)))
    ((1000,), True)
    """
    sample = read_sample(data, **options)
    if not isinstance(data, Result) or options:
        assert sample.draws is not None
        shape = tuple(sample.source.weights.sizes[dim] for dim in sample.dims)
        shape = (shape[0], -1) if len(shape) > 1 and shape[0] > 1 else (-1,)
        log_weights = sample.source.log_weights().transpose(*sample.dims, ...).values.reshape(shape)
        if evidence := runs.pooled_evidence(sample):  # a nested sampler's weights sum to it, where ours average it
            log_weights = log_weights + (evidence.log - logsumexp(log_weights, b=1 / log_weights.size))
        variables = {str(name): x.transpose(*sample.dims, ...).values for name, x in sample.draws.data_vars.items()}
        draws = {name: x.reshape(*log_weights.shape, *x.shape[len(sample.dims) :]) for name, x in variables.items()}
        order = "serial" if sample.dependence == "serial" else "independent"
        data = from_samples(draws, log_weights, log=True, dependence=order)
        data = replace(data, dependence=sample.dependence, cures=sample.cures)
        if evidence and log_weights.ndim == 1:
            data = replace(data, log_evidence_se=evidence.error)
    raw = np.asarray(data.log_weights)
    smooth = np.apply_along_axis(_smoothed, -1, raw.astype(float)).astype(raw.dtype)
    signals = {**data.signals, "pareto_k_before_smoothing": np.full(raw.shape[:-1], sample.pareto_k)}
    return replace(data, log_weights=smooth, signals=signals)


def _smoothed(log_weights: np.ndarray) -> np.ndarray:
    alive = log_weights > -np.inf
    if not alive.any() or tails.has_tied_tail(log_weights[alive]):
        return log_weights
    smooth, k_hat = arviz_compat.psis(log_weights[alive] - log_weights.max())
    if not np.isfinite(k_hat):
        return log_weights
    result = log_weights.copy()
    result[alive] = smooth + (logsumexp(log_weights) - logsumexp(smooth))
    return result
