"""How often the verdict is right, whether its error bars cover and its cures work, and which G-ESS warns best.

The rules were set on the tuning problems. Those to quote are drawn from a ``--seed`` that nobody has seen.
"""

import warnings
from collections import Counter

import jax
import numpy as np
import pandas as pd
from numpyro import diagnostics
from scipy import special, stats

import numpyro_gess as ng
from benchmarks.problems import held_out, tuning
from benchmarks.problems.base import Chains

RUNS = 20
# Where runs are cheap. With 20 of each setting, chance alone would often take a sampler's coverage below 93%.
MORE_RUNS = dict.fromkeys(("importance", "reweight", "evidence", "filter", "twisted filter", "panel", "smoother"), 100)
MORE_RUNS["pmmh"] = 40
WARNINGS = (*ng.measures.DEFAULT_MEASURES, "HR(0.25)", "HR(1.5)", "HR(3)", "HR(4)", "HR(8)")


def results_of(run_once, runs, seed=2017):
    """A run that raises gives no answer, so it is neither right nor wrong."""
    for key in jax.random.split(jax.random.key(seed), runs):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                result = run_once(key)
            except ValueError:
                continue
        yield result


def judged_result(result, names):
    diagnosis, logs = ng.diagnose(result, measures=WARNINGS), np.ravel(result.log_evidence).astype(float)
    return ng.summary(result, names, round_to="none", ci_kind="eti"), {
        "reliable": diagnosis.verdict == "reliable",
        "faults": frozenset(x.code for x in diagnosis.findings if x.severity != "remark"),
        "remarks": frozenset(x.code for x in diagnosis.findings if x.severity == "remark"),
        "cure": next(iter(diagnosis.advice), None),
        "log_evidence": logs,
        "log_evidence_se": np.ravel(result.log_evidence_se),
        "k-hat": -np.nan_to_num(diagnosis.pareto_k, nan=-1),
        **diagnosis.gess,
    }


def judged_chains(result, names):
    """PMMH gives no weights, so this follows docs/parameters.md: its own warnings, then ``r_hat`` and ``n_eff``."""
    with np.errstate(all="ignore"):
        sites = diagnostics.summary({name: np.asarray(result.samples[name], float) for name in names})
    table = pd.concat([pd.DataFrame(jax.tree.map(np.ravel, dict(sites[name]))) for name in names])
    table = table.assign(sd=table["std"], mcse_mean=table["std"] / table.n_eff.clip(lower=1) ** 0.5)
    has_mixed = np.all((table.r_hat < 1.05) & (table.n_eff > 100))
    return table, {"reliable": bool(has_mixed and not np.any(result.has_warning))}


def scored(problem, label, result):
    """A run is wrong if a mean is off by 0.3 sd, an sd by a third, or the log-evidence by 1."""
    truth = problem.truth(label)
    table, row = (judged_chains if isinstance(result, Chains) else judged_result)(result, list(truth.mean))
    mean, sd = (np.concatenate([np.ravel(sites[name]) for name in truth.mean]) for sites in (truth.mean, truth.sd))
    miss, logs = abs(table["mean"].to_numpy() - mean), row.get("log_evidence", [truth.log_evidence])
    evidence_error = special.logsumexp(logs) - np.log(len(logs)) - truth.log_evidence
    is_right = np.all(miss <= 0.3 * sd) and np.all(abs(table["sd"] - sd) <= sd / 3) and abs(evidence_error) <= 1
    return {
        "sampler": problem.sampler,
        "setting": f"{problem.name}: {label}",
        "unreachable": label in problem.unreachable,
        "wrong": not is_right,
        "covered": np.mean(miss <= 2 * table["mcse_mean"].to_numpy()),
        **row,
    }


def runs_of(problem, runs=RUNS, seed=2017):
    """The scores of a problem's runs. In a setting that mostly fails, they say whether the first cure mends it."""
    rows = []
    for label, build in problem.settings.items():
        own = [scored(problem, label, result) for result in results_of(build(), runs, seed)]
        cures = Counter(row.get("cure") for row in own if row["wrong"] and not row["reliable"])
        if 2 * cures.total() > len(own) and problem.sampler != "pmmh":
            [(cure, _)] = cures.most_common(1)
            with jax.enable_x64(is_x64 := cure == "numpyro.enable_x64()"):
                results = results_of(build() if is_x64 else build(cure), 1, seed) if cure else []
                again = [scored(problem, label, result) for result in results]
            own[0] |= {"followed": cure or "none", "mended": any(not row["wrong"] for row in again)}
        rows += own
    jax.clear_caches()  # programs hold memory mappings, of which a process may have only so many
    return rows


