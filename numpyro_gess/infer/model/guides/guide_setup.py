"""Making a guide ready for importance sampling, outside any compiled code."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.autoguide import AutoGuide, AutoLaplaceApproximation
from numpyro.primitives import Messenger

from numpyro_gess._common import Array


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
