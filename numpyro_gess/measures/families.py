"""The families P, D, V, S (Eq. 17-20) and Huggins-Roy.

Each of the four rescales f = exp(c H), where H is the Renyi entropy of order r: c = 1 - r gives
f = sum w^r, and c = (1 - r) / r its r-th root.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from numpyro_gess._common import AnyArray
from numpyro_gess.measures import named, renyi
from numpyro_gess.measures.base import Measure, exact_if_equal, linear_form, reciprocal_form
from numpyro_gess.measures.weights import Weights


@dataclass(frozen=True, repr=False)
class Family(Measure):
    r: float

    _symbol: ClassVar[str]
    _named_members: ClassVar[dict[float, Measure]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "r", float(self.r))
        if not self.r >= 0:
            raise ValueError(f"{self._symbol} needs an order in [0, inf], got {self.r}: below 0 it leaves [1, N]")

    @property
    def name(self) -> str:
        return f"{self._symbol}({repr(self.r).removesuffix('.0')})"

    @property
    def canonical(self) -> Measure:
        """The named measure that this member equals, or else itself."""
        return self._named_members.get(self.r, self)

    def formula(self, weights: Weights) -> AnyArray:
        if self.r in self._named_members:
            return self.canonical.formula(weights)
        if self.r == 0:
            return self._at_zero(weights)
        if self.r == math.inf:
            return self._at_infinity(weights)
        # Beyond these bounds the order itself would round to 0 or inf in float32.
        bound = 1e30 if weights.log.dtype.itemsize < 8 else 1e290
        return self._between(weights, min(max(self.r, 1 / bound), bound))

    def _at_zero(self, w: Weights) -> AnyArray:
        raise NotImplementedError

    def _at_infinity(self, w: Weights) -> AnyArray:
        return w.xp.where(w.num_nonzero > 1, float(w.n), w.num_nonzero)

    def _between(self, w: Weights, r: float) -> AnyArray:
        raise NotImplementedError


class P(Family):
    """1 / (a sum w^r + b), scaled to [1, N] (Eq. 17), for 0 <= r <= inf.

    r
        The order. ``P(2)`` is ``kish``. ``P(0)`` is N / (zeros + 1); ``P(inf)`` is N except at a vertex.

    >>> import numpy as np
    >>> P(3)(np.log([0.5, 0.3, 0.15, 0.05])).round(4)
    np.float64(3.0826)
    """

    _symbol = "P"
    _named_members: ClassVar = {2: named.kish}

    def _at_zero(self, w: Weights) -> AnyArray:
        return float(w.n) / (w.count(w.log == -math.inf) + 1)

    def _between(self, w: Weights, r: float) -> AnyArray:
        return _reciprocal(w, r, 1 - r)


class D(Family):
    """1 / (a (sum w^r)^(1/r) + b), scaled to [1, N] (Eq. 18), for 0 <= r <= inf.

    r
        The order. ``D(inf)`` is ``inv_max``. ``D(0)`` is 1 / ((1 - N) GeoM(w) + 1), so 1 if any weight is zero.

    >>> import numpy as np
    >>> D(np.inf)(np.log([0.5, 0.3, 0.15, 0.05])).round(4)
    np.float64(2.0)
    """

    _symbol = "D"
    _named_members: ClassVar = {math.inf: named.inv_max}

    def _at_zero(self, w: Weights) -> AnyArray:
        return reciprocal_form(w.n, -w.xp.expm1(renyi.log_geometric_mean(w)))

    def _between(self, w: Weights, r: float) -> AnyArray:
        return _reciprocal(w, r, (1 - r) / r)


class V(Family):
    """a sum w^r + b, scaled to [1, N] (Eq. 19), for 0 <= r <= inf.

    r
        The order. ``V(0)`` is ``nonzero``; ``V(inf)`` is N except at a vertex.

    >>> import numpy as np
    >>> V(2)(np.log([0.5, 0.3, 0.15, 0.05])).round(4)
    np.float64(3.54)
    """

    _symbol = "V"
    _named_members: ClassVar = {0: named.nonzero}

    def _between(self, w: Weights, r: float) -> AnyArray:
        return _linear(w, r, 1 - r)


class S(Family):
    """a (sum w^r)^(1/r) + b, scaled to [1, N] (Eq. 20), for 0 <= r <= inf.

    r
        The order. ``S(0.5)`` is ``sqrt``. ``S(0)`` is (N^2 - N) GeoM(w) + 1; ``S(inf)`` is N + 1 - N max w.

    >>> import numpy as np
    >>> S(np.inf)(np.log([0.5, 0.3, 0.15, 0.05])).round(4)
    np.float64(3.0)
    """

    _symbol = "S"
    _named_members: ClassVar = {0.5: named.sqrt}

    def _at_zero(self, w: Weights) -> AnyArray:
        return linear_form(w.n, w.xp.exp(renyi.log_geometric_mean(w)))

    def _at_infinity(self, w: Weights) -> AnyArray:
        return exact_if_equal(w, 1 - float(w.n) * w.xp.expm1(-w.log_total))

    def _between(self, w: Weights, r: float) -> AnyArray:
        return _linear(w, r, (1 - r) / r)


class HugginsRoy(Family):
    """(sum w^b)^(1 / (1 - b)), the exponential of the Renyi entropy, for 0 <= b <= inf.

    b
        The order. 0, 1/2, 1, 2 and inf are ``nonzero``, ``sqrt``, ``perplexity``, ``kish`` and ``inv_max``.
        Every order is stable, and the value falls as the order grows.

    >>> import numpy as np
    >>> HugginsRoy(4)(np.log([0.5, 0.3, 0.15, 0.05])).round(4)
    np.float64(2.4137)
    """

    _symbol = "HR"
    _named_members: ClassVar = {
        0: named.nonzero,
        0.5: named.sqrt,
        1: named.perplexity,
        2: named.kish,
        math.inf: named.inv_max,
    }

    def __init__(self, b: float) -> None:
        super().__init__(b)

    def _between(self, w: Weights, r: float) -> AnyArray:
        return exact_if_equal(w, w.xp.exp(renyi.entropy(w, r)))


def _linear(w: Weights, r: float, c: float) -> AnyArray:
    entropy = renyi.entropy(w, r)
    evenness = _share(w, c, entropy, renyi.divergence(w, r, entropy))
    return exact_if_equal(w, linear_form(w.n, evenness))


def _reciprocal(w: Weights, r: float, c: float) -> AnyArray:
    entropy = renyi.entropy(w, r)
    return reciprocal_form(w.n, _share(w, -c, renyi.divergence(w, r, entropy), entropy))


def _share(w: Weights, c: float, part: AnyArray, rest: AnyArray) -> AnyArray:
    """expm1(c part) / expm1(c log N), where part + rest = log N, without overflow."""
    if c == 0:
        return part / math.log(w.n)
    share = w.xp.expm1(-abs(c) * w.xp.maximum(part, 0)) / math.expm1(-abs(c) * math.log(w.n))
    return share if c < 0 else share * w.xp.exp(-c * w.xp.maximum(rest, 0))
