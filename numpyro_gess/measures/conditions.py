"""Numerical tests of the paper's conditions C1-C5 (section 4)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from numpyro_gess.measures.base import Measure, MeasureLike
from numpyro_gess.measures.registry import resolve
from numpyro_gess.measures.weights import Weights

_SIZES = (2, 3, 4, 5, 8, 21)
_EQUAL = 1e-7  # relative gap below which two values count as one
_EXTREME = 1e-12  # relative gap below which a value has reached 1 or N


@dataclass(frozen=True)
class Counterexample:
    """Normalised linear ``weights`` at which a condition fails, the ``value`` there, and why."""

    weights: tuple[float, ...]
    value: float
    reason: str


@dataclass(frozen=True)
class Classification:
    """The outcome of :func:`classify`.

    conditions
        Maps "C1" to "C5" to whether each held.
    degeneracy
        1 if N is also reached at unequal weights, else 2 if 1 is also reached away from the vertices. None for a
        proper measure, or one that is no G-ESS.
    counterexamples
        Maps each failed condition to the normalised linear ``weights`` at which it fails, the ``value`` there, and
        the ``reason``.

    >>> classify("nonzero").conditions
    {'C1': True, 'C2': True, 'C3': True, 'C4': False, 'C5': True}
    """

    conditions: Mapping[str, bool]
    degeneracy: int | None
    counterexamples: Mapping[str, Counterexample]

    @property
    def is_gess(self) -> bool:
        """C1, C2 and C3 hold."""
        return all(self.conditions[name] for name in ("C1", "C2", "C3"))

    @property
    def proper(self) -> bool:
        """A G-ESS that meets C4."""
        return self.is_gess and self.conditions["C4"]

    @property
    def stable(self) -> bool:
        """A G-ESS that meets C5."""
        return self.is_gess and self.conditions["C5"]


def classify(measure: MeasureLike) -> Classification:
    """Test a measure against the five conditions of section 4.1, in float64.

    C1: the order of the weights does not matter. C2: the maximum is N, at equal weights. C3: the
    minimum is 1, at the vertices. C4: those extremes are reached nowhere else. C5: repeating the
    weights M times multiplies the value by M.

    The search covers fixed points inside the simplex and on its faces for N from 2 to 21. A
    counterexample is a proof, up to rounding; a pass is evidence only. Rounding makes very high
    orders such as ``P(50)`` degenerate, as they are in use.

    measure
        A name, a measure object, or a function of normalised log-weights ``(N,)``.

    >>> verdict = classify("nonzero")
    >>> verdict.proper, verdict.stable, verdict.degeneracy
    (False, True, 1)
    >>> verdict.counterexamples["C4"].reason
    'reaches N=2 at unequal weights'
    """
    resolved = resolve(measure)
    rng = np.random.default_rng(0)
    found: dict[str, Counterexample] = {}
    for n in _SIZES:
        for failure, example in _failures(resolved, n, rng):
            found.setdefault(failure, example)
    maximum, minimum = found.pop("maximum", None), found.pop("minimum", None)
    if shared_extreme := maximum or minimum:
        found["C4"] = shared_extreme
    conditions = {f"C{i}": f"C{i}" not in found for i in range(1, 6)}
    degenerate = "C4" in found and not found.keys() & {"C1", "C2", "C3"}
    return Classification(conditions, (1 if maximum else 2) if degenerate else None, dict(sorted(found.items())))


def _failures(measure: Measure, n: int, rng: np.random.Generator) -> Iterator[tuple[str, Counterexample]]:
    def value_at(points: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return _unclamped(measure, Weights(np.log(points)))

    ordinary = _ordinary_points(n, rng)
    points = np.vstack([np.full((1, n), 1 / n), np.eye(n), ordinary, _points_near_extremes(n, rng)])
    row = np.arange(len(points))
    equal, vertex, is_ordinary = row == 0, (row >= 1) & (row <= n), (row > n) & (row <= n + len(ordinary))
    values = value_at(points)

    def differs(expected: np.ndarray | float) -> np.ndarray:
        return ~np.isclose(values, expected, rtol=_EQUAL, atol=0, equal_nan=True)

    checks = [
        ("C1", differs(value_at(rng.permuted(points, axis=1))), "changes when the weights are reordered"),
        ("C1", differs(value_at(np.roll(points, 1, axis=1))), "changes when the weights are rotated"),
        ("C2", equal & differs(n), f"is not N={n} at equal weights"),
        ("C2", ~(values <= n * (1 + _EQUAL)), f"is not at most N={n}"),
        ("C3", vertex & differs(1), "is not 1 at a vertex"),
        ("C3", ~(values >= 1 - _EQUAL), "is not at least 1"),
        ("maximum", is_ordinary & (abs(values / n - 1) < _EXTREME), f"reaches N={n} at unequal weights"),
        ("minimum", is_ordinary & (abs(values - 1) < _EXTREME), "reaches 1 away from the vertices"),
    ]
    for m in (2, 3):
        repeated = value_at(np.tile(points, m) / m) / m
        checks.append(("C5", differs(repeated), f"is not multiplied by {m} when repeated {m} times"))
    for failure, failed, reason in checks:
        if failed.any():
            first = failed.argmax()
            yield failure, Counterexample(tuple(points[first].tolist()), float(values[first]), reason)


def _unclamped(measure: Measure, weights: Weights) -> np.ndarray:
    """The formula itself, since ``Measure.of`` would force a wrong value into [1, N]."""
    if type(measure).of is not Measure.of:  # a subclass with its own ``of`` need not have a formula
        return np.asarray(measure.of(weights))
    with np.errstate(all="ignore"):
        return np.broadcast_to(measure.formula(weights), weights.total.shape)[..., 0]


def _ordinary_points(n: int, rng: np.random.Generator) -> np.ndarray:
    """Points so far from the centre and the vertices that reaching N or 1 there is no rounding effect."""
    interior = rng.dirichlet(np.ones(n), 40)
    support = np.arange(n) < rng.integers(2, n + 1, (40, 1))
    points = np.vstack([interior, interior * support, support, np.eye(n)[:1] + 0.2 / n, 1 - 0.7 * np.eye(n)[:1]])
    points = points / points.sum(axis=1, keepdims=True)
    largest = points.max(axis=1)
    return points[(largest < 0.99) & (largest > 1.05 / n)]


def _points_near_extremes(n: int, rng: np.random.Generator) -> np.ndarray:
    points = np.exp(rng.standard_normal((20, n)) * np.geomspace(0.01, 10, 20)[:, None])
    return points / points.sum(axis=1, keepdims=True)
