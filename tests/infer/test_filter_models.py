"""Models as people write them, each against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import numpyro_gess as ng
from tests.helpers import KEY, assert_evidence, assert_expectation, assert_mean
from tests.infer import linear
from tests.infer.linear import DECAY, NOISE_SD, START, STATE_SD, Y
from tests.oracles import gaussian_posterior

T = len(Y)
EXACT = linear.smoother(Y)[0]


def run(model, *args, **options):
    return ng.ParticleFilter(model, num_particles=1000, num_runs=200, **options).run(KEY, *args)


def generative():
    scan(linear.step, START, None, length=T)


def test_pytree_state_covariates_factor_param_and_deterministic():
    def model(y, covariate):
        noise_sd = numpyro.param("noise_sd", 5.0)

        def step(state, data):
            x = numpyro.sample("x", dist.Normal(numpyro.param("decay", DECAY) * state["x"], STATE_SD))
            mean = numpyro.deterministic("mean", x + data["u"])
            numpyro.factor("fit", dist.Normal(mean, noise_sd).log_prob(data["y"]))
            return {"x": x, "count": (state["count"][0] + 1,)}, None

        scan(step, {"x": START, "count": (0,)}, {"y": y, "u": covariate})

    shift = np.linspace(-1, 2, T)
    result = run(model, pd.Series(Y + shift), shift, params={"noise_sd": NOISE_SD})
    assert_evidence(result, EXACT)
    np.testing.assert_allclose(result.filtered_mean["mean"], result.filtered_mean["x"] + shift, atol=1e-5)


@pytest.mark.compiles
@pytest.mark.parametrize("style", ["plate", "event", "multivariate"])
def test_vector_state_partly_missing(style):
    noise = np.array([[1.0, 0.6], [0.6, 0.8]]) if style == "multivariate" else np.diag([1.0, 0.8])
    y = np.array([[np.nan, 0.5], [1.0, -0.2], [np.nan, np.nan], [0.3, np.nan], [-1.0, 0.4]])

    def model(y):
        def step(x, y_t):
            with numpyro.plate("series", 2):
                x = numpyro.sample("x", dist.Normal(DECAY * x, STATE_SD))
                if style == "plate":
                    numpyro.sample("y", dist.Normal(x, np.sqrt(np.diag(noise))), obs=y_t)
            if style == "event":
                numpyro.sample("y", dist.Normal(x, np.sqrt(np.diag(noise))).to_event(1), obs=y_t)
            if style == "multivariate":
                numpyro.sample("y", dist.MultivariateNormal(x, noise), obs=y_t)
            return x, None

        scan(step, jnp.full(2, START), y)

    mean, cov = linear.prior(5)
    exact = gaussian_posterior(np.repeat(mean, 2), np.kron(cov, np.eye(2)), np.kron(np.eye(5), noise), y.ravel())
    result = run(model, np.ma.masked_invalid(y))
    assert_evidence(result, exact[0])
    assert_expectation(result, result.samples["x"], exact[1][-2:], max_se=0.005)


def test_a_missing_observation_that_is_fed_back_is_drawn():
    cov = np.array([[1.0, 0.7], [0.7, 2.0]])

    def model(y):
        scan(
            lambda last, y_t: (numpyro.sample("y", dist.MultivariateNormal(DECAY * last, cov), obs=y_t), None),
            jnp.zeros(2),
            y,
        )

    y = np.array([[1.5, np.nan], [0.4, 2.0], [np.nan, np.nan], [-0.3, 0.1]])
    joint = np.kron(linear.prior(4)[1] / STATE_SD**2, cov)
    assert_evidence(run(model, y), gaussian_posterior(np.zeros(8), joint, 0, y.ravel())[0])


@pytest.mark.compiles
def test_latents_before_the_scan():
    def model(y):
        start, offset = numpyro.sample("start", dist.Normal(START, 1.2)), numpyro.sample("offset", dist.Normal(0, 0.5))
        numpyro.sample("hint", dist.Normal(0, 1), obs=0.3)
        scan(lambda x, y_t: linear.step(x, y_t - offset), start, y)

    def guide(y):
        numpyro.sample("offset", dist.Normal(0.2, 0.7))
        scan(lambda carry, y_t: (carry, None), None, y)

    exact = linear.smoother(Y, start_sd=1.2, extra_cov=0.25)[0] + stats.norm.logpdf(0.3)
    mean, cov = linear.prior(T, 1.2)
    offset = 0.25 * np.linalg.solve(cov + 0.25 + NOISE_SD**2 * np.eye(T), Y - mean).sum()
    for result in (run(model, Y), run(model, Y, guide=guide)):
        assert_evidence(result, exact)
        assert_expectation(result, result.samples["offset"], offset, max_se=0.005)


@pytest.mark.compiles
def test_latents_scanned_over():
    def model(y):
        def step(x, inputs):
            x = DECAY * x + inputs[0]
            numpyro.sample("y", dist.Normal(x, NOISE_SD), obs=inputs[1])
            return x, None

        scan(step, START, (numpyro.sample("shocks", dist.Normal(0, STATE_SD).expand([T])), y))

    sampler = ng.ParticleFilter(model, num_particles=1000, num_runs=200)
    assert_evidence(result := sampler.run(KEY, Y), EXACT)
    with pytest.raises(ValueError, match=r"renew \['shocks'\]"):
        sampler.extend(result, KEY, Y)


@pytest.mark.compiles
def test_sites_after_the_scan():
    def last_step_outside(y):
        x, _ = linear.model(y[:-1])
        x = numpyro.sample("final", dist.Normal(DECAY * x, STATE_SD))
        numpyro.sample("last", dist.Normal(numpyro.deterministic("copy", x), NOISE_SD), obs=y[-1])

    def all_outside(y):
        _, x = linear.model(y.at[1::2].set(np.nan))
        numpyro.sample("odd", dist.Normal(x[1::2], NOISE_SD), obs=y[1::2])

    result = run(last_step_outside, Y)
    assert_evidence(result, EXACT)
    assert_expectation(result, result.samples["copy"], linear.smoother(Y)[1][-1], max_se=0.005)
    np.testing.assert_allclose(result.history.log_evidence_increment.sum(1), result.log_evidence, rtol=1e-5)
    assert_evidence(run(all_outside, Y, keep_paths=True), EXACT)
    with pytest.raises(ValueError, match="keep_paths=True"):
        run(all_outside, Y)


@pytest.mark.compiles
@pytest.mark.parametrize("handler", [handlers.condition, handlers.substitute])
def test_outer_series(handler):
    assert_evidence(run(handler(generative, {"y": Y})), EXACT)


def test_forecasting_past_a_short_series():
    result = run(handlers.condition(generative, {"y": Y[:4]}))
    assert_evidence(result, linear.smoother(Y[:4])[0])
    assert_expectation(result, result.samples["x"], DECAY**2 * linear.smoother(Y[:4])[1][-1], max_se=0.005)


@pytest.mark.compiles
def test_a_fixed_static_has_a_density_only_when_conditioned():
    def model(y):
        scan(linear.step, numpyro.sample("start", dist.Normal(2, 3)), y)

    assert_evidence(run(handlers.substitute(model, {"start": START}), Y), EXACT)
    assert_evidence(run(handlers.condition(model, {"start": START}), Y), EXACT + stats.norm(2, 3).logpdf(START))


def test_outer_scale_raises_the_joint_density_to_a_power():
    power, (mean, cov) = 1.5, linear.prior(T)
    tempered = gaussian_posterior(mean, cov / power, NOISE_SD**2 / power * np.eye(T), Y)[0]
    constants = sum((1 - power) / 2 * np.log(2 * np.pi * sd**2) - np.log(power) / 2 for sd in (STATE_SD, NOISE_SD))
    assert_evidence(run(handlers.scale(linear.model, power), Y), tempered + T * constants)


@pytest.mark.compiles
def test_masks():
    def padded(y, is_real):
        def step(x, inputs):
            with handlers.mask(mask=inputs[1]):
                return linear.step(x, inputs[0])

        scan(step, START, (y, is_real))

    def switched(y, on):
        handlers.mask(linear.model, on)(y)

    assert_evidence(run(padded, Y, np.arange(T) < 4), linear.smoother(Y[:4])[0])
    assert not run(switched, Y, np.array(False)).log_evidence.any()
    with pytest.warns(UserWarning, match="'x' is masked out"):
        assert not run(switched, Y, False).log_evidence.any()


@pytest.mark.compiles
def test_outer_masks_and_scales_with_a_time_axis():
    def independent(y):
        scan(lambda _, y_t: (None, numpyro.sample("y", dist.Normal(0.2), obs=y_t)), None, y)

    mask, scale = np.arange(T) % 3 > 0, np.linspace(0.5, 2, T)
    model = handlers.scale(handlers.mask(independent, mask), scale)
    expected = numpyro.infer.util.log_density(model, (Y,), {}, {})[0]
    for sampler in (ng.ParticleFilter(model, num_particles=3), ng.ImportanceSampler(model, num_samples=3)):
        assert sampler.run(KEY, Y).log_evidence == pytest.approx(float(expected), rel=1e-5)
    assert_evidence(run(handlers.mask(linear.model, mask), Y), linear.smoother(np.where(mask, Y, np.nan))[0])


def test_outer_scope_and_reparam():
    model = handlers.scope(handlers.reparam(generative, {"x": LocScaleReparam(0)}), "river")
    result = run(handlers.condition(model, {"river/y": Y}))
    assert_evidence(result, EXACT)
    assert set(result.samples) == {"river/x", "river/x_decentered"}


def test_cond_on_a_latent():
    def model():
        def branch(mean, sd):
            def sites(_):
                x = numpyro.sample("x", dist.Normal(mean, sd))
                numpyro.sample("y", dist.Normal(x, 1.0))
                return x

            return sites

        def step(carry, _):
            return carry, cond(numpyro.sample("jump", dist.Bernoulli(0.2)), branch(2.0, 1.0), branch(0.0, 0.5), None)

        scan(step, None, None, length=T)

    jump, calm = 0.2 * stats.norm(2, np.sqrt(2)).pdf(Y), 0.8 * stats.norm(0, np.sqrt(1.25)).pdf(Y)
    result = ng.ParticleFilter(handlers.condition(model, {"y": Y}), num_particles=10_000, num_runs=100).run(KEY)
    assert_evidence(result, np.log(jump + calm).sum())
    assert_mean(result.filtered_mean["jump"], jump / (jump + calm), max_se=0.002)


def test_particles_that_a_guide_killed_stay_dead():
    def model():
        def step(x, _):
            return numpyro.sample("x", dist.HalfNormal(jnp.sqrt(x))), None

        scan(step, 1.0, None, length=3)

    def guide():
        scan(lambda c, _: (c, numpyro.sample("x", dist.Laplace(0.5, 1.0))), None, None, length=3)

    result = run(model, guide=guide, criterion=ng.Criterion(threshold=0))
    assert_evidence(result, 0.0)
    assert np.isfinite(result.filtered_sd["x"]).all()


def test_a_model_that_needs_concrete_arrays():
    def model(y):
        linear.model(y.dropna().values)

    assert_evidence(run(model, pd.Series([*Y, np.nan])), EXACT)


def test_float64():
    with jax.enable_x64(True):
        y = Y.copy()  # JAX 0.10 remembers the float32 form of an array that it has seen
        result = run(linear.model, y, guide=linear.guide, resampler="multinomial", keep_paths=True)
        assert result.log_weights.dtype == np.float64
        assert_evidence(result, EXACT)
