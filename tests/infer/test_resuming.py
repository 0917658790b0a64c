"""Models whose steps change when ``extend`` or ``forecast`` gives them the later data alone."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan

import numpyro_gess as ng
from tests.helpers import KEY
from tests.infer import linear

pytestmark = pytest.mark.filterwarnings("error:the model")
Y, PUSH, GAPS = np.array([0.4, -0.3, 1.1]), jnp.array([3.0, 1, 4, 1, 5, 9]), np.full(3, np.nan)


def after_a_run(model, *args):
    sampler = ng.ParticleFilter(model, num_particles=10)
    return sampler, sampler.run(KEY, *args)


@pytest.mark.parametrize("xp", [jnp, np])
def test_a_clock_that_would_start_again_gets_a_warning_and_an_index_does_not(xp):
    def model(y, slope):
        def step(x, t):
            return linear.step(x + (slope * t if slope else 0), y[t])

        scan(step, 0.0, xp.arange(len(y)))

    sampler, result = after_a_run(model, y := jnp.asarray(Y), 0)
    sampler.forecast(result, KEY, y, 0)
    with pytest.warns(UserWarning, match="starts at 0 again"):
        sampler.forecast(result, KEY, y, 2)


def season(times):
    return jnp.sin(2 * jnp.pi * times / 3)


def pushed_by(series, looks_up=False):
    def model(y, month):
        push = series(numpyro.sample("size", dist.Normal()), jnp.arange(len(y)), jnp.asarray(month))
        xs = jnp.arange(len(y)) if looks_up else push, y
        scan(lambda x, now: linear.step(x + (push[now[0]] if looks_up else now[0]), now[1]), 0.0, xs)

    return model


@pytest.mark.parametrize(
    "model",
    [
        pushed_by(lambda size, t, _: size * season(t)),
        pushed_by(lambda size, t, _: PUSH[t % 2]),
        pushed_by(lambda size, t, _: size * season(t), looks_up=True),
        pushed_by(lambda size, t, _: size * jnp.arange(len(t) + 1)[1:]),
        pushed_by(lambda size, t, _: size * jnp.tile(PUSH[:2], len(t))[: len(t)]),
        pushed_by(lambda size, t, _: jnp.tile(size * PUSH[:2], len(t))[t]),
        pushed_by(lambda size, t, _: jnp.tile(PUSH[:2], len(t)), looks_up=True),
        pushed_by(lambda size, t, _: jnp.resize(size * PUSH, len(t))),
    ],
    ids=["times a latent", "from a table", "looked up", "sliced", "tiled", "tile indexed", "tile looked up", "resized"],
)
def test_a_series_made_from_the_clock_before_the_scan_gets_the_warning(model):
    sampler, result = after_a_run(model, Y, np.array([2, 0, 1]))
    with pytest.warns(UserWarning, match="starts at 0 again"):
        sampler.forecast(result, KEY, GAPS, np.array([2, 0, 1]))


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_range_that_is_no_clock_gets_none(horizon):
    def series(size, t, month):
        table, waves = size * season(jnp.arange(3)), season(month[:, None] * jnp.arange(1, 4)).sum(1)
        tiles = jnp.tile(size, len(t)) + jnp.tile(month[:, None], (1, 2)).sum(1) + jnp.tile(table, 2)[month]
        return table[month] + jax.nn.one_hot(month, 3) @ table + waves + month[t] + tiles

    sampler, result = after_a_run(pushed_by(series), Y, month := np.array([2, 0, 1]))
    assert sampler.forecast(result, KEY, GAPS[:horizon], month[:horizon])["y"].shape == (10, horizon)


def counting(look_up, start=0):
    def model(y, push):
        def step(t, y_t):
            numpyro.sample("y", dist.Normal(numpyro.deterministic("push", look_up(push, t))), obs=y_t)
            return t + 1, None

        scan(step, start, y)

    return model


@pytest.mark.parametrize(
    "model",
    [counting(lambda push, t: push[t]), counting(jax.jit(lambda push, t: push[t - 1]), start=1)],
    ids=["from 0", "from 1"],
)
def test_a_count_in_the_carry_needs_its_array_for_all_times(model):
    sampler, result = after_a_run(model, Y, PUSH[:3])
    np.testing.assert_array_equal(sampler.forecast(result, KEY, GAPS, PUSH)["push"][0], PUSH[3:])
    for resume in (sampler.forecast, sampler.extend):
        with pytest.raises(ValueError, match="count in the carry"):
            resume(result, KEY, Y, PUSH[:5])


def test_a_count_may_go_round_a_season():
    sampler, result = after_a_run(counting(lambda push, t: push[t % 2]), Y, PUSH[:2])
    np.testing.assert_array_equal(sampler.forecast(result, KEY, GAPS, PUSH[:2])["push"][0], [1, 3, 1])


def test_centring_in_the_model_gets_a_warning_where_it_has_an_effect():
    def model(y, push, centres_push):
        inputs = y - y.mean(), push - push.mean() if centres_push else push.reshape(-1, 3).sum(1)
        scan(lambda x, now: linear.step(x + now[1], now[0]), 0.0, inputs)

    sampler, result = after_a_run(model, Y, np.eye(3), False)
    sampler.forecast(result, KEY, GAPS, np.eye(3), False)
    with pytest.warns(UserWarning, match="over the new entries alone"):
        sampler.extend(result, KEY, Y, np.eye(3), False)
    with pytest.warns(UserWarning, match="over the new entries alone"):
        sampler.forecast(result, KEY, GAPS, PUSH[3:], True)


def test_a_prior_that_reads_a_gap_is_explained():
    def model(y):
        scan(linear.step, numpyro.sample("first", dist.Normal(float(y[0]), validate_args=True)), y)

    sampler, result = after_a_run(model, Y)
    for resume in (sampler.forecast, sampler.extend):
        with pytest.raises(ValueError, match=r"invalid loc.*a prior that reads the data"):
            resume(result, KEY, GAPS)
