"""The samplers are exact where they say so, and rounding invents no likelihood."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from scipy import special, stats

import numpyro_gess as ng
from benchmarks.problems.tuning import learning
from numpyro_gess.infer.model.scan.parameters import Parameters
from numpyro_gess.infer.model.site_record import Program
from numpyro_gess.infer.state_space.learning.given_parameters import Filters
from tests.helpers import KEY, assert_mean

COUNTS = np.array([7, 4, 9])
LOG_EVIDENCE = special.gammaln(22) - 22 * np.log(4) - special.gammaln(COUNTS + 1).sum()


def poisson():
    numpyro.sample("counts", dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=COUNTS)


class Drifting:
    """A Gaussian step with a drift, whose correction matters."""

    def calibrate(self, positions, log_weights, tuning):
        return 0.4

    def propose(self, key, position, log_density, sd):
        step = 0.2 + sd * jax.random.normal(key, position.shape)
        return position + step, -2 * 0.2 * step.sum() / sd**2


def shuffled(key, log_weights):
    return jax.random.categorical(key, log_weights, shape=log_weights.shape)


@pytest.mark.compiles
@pytest.mark.parametrize(("n", "resampler"), [(5, "systematic"), (8, shuffled)])
def test_the_textbook_sampler_has_an_unbiased_evidence(n, resampler):
    settings = {"move": Drifting(), "num_moves": 2, "schedule": [0.03, 0.1, 0.25, 0.55, 1], "resampler": resampler}
    sampler = ng.TemperedSMC(poisson, num_particles=n, **settings)

    def run(key):
        result = sampler.run(key)
        ratio = jnp.exp(result.signals["path_log_evidence"] - LOG_EVIDENCE)
        mean = jax.nn.softmax(result.log_weights) @ result.samples["rate"]
        return ratio, ratio * mean, result.signals["num_evaluations"], result.lineage

    ratios, weighted_means, evaluations, lineages = jax.jit(jax.vmap(run))(jax.random.split(KEY, 40_000))
    assert_mean(ratios, 1, max_se=0.006)
    assert_mean(weighted_means, 22 / 4, max_se=0.04)
    assert np.all(evaluations == 1 + 2 * 5)
    assert np.all(np.diff(lineages) >= 0)  # so copies are neighbours, and share a half


@pytest.mark.compiles
def test_the_path_is_right_without_the_bridge():
    result = ng.TemperedSMC(poisson, num_particles=1000, num_runs=100).run(KEY)
    assert_mean(np.exp(result.signals["path_log_evidence"] - LOG_EVIDENCE), 1, max_se=0.008)
    np.testing.assert_allclose(result.history.log_evidence_increment.sum(1), result.log_evidence, rtol=1e-5)


def test_a_move_of_the_wrong_form_is_refused():
    class Forgetful(Drifting):
        def propose(self, key, position, log_density, sd):
            return position

    for move in ("nuts", Drifting, abs):
        with pytest.raises(ValueError, match="calibrate and propose"):
            ng.TemperedSMC(poisson, num_particles=50, move=move)
    with pytest.raises(TypeError, match=r"position of shape \(1,\), and one number"):
        ng.TemperedSMC(poisson, num_particles=50, move=Forgetful()).run(KEY)


def test_the_errors_of_inner_filters_average_out():
    y, count = learning.level_data(6), 40_000
    model = Program(learning.level, (y,), {}, {})
    filters = Filters(Parameters(model), model, None, 5, ng.Criterion("kish", 1), "systematic")
    exact = learning.kalman_on_grid(y, np.zeros(1), 1.0, 1.0, 1.0)[0][-1]

    @jax.jit
    def likelihoods(key):
        first = filters.start(key, position := jnp.zeros(2))
        last = jax.vmap(lambda number: filters.advance(key, 0, len(y), number, position, first)[0])(jnp.arange(count))
        return jnp.exp(last.state.log_evidence - exact)

    ratios = np.array([likelihoods(key) for key in jax.random.split(KEY, 30)], float)
    scores = (ratios.mean(1) - 1) / ratios.std(1) * count**0.5
    assert stats.chi2.ppf(1e-4, 30) < scores @ scores < stats.chi2.ppf(1 - 1e-4, 30)


@pytest.mark.compiles
def test_a_group_that_is_left_out_goes_back_to_its_prior():
    """Out there the source's log-density is about -1e9, so that it and the log-ratio cancel."""
    dose, y = np.repeat([0, 4.0], 6), np.array([2.0, 5, 3, 1, 4, 4, 3, 2, 6, 3, 2, 4])

    def model(y):
        rate, slope = numpyro.sample("rate", dist.Gamma(2.0, 1.0)), numpyro.sample("slope", dist.Normal(0, 2))
        numpyro.sample("y", dist.Poisson(rate * jnp.exp(slope * dose)), obs=y)

    slopes, rng = np.linspace(-0.6, 0.6, 4001), np.random.default_rng(0)
    exposures, shape = 1 + np.exp(np.outer(slopes, dose)).sum(1), 2 + y.sum()
    logs = stats.norm.logpdf(slopes, 0, 2) + slopes * (dose @ y) + special.gammaln(shape) - shape * np.log(exposures)
    whole = special.logsumexp(logs) + np.log(slopes[1] - slopes[0]) - special.gammaln(y[6:] + 1).sum()
    chosen = rng.choice(len(slopes), 4000, p=special.softmax(logs))
    draws = {"slope": slopes[chosen], "rate": rng.gamma(shape, 1 / exposures[chosen])}
    sampler = ng.TemperedSMC(model, num_particles=1000, num_runs=12)
    result = sampler.update(draws, partial(model, y), KEY, np.where(dose > 0, np.nan, y))
    weights = jax.nn.softmax(result.log_weights)
    assert_mean(np.sum(weights * result.samples["rate"], 1), 21 / 7, max_se=0.015)
    assert_mean(np.sum(weights * result.samples["slope"] ** 2, 1), 4, max_se=0.1)
    assert_mean(result.log_evidence, special.gammaln(21) - 21 * np.log(7) - whole, max_se=0.02)


