"""Whether weights can be trusted, in words. docs/diagnostics.md gives the grounds for each rule."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from numpyro_gess.measures.base import MeasureLike
from numpyro_gess.measures.evaluate import array_gess
from numpyro_gess.measures.registry import DEFAULT_MEASURES, resolve_many
from numpyro_gess.stats import arviz_compat
from numpyro_gess.stats.sources import SampleDims, find_labelled, sample_dims_of

Verdict = Literal["reliable", "doubtful", "unreliable"]

_TOO_FEW, _FEW = 10, 100
_ROUNDING_NOISE = 1e-3
_HEADLINES = {
    "reliable": "the weights can be trusted",
    "doubtful": "use the weights with caution",
    "unreliable": "the weights cannot be trusted",
}
_SMC_ADVICE = {
    "filter": "more particles, a guide or a look-ahead",
    "tempering": "more particles, or smaller steps in temperature",
}
_BETTER_PROPOSAL = {
    "importance": "a guide with heavier tails or a closer fit, or TemperedSMC",
    "reweight": "refitting the target model",
    "external": "a proposal with heavier tails or a closer fit",
    **_SMC_ADVICE,
}


class _Finding(NamedTuple):
    severity: Verdict
    problem: str
    advice: tuple[str, ...]


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The outcome of :func:`diagnose`; it prints as a short report. ``gess`` maps names to counts."""

    verdict: Verdict
    num_draws: int
    gess: dict[str, float]
    pareto_k: float
    pareto_k_limit: float
    problems: tuple[str, ...]
    advice: tuple[str, ...]
    notes: tuple[str, ...]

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
            " ".join([f"Verdict: {_HEADLINES[self.verdict]}.", *self.problems]),
            *([f"Try {'; or '.join(self.advice)}."] if self.advice else []),
        ]
        return "\n".join(
            [
                f"G-ESS of {self.num_draws} draws",
                *(f"  {name:{width}} {size:10.1f} {size / self.num_draws:7.1%}" for name, size in self.gess.items()),
                *(textwrap.fill(sentence, 100, subsequent_indent="  ") for sentence in sentences),
            ]
        )


def diagnose(
    data: Any,
    *,
    measures: MeasureLike | Iterable[MeasureLike] = DEFAULT_MEASURES,
    sample_dims: SampleDims = None,
    group: str | None = None,
    var_name: str | None = None,
    log: bool = True,
) -> Diagnosis:
    """Judge one set of weights, given as to :func:`gess`: "reliable", "doubtful" or "unreliable".

    They are unreliable if Pareto k-hat exceeds min(1 - 1 / log10(N), 0.7), however high the G-ESS, or if
    ``kish`` is below 10. They are doubtful if ``kish`` is below 100, if an SMC step fell below 10 before
    resampling, or if SMC runs disagree on the evidence. No rule sees mass that no draw has reached.

    >>> diagnose(np.log([0.5, 0.3, 0.15, 0.05]), measures="kish")
    G-ESS of 4 draws
      kish        2.7   68.5%
    Pareto k-hat has no tail to fit.
    Verdict: the weights cannot be trusted. They are worth about 3 draws.
    Try more draws; or a proposal with heavier tails or a closer fit.
    """
    source = find_labelled(data, group, var_name, log)
    log_weights = source.log_vector(sample_dims_of(source.weights, sample_dims))
    shifted = log_weights - log_weights.max()
    k_hat, count = pareto_k(shifted), int(np.sum(shifted > -np.inf))
    limit = min(1 - 1 / math.log10(count), 0.7) if count > 1 else -math.inf
    findings, notes = list(_judge_weights(shifted, k_hat, limit, source.method)), []
    if source.method in _SMC_ADVICE and "smc_stats" in source.groups:
        history = source.groups["smc_stats"]
        findings += _judge_history(history, source.method)
        notes = list(_describe_history(history))
    elif source.method in _SMC_ADVICE:
        findings.append(
            _Finding("doubtful", "These are SMC weights without their history.", ("passing the whole result",))
        )
    severities = {finding.severity for finding in findings} - {"reliable"}
    return Diagnosis(
        verdict="unreliable" if "unreliable" in severities else "doubtful" if severities else "reliable",
        num_draws=shifted.size,
        gess={label: float(array_gess(shifted, measure)) for label, measure in resolve_many(measures).items()},
        pareto_k=k_hat,
        pareto_k_limit=limit,
        problems=tuple(finding.problem for finding in findings),
        advice=tuple(dict.fromkeys(cure for finding in findings for cure in finding.advice)),
        notes=tuple(notes),
    )