def error_ratio(runs):
    """The stated error of the log-evidence over its spread, within one setting."""
    logs, errors = np.concatenate(runs.log_evidence.tolist()), np.concatenate(runs.log_evidence_se.tolist())
    return np.sqrt(np.mean(errors**2)) / logs.std(ddof=1) if len(runs) >= 10 else np.nan


def by_hindsight(runs):
    """The share of right runs in the best settings, taken for as long as at most 2% of their runs are wrong."""
    counts = runs.groupby("setting").wrong.agg(["mean", "sum", "size"]).sort_values("mean").cumsum()
    right = counts["size"] - counts["sum"]
    return right[counts["sum"] <= 0.02 * counts["size"]].max() / right.max()


def figures(runs):
    reliable, right = runs[runs.reliable], runs[~runs.wrong]
    by_setting = reliable.dropna(subset="log_evidence").groupby("setting")
    ratios = pd.Series([error_ratio(group) for _, group in by_setting], dtype=float).dropna()
    sound = right[runs.groupby("setting").wrong.transform("mean")[right.index] <= 0.1]  # not right by luck
    return {
        "runs": len(runs),
        "wrong": f"{runs.wrong.mean():.0%}",
        "reliable but wrong": f"{reliable.wrong.mean():.1%} ({reliable.wrong.sum()} of {len(reliable)})",
        "right and called so": f"{right.reliable.mean():.1%}",
        "the same, in settings wrong at most 10% of the time": f"{sound.reliable.mean():.1%}",
        "the same, by hindsight": f"{by_hindsight(runs):.1%}",
        "remarked": f"{right.remarks.dropna().map(bool).mean():.1%}",
        "mended": f"{runs.mended.sum()} of {runs.mended.count()}",
        "covered": f"{reliable.covered.mean():.1%}",
        "se / spread": f"{np.exp(np.log(ratios).mean()):.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
    }


def separation(runs, name):
    """The chance that a right run scores above a wrong one: the area under the ROC curve."""
    right, wrong = runs.loc[~runs.wrong, name], runs.loc[runs.wrong, name]
    return (
        stats.mannwhitneyu(right, wrong).statistic / (len(right) * len(wrong)) if len(right) and len(wrong) else np.nan
    )


def ranking(runs):
    """The intervals resample whole settings, since the runs of one are alike."""
    names, settings = [*WARNINGS, "k-hat"], [group for _, group in runs.groupby("setting")]
    picks = np.random.default_rng(0).integers(len(settings), size=(300, len(settings)))
    resampled = (pd.concat([settings[i] for i in row]) for row in picks)
    areas = pd.DataFrame([{name: separation(sample, name) for name in names} for sample in resampled])

    def interval(values):
        return "{:.3f} to {:.3f}".format(*np.nanquantile(values, [0.025, 0.975]))

    rows = {n: (round(separation(runs, n), 3), interval(areas[n]), interval(areas[n] - areas["kish"])) for n in names}
    return pd.DataFrame(rows, ["area", "95%", "less that of kish"]).T.sort_values("area", ascending=False)


def ablation(runs):
    """What would change without each rule: the runs that it alone doubts, and the right ones that it remarks on."""
    runs = runs.dropna(subset="faults")
    alone = runs[runs.faults.map(len) == 1].explode("faults")
    counts = {
        "fires": runs.faults.explode().value_counts(),
        "alone, on wrong runs": alone[alone.wrong].faults.value_counts(),
        "alone, on right runs": alone[~alone.wrong].faults.value_counts(),
        "remarks on right runs": runs[~runs.wrong].remarks.explode().value_counts(),
    }
    return pd.DataFrame(counts).fillna(0).astype(int)


def report(table):
    rows = {sampler: figures(group) for sampler, group in table[~table.unreachable].groupby("sampler")}
    table = table.groupby("setting").head(RUNS)  # so that all settings count alike
    seen, unseen = table[~table.unreachable], table[table.unreachable & table.wrong]
    rows["all"] = figures(seen)
    print(pd.DataFrame(rows).T.to_string(), ablation(seen).to_string(), sep="\n\n")
    print(f"of {len(unseen)} runs that were wrong for mass out of reach, {(~unseen.reliable).sum()} were caught")
    print(seen.loc[seen.mended.eq(False), ["setting", "followed"]].to_string(index=False))
    for samplers in (["importance", "reweight"], ["filter", "tempering", "smc2"]):
        print(f"\nfinal weights of {' and '.join(samplers)}\n{ranking(seen[seen.sampler.isin(samplers)]).to_string()}")


def run(options):
    problems = tuning.PROBLEMS if options.seed is None else held_out.problems(options.seed)
    runs = (runs_of(problem, MORE_RUNS.get(problem.sampler, RUNS), options.seed or 0) for problem in problems)
    report(pd.DataFrame([row for rows in runs for row in rows]))
