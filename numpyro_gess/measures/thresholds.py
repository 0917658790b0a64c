"""Default resampling thresholds: the mean of G-ESS / N over the simplex (section 6.1)."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from numpyro_gess._common import AnyArray
from numpyro_gess.measures import named
from numpyro_gess.measures.base import Measure, MeasureLike, UserMeasure
from numpyro_gess.measures.families import Family
from numpyro_gess.measures.registry import resolve
from numpyro_gess.measures.weights import Weights

_SEED = 20170
_BUDGET = 2**21  # weights simulated per threshold
_LARGEST_DIRECT = 2**12
_LARGEST_FOR_USER_FUNCTION = 2**24


def default_threshold(measure: MeasureLike, n: int) -> float:
    """The mean of G-ESS / n when the weights are uniform on the simplex (section 6.1).

    It puts measures on a common footing: about 0.5 for ``kish``, about 1 / log n for ``inv_max``.
    It is exact for ``inv_max``, ``sqrt``, ``l1``, ``gini``, ``nonzero`` and ``n_plus``. Other measures
    are simulated from a fixed seed, with a standard error of about 0.001 or less (more for a
    user's function that hangs on the few largest weights). For ``n = 1`` it is 1.

    measure
        A name, a measure object, or a function of normalised log-weights.
    n
        The number of weights. A user's function is evaluated on at most 2^24. A larger ``n`` gets the value there
        if that has settled, and otherwise an error.

    >>> round(default_threshold("gini", 50), 4), round(default_threshold("inv_max", 1000), 4)
    (0.51, 0.137)
    """
    resolved = resolve(measure)
    if isinstance(n, float) and n.is_integer():
        n = int(n)
    if operator.index(n) < 1:
        raise ValueError(f"n must be at least 1, got {n}")
    return _mean_share(resolved.canonical if isinstance(resolved, Family) else resolved, int(n))


def _inv_max_mean(n: int) -> float:
    """(n - 1) / n * E[1 / M] for M the maximum of n exponentials, by the trapezoid rule in Gumbel scale."""
    gumbel, step = np.linspace(-5, 45, 1001, retstep=True)
    exceedances = np.exp(-gumbel)
    with np.errstate(divide="ignore"):
        rate = exceedances / n
        maximum = -np.where(rate < 1, np.log(-np.expm1(-rate)), np.log1p(-np.exp(-rate)))
    return float((n - 1) / n * step * np.sum(exceedances * np.exp(-exceedances) / maximum))


_EXACT: dict[Measure, Callable[[int], float]] = {
    named.inv_max: _inv_max_mean,
    named.sqrt: lambda n: (1 + (n - 1) * math.pi / 4) / n,
    named.l1: lambda n: -math.expm1(n * math.log1p(-1 / n)),
    named.gini: lambda n: (n + 1) / (2 * n),
    named.nonzero: lambda n: 1.0,
    named.n_plus: lambda n: math.exp((n - 1) * math.log1p(-1 / n)),
}


@lru_cache(maxsize=256)
def _mean_share(measure: Measure, n: int) -> float:
    if n == 1:
        return 1.0
    if measure in _EXACT:
        return _EXACT[measure](n)
    is_users = isinstance(measure, UserMeasure)
    if is_users and n > _LARGEST_FOR_USER_FUNCTION:
        return _settled_share(measure, n)
    rng = np.random.default_rng(_SEED)
    if is_users or n <= _LARGEST_DIRECT:
        rows = min(max(_BUDGET // n, 1), 4096 if is_users else _BUDGET)  # a user's function costs a call a row
        weights = Weights(np.log(_latin_hypercube_exponentials(rng, rows, n)))
    else:
        weights = _GroupedExponentials(rng, n)
    share = float(np.mean(measure.of(weights))) / n
    if not 0 < share <= 1 + 1e-9:
        raise ValueError(f"{measure.name!r} averages {share * n} on {n} weights, outside [1, N]; see classify")
    return min(share, 1.0)


def _settled_share(measure: Measure, n: int) -> float:
    share = _mean_share(measure, _LARGEST_FOR_USER_FUNCTION)
    if abs(share / _mean_share(measure, _LARGEST_FOR_USER_FUNCTION // 256) - 1) > 0.01:
        raise ValueError(f"the mean of {measure.name!r} / N still moves with N; give a threshold for N={n}")
    return share


def _latin_hypercube_exponentials(rng: np.random.Generator, rows: int, n: int) -> np.ndarray:
    """Rows of independent exponentials, stratified down each column to steady their mean."""
    strata = rng.permuted(np.broadcast_to(np.arange(rows), (n, rows)), axis=1).T
    return -np.log1p(-(strata + rng.random((rows, n))) / rows)


class _GroupedExponentials(Weights):
    """n exponentials in constant space: the extremes are drawn, the bulk is a quadrature rule.

    Holding the bulk fixed biases a mean by O(1 / n).
    """

    def __init__(self, rng: np.random.Generator, n: int, rows: int = 2048, top: int = 64) -> None:
        arrivals = np.cumsum(_latin_hypercube_exponentials(rng, rows, top), axis=-1)
        largest = math.log(n) - np.log(arrivals)
        smallest = _latin_hypercube_exponentials(rng, rows, 1) / float(n)
        nodes, masses = np.polynomial.legendre.leggauss(96)
        fraction = (nodes + 1) / 2
        bulk = smallest + (largest[:, -1:] - smallest) * fraction**3  # nodes crowd at the kink of x^r at 0
        masses = masses * fraction**2 * np.exp(-bulk)
        masses *= (n - top - 1.0) / masses.sum(axis=-1, keepdims=True)
        super().__init__(np.log(np.hstack([largest, smallest, bulk])))
        self.n = n
        self._multiplicity = np.hstack([np.ones((rows, top + 1)), masses])

    def sum(self, terms: AnyArray) -> AnyArray:
        return super().sum(terms * self._multiplicity)

    def dot(self, a: AnyArray, b: AnyArray) -> AnyArray:
        return self.sum(a * b)
