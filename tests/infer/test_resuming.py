"""Models whose steps change when ``extend`` or ``forecast`` gives them the later data alone."""

from contextlib import nullcontext
from dataclasses import make_dataclass
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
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


@pytest.mark.parametrize(("xp", "horizon"), [(jnp, 3), (np, 3), (np, 1)])
def test_a_clock_that_would_start_again_gets_a_warning_and_an_index_does_not(xp, horizon):
    def model(y, slope):
        def step(x, t):
            return linear.step(x + (slope * t if slope else 0), y[t])

        scan(step, 0.0, xp.arange(len(y)))

    sampler, result = after_a_run(model, y := jnp.asarray(Y), 0)
    sampler.forecast(result, KEY, y[:horizon], 0)
    with pytest.warns(UserWarning, match="starts again"):
        sampler.forecast(result, KEY, y[:horizon], 2)


def season(times):
    return jnp.sin(2 * jnp.pi * times / 3)


def pushed_by(series, looks_up=False):
    def model(y, month):
        push = series(numpyro.sample("size", dist.Normal()), jnp.arange(len(y)), jnp.asarray(month))
        xs = jnp.arange(len(y)) if looks_up else push, y
        scan(lambda x, now: linear.step(x + (push[now[0]] if looks_up else now[0]), now[1]), 0.0, xs)

    return model


@pytest.mark.compiles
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
        pushed_by(lambda size, t, _: size * jnp.linspace(0, 1, len(t))),
    ],
)
def test_a_series_made_from_the_clock_before_the_scan_gets_the_warning(model):
    sampler, result = after_a_run(model, Y, np.array([2, 0, 1]))
    with pytest.warns(UserWarning, match="starts again"):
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
    with pytest.warns(UserWarning, match="starts again"):
        sampler.extend(result, KEY, Y, np.eye(3), False)
    with pytest.warns(UserWarning, match="starts again"):
        sampler.forecast(result, KEY, GAPS, PUSH[3:], True)


def driven_by(series):
    def model(y, times, slopes):
        scan(lambda x, now: linear.step(x + now[0], now[1]), y[0], (series(times, slopes), y))

    return model


@pytest.mark.parametrize(
    ("series", "horizon"),
    [
        (lambda t, _: t - t[0], 1),
        (lambda t, _: 0.3 * (t - t[0]), 3),
        (lambda t, _: t - t.min(), 3),
        (lambda t, _: t / t.max(), 3),
        (lambda t, _: jnp.cumsum(t), 3),
        (lambda t, _: jnp.diff(t, prepend=t[0]), 3),
    ],
)
def test_times_from_their_own_origin_get_the_warning(series, horizon):
    times = np.array([1991, 1992, 1994])
    sampler, result = after_a_run(driven_by(series), Y, times, None)
    with pytest.warns(UserWarning, match="starts again"):
        sampler.forecast(result, KEY, GAPS[:horizon], 4 + times[:horizon], None)


@pytest.mark.parametrize("horizon", [1, 2])
def test_a_first_observation_or_a_coefficient_is_no_origin(horizon):
    times, slopes = np.array([1.0, 2.0, 4.0]), np.array([0.5, -0.1])[:horizon]
    sampler, result = after_a_run(driven_by(lambda t, slopes: slopes[0] * t), Y, times, slopes)
    assert sampler.forecast(result, KEY, GAPS[:horizon], times[:horizon], slopes)["y"].shape == (10, horizon)


@pytest.mark.parametrize(
    ("series", "form"),
    [
        (lambda t, _: np.sin(np.arange(len(t))), np.array),
        (lambda t, table: table[: len(t)], np.array),
        (lambda t, _: t / len(t), jnp.array),
        (lambda t, _: jnp.roll(t, 1), np.array),
        (lambda t, _: (t - t.mean()).filled(0), lambda t: np.ma.masked_equal(t, 5)),
        (lambda t, _: t.shift(1, fill_value=0).to_numpy(), pd.Series),
        (lambda t, _: (t.day - t.day.min()).to_numpy(), lambda t: pd.DataFrame({"day": t})),
    ],
    ids=["NumPy's clock", "head of a table", "share", "lag", "masked", "Series", "DataFrame"],
)
def test_the_warning_does_not_depend_on_who_computes(series, form):
    sampler, result = after_a_run(driven_by(series), Y, form([1.0, 2.0, 4.0]), PUSH)
    with pytest.warns(UserWarning, match="starts again"):
        sampler.extend(result, KEY, Y, form([5.0, 7.0, 8.0]), PUSH)


@pytest.mark.compiles
@pytest.mark.parametrize(
    "effect",
    [lambda t: t >= 20, lambda t: np.maximum(t - 12, 0), lambda t: t % 7 == 6],
    ids=["step", "hinge", "Sunday"],
)
def test_a_clock_that_shows_only_later_gets_the_warning_unless_it_has_an_offset(effect):
    def series(y, start):
        return 1.0 * effect(np.arange(len(y)) + (start if has_offset else 0))

    for has_offset in (True, False):
        sampler, result = after_a_run(driven_by(series), Y, Y, 0)
        with nullcontext() if has_offset else pytest.warns(UserWarning, match="starts again"):
            sampler.forecast(result, KEY, GAPS[:1], GAPS[:1], 3)


@pytest.mark.parametrize("record", [make_dataclass("Data", ["y"], frozen=True, slots=True), SimpleNamespace])
def test_lists_and_records_are_checked_too(record):
    def model(data, has_clock):
        y = jnp.array(data.y)
        scan(lambda x, now: linear.step(x + now[0], now[1]), 0.0, (has_clock * jnp.arange(len(y)), y))

    sampler, result = after_a_run(model, data := record(y=Y.tolist()), False)
    sampler.extend(result, KEY, data, False)
    with pytest.warns(UserWarning, match="starts again"):
        sampler.extend(result, KEY, data, True)
    assert data.y == Y.tolist()


@pytest.mark.parametrize("start", [3, 3.0, np.array(3)])
def test_a_clock_with_an_offset_gets_none(start):
    sampler, result = after_a_run(driven_by(lambda y, start: season(start + jnp.arange(len(y)))), Y, Y, 0 * start)
    assert sampler.forecast(result, KEY, GAPS, GAPS, start)["y"].shape == (10, 3)


def test_a_table_as_long_as_the_horizon_is_no_series():
    model = driven_by(lambda month, table: jnp.asarray(table - table.mean())[month])
    sampler, result = after_a_run(model, Y, month := np.array([2, 0, 1]), PUSH[:3])
    assert sampler.forecast(result, KEY, GAPS, month, PUSH[:3])["y"].shape == (10, 3)


def test_a_factor_matters_to_extend_alone():
    def model(y):
        def step(x, error):
            numpyro.factor("fit", -(((x := numpyro.sample("x", dist.Normal(x))) - error) ** 2))
            return x, None

        scan(step, 0.0, y - y.mean())

    sampler, result = after_a_run(model, Y)
    assert sampler.forecast(result, KEY, Y)["x"].shape == (10, 3)
    with pytest.warns(UserWarning, match="starts again"):
        sampler.extend(result, KEY, Y)


def test_a_prior_that_reads_a_gap_is_explained():
    def model(y):
        scan(linear.step, numpyro.sample("first", dist.Normal(float(y[0]), validate_args=True)), y)

    sampler, result = after_a_run(model, Y)
    for resume in (sampler.forecast, sampler.extend):
        with pytest.raises(ValueError, match=r"invalid loc.*a prior that reads the data"):
            resume(result, KEY, GAPS)
