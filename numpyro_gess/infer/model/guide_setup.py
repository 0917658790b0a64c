"""Making a guide ready for importance sampling, outside any compiled code."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer.autoguide import AutoGuide, AutoLaplaceApproximation
from numpyro.primitives import Messenger

from numpyro_gess._common import Array, warn
from numpyro_gess.draws.counters import Stream, as_key
from numpyro_gess.infer.model.distributions import Latent
from numpyro_gess.infer.model.handler import Pass
from numpyro_gess.infer.model.site_record import Scope, total

_LARGEST_CHECKED_JACOBIAN = 2000


def check_params(params: Any) -> None:
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict, such as svi_result.params; got {type(params).__name__}")


def warn_of_unset_params(guide: Any, params: Mapping[str, Any] | None, unset: list[str]) -> None:
    if unset and (params is not None or isinstance(guide, AutoGuide)):
        warn(f"params has no value for {sorted(set(unset))}, so the guide uses their initial values")


def prepare(guide: Any, params: dict[str, Any], args: tuple, kwargs: dict, eager: bool) -> tuple[Array, Array] | None:
    """Set up an autoguide, and return the mean and Cholesky factor of a Laplace approximation."""
    if isinstance(guide, AutoGuide) and guide.prototype_trace is None:
        # An autoguide keeps what it first sees, which must not be a tracer.
        with jax.ensure_compile_time_eval(), handlers.block():
            handlers.seed(guide, 0)(*args, **kwargs)
    if not isinstance(guide, AutoLaplaceApproximation):
        return None
    mode = f"{guide.prefix}_loc"
    if mode not in params:
        raise ValueError(f"AutoLaplaceApproximation needs its fitted {mode!r}; pass params=svi_result.params")
    gaussian = guide.get_posterior(params)
    if eager and not np.all(np.diagonal(gaussian.scale_tril) > 0):
        raise ValueError(f"the Hessian at {mode!r} is singular, so there is no Laplace approximation; use AutoNormal")
    return gaussian.loc, gaussian.scale_tril


def with_gaussian(guide: Any, laplace: tuple[Array, Array] | None) -> Any:
    """A Laplace guide draws its mode while it is fitted; as a proposal it must draw from its Gaussian."""
    if laplace is None:
        return guide
    return _Redistribute(guide, f"_{guide.prefix}_latent", dist.MultivariateNormal(laplace[0], scale_tril=laplace[1]))


class _Redistribute(Messenger):
    def __init__(self, fn: Callable[..., Any], name: str, distribution: dist.Distribution) -> None:
        super().__init__(fn)
        self._name, self._distribution = name, distribution

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] == self._name:
            msg["fn"] = self._distribution


def jacobian_errors(
    guide: Any, sites: Mapping[str, Latent], model: Mapping[str, Latent], params: dict, args: tuple, kwargs: dict
) -> dict[str, Array]:
    """Whether, at one draw, a hand-written guide's Delta sites lack the Jacobian of their map from its noise."""
    deltas = [name for name, site in sites.items() if site.is_delta and name in model]
    noise = [name for name, site in sites.items() if not site.is_delta and name not in model]
    if isinstance(guide, AutoGuide) or not noise:
        return {}

    def run(given: dict[str, Array]) -> Any:
        return Pass(Scope(Stream(as_key(jax.random.key(0)), jnp.int32(0)), given), params, densities=True).run(
            guide, args, kwargs
        )

    record = run({})
    start, unravel = ravel_pytree({name: record.values[name] for name in noise})
    image, _ = ravel_pytree([record.values[name] for name in deltas])
    if start.size != image.size or not 0 < start.size <= _LARGEST_CHECKED_JACOBIAN:
        return {}
    jacobian = jax.jacfwd(lambda x: ravel_pytree([run(unravel(x)).values[name] for name in deltas])[0])(start)
    declared = total({name: record.log_prior[name] for name in deltas}) + total(record.log_likelihood)
    log_det = jnp.linalg.slogdet(jacobian)[1]
    return dict.fromkeys(deltas, ~(jnp.abs(declared + log_det) < 1e-3 * (1 + jnp.abs(declared))))
