"""What IF2 returns: the best of its searches, and in words whether they have settled."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from numpyro_gess.infer.state_space.maximising.search import Search
from numpyro_gess.stats.display.canvas import column_of_axes, plain
from numpyro_gess.stats.read.groups import as_dataset

_MATTERS, _SIGMAS = 1.0, 3.0  # a difference of log-likelihoods counts beyond this, plus so many errors
_NOISIEST = 2.0  # sd of one filter's log-likelihood
_APART = 8.0  # in sds of the swarm, which ends about as wide as the standard errors
_MOST_ROWS, _MOST_PANELS = 20, 12


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A maximum-likelihood estimate from :class:`IF2`. It prints as a short report.

    params
        The best search's parameters, by site.
    log_likelihood, log_likelihood_se
        The log of the mean likelihood of fresh filters at ``params``, and its Monte Carlo error. Other filters chose
        the best search, so that luck does not raise it.
    searches
        A DataFrame with those two numbers and the parameters, for each search.
    trace
        An xarray Dataset by ``run`` and ``iteration``: the swarm's mean, and the ``log_likelihood`` of the perturbed
        filter, which lies below the model's.
    problems
        A sentence for each sign that the maximum has not been found. Each is also a warning.

    After the example of :class:`IF2`:

    >>> fit.trace["drift"].dims, fit.problems  # doctest: +SKIP
    (('run', 'iteration'), ())
    """

    params: dict[str, np.ndarray]
    log_likelihood: float
    log_likelihood_se: float
    searches: pd.DataFrame
    trace: xr.Dataset
    problems: tuple[str, ...]

    def __repr__(self) -> str:
        count = len(self.searches)
        agreement = (
            "The searches agree, and have stopped climbing." if count > 1 else "One search cannot show other maxima."
        )
        return "\n".join([
            f"Log-likelihood {self.log_likelihood:.2f} +- {self.log_likelihood_se:.2f}, the best of {count} "
            f"search{'es' * (count > 1)} of {self.trace.sizes['iteration']} iterations, at",
            pd.Series(by_entry(self.params)).to_string(float_format="{:.4g}".format, max_rows=_MOST_ROWS),
            *(textwrap.fill(sentence, 100) for sentence in self.problems or [agreement]),
        ])  # fmt: skip

    def plot(self, var_names: Any = None) -> Any:
        """Draw each search's ``trace``, and return the axes, one for each entry.

        var_names
            Sites or entries, such as "beta[1]". By default the log-likelihood and the first 11 entries.

        >>> fit.plot("drift")[0].get_ylabel()  # doctest: +SKIP
        'drift'
        """
        rows = by_entry({str(name): x.values for name, x in self.trace.items()}, leading=2)
        wanted = [var_names] if isinstance(var_names, str) else var_names
        if unknown := [name for name in wanted or () if name not in {*rows, *self.trace}]:
            raise ValueError(f"var_names must be among {list(self.trace)} or their entries, got {unknown}")
        labels = [x for x in rows if {x, x.rpartition("[")[0]} & set(wanted)] if wanted else list(rows)[:_MOST_PANELS]
        for label, ax in zip(labels, axes := column_of_axes(len(labels)), strict=True):
            ax.plot(np.where(np.isfinite(rows[label]), rows[label], np.nan).T, linewidth=1)
            ax.set(ylabel=plain(label))
        axes[-1].set(xlabel="iteration")
        return axes


def by_entry(sites: Mapping[str, Any], leading: int = 0) -> dict[str, Any]:
    return {
        f"{name}{list(index) or ''}": np.asarray(x)[(..., *index)][()]
        for name, x in sites.items()
        for index in np.ndindex(np.shape(x)[leading:])
    }