def sensor(y, sd):
    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(0.9 * x + 0.3, 0.7))
        numpyro.sample("y", dist.Normal(x, sd), obs=y_t)
        return x, None

    scan(step, 0.0, y)


def optimal_guide(y, sd):
    variance = 1 / (0.7**-2 + sd**-2)

    def step(x, y_t):
        return numpyro.sample("x", dist.Normal(variance * ((0.9 * x + 0.3) / 0.49 + y_t / sd**2), variance**0.5)), None

    scan(step, 0.0, y)


def test_a_guide_narrower_than_the_last_digit_invents_no_likelihood():
    y = np.random.default_rng(0).normal(3, 1, 30).astype(np.float32)
    exact = stats.norm.logpdf(y, 0.9 * np.append(0, y[:-1]) + 0.3, 0.7).sum()
    run = jax.jit(jax.vmap(partial(ng.ParticleFilter(sensor, optimal_guide, num_particles=16).run, KEY, y)))
    found = run(jnp.asarray(sds := np.geomspace(1e-11, 1e-3, 400))).log_evidence
    assert np.nanmax(found) < exact + 1
    np.testing.assert_allclose(found[sds > 1e-4], exact, atol=0.05)


def test_importance_sampling_from_such_a_guide_is_not_trusted():
    def model():
        numpyro.factor("sharp", -(((numpyro.sample("x", dist.Normal(3.0)) - 3.3) / 1e-9) ** 2) / 2)

    result = ng.ImportanceSampler(model, lambda: numpyro.sample("x", dist.Normal(3.3, 1e-9)), num_samples=500).run(KEY)
    assert result.signals["rounding_error"] > 1 and ng.diagnose(result).verdict != "reliable"


@pytest.mark.compiles
def test_pmmh_goes_on_from_its_warm_up_and_prints_no_deterministic_site(capsys):
    def model(y):
        level = numpyro.sample("level", dist.Normal(0.0, 1e6))
        numpyro.deterministic("twice", 2 * level)
        scan(lambda _, y_t: (None, numpyro.sample("y", dist.Uniform(level - 2, level + 2), obs=y_t)), None, y)

    y, kernel = np.array([700.5, 699.0, 701.0]), ng.PMMH(model, num_particles=1)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.warmup(KEY, y, init_params={"level": 700.0})
    mcmc.run(jax.random.key(1), y)
    draws = mcmc.get_samples()
    assert_mean(np.reshape(draws["level"], (40, -1)).mean(1), 700, max_se=0.03)
    np.testing.assert_array_equal(draws["twice"], 2 * draws["level"])
    mcmc.print_summary()
    assert "level" in (text := capsys.readouterr().out) and "twice" not in text


class Langevin:
    """A Langevin move, with its correction multiplied by ``sign``."""

    def __init__(self, sign):
        self.sign = sign

    def calibrate(self, positions, log_weights, tuning):
        return positions.std(0)

    def propose(self, key, position, log_density, sd):
        def q(start):
            return dist.Normal(start + sd**2 / 2 * jax.grad(log_density)(start), sd).to_event(1)

        new = q(position).sample(key)
        return [new, self.sign * (q(new).log_prob(position) - q(position).log_prob(new))]


@pytest.mark.compiles
@pytest.mark.parametrize("sign", [1, 0, -1])
def test_a_move_with_a_wrong_correction_is_doubted(sign):
    def counts():
        numpyro.sample("k", dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=np.array([7, 4, 9]))

    diagnosis = ng.diagnose(ng.TemperedSMC(counts, num_particles=2000, move=Langevin(sign)).run(KEY))
    assert (
        (diagnosis.verdict == "reliable")
        == (sign == 1)
        == ("density-mismatch" not in [x.code for x in diagnosis.findings])
    )
