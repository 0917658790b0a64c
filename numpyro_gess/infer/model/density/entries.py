"""A model's likelihood entry by entry, with the discrete latents summed out where the plates allow it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_gess._common import Array
from numpyro_gess.infer.model.density.pointwise import Scorer
from numpyro_gess.infer.model.site_record import Scope, total
from numpyro_gess.infer.model.survey import Survey
from numpyro_gess.infer.model.traced import trace

_MOST_COMBINATIONS = 1000


class Entries:
    """The log-likelihood's terms at a draw of the continuous latents, which is shaped like ``example``.

    Discrete latents that share their plates split the model into independent units, one for each place in those
    plates, and each unit is summed over their values. ``coupled`` names the sites that depend on them. ``obstacle``
    says why there is no such split, or is None.
    """

    def __init__(self, survey: Survey, example: Mapping[str, Any]) -> None:
        self._program = survey.program
        self._discrete = {name: site for name, site in survey.latents.items() if site.is_discrete}
        labels = {name: jnp.zeros(survey.shape_of(name), int) for name in self._discrete}
        self._scores = trace(self._score, dict(example), labels)
        self.shapes = {name: x.shape for name, x in self._scores.shapes["log_likelihood"].items()}
        self.factors = self.shapes.keys() - self._scores.shapes["data"].keys()
        depends = self._scores.depends_on(argument=1)
        self.coupled = {
            name for kind in ("log_prior", "log_likelihood") for name, does in depends[kind].items() if does
        }
        self._unit = next((site.shape for site in self._discrete.values()), ())
        self.obstacle = self._find_obstacle()

    @property
    def are_independent(self) -> bool:
        """Whether no two entries share a discrete latent, so that their terms add up to the log-likelihood."""
        return sum(math.prod(self.shapes[name]) for name in self.coupled & self.shapes.keys()) <= math.prod(self._unit)

    def axes_of(self, name: str) -> list[str | None]:
        """The names of the axes of an observed site's terms: "step" for a scan's, and those of its plates."""
        return (["step"] * (name in self.series) + self._dims[name] + [None] * 32)[: len(self.shapes[name])]

    def present(self, draw: Mapping[str, Array]) -> dict[str, Array]:
        return {name: x[..., 0] for name, x in self._table(draw)["present"].items()}

    def imputed(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The entries whose data differ among ``draws``. Where all of a site's do, they are residuals of real data."""
        found = {name: np.zeros(shape, bool) for name, shape in self.shapes.items()}
        if names := [name for name, does in self._scores.depends_on(argument=0)["data"].items() if does]:
            data = jax.jit(jax.vmap(lambda draw: self._table(draw)["data"]))(dict(draws))
            for name in (name for name in names if data[name].shape[1:][: found[name].ndim] == found[name].shape):
                varies = (np.ptp(data[name], axis=0) > 0).reshape(*found[name].shape, -1).any(-1)
                found[name] = varies & ~varies.all()
        return found

    def terms(self, draw: Mapping[str, Array]) -> dict[str, Array]:
        """Each entry's log-density, given the draw and all other entries."""
        table = self._table(draw)
        terms = table["log_likelihood"]
        finite = {name: jnp.where(x == -np.inf, 0, x) for name, x in terms.items()}
        zeros = {name: (x == -np.inf).astype(x.dtype) for name, x in terms.items()}
        prior, sums, counts = map(self._by_unit, (table["log_prior"], finite, zeros))

        def given_the_rest(name: str) -> Array:
            rest = jnp.where(counts > zeros[name], -np.inf, prior + (sums - finite[name]))
            return jax.nn.logsumexp(jax.nn.log_softmax(rest) + terms[name], -1)

        return {name: given_the_rest(name) if name in self.coupled else x[..., 0] for name, x in terms.items()}

    def log_density(self, draw: Mapping[str, Array], kept: Mapping[str, Array]) -> Array:
        """The log-likelihood of the ``kept`` entries, plus the log-priors of the ``coupled`` latents."""
        table = self._table(draw)
        terms = {name: jnp.where(kept[name][..., None], x, 0) for name, x in table["log_likelihood"].items()}
        apart = total({name: x[..., 0].sum() for name, x in terms.items() if name not in self.coupled})
        return apart + jax.nn.logsumexp(self._by_unit(table["log_prior"]) + self._by_unit(terms), -1).sum()

    def _score(self, draw: dict[str, Array], labels: dict[str, Array]) -> dict[str, dict[str, Array]]:
        reader = Scorer(self._program, Scope(None, draw | labels))
        reader.run()
        self._dims, self.series = reader.dims, reader.series
        return {kind: reader.kept(kind) for kind in ("log_prior", "log_likelihood", "present", "data")}

    def _table(self, draw: Mapping[str, Array]) -> dict[str, dict[str, Array]]:
        """Score every combination of the discrete latents' values, along a last axis."""

        def at(values: Array) -> Any:
            labels = {name: jnp.full(self._unit, values[i]) for i, name in enumerate(self._discrete)}
            return self._scores(dict(draw), labels)

        combinations = list(itertools.product(*(site.categories for site in self._discrete.values())))
        return jax.vmap(at, out_axes=-1)(jnp.array(combinations, int))

    def _by_unit(self, table: Mapping[str, Array]) -> Array:
        """Sum the coupled sites' terms within each unit."""

        def summed(x: Array) -> Array:
            sizes = (1,) * x.ndim + self._unit
            within = tuple(axis for axis in range(-x.ndim, -1) if sizes[axis + 1] == 1)
            return x.sum(within).reshape(*self._unit, -1)

        return sum((summed(x) for name, x in table.items() if name in self.coupled), jnp.zeros(1))

    def _find_obstacle(self) -> str | None:
        names, sites = list(self._discrete), self._discrete.values()
        if any(site.steps for site in sites):
            return f"{names} are drawn in a scan"
        if not 0 < math.prod(len(site.categories) for site in sites) <= _MOST_COMBINATIONS:
            return f"{names} have too many values"
        if any(site.shape != self._unit for site in sites):
            return f"{names} are not in the same plates"
        for name, axis in itertools.product(sorted(self.coupled), range(-len(self._unit), 0)):
            plate, own = (([None] * 32 + self._dims[site])[axis] for site in (names[0], name))
            if self._unit[axis] > 1 and (plate is None or own != plate):
                return f"{name!r} depends on {names}, and no plate holds both"
        return None
