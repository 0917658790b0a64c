import dataclasses
import warnings

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import numpyro_gess as ng
from numpyro_gess.infer.model.distributions import rounding
from tests.helpers import KEY, assert_mean, codes
from tests.infer import linear

NORMAL = np.random.default_rng(0).normal(size=4000)


@pytest.mark.parametrize(
    ("log_weights", "verdict"),
    [
        (0.3 * NORMAL, "reliable"),
        (np.zeros(4000), "reliable"),
        (np.where(NORMAL > 1, 0, -np.inf), "reliable"),
        (np.where(NORMAL > 2.2, 0, -np.inf), "doubtful"),
        (8 * NORMAL, "unreliable"),
        (np.zeros(1), "unreliable"),
    ],
)
def test_verdicts(log_weights, verdict):
    diagnosis = ng.diagnose(log_weights)
    assert diagnosis.verdict == verdict and bool(diagnosis.advice) == (verdict != "reliable")
    assert diagnosis.gess == pytest.approx(ng.gess(log_weights, ng.measures.DEFAULT_MEASURES))


def test_a_high_gess_with_a_bad_k_hat_is_not_trusted():
    diagnosis = ng.diagnose(np.log(1 + 0.001 * stats.pareto(1).ppf((np.arange(4000) + 0.5) / 4000)))
    assert diagnosis.gess["kish"] > 3800 and diagnosis.pareto_k > 0.7
    assert diagnosis.verdict == "unreliable" and "cannot be trusted" in str(diagnosis)


def test_resampling_does_not_hide_a_collapse(capsys):
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1e-3), obs=0.5)

    result = ng.TemperedSMC(model, num_particles=500, schedule=[1.0]).run(KEY)
    assert ng.gess(result) == 500 and ng.diagnose(result).verdict == "unreliable"
    result.print_summary()
    printed = capsys.readouterr().out
    assert f"at least {result.history.num_unique[0]} per step" in printed and "[collapse]" in printed


def rows_of(data, code):
    return next((finding.rows for finding in ng.diagnose(data).findings if finding.code == code), ())


def test_a_sampler_that_stats_has_never_heard_of():
    result = ng.ParticleFilter(linear.model, num_particles=2000).run(KEY, linear.Y)
    renamed = dataclasses.replace(result, method="new", cures=("a new cure",))
    for form in (renamed, renamed.to_arviz()):
        assert ng.summary(form, round_to="none").equals(ng.summary(result, round_to="none"))
        assert ng.diagnose(form).verdict == "reliable"
    assert ng.diagnose(dataclasses.replace(renamed, log_evidence_se=0.8)).advice == ("a new cure",)
    silent = ng.Result(samples={"x": NORMAL}, log_weights=0.1 * NORMAL, log_evidence=0.0, method="new")
    assert "unchecked" in codes(silent) and np.isnan(ng.summary(silent, round_to="none")["mcse_mean"]).all()


@pytest.mark.parametrize("copies", [2, 20])
def test_tied_weights_are_judged_by_their_distinct_values(copies):
    for scale, verdict in ((0.3, "reliable"), (4, "unreliable")):
        diagnosis = ng.diagnose(np.repeat(scale * NORMAL[:500], copies))
        assert diagnosis.verdict == verdict and diagnosis.pareto_k == ng.diagnose(scale * NORMAL[:500]).pareto_k
    assert ng.diagnose(np.log1p(np.arange(4000) % 5)).verdict == "reliable"
    counts = np.random.default_rng(0).poisson(3, 4000)
    assert [ng.diagnose(tilt * counts, log=True).verdict == "reliable" for tilt in (0.3, 1.0)] == [True, False]


