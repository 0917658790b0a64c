"""Cross-validation from one fit: each fold gets the cheapest method that its weights allow."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from numpyro_gess._common import Array, warn
from numpyro_gess.draws.counters import as_key, fixed_key
from numpyro_gess.infer.refit import folds, label_switching, weighting
from numpyro_gess.infer.refit.bridging import Bridges
from numpyro_gess.infer.refit.fold_tempering import FoldTempering
from numpyro_gess.infer.refit.posterior import Posterior
from numpyro_gess.infer.refit.subsets import Ratio, Sample, Subsets
from numpyro_gess.infer.runtime import cores
from numpyro_gess.infer.runtime.harness import check_counts
from numpyro_gess.smc.criterion import Criterion, CriterionLike, as_pytree, measure_of
from numpyro_gess.stats.arviz import elpd
from numpyro_gess.stats.estimators import errors
from numpyro_gess.stats.verdict.rules import fits

_DEFAULT_CRITERION = Criterion("kish", 0.3)
_FINITE_VARIANCE = 0.5  # above this k-hat the error of PSIS is understated, so moment matching gets a try
_METHODS = ("psis", "moment matching", "tempering")


@jax.default_matmul_precision("highest")
def loo(
    fit: Any,
    model: Callable[[], Any] | None = None,
    *,
    groups: Any = None,
    var_name: str | Iterable[str] | None = None,
    criterion: CriterionLike = _DEFAULT_CRITERION,
    key: Array | None = None,
) -> Any:
    """Leave-one-out or leave-one-group-out cross-validation, with no second fit: ArviZ's pointwise ``ELPDData``.

    A fold's score is log p(its observations | all others) = log Z(all) - log Z(others). It comes from PSIS if the
    weights pass ``criterion``, k-hat is within its limit and the error is below 0.1; else from moment matching, on the
    same terms, which is also preferred above a k-hat of 0.5; else from tempering. Whatever only a fold's observations
    inform goes back to its prior. Missing rows make no fold.

    The extra field ``folds`` is a table of each one's ``elpd``, ``mcse``, ``method``, ``gess``, ``pareto_k`` before
    any repair, and whether it is ``trusted``. If one is not, there is a warning.

    fit, model, key
        As for :func:`evidence`.
    groups
        Rows with the same label are left out together. It is a label for each row, a dict of those by site, or the
        name of a plate. With None, each entry of each site is a fold.
    var_name
        The observed site or sites to predict; by default all. The others always stay in.
    criterion
        Weights on which it fires are not good enough. ``gess`` is its measure.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model():
    ...     numpyro.sample("heads", dist.Bernoulli(numpyro.sample("p", dist.Uniform())), obs=np.arange(40) < 10)
    >>> scores = loo({"p": np.random.default_rng(0).beta(11, 31, 4000)}, model)
    >>> round(float(scores.folds["elpd"][0]), 1), scores.folds["method"][0]  # log(10 / 41)
    (-1.4, 'psis')
    """
    work = _Work(fit, model, criterion, key)
    entries, present, whole = work.subsets.entries, work.subsets.present, work.whole
    chosen = (
        folds.by_entry(entries, present, var_name)
        if groups is None
        else folds.by_group(entries, present, var_name, groups)
    )

    def by_weights(number: int) -> dict[str, Any]:
        kept = chosen.of_entry != number
        ratio, k_hat, _ = work.by_weights(whole, kept)
        return _row(_Step(ratio), _START, k_hat, -whole.log_ratios(kept))

    def by_tempering(number: int) -> dict[str, Any]:
        kept = chosen.of_entry != number
        ratio, _ = work.tempering(jax.random.fold_in(work.key, number), whole, kept)
        return _row(_Step(ratio), _START, rows[number]["pareto_k"], -whole.log_ratios(kept))

    rows = [by_weights(number) for number in range(len(chosen.index))]
    if left := [number for number, row in enumerate(rows) if not row["trusted"]]:
        work.tempering  # noqa: B018  (compiled once, before the threads need it)
        for number, row in zip(left, cores.in_threads(by_tempering, left, cores.available()), strict=True):
            rows[number] = row
    return work.report(pd.DataFrame(rows, chosen.index))


@jax.default_matmul_precision("highest")
def lfo(
    fit: Any,
    model: Callable[[], Any] | None = None,
    *,
    min_observations: int,
    forecast_horizon: int = 1,
    var_name: str | Iterable[str] | None = None,
    criterion: CriterionLike = _DEFAULT_CRITERION,
    key: Array | None = None,
) -> Any:
    """Leave-future-out cross-validation of a fit to a whole series, with the result and the methods of :func:`loo`.

    For each origin t from ``min_observations`` to T - h, the score is log p(y[t : t + h] | y[:t]). Time is a scan's,
    or else the first axis of the observed sites. The model may read earlier observations, as an autoregression does,
    but not later ones, as it would by standardising them. The folds are taken from the last to the first, and those
    after a tempered one start from its particles.

    fit, model, criterion, key
        As for :func:`loo`.
    min_observations, forecast_horizon
        The first origin, and h.
    var_name
        The site or sites to predict; by default all series. Other sites with the same time axis lose their future too.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model():
    ...     numpyro.sample("heads", dist.Bernoulli(numpyro.sample("p", dist.Uniform())), obs=np.arange(40) % 4 == 0)
    >>> scores = lfo({"p": np.random.default_rng(0).beta(11, 31, 4000)}, model, min_observations=20)
    >>> round(float(scores.folds["elpd"][20]), 1), len(scores.folds)  # log(6 / 22)
    (-1.3, 20)
    """
    check_counts(min_observations=min_observations, forecast_horizon=forecast_horizon)
    work, first, horizon = (
        _Work(fit, model, criterion, key),
        operator.index(min_observations),
        operator.index(forecast_horizon),
    )
    time, is_scored, times = folds.times(work.subsets.entries, work.subsets.present, var_name)
    origins = [t for t in range(first, len(times) - horizon + 1) if is_scored[(time >= t) & (time < t + horizon)].any()]
    if not origins:
        raise ValueError(
            f"the series has {len(times)} times, which leaves no {horizon} to predict after the first {first}"
        )
    if horizon > 1 and (work.subsets.present & ~is_scored & (time >= first)).any():
        raise ValueError("beyond one step ahead the other series would have to be simulated; leave out var_name")
    walk, rows = _Walk(work), []
    for t in range(len(times) - 1, first - 1, -1):
        past = (time < t) | ~work.subsets.present
        with_future = past | (is_scored & (time < t + horizon))
        later, (earlier, k_hat) = walk.to(with_future)[0], walk.to(past)
        if t in origins:
            log_likelihoods = work.whole.log_ratios(with_future) - work.whole.log_ratios(past)
            rows.append(_row(earlier, later, k_hat, log_likelihoods))
    table = pd.DataFrame(rows[::-1], times[origins])
    return work.report(table, min_observations=first, forecast_horizon=horizon)


class _Work:
    """What all folds share."""

    def __init__(self, fit: Any, model: Callable[[], Any] | None, criterion: CriterionLike, key: Array | None) -> None:
        as_pytree(criterion)
        self.criterion, self.key = criterion, fixed_key() if key is None else as_key(key)
        self.posterior = posterior = Posterior(fit, model, self.key)
        self.subsets = subsets = Subsets(posterior)
        self.whole = Sample(subsets, posterior.positions, subsets.everything, posterior.is_in_first_half)
        if not posterior.earlier.is_of_source:
            bridges = Bridges(
                posterior.positions, posterior.is_in_first_half, lambda x: subsets.log_density(x, subsets.everything)
            )
            bridges.to(self.key).require_same_model()

    @cached_property
    def tempering(self) -> FoldTempering:
        return FoldTempering(self.subsets, measure_of(self.criterion))

    def by_weights(self, sample: Sample, kept: np.ndarray, maps: Any = None) -> tuple[Ratio, float, Any]:
        """The first of PSIS and moment matching that can be trusted; also the k-hat of PSIS, and the latest maps."""
        ratio = plain = weighting.weighed(sample.log_ratios(kept), self.criterion)
        if self.subsets.gains_support(kept):
            ratio = plain._replace(is_trusted=False)
        elif not plain.is_trusted or plain.pareto_k > _FINITE_VARIANCE:
            matched, maps = weighting.moment_matched(sample, kept, self.criterion, maps)
            ratio = matched if matched.is_trusted or not plain.is_trusted else plain
        return ratio, plain.pareto_k, maps

    def report(self, table: pd.DataFrame, **settings: int) -> Any:
        problems = self._problems_of(self.posterior.draws)
        if problems and (symmetry := label_switching.find(self.posterior)):  # no score depends on the labels
            problems = self._problems_of(symmetry.ordered(self.posterior.draws))
        if problems:
            table["trusted"] = False
            warn(f"no fold can be trusted, since the fit cannot. {' '.join(problems)}")
        elif failed := int((~table["trusted"]).sum()):
            warn(f"{failed} of {len(table)} folds cannot be trusted, even after tempering; see .folds, and refit those")
        return elpd.as_elpd_data(table, len(self.whole.positions), **settings)

    def _problems_of(self, draws: dict[str, np.ndarray]) -> list[str]:
        findings = fits.of_chains(self.posterior.earlier.health(draws))
        return [finding.message for finding in findings if finding.severity != "remark"]


class _Step(NamedTuple):
    """A ``ratio`` from a sample that was itself reached from the whole fit, through the tempered ``links``."""

    ratio: Ratio
    links: tuple[Ratio, ...] = ()


_START = _Step(Ratio(0.0, 0.0, 0.0, "psis", math.inf, math.nan, True))


class _Walk:
    """Goes to ever smaller subsets. The particles of each tempering serve the subsets after it."""

    def __init__(self, work: _Work) -> None:
        self._work, self._sample, self._maps = work, work.whole, None
        self._links: tuple[Ratio, ...] = ()
        self._known = {np.packbits(work.whole.kept).tobytes(): (_START, math.nan)}

    def to(self, kept: np.ndarray) -> tuple[_Step, float]:
        if (name := np.packbits(kept).tobytes()) not in self._known:
            self._known[name] = self._reach(kept)
        return self._known[name]

    def _reach(self, kept: np.ndarray) -> tuple[_Step, float]:
        ratio, k_hat, self._maps = self._work.by_weights(self._sample, kept, self._maps)
        if ratio.is_trusted:
            return _Step(ratio, self._links), k_hat
        ratio, positions = self._work.tempering(
            jax.random.fold_in(self._work.key, len(self._known)), self._sample, kept
        )
        step, self._links, self._maps = _Step(ratio, self._links), (*self._links, ratio), None
        self._sample = Sample(self._work.subsets, positions, kept, np.arange(len(positions)) < len(positions) // 2)
        return step, k_hat


def _row(without: _Step, within: _Step, k_hat: float, log_likelihoods: np.ndarray) -> dict[str, Any]:
    """Score a fold by the evidences ``without`` and with it. What both ways from the whole fit share cancels."""
    longer = [*without.links[len(within.links) :], without.ratio]
    influences = [longer[0].influences - within.ratio.influences, *(ratio.influences for ratio in longer[1:])]
    own = [ratio for ratio in (*longer, within.ratio) if (ratio is within.ratio) + (ratio is longer[0]) < 2]
    variance = sum(errors.of_chain(x) for x in influences if np.ndim(x)) + sum(ratio.variance for ratio in own)
    last = max(without.ratio, *own, key=lambda ratio: _METHODS.index(ratio.method))
    return {
        "elpd": within.ratio.log - sum(ratio.log for ratio in longer),
        "mcse": math.sqrt(variance),
        "method": last.method,
        "gess": last.gess,
        "pareto_k": k_hat,
        "trusted": all(ratio.is_trusted for ratio in (*own, *without.links)),
        "final_pareto_k": last.pareto_k,
        "lpd": special.logsumexp(log_likelihoods) - math.log(len(log_likelihoods)),
    }
