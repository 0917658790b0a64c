"""Whether weighted draws can be trusted, in words."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from numpyro_gess.measures.base import MeasureLike
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.registry import DEFAULT_MEASURES, resolve_many
from numpyro_gess.stats.estimators import runs, tails
from numpyro_gess.stats.estimators.reading import read_sample
from numpyro_gess.stats.estimators.sample import WeightedSample
from numpyro_gess.stats.read.naming import log_follows_name
from numpyro_gess.stats.read.sources import SampleDims
from numpyro_gess.stats.verdict.rules import RULES
from numpyro_gess.stats.verdict.rules.findings import Verdict

_HEADLINES = {"reliable": "{} can be trusted", "doubtful": "use {} with caution", "unreliable": "{} cannot be trusted"}
_BLIND_SPOT = "No check can see mass that no draw has reached."


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The outcome of :func:`diagnose`; it prints as a short report.

    verdict
        "reliable", "doubtful" or "unreliable".
    num_draws, gess
        N, and each measure's value by name, as a count.
    pareto_k, pareto_k_limit
        k-hat of the weights (NaN if there is no tail to fit), and the most that it may be.
    problems, advice
        A sentence for each finding, mere remarks included; and what to try.
    notes
        Lines on the run, such as its log-evidence.
    subject
        What was judged: "the weights" or "the result".

    >>> diagnosis = diagnose(np.log([0.5, 0.3, 0.15, 0.05]))
    >>> diagnosis.verdict, diagnosis.problems
    ('unreliable', ('The weights are worth about 3 draws.', 'It would take at least 300 draws.'))
    """

    verdict: Verdict
    num_draws: int
    gess: dict[str, float]
    pareto_k: float
    pareto_k_limit: float
    problems: tuple[str, ...]
    advice: tuple[str, ...]
    notes: tuple[str, ...]
    subject: str = "the weights"

    def __repr__(self) -> str:
        width = max(len(name) for name in self.gess)
        k_hat = (
            "has no tail to fit"
            if math.isnan(self.pareto_k)
            else f"{self.pareto_k:.2f} (limit {self.pareto_k_limit:.2f})"
        )
        sentences = [
            f"Pareto k-hat {k_hat}.",
            *self.notes,
            " ".join([f"Verdict: {_HEADLINES[self.verdict].format(self.subject)}.", *self.problems]),
            f"Try {'; or '.join(self.advice)}." if self.advice else _BLIND_SPOT,
        ]
        return "\n".join(
            [
                f"G-ESS of {self.num_draws} draws",
                *(f"  {name:{width}} {size:10.1f} {size / self.num_draws:7.1%}" for name, size in self.gess.items()),
                *(textwrap.fill(sentence, 100, subsequent_indent="  ") for sentence in sentences),
            ]
        )


@log_follows_name
def diagnose(
    data: Any,
    *,
    measures: MeasureLike | Iterable[MeasureLike] = DEFAULT_MEASURES,
    sample_dims: SampleDims = None,
    group: str | None = None,
    var_name: str | None = None,
    log: bool | None = True,
    coords: Mapping[str, Any] | None = None,
    nan_policy: str = "raise",
    dependence: str | None = None,
) -> Diagnosis:
    """Judge one set of weighted draws: "reliable", "doubtful" or "unreliable", in a :class:`Diagnosis`.

    The verdict covers all that ``data`` holds, if only weights. They are judged by Pareto k-hat, whose limit is
    min(1 - 1 / log10(N), 0.7), and by their G-ESS; each variable by ``ess_mean`` and ``pareto_k_mean``; the
    evidence by its error; a run of SMC by its history and its moves. ``problems`` says which claim fails, and
    ``advice`` what to try. No rule sees mass that no draw has reached.

    data
        Whatever :func:`summary` takes, or weights alone.
    measures
        Those to report. They do not change the verdict.
    sample_dims, group, var_name, log, coords, nan_policy, dependence
        As for :func:`summary`.

    >>> diagnose(np.log([0.5, 0.3, 0.15, 0.05]), measures="kish")
    G-ESS of 4 draws
      kish        2.7   68.5%
    Pareto k-hat has no tail to fit.
    Verdict: the weights cannot be trusted. The weights are worth about 3 draws. It would take at
      least 300 draws.
    Try more draws; or a proposal with heavier tails or a closer fit.
    """
    where: dict[str, Any] = {"coords": coords, "sample_dims": sample_dims, "group": group, "var_name": var_name}
    sample = read_sample(data, **where, log=log, nan_policy=nan_policy, dependence=dependence, needs_draws=False)
    return judge(sample, measures)


def judge(sample: WeightedSample, measures: MeasureLike | Iterable[MeasureLike]) -> Diagnosis:
    findings = [finding for rule in RULES for finding in rule(sample)]
    severities = {finding.severity for finding in findings} - {"reliable"}
    sizes = array_gess(sample.log_weights, resolve_many(measures))
    return Diagnosis(
        verdict="unreliable" if "unreliable" in severities else "doubtful" if severities else "reliable",
        num_draws=sample.log_weights.size,
        gess={label: float(size) for label, size in sizes.items()},
        pareto_k=sample.pareto_k,
        pareto_k_limit=tails.limit_for(int(np.sum(sample.log_weights > -np.inf))),
        problems=tuple(finding.problem for finding in findings),
        advice=tuple(dict.fromkeys(cure for finding in findings for cure in finding.advice)),
        notes=tuple(runs.describe(sample)),
        subject="the weights" if sample.draws is None else "the result",
    )
