"""The paper's ten named measures, rearranged as sums of terms of one sign so that nothing cancels."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from numpyro_gess._common import AnyArray
from numpyro_gess.measures.base import Measure, linear_form, reciprocal_form
from numpyro_gess.measures.weights import Weights


@dataclass(frozen=True, repr=False)
class Named(Measure):
    """A closed formula on the shared normalisation."""

    fn: Callable[[Weights], AnyArray]

    @property
    def name(self) -> str:
        return self.fn.__name__

    def formula(self, weights: Weights) -> AnyArray:
        return self.fn(weights)

    def __reduce__(self) -> str:
        return self.name  # pickled as this module's attribute


@Named
def kish(w: Weights) -> AnyArray:
    """1 / sum w^2 (Eq. 6)."""
    return w.total * (w.total / w.dot(w.scaled, w.scaled))


@Named
def inv_max(w: Weights) -> AnyArray:
    """1 / max w (Eq. 64)."""
    return w.total


@Named
def sqrt(w: Weights) -> AnyArray:
    """(sum sqrt w)^2 (Eq. 23)."""
    roots = w.sum(w.xp.exp(w.shifted / 2))
    return roots * (roots / w.total)


@Named
def l1(w: Weights) -> AnyArray:
    """Q (Eq. 24), which is sum min(N w, 1)."""
    return w.sum(w.xp.minimum(w.scaled * (float(w.n) / w.total), 1))


@Named
def gini(w: Weights) -> AnyArray:
    """N (1 - G) (Eq. 32), which is sum (2k - 1) w_k over the weights in descending order."""
    was_narrow = w.eps > 1e-10  # float32 input has no more digits to keep, and sorts twice as fast
    ascending = w.xp.sort(w.scaled.astype("float32") if was_narrow else w.scaled, axis=-1)
    odd_numbers = w.xp.arange(2 * w.n - 1, 0, -2).astype(w.scaled.dtype)
    # For equal weights the sum is N^2, which float32 cannot hold exactly.
    return w.xp.where(ascending[..., :1] == 1, float(w.n), w.sum(odd_numbers * ascending) / w.total)


@Named
def perplexity(w: Weights) -> AnyArray:
    """exp(-sum w log w) (Eq. 27)."""
    return w.total * w.xp.exp(-w.sum(w.scaled * w.finite_shifted) / w.total)


@Named
def nonzero(w: Weights) -> AnyArray:
    """The number of weights above zero (Eq. 61)."""
    return w.num_nonzero


@Named
def n_plus(w: Weights) -> AnyArray:
    """The number of weights of at least 1/N (Eq. 33)."""
    rounding = (4 + math.log(w.n)) * w.eps  # storing log(1/N) alone costs eps log N
    return w.count(w.scaled * float(w.n) >= w.total * (1 - rounding))


@Named
def t1(w: Weights) -> AnyArray:
    """1 / ((1 - N) min w + 1) (Eq. 25)."""
    mass_above_lowest = -w.sum(w.scaled * w.xp.expm1(w.lowest - w.finite_shifted)) / w.total
    return reciprocal_form(w.n, mass_above_lowest)


@Named
def t2(w: Weights) -> AnyArray:
    """(N^2 - N) min w + 1 (Eq. 26)."""
    return linear_form(w.n, w.xp.exp(w.lowest) * (float(w.n) / w.total))
