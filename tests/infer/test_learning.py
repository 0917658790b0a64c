"""SMC2 and PMMH. Their accuracy over many runs is in tests/slow."""

import pickle

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC

import numpyro_gess as ng
from benchmarks.problems.tuning import learning
from numpyro_gess.infer.runtime.compilation import digests
from numpyro_gess.infer.state_space.learning.appending import Arguments, appended
from numpyro_gess.infer.state_space.learning.pmmh import noise_of
from tests.helpers import KEY, assert_mean

Y = learning.level_data(60, gaps=[0, 7, 8, 39])


def assert_exact(result, y):
    log_evidence, means, sds = learning.level_truth(y)
    assert abs(result.log_evidence - log_evidence[-1]) < 4 * result.log_evidence_se < 0.4
    assert result.history.log_evidence_increment.sum() == pytest.approx(float(result.log_evidence), abs=1e-3)
    table = ng.summary(result, round_to="none")
    for name, mean in means.items():
        assert np.all(abs(result.filtered_mean[name] - mean) < 0.2 * sds[name])
        np.testing.assert_allclose(result.filtered_sd[name], sds[name], rtol=0.2)
        assert abs(table.loc[name, "mean"] - mean[-1]) < 4 * table.loc[name, "mcse_mean"] < 0.2 * sds[name][-1]
    assert ng.diagnose(result).verdict == "reliable"
    np.testing.assert_allclose(result.observed["y"], y, rtol=1e-6)


@pytest.fixture(scope="module")
def fitted():
    sampler = ng.SMC2(learning.level, num_particles=2000)
    return sampler, sampler.run(KEY, Y[:40])


@pytest.mark.compiles
def test_smc2_matches_kalman_filters_on_a_grid(fitted):
    assert_exact(fitted[1], Y[:40])
    assert ng.diagnose(fitted[1].to_arviz()).verdict == "reliable"


@pytest.mark.compiles
def test_a_pickled_result_extends(fitted):
    sampler, result = fitted
    later = sampler.extend(pickle.loads(pickle.dumps(result)), jax.random.key(1), Y[40:])
    assert_exact(later, Y)
    np.testing.assert_array_equal(later.filtered_mean["q"][:40], result.filtered_mean["q"])
    with pytest.raises(ValueError, match=r"to_arviz\(\) keeps no filters"):
        sampler.extend(result.to_arviz(), KEY, Y[40:])


@pytest.mark.compiles
def test_forecasts_carry_the_uncertainty_of_the_parameters(fitted):
    sampler, result = fitted
    future = sampler.forecast(result, KEY, np.full(8, np.nan))
    _, means, sds = learning.level_truth(np.append(Y[:40], [np.nan] * 8))
    squares = (future["y"] - means["x"][40:]) ** 2
    # Resampled particles are worth fewer independent draws, by a factor that ess_mean puts below 4.
    assert_mean(future["x"], means["x"][40:], max_se=0.04, sigmas=9)
    assert_mean(squares, (sds["x"] ** 2 + means["r"] ** 2 + sds["r"] ** 2)[40:], max_se=0.2, sigmas=9)


def test_arguments_are_appended_along_time():
    def arguments(t):
        data = {"y": pd.Series(t), "x": np.outer([1, 2], t), "seen": np.ma.masked_equal(t, 4)}
        return Arguments.kept((data, len(t), np.eye(2)), {"name": "a", "lags": 1}, len(t))

    whole, expected = arguments(np.arange(4)).followed_by(arguments(np.array([4]))), arguments(np.arange(5))
    assert (whole.length, whole.args[1], whole.kwargs) == (5, 5, expected.kwargs)
    for name, values in expected.args[0].items():
        assert type(whole.args[0][name]) is type(values) and whole.args[0][name].tolist() == values.tolist()
    year = Arguments((np.arange(12), 12), {}, 12)
    assert year.followed_by(year).args[1] == 12
    with pytest.raises(ValueError, match=r"kwargs\['scale'\]: it differs"):
        Arguments((), {"scale": 1.0}, 4).followed_by(Arguments((), {"scale": 2.0}, 3))
    table = np.array([3.0, 1.0])
    first, last = Arguments((np.arange(2), table), {}, 2), Arguments((np.arange(3), table), {}, 3)
    assert first.followed_by(first).followed_by(last).args[1].tolist() == [3, 1]
    with pytest.raises(ValueError, match="passed as before: 2 by position"):
        first.followed_by(Arguments((np.arange(2),), {"table": table}, 2))


