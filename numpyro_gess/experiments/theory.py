"""The theoretical effective sample size (Eq. 37, 38), by replication."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import xarray as xr
from numpy.typing import ArrayLike

from numpyro_gess._common import Array
from numpyro_gess.draws.counters import as_key
from numpyro_gess.infer.runtime.harness import check_counts
from numpyro_gess.measures.base import MeasureLike
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.registry import DEFAULT_MEASURES, resolve_many

_DRAWS_AT_A_TIME = 2**18
_DRAWS_FOR_MEASURES = 2**22
_DRAWS_FOR_MOMENTS = 2**21


def _identity(x: Array) -> Array:
    return x


def theoretical_ess(
    key: Array,
    target: dist.Distribution | Callable[[Array], Array],
    proposal: dist.Distribution,
    h: Callable[[Array], Array] = _identity,
    *,
    num_samples: int,
    num_replicates: int = 10_000,
    moments: tuple[ArrayLike, ArrayLike] | None = None,
    measures: MeasureLike | Iterable[MeasureLike] = DEFAULT_MEASURES,
) -> xr.Dataset:
    """ESS_var = var(h) / var(I) and ESS_MSE = var(h) / MSE(I), for the self-normalised estimate I of E[h].

    Returns ``ess_var``, ``ess_mse`` and, for comparison, the mean ``gess`` of each measure (on at most 2^22
    draws), all as counts, each with a standard error ``<name>_se`` that takes the moments as exact.

    key
        A JAX random key.
    target
        A distribution, or a log-density up to a constant.
    proposal
        The distribution to draw from.
    h
        Maps one draw to a number or an array (dimension ``h``, flattened); by default the draw itself.
    num_samples, num_replicates
        The draws in one estimate I, and how often I is replicated.
    moments
        The exact mean and variance of h under the target. Without them they are estimated from 2^21 draws of the
        target, which must then be a distribution.
    measures
        Those whose mean is given.

    >>> result = theoretical_ess(jax.random.key(0), dist.Normal(), dist.Normal(0.3), num_samples=100)
    >>> round(float(result.ess_var) / 100, 1), round(float(result.gess.sel(measure="kish")) / 100, 1)
    (0.8, 0.9)
    """
    check_counts(num_samples=num_samples, num_replicates=num_replicates)
    if num_replicates < 2:
        raise ValueError("num_replicates must be at least 2, for a variance")
    is_distribution = isinstance(target, dist.Distribution)
    if moments is None and not is_distribution:
        raise ValueError("a target that is only a log-density needs moments=(mean, variance) of h")
    by_name = resolve_many(measures)
    moment_key, replicate_key = jax.random.split(as_key(key))
    mean, variance = (np.ravel(m).astype(float) for m in moments or _moments(moment_key, target, h))

    rows = min(max(_DRAWS_AT_A_TIME // num_samples, 1), num_replicates)
    density = target if is_distribution else jax.tree_util.Partial(target)
    estimates, sizes = [], []
    for batch in range(-(-num_replicates // rows)):
        estimate, log_weights = _replicate(replicate_key, batch, density, proposal, h, (rows, num_samples))
        estimates.append(np.asarray(estimate, float))
        if batch < 2 or batch * rows * num_samples < _DRAWS_FOR_MEASURES:
            sizes.append(list(array_gess(np.asarray(log_weights), by_name).values()))
    replicates, gess = np.concatenate(estimates)[:num_replicates], np.concatenate(sizes, axis=1)
    if not np.isfinite(replicates).all():
        raise ValueError("an estimate is NaN or infinite: h is, or all the weights of a replicate are zero")

    columns: dict[str, Any] = {"gess": ("measure", gess.mean(1)), "gess_se": ("measure", _standard_error(gess.T))}
    scatter = (replicates - replicates.mean(0)) ** 2 * num_replicates / (num_replicates - 1)
    for name, squares in (("ess_var", scatter), ("ess_mse", (replicates - mean) ** 2)):
        ess = variance / squares.mean(0)
        columns[name], columns[f"{name}_se"] = (("h", ess), ("h", ess * _standard_error(squares) / squares.mean(0)))
    result = xr.Dataset(columns, {"measure": list(by_name)})
    return result.squeeze("h") if result.sizes["h"] == 1 else result


@partial(jax.jit, static_argnums=(4, 5))
def _replicate(key: Array, batch: int, target: Any, proposal: Any, h: Any, shape: tuple[int, int]) -> tuple:
    log_target = target.log_prob if isinstance(target, dist.Distribution) else target

    def weigh(x: Array) -> tuple[Array, Array]:
        return jnp.sum(log_target(x)) - jnp.sum(proposal.log_prob(x)), jnp.ravel(h(x))

    log_weights, values = jax.vmap(jax.vmap(weigh))(proposal.sample(jax.random.fold_in(key, batch), shape))
    values = jnp.where((log_weights == -np.inf)[..., None], 0, values)  # h may be undefined off the target
    return jnp.einsum("rn,rnh->rh", jax.nn.softmax(log_weights), values), log_weights


def _moments(key: Array, target: Any, h: Callable[[Array], Array]) -> tuple[np.ndarray, np.ndarray]:
    values = np.asarray(jax.vmap(h)(target.sample(key, (_DRAWS_FOR_MOMENTS,))), float)
    return values.mean(0), values.var(0, ddof=1)


def _standard_error(values: np.ndarray) -> np.ndarray:
    return values.std(0, ddof=1) / np.sqrt(len(values))