def test_copies_are_no_new_information_but_equal_counts_are():
    alone = ng.summary(ng.from_samples(NORMAL[:200], 0.3 * NORMAL[:200]), round_to="none").iloc[0]
    x = np.random.default_rng(0).permutation(np.repeat(NORMAL[:200], 20))
    copied = ng.summary(ng.from_samples(x, 0.3 * x), round_to="none").iloc[0]
    assert copied["mcse_mean"] == pytest.approx(alone["mcse_mean"], rel=0.02)
    assert copied["ess_mean"] == pytest.approx((copied["sd"] / copied["mcse_mean"]) ** 2)
    errors = [ng.from_samples(draws, 0.3 * draws).log_evidence_se for draws in (x, NORMAL[:200])]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)
    assert "noisy-mean" in codes(ng.from_samples(np.repeat(NORMAL[:5], 800), np.zeros(4000)))
    doses = np.repeat([0.1, 0.35, 1.2, 30.0], 1000)
    for values in (NORMAL.round(1), (7 * NORMAL).round() / 3, NORMAL.round() / 3, doses):
        assert ng.summary(ng.from_samples(values, 0 * values), round_to="none").iloc[0]["ess_mean"] == pytest.approx(
            4000
        )


def test_one_draw_with_all_the_weight_is_worth_one_draw():
    row = ng.summary(ng.from_samples(np.arange(50.0) ** 2, -25.0 * np.arange(50)), round_to="none").iloc[0]
    assert row["ess_mean"] == pytest.approx(1) and row["mcse_mean"] == pytest.approx(row["sd"])


def test_a_heavy_tailed_variable_is_named_though_the_weights_are_fine():
    uniform = np.random.default_rng(0).random((40, 4000))
    results = [ng.from_samples({"tame": u**-0.2, "wild": -(u**-0.9)}, np.zeros(4000)) for u in uniform]
    tables = [ng.summary(result, round_to="none") for result in results]
    assert tables[0].columns[-1] == "pareto_k_mean"
    # The estimate is drawn towards 0.5 by a prior worth 10 of the tail's 189 draws.
    assert_mean([table["pareto_k_mean"] for table in tables], (189 * np.array([0.2, 0.9]) + 5) / 199, max_se=0.03)
    assert rows_of(results[0], "long-tail") == ("wild",) and ng.diagnose(results[0]).verdict == "doubtful"


def test_an_sd_that_a_long_tail_puts_off_seldom_goes_unmentioned():
    normals, exact = np.random.default_rng(0).normal(size=(60, 4000)), stats.lognorm(2).std()
    results = [ng.from_samples({"tame": np.exp(z / 2), "wild": np.exp(2 * z)}, 0 * z) for z in normals]
    off = [result for result in results if abs(result.samples["wild"].std() / exact - 1) > 1 / 3]
    named = [rows_of(result, "long-tail") for result in off]
    assert named.count(("wild",)) > 0.75 * len(off) > 15 and set(named) <= {("wild",), ()}
    assert any(rows and ng.diagnose(result).verdict == "reliable" for rows, result in zip(named, off, strict=True))


def test_k_hat_of_a_variable_is_arvizs_of_weight_times_variable():
    x, log_weights = np.exp(NORMAL), 0.4 * NORMAL[::-1]
    ours = ng.summary(ng.from_samples(x, log_weights), round_to="none")["pareto_k_mean"].item()
    assert ours == pytest.approx(ng.diagnose(log_weights + NORMAL).pareto_k, abs=0.02)


def test_smoothing_is_arvizs_and_hides_nothing():
    log_weights = np.where(NORMAL < -2, -np.inf, 3.5 * NORMAL)
    raw = ng.from_samples({"x": NORMAL}, log_weights)
    alive, (tail, k_hat) = NORMAL >= -2, ng.stats.read.arviz_compat.psis(log_weights[NORMAL >= -2])
    for smooth in (ng.pareto_smooth(raw), ng.pareto_smooth(raw.to_arviz())):
        np.testing.assert_allclose(special.log_softmax(smooth.log_weights[alive]), special.log_softmax(tail), atol=1e-9)
        assert np.all(smooth.log_weights[~alive] == -np.inf) and smooth.log_evidence == pytest.approx(raw.log_evidence)
        assert ng.diagnose(smooth.to_arviz()).pareto_k == pytest.approx(k_hat) and k_hat > 0.7
    assert not ng.pareto_smooth(ng.from_samples(NORMAL, np.zeros(4000))).log_weights.any()


