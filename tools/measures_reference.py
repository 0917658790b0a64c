"""Compute the values in ``tests/measures/reference.json`` from the paper's printed formulas, without the package.

The file's log-weights are the input: each is exact in float32, and null stands for -inf. The formulas
are typed as printed, and 120 digits absorb the cancellation that the package has to rearrange away.

    python -m tools.measures_reference
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

import mpmath
from mpmath import mpf

REFERENCE = Path(__file__).parents[1] / "tests" / "measures" / "reference.json"
DIGITS = 120
FAMILIES = ("P", "D", "V", "S", "HR")
ORDERS = ("0", "0.001", "0.5", "0.9999", "1", "1.0001", "2", "3", "50", "500", "inf")


def entropy(w: Sequence[mpf]) -> mpf:
    """In bits (Eq. 22)."""
    return -sum(x * mpmath.log(x, 2) for x in w if x > 0)


def named(w: Sequence[mpf]) -> dict[str, mpf]:
    n = mpf(len(w))
    large = [x for x in w if x >= 1 / n]
    gini_coefficient = 2 * sum(rank * x for rank, x in enumerate(sorted(w), 1)) / n - (n + 1) / n  # Eq. 30
    return {
        "kish": 1 / sum(x**2 for x in w),  # Eq. 6
        "inv_max": 1 / max(w),  # Eq. 64
        "sqrt": sum(mpmath.sqrt(x) for x in w) ** 2,  # Eq. 23
        "l1": -n * sum(large) + len(large) + n,  # Eq. 24
        "gini": -n * gini_coefficient + n,  # Eq. 32
        "perplexity": 2 ** entropy(w),  # Eq. 27
        "nonzero": n - w.count(0),  # Eq. 61
        "n_plus": mpf(len(large)),  # Eq. 33
        "t1": 1 / ((1 - n) * min(w) + 1),  # Eq. 25
        "t2": (n**2 - n) * min(w) + 1,  # Eq. 26
    }


def members(w: Sequence[mpf], r: mpf) -> dict[str, mpf]:
    """Each family at order ``r``: Eq. 17 to 20, and the paper's limits at 0, 1 and infinity."""
    n, zeros = mpf(len(w)), w.count(0)
    if n == 1:  # most formulas are 0 / 0, but [1, N] leaves one value
        return dict.fromkeys(FAMILIES, n)
    if r == 0:
        mean = mpmath.fprod(w) ** (1 / n)  # Eq. 21
        p, d, v, s = n / (zeros + 1), 1 / ((1 - n) * mean + 1), n - zeros, (n**2 - n) * mean + 1
        return {"P": p, "D": d, "V": v, "S": s, "HR": n - zeros}
    if r == 1:
        h, bits = entropy(w), mpmath.log(n, 2)
        reciprocal, linear = -n * bits / (-n * bits + (n - 1) * h), (n - 1) / bits * h + 1
        return {"P": reciprocal, "D": reciprocal, "V": linear, "S": linear, "HR": 2**h}
    if r == mpmath.inf:
        off_vertex = n if zeros < n - 1 else mpf(1)
        return {"P": off_vertex, "D": 1 / max(w), "V": off_vertex, "S": n + 1 - n * max(w), "HR": 1 / max(w)}
    f = sum(x**r for x in w)
    slope = (n - 1) / (n ** ((1 - r) / r) - 1)
    return {
        "P": (n ** (2 - r) - n) / ((1 - n) * f + n ** (2 - r) - 1),
        "D": (n ** (1 / r) - n) / ((1 - n) * f ** (1 / r) + n ** (1 / r) - 1),
        "V": n ** (r - 1) * (n - 1) / (1 - n ** (r - 1)) * f + (n**r - 1) / (n ** (r - 1) - 1),
        "S": slope * f ** (1 / r) + 1 - slope,
        "HR": f ** (1 / (1 - r)),
    }


def all_measures(log_weights: Sequence[float | None]) -> dict[str, float]:
    with mpmath.workdps(DIGITS):
        peak = max(x for x in log_weights if x is not None)  # equal weights then normalise to exactly 1 / N
        scaled = [mpf(0) if x is None else mpmath.exp(mpf(x) - peak) for x in log_weights]
        total = sum(scaled)
        w = [x / total for x in scaled]
        by_order = {order: members(w, mpf(float(order))) for order in ORDERS}
        values = named(w) | {f"{family}({order})": by_order[order][family] for family in FAMILIES for order in ORDERS}
        return {name: float(value) for name, value in values.items()}


def regenerate() -> str:
    """The text of the file, one case a line."""
    lines = []
    for name, case in json.loads(REFERENCE.read_text()).items():
        log_weights = case["log_weights"]
        lines.append(f'"{name}": ' + json.dumps({"log_weights": log_weights, "gess": all_measures(log_weights)}))
    return "{\n" + ",\n".join(lines) + "\n}\n"


if __name__ == "__main__":
    REFERENCE.write_text(regenerate())
