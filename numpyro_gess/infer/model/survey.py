"""The sites of a model with its data bound, found without drawing or computing anything."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from numpyro_gess._common import Array
from numpyro_gess.infer.model import arguments
from numpyro_gess.infer.model.distributions.introspection import Latent
from numpyro_gess.infer.model.reader import Reader
from numpyro_gess.infer.model.site_record import Program, Scope
from numpyro_gess.infer.model.traced import any_index, trace


class Survey(NamedTuple):
    """``sites`` has the deterministic ones too."""

    program: Program
    latents: dict[str, Latent]
    sites: set[str]
    unset_params: list[str]

    @classmethod
    def of(cls, model: Callable[[], Any], role: str) -> Survey:
        if not callable(model):
            raise TypeError(f"{role} must be a model with its data bound, such as partial(model, data); got {model!r}")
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
            return jax.tree.map(lambda _: 0, readers[0].run().values)

        sites = trace(read, any_index()).shapes
        return cls(program, readers[0].latents, set(sites), readers[0].unset_params)

    def shape_of(self, name: str) -> tuple[int, ...]:
        site = self.latents[name]
        return (site.steps, *site.shape) if site.steps else site.shape


class _Surveyor(Reader):
    def __init__(self, program: Program, unknown: Array) -> None:
        super().__init__(program, Scope(None))
        self._unknown = unknown

    def drawn_value(self, name: str, fn: dist.Distribution, site: Latent) -> tuple[Array, Any]:
        return jnp.full(site.shape, self._unknown, int if site.is_discrete else float), None