def test_stock_arviz_gives_each_run_its_share():
    data = ng.from_samples({"x": np.array([[1.0], [5.0]]) + 0 * NORMAL}, np.log([[0.8], [0.2]]) + 0 * NORMAL).to_arviz()
    assert az.summary(data, kind="stats", round_to="none")["mean"].item() == pytest.approx(1.8, abs=1e-3)


def test_collapsed_paths_are_named():
    y = np.append(2 * np.random.default_rng(0).normal(size=145), np.zeros(5))  # outliers, then a calm end
    result = ng.ParticleFilter(linear.model, num_particles=1000, keep_paths=True).run(KEY, y)
    distinct = [np.unique(column).size for column in np.asarray(result.samples["x"]).T]
    for form in (result, result.to_arviz(dims={"x": ["day"]}, coords={"day": np.arange(150)})):
        ess = ng.summary(form, round_to="none")["ess_mean"]
        assert np.all(ess <= np.add(distinct, 1e-3)) and ess.iloc[-1] > 100
        assert (rows := rows_of(form, "noisy-mean"))[:2] == ("x[0]", "x[1]") and "x[149]" not in rows
    assert ng.summary(form, coords={"day": [3]}, round_to="none")["ess_mean"].item() == pytest.approx(ess.iloc[3])


def test_a_filter_that_lags_behind_a_shift_is_not_trusted():
    rng, sampler = np.random.default_rng(0), ng.ParticleFilter(linear.slow_level, num_particles=1000)
    y = np.cumsum(0.05 * rng.normal(size=200)) + rng.normal(size=200)
    for shift, verdicts in ((0, {"reliable"}), (2, {"doubtful", "unreliable"})):
        results = [sampler.run(key, y + shift * (np.arange(200) >= 180)) for key in jax.random.split(KEY, 20)]
        assert sum(ng.diagnose(result).verdict in verdicts for result in results) >= 18
    assert any("lagging-filter" in codes(result.to_arviz()) for result in results[:4])


def test_the_step_of_an_outlier_is_named_in_a_reliable_run():
    def model(y):
        def step(_, y_t):
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=y_t)
            return None, None

        scan(step, None, y)

    sampler = ng.ParticleFilter(model, num_particles=1000, criterion=ng.Criterion(threshold=1))
    plain, *others = (sampler.run(KEY, np.array([0.3, -0.5, y, 0.1])) for y in (0.8, *np.arange(3.5, 5.5, 0.2)))
    thin = [result for result in others if 15 < result.history.gess[2] < 30]
    assert thin and not codes(plain)
    assert all(ng.diagnose(result).verdict == "reliable" and rows_of(result, "thin-steps") == ("2",) for result in thin)


def test_a_few_particles_below_the_last_digit_get_a_remark_and_more_a_doubt():
    result = ng.from_samples({"x": np.random.default_rng(0).normal(size=500)}, np.zeros(500))
    none, few, many = (dataclasses.replace(result, signals={"unresolved_share": x}) for x in np.array([0, 0.001, 0.02]))
    assert [ng.diagnose(x).verdict for x in (none, few, many)] == ["reliable", "reliable", "doubtful"]
    assert codes(few) == {"funnel-neck"} and not codes(none)


@pytest.mark.compiles
def test_a_long_series_does_not_hide_a_shift_at_its_end():
    rng, sampler = np.random.default_rng(1), ng.ParticleFilter(linear.slow_level, num_particles=1000)
    y = np.cumsum(0.05 * rng.normal(size=1000)) + rng.normal(size=1000) + 3 * (np.arange(1000) >= 992)
    results = [sampler.extend(sampler.run(key, y[:-2]), KEY, y[-2:]) for key in jax.random.split(KEY, 20)]
    assert sum(result.signals["lag"] < 2.2 and "lagging-filter" in codes(result) for result in results) >= 10