def pareto_k(log_weights: np.ndarray) -> float:
    """ArviZ's k-hat of the non-zero weights; NaN for fewer than 25, or when the largest are all equal."""
    return arviz_compat.psis(log_weights[log_weights > -np.inf])[1]


def _judge_weights(shifted: np.ndarray, k_hat: float, limit: float, method: str) -> Iterator[_Finding]:
    kish, cure = float(array_gess(shifted)), _BETTER_PROPOSAL[method]
    cures = (cure,) if method in _SMC_ADVICE or k_hat > 0.7 else ("more draws", cure)
    # When many weights tie at the top, k-hat is fitted to rounding errors.
    is_flat_on_top = np.sum(shifted > -_ROUNDING_NOISE) >= max(min(shifted.size / 5, 3 * shifted.size**0.5), 5)
    if k_hat > limit and not is_flat_on_top:
        problem = "Their tail is too heavy, so estimates and every G-ESS may change with the next draw."
        yield _Finding("unreliable", problem, cures)
    elif k_hat > limit:
        yield _Finding("reliable", "The largest weights are equal up to rounding, so k-hat does not apply.", ())
    if kish < _FEW:
        yield _Finding(
            "unreliable" if kish < _TOO_FEW else "doubtful", f"They are worth about {kish:.0f} draws.", cures
        )
    elif math.isnan(k_hat) and not is_flat_on_top and np.sum(shifted == 0) < _TOO_FEW:
        yield _Finding("doubtful", "Their tail could not be fitted.", cures)


def _judge_history(history: xr.Dataset, method: str) -> Iterator[_Finding]:
    lowest = history["gess"].min("chain")
    if (collapsed := int((lowest < _TOO_FEW).sum())) > 0:
        problem = (
            f"At {collapsed} of {lowest.size} steps the G-ESS fell below {_TOO_FEW} before resampling; "
            "the evidence, and estimates at those steps, rest on a few particles."
        )
        yield _Finding("doubtful" if method == "filter" else "unreliable", problem, (_SMC_ADVICE[method],))
    if history.sizes["chain"] > 1 and (spread := float(history["log_evidence"].std(ddof=1))) > 1:
        problem = f"The runs' log-evidences scatter by {spread:.1f}, so a few runs carry the pooled weight."
        yield _Finding("doubtful", problem, (_SMC_ADVICE[method],))


def _describe_history(history: xr.Dataset) -> Iterator[str]:
    runs, evidence = history.sizes["chain"], history["log_evidence"]
    lowest = history["gess"].min("chain")
    origins = min(np.unique(row).size for row in history["lineage"].values)
    yield (
        f"Resampled at {int(history['resampled'].sum())} of {int(history['num_steps'].sum())} steps. Before "
        f"resampling, {history.attrs['measure']} was lowest at step {int(np.nanargmin(lowest))}: "
        f"{float(lowest.min()):.1f} of {history.sizes['draw']}."
    )
    yield f"Distinct ancestors: at least {int(history['num_unique'].min())} per step, and {origins} from the start."
    spread = f" on average, with sd {float(evidence.std(ddof=1)):.2f} over {runs} runs" if runs > 1 else ""
    yield f"Log-evidence {float(evidence.mean()):.2f}{spread}."
