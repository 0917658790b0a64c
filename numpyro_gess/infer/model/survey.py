"""The sites of a model with its data bound, found without drawing or computing anything."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from numpyro_gess._common import Array
from numpyro_gess.infer.model import arguments
from numpyro_gess.infer.model.distributions.introspection import Latent
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Scope
from numpyro_gess.infer.model.traced import Traced, any_index, trace


class Survey(NamedTuple):
    """``sites`` has the deterministic ones too."""

    program: Program
    latents: dict[str, Latent]
    sites: set[str]
    unset_params: list[str]
    observations: Traced

    @classmethod
    def of(cls, model: Callable[[], Any], role: str) -> Survey:
        if not callable(model):
            raise TypeError(f"{role} must be a model with its data bound, such as partial(model, data); got {model!r}")
        arguments.require_current_arrays(model)
        try:
            return cls._of(Program(model, (), {}, {}))
        except (TypeError, AttributeError):  # such as y[t] for a traced t, for which the samplers convert y too
            if not isinstance(model, partial):
                raise
            plain = arguments.without_series(arguments.without_masks((model.args, model.keywords)))
            args, kwargs = arguments.map_leaves(lambda x: jnp.asarray(x) if arguments.is_numeric(x) else x, plain)
            return cls._of(Program(model.func, args, kwargs, {}))

    @classmethod
    def _of(cls, program: Program) -> Survey:
        readers: list[Reader] = []

        def read(unknown: Array) -> Any:
            readers.append(_Surveyor(program, unknown))
            return readers[0].run().observed

        observations, reader = trace(read, any_index()), readers[0]
        return cls(program, reader.latents, set(reader.scope.record.values), reader.unset_params, observations)

    def data(self) -> dict[str, np.ndarray | None] | None:
        """The observed values, but None for a site that computes them from latents. It is None under ``jit``."""
        run = jax.jit(lambda constants, unknown: self.observations.with_constants(constants, unknown))
        one, other = (run(self.observations.constants, unknown) for unknown in (1, 2))
        if any(isinstance(x, jax.core.Tracer) for x in one.values()):
            return None
        return {
            name: np.asarray(x) if np.array_equal(x, other[name], equal_nan=True) else None for name, x in one.items()
        }

    def shape_of(self, name: str) -> tuple[int, ...]:
        site = self.latents[name]
        return (site.steps, *site.shape) if site.steps else site.shape


class _Surveyor(Reader):
    def __init__(self, program: Program, unknown: Array) -> None:
        super().__init__(program, Scope(None))
        self._unknown = unknown

    def drawn_value(self, name: str, fn: dist.Distribution, site: Latent) -> tuple[Array, Any]:
        return jnp.full(site.shape, self._unknown, int if site.is_discrete else float), None


def are_alike(fitted: np.ndarray, given: np.ndarray) -> bool:
    """``given`` has been broadcast against its distribution, in a scan within each step."""
    added = given.ndim - fitted.ndim
    for axis in range(min(fitted.ndim, 1) + 1) if added >= 0 else ():
        shaped = np.expand_dims(fitted, tuple(range(axis, axis + added))).astype(float)
        scale = np.max(abs(shaped), where=np.isfinite(shaped), initial=0)
        fits = all(a in (1, b) for a, b in zip(shaped.shape, given.shape, strict=True))
        if fits and np.allclose(shaped, given, rtol=0, atol=1e-5 * scale, equal_nan=True):
            return True
    return False