def averaged(replicates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the units' log mean likelihoods, for ``(..., filters, units)``, and its jackknife error."""
    count = replicates.shape[-2]
    with np.errstate(all="ignore"):
        without_one = special.logsumexp(replicates[..., None, :, :], -2, 1 - np.eye(count)[..., None])
        variance = np.nan_to_num((count - 1) * without_one.var(-2), nan=np.inf)
        return special.logsumexp(replicates, -2, 1 / count).sum(-1), np.sqrt(variance.sum(-1))


def best_of(searches: Search, num_particles: int) -> Estimate:
    """From NumPy arrays, with the searches first."""
    replicates = searches.replicates.astype(float)
    logs, errors = averaged(replicates)
    best = int(np.argmax(logs[:, 1]))
    label = "log_likelihood" + "_" * ("log_likelihood" in searches.trace)
    trace = as_dataset(searches.trace, ("run", "iteration"), {})
    trace = trace.assign({label: (("run", "iteration"), searches.perturbed_log_likelihood)})[[label, *map(str, trace)]]
    table = {label: logs[:, 2], f"{label}_se": errors[:, 2]} | by_entry(searches.params, leading=1)
    return Estimate(
        params={name: x[best] for name, x in searches.params.items()},
        log_likelihood=float(logs[best, 2]),
        log_likelihood_se=float(errors[best, 2]),
        searches=pd.DataFrame(table).rename_axis("run"),
        trace=trace,
        problems=(*_of_the_best(searches, replicates[best], best, num_particles), *_disagreements(searches, best)),
    )


def _of_the_best(searches: Search, replicates: np.ndarray, best: int, num_particles: int) -> Iterator[str]:
    if searches.idle:
        yield (
            f"No data depend on {', '.join(searches.idle)}, unless through a prior, which IF2 ignores. Such an "
            "estimate means nothing."
        )
    if flat := [name for name, x in searches.is_flat.items() if x[best].any() and name not in searches.idle]:
        yield (
            f"The likelihood is nearly flat in {', '.join(flat)} where the search ended. The maximum may lie on a "
            "boundary, be ill determined, or be on a far larger scale: make a profile, or give starts on that scale."
        )
    with np.errstate(invalid="ignore"):
        sd = float((last := np.concatenate(replicates[1:])).std(0, ddof=1).max())
    if not sd < _NOISIEST:
        noise = f"A filter's log-likelihood has an sd of {sd:.1f}" if sd < np.inf else "Some filters lose all particles"
        more = float(f"{num_particles * np.fmin(sd**2, 20):.1g}")
        yield f"{noise} at the estimate, which may be off, as may its likelihood. Try num_particles={more:.0f}."
    if gain := clear_gain(averaged(last), averaged(replicates[0])):
        yield (
            f"The best search is still climbing: its last iterations gained {gain:.1f}. Try "
            f"num_iterations={3 * searches.perturbed_log_likelihood.shape[-1]}, or go on with starts=fit.params."
        )


def _disagreements(searches: Search, best: int) -> Iterator[str]:
    logs, errors = averaged(np.concatenate([searches.replicates[:, 1], searches.replicates[:, 2]], 1, dtype=float))
    if (shortfall := clear_gain((logs[best], errors[best]), (logs, errors))).any():
        yield (
            f"The searches disagree: {np.count_nonzero(shortfall)} of {len(logs)} ended lower than the best, by up to "
            f"{shortfall.max():.1f}. There may be several maxima; or try more particles or iterations, or other starts."
        )

    def is_apart(x: Any, spread: Any) -> bool:
        is_far = abs(x - x[best]) > _APART * np.hypot(spread, spread[best]) + 1e-5 * abs(x)
        return bool(spread.any() and is_far[shortfall == 0].any())

    if apart := [name for name, x in searches.position.items() if is_apart(x, searches.spread[name])]:
        yield (
            f"The searches disagree on {', '.join(apart)}, though not on the likelihood. There may be a ridge or "
            "several maxima, or the steps were too short to reach any."
        )


def clear_gain(higher: tuple[Any, Any], lower: tuple[Any, Any]) -> np.ndarray:
    """The difference of two log-likelihoods with their errors, or 0 if it is slight or may be chance."""
    with np.errstate(invalid="ignore"):
        gain, error = higher[0] - lower[0], np.nan_to_num(np.hypot(higher[1], lower[1]), posinf=0)
    return np.where(gain > _MATTERS + _SIGMAS * error, gain, 0)
