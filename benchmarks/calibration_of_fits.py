"""The record of ``evidence``, ``loo`` and ``lfo`` over repeated NUTS fits, long and short, against exact values."""

import itertools
import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd

import numpyro_gess as ng
from benchmarks.problems import fitted
from benchmarks.problems.held_out import fits as held_out

LENGTHS = {"4 x 1,000": (4, 1000), "2 x 100": (2, 100)}
EVIDENCES = {
    "regression": fitted.regression,
    "regression, 15 columns": partial(fitted.regression, 30, 15),
    "simplex": fitted.simplex,
    "correlation matrix": fitted.correlation,
    "mixture": fitted.mixture,
    "200 groups, centred": partial(fitted.hierarchy, 200, 3),
    "200 groups, non-centred": partial(fitted.hierarchy, 200, 3, centred=False),
    "funnel": partial(fitted.hierarchy, 10, 1, noise=8.0),
    "held out: nearly separated": held_out.nearly_separated,
    "held out: overdispersed": held_out.overdispersed,
    "held out: growing counts": held_out.growing_counts,
}
# Each gives the problem, and how it is folded.
VALIDATIONS = {
    # At the default acceptance, NUTS diverges where the noise is small.
    "regression, by row": (lambda: fitted.regression(20, 15)._replace(target_accept_prob=0.97), "row"),
    "hierarchy, by row": (partial(fitted.hierarchy, 20, 2, noise=0.5), "row"),
    "hierarchy, by group": (partial(fitted.hierarchy, 20, 3), "group"),
    "autoregression, by future": (fitted.autoregression, "future"),
    "local level, by future": (fitted.local_level, "future"),
    "held out: nearly separated, by row": (held_out.nearly_separated, "row"),
    "held out: overdispersed, by row": (held_out.overdispersed, "row"),
    "held out: batches, by group": (held_out.batches, "group"),
    "held out: growing counts, by future": (held_out.growing_counts, "future"),
}
FIRST_ORIGIN = 5


def validation(problem, scheme):
    """The function that scores a fit, and the exact scores."""
    if scheme == "future":
        return partial(ng.lfo, min_observations=FIRST_ORIGIN), problem.lfo(FIRST_ORIGIN)
    groups = problem.groups if scheme == "group" else None
    return partial(ng.loo, groups=groups), problem.loo(groups)


def outcomes(problem, length, runs, score):
    jax.clear_caches()  # each run of NUTS keeps a program, and Linux lets a process map only so many
    sampler = problem.sampler(*LENGTHS[length])
    for run in range(runs):
        fit_key, key = jax.random.split(jax.random.key(run))
        sampler.run(fit_key)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            yield score(sampler, key=key)


def evidence_record(name, length, runs=30):
    problem = EVIDENCES[name]()
    results = list(outcomes(problem, length, runs, ng.evidence))
    misses = np.array([result.log_evidence for result in results]) - problem.log_evidence(...)
    errors = np.array([result.log_evidence_se for result in results])
    is_reliable = np.array([ng.diagnose(result).verdict == "reliable" for result in results])
    return {
        "rms error": np.sqrt(np.mean(misses**2)),
        "se / spread": np.sqrt(np.mean(errors**2)) / misses.std(ddof=1),
        "within 3 se": np.mean(abs(misses) < 3 * errors),
        "reliable": is_reliable.mean(),
        "worst reliable": abs(misses[is_reliable]).max(initial=0),
    }


def validation_record(name, length, runs=2):
    build, scheme = VALIDATIONS[name]
    score, exact = validation(problem := build(), scheme)
    tables = [found.folds.assign(miss=found.folds["elpd"] - exact) for found in outcomes(problem, length, runs, score)]
    folds = pd.concat(tables)
    trusted = folds[folds["trusted"]]
    return {
        "k-hat above 0.7": np.mean(folds["pareto_k"] > 0.7),
        "tempered": np.mean(folds["method"] == "tempering"),
        "trusted": len(trusted) / len(folds),
        "worst trusted": trusted["miss"].abs().max(),
        "worst sum": max(abs(table["miss"].sum()) for table in tables),
        "rms of error / mcse": np.sqrt(np.mean((trusted["miss"] / trusted["mcse"]) ** 2)),
    }


def run(options):
    for names, record in ((EVIDENCES, evidence_record), (VALIDATIONS, validation_record)):
        rows = {case: record(*case) for case in itertools.product(names, LENGTHS)}
        print(f"\n{pd.DataFrame(rows).T.round(3).to_string()}", flush=True)
