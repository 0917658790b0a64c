"""Finding the symmetry of a mixture whose components have the same prior.

Its posterior has K! copies of each mode, of which chains visit few. So the draws are relabelled into one order, the
density is cut down to that order, and its integral is multiplied by K! (Frühwirth-Schnatter, 2006, chapter 5).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from numpyro_gess.infer.refit.posterior import Posterior

_MOST_COMPONENTS, _MOST_CANDIDATES, _DRAWS_TRIED = 30, 64, 8
_COMPLEMENT = (0,)  # a share p of two components becomes 1 - p


class Symmetry(NamedTuple):
    """``axes`` of some sites run over ``size`` components. They are ordered by one ``column`` of the site ``key``."""

    size: int
    axes: dict[str, tuple[int, ...]]
    key: str = ""
    column: int = 0

    def columns(self, draws: Mapping[str, np.ndarray], name: str) -> np.ndarray:
        """A site's draws as ``(N, components, other entries)``."""
        return np.moveaxis(draws[name], self.axes[name][0], 1).reshape(len(draws[name]), self.size, -1)

    def is_ordered(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.all(np.diff(self.columns(draws, self.key)[..., self.column]) >= 0, 1)

    def ordered(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return self.permuted(draws, np.argsort(self.columns(draws, self.key)[..., self.column]))

    def permuted(self, draws: Mapping[str, np.ndarray], orders: np.ndarray) -> dict[str, np.ndarray]:
        new = dict(draws)
        for name, axis in ((name, axis) for name, axes in self.axes.items() for axis in axes):
            x = new[name]
            if axis == 0:
                new[name] = np.where(orders[:, 0] == 0, x.T, 1 - x.T).T
            else:
                new[name] = np.take_along_axis(x, np.expand_dims(orders, tuple({*range(1, x.ndim)} - {axis})), axis)
        return new


def find(posterior: Posterior) -> Symmetry | None:
    """Try whether a swap and a rotation of the components, which generate all orders, leave the density as it is."""
    few = {name: x[:: len(x) // _DRAWS_TRIED][:_DRAWS_TRIED] for name, x in posterior.draws.items()}
    candidates, trials = list(_candidates(posterior)), [few]
    for symmetry in candidates:
        for order in ([1, 0, *range(2, symmetry.size)], np.roll(range(symmetry.size), 1)):
            trials.append(symmetry.permuted(few, np.tile(order, (_DRAWS_TRIED, 1))))
    if not candidates:
        return None
    found = posterior.density(posterior.positions_of({name: np.concatenate([x[name] for x in trials]) for name in few}))
    with np.errstate(invalid="ignore"):
        logs = (found["log"] - found["jacobian"]).reshape(-1, _DRAWS_TRIED)
        is_kept = np.isclose(logs[1:], logs[0], rtol=1e-5, atol=0.01).reshape(len(candidates), -1).all(1)
    options = [
        (_separation(column), symmetry._replace(key=name, column=i))
        for symmetry in itertools.compress(candidates, is_kept)
        for name, axes in symmetry.axes.items()
        if len(axes) == 1 and axes != _COMPLEMENT
        for i, column in enumerate(np.moveaxis(symmetry.columns(posterior.draws, name), 2, 0))
    ]
    return max(options, key=lambda option: option[0])[1] if options else None


def _candidates(posterior: Posterior) -> Iterator[Symmetry]:
    shapes = {name: x.shape for name, x in posterior.draws.items()}
    for count in sorted({size for shape in shapes.values() for size in shape[1:] if 1 < size <= _MOST_COMPONENTS}):
        choices: list[list[tuple[int, ...]]] = []
        for name, shape in shapes.items():
            axes = tuple(axis for axis in range(1, len(shape)) if shape[axis] == count)
            is_share = count == 2 and not axes and posterior.survey.latents[name].bounds == 2
            choices.append(list(dict.fromkeys([_COMPLEMENT if is_share else axes, *((axis,) for axis in axes), ()])))
        is_few = math.prod(map(len, choices)) <= _MOST_CANDIDATES
        for picks in itertools.islice(itertools.product(*choices), None if is_few else 1):
            if any(picks):
                yield Symmetry(count, {name: axes for name, axes in zip(shapes, picks, strict=True) if axes})


def _separation(values: np.ndarray) -> float:
    """How many sds lie between the closest two components, once they are in order."""
    gaps = np.diff(np.sort(values), axis=1)
    return float(np.min(gaps.mean(0) / (gaps.std(0) + 1e-30)))
