"""Each rule of the verdict just beyond its limit and just within it, and the advice."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import numpyro_gess as ng
from numpyro_gess.stats.verdict.rules.findings import CODES
from tests.helpers import KEY, codes
from tests.infer import linear

RANKS = np.random.default_rng(0).permutation(np.arange(4000) + 0.5) / 4000
NORMAL = stats.norm.ppf(RANKS)


def plain(x=NORMAL, log_weights=0 * NORMAL, **fields):
    return replace(ng.from_samples({"x": x}, log_weights), **fields)


def with_signals(**signals):
    return plain(signals={name: np.float64(x) for name, x in signals.items()})


@cache
def filtered():
    return ng.ParticleFilter(linear.model, num_particles=2000).run(KEY, linear.Y)


def dipping_to(size):
    history = filtered().history
    return replace(filtered(), history=replace(history, gess=history.gess.at[1].set(size)))


def in_one_state(steps):
    result, is_still = filtered(), np.arange(len(linear.Y)) < steps
    history = replace(result.history, gess=np.where(is_still, 2000, result.history.gess))
    sds = {name: np.where(is_still, 0, sd.T).T for name, sd in result.filtered_sd.items()}
    return replace(result, history=history, filtered_sd=sds)


def with_units(least_gess):
    calm = dict.fromkeys(("lag", "recent_lag", "recent_families", "log_evidence_se"), np.full(2, 0.1))
    return replace(filtered(), by_unit={**calm, "least_gess": np.array([500, least_gess])})


def four_runs(log_ratio):
    logs, result = np.array([0, 0, 0, log_ratio]), plain(NORMAL.reshape(4, -1), np.zeros((4, 1000)))
    return replace(result, log_weights=logs[:, None] + np.zeros(1000), log_evidence=logs, cures=("num_samples=10000",))


def signal(name, **others):
    return lambda x: with_signals(**{name: x}, **others)


# For each code, a way to make a result from a value, one that fires and one that does not.
RULES = [
    ("rounding", signal("rounding_error"), 0.6, 0.09),
    ("funnel-neck", signal("unresolved_share"), 0.02, 0),
    ("narrow-support", signal("narrow_support"), 1, 0),
    ("nan-likelihood", signal("num_nan"), 900, 0),
    ("unchecked", lambda x: plain(dependence=x), "genealogy", "independent"),
    ("divergences", signal("divergent_share"), 0.002, 0),
    ("unmixed-chains", signal("r_hat"), 1.06, 1.04),
    ("unmixed-chains", signal("chain_ess"), 90, 110),
    ("doubtful-start", signal("doubtful_start"), 1, 0),
    ("poor-overlap", signal("overlap"), 0.01, 0.03),
    ("density-mismatch", signal("mismatch"), 1, 0),
    ("density-mismatch", signal("move_mismatch"), 1, 0),
    ("label-switching", signal("num_components"), 3, 1),
    ("heavy-tail", lambda k: np.log1p(0.001 * RANKS**-k), 0.85, 0.55),
    ("few-draws", lambda n: np.zeros(n), 99, 100),
    ("unfitted-tail", lambda top: np.log(np.r_[top, np.ones(3999)]), 60, 20),
    ("dead-runs", four_runs, -np.inf, 0),
    ("uncertain-evidence", lambda x: plain(log_evidence_se=x), 0.55, 0.45),
    ("uncertain-evidence", four_runs, 2, 0.5),
    ("evidence-gap", signal("unexplained_gap", evidence_gap=1), 0.2, 0.1),
    ("evidence-gap", signal("lost_evidence"), 0.6, 0.4),
    ("not-finite", lambda x: plain(np.r_[x, NORMAL[1:]]), np.nan, 0),
    ("noisy-mean", lambda n: plain(np.repeat(NORMAL[:n], 4000 // n)), 20, 50),
    ("long-tail", lambda k: plain(RANKS**-k), 0.9, 0.1),
    ("collapse", dipping_to, 14, 16),
    ("thin-steps", dipping_to, 25, 35),
    ("lagging-filter", signal("lag", log_evidence_se=0.35), 2.3, 2.1),
    ("lagging-filter", lambda x: signal("lag", log_evidence_se=x)(3), 0.35, 0.25),
    ("lagging-filter", signal("recent_lag", recent_families=40), 2.3, 2.1),
    ("one-state", in_one_state, 2, 0),
    ("second-mode", signal("unreached_mode"), 1, 0),
    ("short-lag", lambda x: with_signals(smoothing_lag=4, lag_shift=x) if x else plain(), 0.2, None),
    ("failed-units", with_units, 14, 16),
    ("drift", signal("drift"), 0.4, 0.2),
    ("unmixed-moves", signal("memory"), 0.7, 0.5),
    ("unmixed-moves", signal("path_lag", first_families=45), 3.1, 2.9),
    ("unmixed-moves", signal("first_families", path_lag=5), 45, 55),
    ("stranded", signal("stranded"), 0.2, 0.1),
    ("noisy-likelihood", signal("log_likelihood_sd"), 2.6, 2.4),
    ("collapsed-filters", signal("collapsed_filters"), 0.03, 0.01),
    ("beyond-prior", signal("beyond_prior", most_collapsed=0.6), 0.6, 0.4),
    ("parameter-shift", signal("shift"), 4.1, 3.9),
]


@pytest.mark.parametrize(("code", "make", "beyond", "within"), RULES, ids=[rule[0] for rule in RULES])
def test_a_rule_fires_beyond_its_limit_only(code, make, beyond, within):
    diagnosis = ng.diagnose(make(beyond), log=True)
    [finding] = [finding for finding in diagnosis.findings if finding.code == code]
    assert (diagnosis.verdict == "reliable") == (finding.severity == "remark") and f"[{code}]" in str(diagnosis)
    assert finding.claim in CODES and len(diagnosis.advice) <= 3
    assert code not in codes(make(within), log=True)


def test_every_code_is_tested_and_explained():
    explained = re.findall(r"^### (\S+)$", (Path(__file__).parents[2] / "docs/findings.md").read_text("utf-8"), re.M)
    assert sorted(explained) == sorted({rule[0] for rule in RULES}) == sorted(sum(CODES.values(), ()))


def test_var_names_aims_the_verdict(capsys):
    result = ng.from_samples({"coefficient": NORMAL, "scale": np.c_[RANKS, 1 / RANKS]}, 0 * NORMAL)
    [finding] = ng.diagnose(result).findings
    assert (finding.code, finding.severity, finding.rows) == ("long-tail", "doubtful", ("scale[1]",))
    assert not codes(result, "coefficient") and not codes(result, "~sc", filter_vars="like")
    assert codes(replace(result, log_evidence_se=0.8), "coefficient") == {"uncertain-evidence"}
    result.print_summary("coefficient")
    assert "can be trusted" in capsys.readouterr().out
    with pytest.raises(KeyError, match="slope"):
        ng.diagnose(result, "slope")


def test_weights_without_a_variance_put_thin_error_bars_in_doubt():
    def severities(x, k):
        return [(f.code, f.severity) for f in ng.diagnose(plain(x, -k * np.log(RANKS) - 9)).findings]

    in_the_tail = np.tanh(NORMAL)
    assert severities(in_the_tail, 0.56) == [("long-tail", "doubtful")]
    assert severities(in_the_tail, 0.45) == []
    away_from_the_tail = (RANKS > 0.5) * np.sin(4000 * np.pi * RANKS / 3)
    assert severities(away_from_the_tail, 0.56) == []


def test_rows_that_rest_on_ancestors_need_more_draws():
    """A mean of 36 effective draws is off by 0.3 sd with a chance of 7%."""
    assert codes(plain(effective_draws={"x": np.array(36.0)})) == {"noisy-mean"}
    assert not codes(plain(effective_draws={"x": np.array(50.0)})) and not codes(plain(np.repeat(NORMAL[:40], 100)))


@pytest.mark.parametrize(("size", "is_heavy"), [(10, False), (200, True)])
def test_k_hat_counts_in_a_filter_only_if_a_particle_has_weight_to_speak_of(size, is_heavy):
    weights = 1 + size * (np.arange(2000) + 1.0) ** -1.2
    log_weights = np.log(weights / weights.mean()) + filtered().log_evidence
    assert "heavy-tail" in codes(log_weights, log=True)
    assert ("heavy-tail" in codes(replace(filtered(), log_weights=log_weights))) == is_heavy


def test_no_error_is_quoted_after_a_collapse():
    collapsed, whole = (str(ng.diagnose(replace(dipping_to(x), log_evidence_se=0.9))) for x in (2, 500))
    assert "+- 0.90" in whole and "uncertain by 0.9" in whole
    assert "+-" not in collapsed and "uncertain by" not in collapsed and "[uncertain-evidence]" in collapsed


def test_more_draws_are_advised_only_where_they_work():
    def model(sd):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), sd), obs=0.5)

    sampler = ng.ImportanceSampler(model, num_samples=40)
    cure = ng.diagnose(sampler.run(KEY, 1.0)).advice[0]
    assert ng.diagnose(replace(sampler, **eval(f"dict({cure})")).run(KEY, 1.0)).verdict == "reliable"
    assert ng.diagnose(replace(sampler, num_samples=4000).run(KEY, 1e-3)).advice == ("ng.TemperedSMC(model)",)


def test_a_filter_that_never_resamples_is_told_to():
    result = ng.ParticleFilter(linear.model, num_particles=2000, criterion=ng.Criterion(threshold=0)).run(
        KEY, NORMAL[:60]
    )
    assert ng.diagnose(result).advice[0] == "criterion=ng.Criterion()" and result.cures == filtered().cures
