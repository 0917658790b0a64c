"""What a rule reports, and the limits that rules share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Verdict = Literal["reliable", "doubtful", "unreliable"]
Severity = Literal["remark", "doubtful", "unreliable"]

FEW = 100  # effective draws, which put a mean within 0.3 sd at three standard errors
FOR_ONE_MEAN = 30  # effective draws, which do so nine times in ten
ENOUGH_FAMILIES = 50  # of particles, for their spread to show an error
MOST_ROWS_NAMED = 6
MOST_COLLAPSED = 0.02  # of the filters under SMC2 or PMMH

CODES = {
    "result": (
        *("rounding", "funnel-neck", "narrow-support", "nan-likelihood", "unchecked"),
        *("divergences", "unmixed-chains", "doubtful-start", "density-mismatch"),
        *("heavy-tail", "few-draws", "unfitted-tail", "dead-runs"),
        *("second-mode", "lagging-filter", "one-state", "collapse"),
        *("drift", "unmixed-moves", "stranded"),
        *("noisy-likelihood", "collapsed-filters", "beyond-prior", "parameter-shift"),
    ),
    "evidence": ("poor-overlap", "uncertain-evidence", "evidence-gap"),
    "variables": ("not-finite", "noisy-mean", "long-tail", "label-switching", "short-lag"),
    "steps": ("thin-steps",),
    "units": ("failed-units",),
}


@dataclass(frozen=True)
class Finding:
    """One thing that the verdict found; see ``Diagnosis.findings``.

    code
        The rule's name, such as "heavy-tail". Codes keep their meaning, while messages may be reworded.
    severity
        "remark", "doubtful" or "unreliable". A remark leaves the verdict reliable.
    message, advice
        What was seen, in words; and what to try, best first.
    rows
        The rows of the summary table, the steps or the units concerned, if the rule can tell.

    >>> from numpyro_gess import diagnose, from_samples
    >>> result = from_samples({"x": [float("nan"), *range(199)], "y": list(range(200))}, [0.0] * 200)
    >>> [(x.code, x.severity, x.claim, x.rows, x.link) for x in diagnose(result).findings]
    [('not-finite', 'doubtful', 'variables', ('x',), 'docs/findings.md#not-finite')]
    """

    code: str
    severity: Severity
    message: str
    advice: tuple[str, ...] = ()
    rows: tuple[str, ...] = ()

    @property
    def claim(self) -> str:
        """What is in doubt: the whole "result", its "evidence", or some of its "variables", "steps" or "units"."""
        return next(claim for claim, codes in CODES.items() if self.code in codes)

    @property
    def link(self) -> str:
        """The place in the manual that explains the rule."""
        return f"docs/findings.md#{self.code}"


def graded(value: float, doubtful: float, unreliable: float = float("inf")) -> Severity:
    """By the limits that ``value`` exceeds."""
    return "unreliable" if value > unreliable else "doubtful" if value > doubtful else "remark"


def listed(rows: tuple[str, ...]) -> str:
    more = len(rows) - MOST_ROWS_NAMED
    return ", ".join(rows[:MOST_ROWS_NAMED]) + (f" and {more} more" if more > 0 else "")