def test_runs_that_died_count_as_zero_and_are_named():
    def model(y):
        scan(
            lambda c, y_t: (
                c,
                numpyro.sample("y", dist.Uniform(x := numpyro.sample("x", dist.Normal()), x + 1), obs=y_t),
            ),
            0,
            y,
        )

    with pytest.warns(UserWarning, match="of 400 runs lost all their weight"):
        result = ng.ParticleFilter(model, num_particles=50, num_runs=400).run(KEY, np.array([3.0, 0.2]))
    assert_mean(np.exp(result.log_evidence) / np.prod(np.diff(stats.norm.cdf([[2, 3], [-0.8, 0.2]]))), 1, max_se=0.06)
    dead = np.flatnonzero(result.failed_step >= 0)
    assert rows_of(result.to_arviz(), "dead-runs") == tuple(map(str, dead))


@pytest.mark.compiles
@pytest.mark.filterwarnings("ignore:the static latents")
@pytest.mark.parametrize(("count", "is_flagged"), [(1e3, False), (3e6, True)])
def test_rounding_is_named_with_its_cure(count, is_flagged):
    def model(y):
        rate = count + count**0.5 * numpyro.sample("x", dist.Normal())
        scan(lambda c, y_t: (c, numpyro.sample("y", dist.NegativeBinomial2(rate, count), obs=y_t)), 0, y)

    for sampler in (ng.ImportanceSampler(model, num_samples=2000), ng.ParticleFilter(model, num_particles=2000)):
        assert ("rounding" in codes(sampler.run(KEY, count + np.arange(3.0)))) == is_flagged
    with jax.enable_x64(True):
        assert "rounding" not in codes(sampler.run(KEY, count + np.arange(3.0)))


FAR, HALVES = np.full(30, 1.7e9), dist.Categorical(np.array([0.4, 0.6]))


@pytest.mark.parametrize(
    ("far", "near"),
    [
        (dist.MultivariateNormal(FAR, 900 * np.eye(30)), dist.MultivariateNormal(FAR / 1e6, 900 * np.eye(30))),
        (dist.TruncatedNormal(FAR, 30, low=0), dist.TruncatedNormal(FAR / 1e6, 30, low=0)),
        (
            dist.MixtureSameFamily(HALVES, dist.Normal(FAR[:, None] + np.array([0, 500]), 30)),
            dist.MixtureSameFamily(HALVES, dist.Normal(FAR[:, None] * np.array([0, 1]), np.array([1e-3, 1e6]))),
        ),
        (dist.StudentT(1e6, np.zeros(300)), dist.StudentT(30, np.zeros(300))),
        (dist.NegativeBinomial2(np.full(30, 5.0), 1e6), dist.NegativeBinomial2(np.full(30, 5.0), 100)),
        tuple(dist.ZeroInflatedPoisson(0.01, np.full(900, rate)).to_event(1) for rate in (1e5, 1e3)),
    ],
    ids=["multivariate", "truncated", "mixture", "df", "concentration", "one event"],
)
def test_rounding_is_seen_inside_other_families(far, near):
    def estimate(fn):
        y = np.asarray(fn.mean).round() if not isinstance(fn, dist.MixtureSameFamily) else FAR
        return rounding.squared_error(fn, y, np.ones(fn.batch_shape)) ** 0.5

    assert estimate(far) > 0.8 and estimate(near) < 0.1


def test_a_guide_that_leaves_out_support_reaches_the_verdict_also_under_jit():
    def drawing(distribution):
        return lambda: numpyro.sample("x", distribution)

    sampler = ng.ImportanceSampler(drawing(dist.Uniform(0, 2)), drawing(dist.Uniform()), num_samples=500)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert "narrow-support" in codes(jax.jit(sampler.run)(KEY))


@pytest.mark.compiles
@pytest.mark.parametrize("resampler", ["systematic", "multinomial"])
def test_the_error_of_the_evidence_matches_its_scatter(resampler):
    y = np.random.default_rng(0).normal(size=60)
    for sampler, data in (
        (ng.ParticleFilter(linear.model, num_particles=1000, num_runs=400, resampler=resampler), y),
        (ng.ImportanceSampler(linear.model, num_samples=1000, num_runs=400), y[:3]),
    ):
        result = sampler.run(KEY, data)
        errors = np.asarray(result.log_evidence) - linear.smoother(data)[0]
        assert 1 / 1.3 < np.sqrt(np.mean(result.log_evidence_se**2) / np.mean(errors**2)) < 1.3
    assert " +- " in str(ng.diagnose(result))