def test_chunks_of_equal_length_add_the_length_and_keep_a_period():
    def probe(given):
        y, period, length, calibration = given.args
        return np.append(np.sum(calibration), y[:length] * np.cos(np.arange(length) / period))

    def chunk(y, calibration=0.0):
        return Arguments((np.array(y), 2, 2, calibration), {}, 2)

    assert appended(chunk([1, 2]), chunk([3, 4]), probe)[0].args[1:3] == (2, 4)
    with pytest.raises(ValueError, match=r"earlier steps change.*args\[3\], which did not change"):
        appended(chunk([1, 2], np.ones(2)), chunk([3, 4], np.ones(2)), probe)


def after(prefix):
    def model(y):
        scale = prefix()
        scan(lambda x, y_t: (numpyro.sample("y", dist.Normal(x, scale), obs=y_t), None), 0.0, y)

    return model


def spike():
    return numpyro.sample("s", dist.HalfNormal(1.0 + numpyro.sample("wide", dist.Bernoulli(0.5))))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (after(lambda: 1.0), "no continuous latent before its scan"),
        (after(spike), r"prior of \['s'\] depends on a discrete latent"),
        (after(lambda: numpyro.sample("s", dist.ImproperUniform(dist.constraints.positive, (), ()))), "improper.*PMMH"),
        (lambda y: numpyro.sample("s", dist.Normal()), "has no scan"),
    ],
)
def test_what_smc2_cannot_learn_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        ng.SMC2(model, num_particles=10).run(KEY, jnp.ones(3))


@pytest.mark.compiles
def test_pmmh_matches_the_grid_and_works_with_arviz(capsys, recwarn):
    mcmc = MCMC(
        ng.PMMH(learning.level, num_particles=100),
        num_warmup=600,
        num_samples=3000,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(KEY, Y, extra_fields=["log_likelihood_sd"])
    assert not [w for w in recwarn if "PMMH" in str(w.message)]
    assert np.all(mcmc.get_extra_fields()["log_likelihood_sd"] < 1.2)
    _, means, sds = learning.level_truth(Y)
    data = az.from_numpyro(mcmc)
    for name, last in (("q", ...), ("r", ...), ("x", -1)):
        draws = np.asarray(data.posterior[name])[:, :, last]
        error = draws.std() / numpyro.diagnostics.effective_sample_size(draws) ** 0.5
        assert abs(draws.mean() - means[name][-1]) < 4 * error < 0.2 * sds[name][-1]
        assert draws.std() == pytest.approx(sds[name][-1], rel=0.1)
    mcmc.print_summary()
    assert "x[59]" in capsys.readouterr().out
    for chains, error in ((mcmc, TypeError), (data, ValueError)):
        with pytest.raises(error, match="judged by r_hat and n_eff"):
            ng.diagnose(chains)


def shifted_by(shift):
    numpyro.sample("mu", dist.Normal())
    scan(lambda _, t: (None, numpyro.factor("fit", shift(t))), None, np.arange(2.0))


def large_jitted(value):
    table = np.full(400, value)
    return jax.jit(lambda t: (t * table).mean())


@pytest.mark.parametrize(
    "shift", [large_jitted, lambda value: lambda t: t * value, lambda n: lambda t: -((-t) ** int(n))]
)
def test_pmmh_knows_its_data_by_every_number_in_the_model(shift):
    kernel = ng.PMMH(shifted_by, num_particles=1)
    first, same, other = (digests.of_function(kernel._estimator((shift(x),), {})[1]) for x in (3.0, 3.0, 4.0))
    assert first == same != other


@pytest.mark.parametrize("sd", [0.3, 2.0, 50.0])
def test_a_lost_filter_costs_pmmh_one_rejection_however_far_off_it_is(sd):
    energies = 588 + sd * np.random.default_rng(0).normal(size=50)
    assert noise_of(energies) == pytest.approx(energies.std(), rel=1e-4)
    lost, dead = (noise_of(np.append(energies, last)) for last in (14_000, np.inf))
    assert lost == dead == pytest.approx(energies.std(), rel=0.02)


def test_pmmh_is_noisy_where_most_filters_die():
    assert all(noise_of(np.where(np.arange(50) < lived, 588.0, np.inf)) > 1.7 for lived in (0, 5))
