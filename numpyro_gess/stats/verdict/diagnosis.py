"""Whether weighted draws can be trusted, in words."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from numpyro_gess.measures.base import MeasureLike
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.registry import DEFAULT_MEASURES, resolve_many
from numpyro_gess.stats.estimators import runs
from numpyro_gess.stats.estimators.reading import read_sample
from numpyro_gess.stats.estimators.sample import WeightedSample
from numpyro_gess.stats.estimators.selection import select_variables
from numpyro_gess.stats.read.naming import log_follows_name
from numpyro_gess.stats.read.sources import SampleDims
from numpyro_gess.stats.verdict.rules import RULES, general
from numpyro_gess.stats.verdict.rules.findings import Finding, Verdict

_HEADLINES = {"reliable": "{} can be trusted", "doubtful": "use {} with caution", "unreliable": "{} cannot be trusted"}
_BLIND_SPOT = "No check can see mass that no draw has reached."
_MOST_CURES, _WIDTH = 3, 100


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The outcome of :func:`diagnose`; it prints as a short report.

    verdict
        "reliable", "doubtful" or "unreliable".
    num_draws, gess
        N, and each measure's value by name, as a count.
    pareto_k, pareto_k_limit
        k-hat of the weights (NaN if there is no tail to fit), and the most that it may be.
    findings, problems
        Each :class:`Finding`, mere remarks included; and their messages.
    advice
        At most three cures, best first: arguments to give the sampler, or a call to make in its place.
    notes
        Lines on the run, such as its log-evidence.
    subject
        What was judged: "the weights" or "the result".

    >>> import numpy as np
    >>> diagnosis = diagnose(np.log([0.5, 0.3, 0.15, 0.05]))
    >>> diagnosis.verdict, diagnosis.findings[0].code, diagnosis.advice[0]
    ('unreliable', 'few-draws', '300 draws')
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
    findings: tuple[Finding, ...] = ()  # a diagnosis that 0.2.0 pickled has only its problems

    def __repr__(self) -> str:
        width = max(len(name) for name in self.gess)
        k_hat = (
            "has no tail to fit"
            if math.isnan(self.pareto_k)
            else f"{self.pareto_k:.2f} (limit {self.pareto_k_limit:.2f})"
        )
        headline = f"Verdict: {_HEADLINES[self.verdict].format(self.subject)}."
        found = [f"{'Remark: ' * (x.severity == 'remark')}{x.message} [{x.code}]" for x in self.findings]
        fill = partial(textwrap.fill, width=_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(
            [
                f"G-ESS of {self.num_draws} draws",
                *(f"  {name:{width}} {size:10.1f} {size / self.num_draws:7.1%}" for name, size in self.gess.items()),
                *map(fill, [f"Pareto k-hat {k_hat}.", *self.notes]),
                f"{headline} {_BLIND_SPOT}" if self.verdict == "reliable" else headline,
                *(fill(f"- {message}") for message in found or self.problems),
                *(f"{'Or:  ' if place else 'Try: '}{cure}" for place, cure in enumerate(self.advice)),
            ]
        )


@log_follows_name
def diagnose(
    data: Any,
    var_names: str | Iterable[str] | None = None,
    *,
    filter_vars: str | None = None,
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
    evidence by its error; a run of SMC by its history and its moves. ``findings`` says which claim fails, and
    ``advice`` what to try. No rule sees mass that no draw has reached.

    data
        Whatever :func:`summary` takes, or weights alone.
    var_names, filter_vars
        The variables to judge, chosen as for :func:`summary`. The weights, the run and the evidence always are.
    measures
        Those to report. They do not change the verdict.
    sample_dims, group, var_name, log, coords, nan_policy, dependence
        As for :func:`summary`.

    >>> import numpy as np
    >>> diagnose(np.log([0.5, 0.3, 0.15, 0.05]), measures="kish")
    G-ESS of 4 draws
      kish        2.7   68.5%
    Pareto k-hat has no tail to fit.
    Verdict: the weights cannot be trusted.
    - The weights are worth about 3 draws. It would take at least 300 draws. [few-draws]
    Try: 300 draws
    Or:  a proposal with heavier tails or a closer fit
    """
    where: dict[str, Any] = {"coords": coords, "sample_dims": sample_dims, "group": group, "var_name": var_name}
    sample = read_sample(data, **where, log=log, nan_policy=nan_policy, dependence=dependence, needs_draws=False)
    return judge(sample, measures, var_names, filter_vars)


def judge(
    sample: WeightedSample,
    measures: MeasureLike | Iterable[MeasureLike],
    var_names: str | Iterable[str] | None = None,
    filter_vars: str | None = None,
) -> Diagnosis:
    names = select_variables([str(name) for name in sample.draws or ()], var_names, filter_vars)
    findings = (*(finding for rule in RULES for finding in rule(sample)), *general.variables(sample, names))
    faults = [finding for finding in findings if finding.severity != "remark"]
    sizes = array_gess(sample.log_weights, resolve_many(measures))
    excuse = sample.pareto_k > sample.pareto_k_limit and general.why_k_hat_is_void(sample)
    return Diagnosis(
        verdict=_worst(findings),
        num_draws=sample.log_weights.size,
        gess={label: float(size) for label, size in sizes.items()},
        pareto_k=sample.pareto_k,
        pareto_k_limit=sample.pareto_k_limit,
        problems=tuple(finding.message for finding in findings),
        advice=tuple(dict.fromkeys(cure for finding in faults for cure in finding.advice))[:_MOST_CURES],
        notes=(*[f"It does not apply, since {excuse}."] * bool(excuse), *runs.describe(sample)),
        subject="the weights" if sample.draws is None else "the result",
        findings=findings,
    )


def verdict_to_build_on(sample: WeightedSample) -> Verdict:
    """For its evidence, or for draws that are weighted anew. A variable's long tail spoils only its own mean."""
    return _worst(finding for finding in judge(sample, "kish").findings if finding.code != "long-tail")


def _worst(findings: Iterable[Finding]) -> Verdict:
    severities = {finding.severity for finding in findings}
    return "unreliable" if "unreliable" in severities else "doubtful" if "doubtful" in severities else "reliable"
