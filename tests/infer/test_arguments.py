"""A model sees its arguments as it would under MCMC, and is compiled no more often than that needs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import numpyro_gess as ng
from tests.helpers import KEY, counting_compilations
from tests.infer import linear
from tests.infer.random_models import ARGUMENTS


def reporting(compute):
    """A function of the arguments that gives what the model computes from them."""

    def model(*args, **kwargs):
        numpyro.deterministic("out", compute(*args, **kwargs) + 0 * numpyro.sample("x", dist.Normal()))

    sampler = ng.ImportanceSampler(model, num_samples=1)
    return lambda *args, **kwargs: np.asarray(sampler.run(KEY, *args, **kwargs).samples["out"][0])


@pytest.mark.parametrize(("pack", "unpack"), ARGUMENTS)
def test_each_kind_arrives_as_it_is(pack, unpack):
    run = reporting(lambda argument: jnp.asarray(unpack(argument)))
    for u in np.random.default_rng(0).normal(size=(2, 4)):
        np.testing.assert_allclose(run(pack(u)), unpack(pack(u)), rtol=1e-6)


def test_orders_of_keywords_and_of_keys_that_cannot_be_sorted():
    run = reporting(lambda table, **columns: jnp.stack([*table.values(), *columns.values()]))
    assert run({"b": 1.0, 2: 2.0}, z=3.0, a=4.0).tolist() == [1, 2, 3, 4]
    assert run({2: 2.0, "b": 1.0}, a=4.0, z=3.0).tolist() == [2, 1, 4, 3]


def test_data_that_were_harmless_in_32_bits_do_not_vouch_for_later_data():
    run = reporting(lambda end, start: end - start)
    assert run(np.array([3.0, 9.0]), np.array([0.0, 0.0])).tolist() == [3, 9]
    assert run(np.array([3.0, 1.7e9 + 9]), np.array([0.0, 1.7e9])).tolist() == [3, 9]
    assert reporting(lambda ids: ids * 10**6 // 10**7)(np.array([50_000])).tolist() == [5000]


@pytest.mark.parametrize("expected", [1.7e9 + np.arange(3.0), 1.7e9])
def test_a_residual_of_numpy_data_keeps_its_digits(expected):
    def model(expected, seen):
        numpyro.sample("seen", dist.Normal(expected, numpyro.sample("sd", dist.LogNormal())), obs=seen)

    late = np.array([0.5, -1.0, 2.0])
    result = ng.ImportanceSampler(model, num_samples=3).run(KEY, expected, expected + late)
    np.testing.assert_allclose(
        result.log_weights, stats.norm.logpdf(late[:, None], 0, result.samples["sd"]).sum(0), 1e-5
    )


@dataclasses.dataclass(eq=False)
class Scaler:
    factor: float
    table: np.ndarray

    def __call__(self):
        return self.factor * jnp.asarray(self.table)


def test_what_changes_in_place_is_not_stale():
    run, scaler = reporting(lambda fn: fn()), Scaler(2.0, np.array([1.0, 3.0]))
    assert run(scaler).tolist() == [2, 6]
    scaler.factor = 3.0
    assert run(scaler).tolist() == [3, 9]
    scaler.table += 1
    assert run(scaler).tolist() == [6, 12]
    cell = [1.0]
    closure = lambda: cell[0]  # noqa: E731
    assert run(closure) == 1
    cell[0] = 5.0
    assert run(closure) == 5
    for run in (reporting(jnp.exp), reporting(np.exp)):
        data = np.zeros(1)
        assert run(data) == 1
        data += np.log(2)
        assert run(data) == pytest.approx(2)


def test_what_the_model_itself_closes_over_is_not_stale():
    data = np.zeros(2)
    run = reporting(lambda: jnp.exp(data))
    assert run().tolist() == [1, 1]
    data = np.log([2.0, 3.0])
    assert run() == pytest.approx([2, 3])
    data += np.log(2)
    assert run() == pytest.approx([4, 6])


def test_a_model_that_reads_an_open_file_is_not_stale(tmp_path):
    np.savez(tmp_path / "data.npz", a=[1.0, 2.0], b=[3.0, 5.0])
    with np.load(tmp_path / "data.npz") as data:
        group = "a"
        run = reporting(lambda: 2 * jnp.asarray(data[group]))
        assert run().tolist() == [2, 4]
        group = "b"
        assert run().tolist() == [6, 10]


def test_a_jitted_closure_deep_in_a_loop_does_not_keep_earlier_data():
    def twice(fn):
        return jax.lax.fori_loop(0, 2, lambda _, x: jax.lax.cond(x > 0, fn, jnp.abs, x), 1.0)

    run = reporting(twice)
    for table in (np.full(512, 2.0), jnp.full(512, 3.0), jnp.full(512, 4.0)):
        assert run(jax.jit(lambda x, table=table: (x * table).mean())) == table[0] ** 2


def test_a_mask_that_is_dropped_inside_a_jitted_function_is_noticed():
    run = reporting(lambda y: jax.jit(lambda: jnp.array(y).sum())())
    with pytest.warns(UserWarning, match="drops the mask"):
        assert np.isnan(run(np.ma.array([1.0, -999.0], mask=[0, 1])))


def test_a_callback_does_not_keep_earlier_data():
    run = reporting(lambda frame: jax.pure_callback(lambda: np.float32(frame.sum()), jax.ShapeDtypeStruct((), "f4")))
    assert [run(pd.Series(values)) for values in ([1.0, 2.0], [4.0, 1.0])] == [3, 5]


def test_a_mask_that_jax_would_drop_still_means_missing():
    sampler = ng.ParticleFilter(lambda y: linear.model(jnp.array(y, float)), num_particles=20)
    masked = np.ma.array([1, -999, 0], mask=[0, 1, 0])
    with pytest.warns(UserWarning, match="drops the mask"):
        assert sampler.run(KEY, masked).log_evidence == sampler.run(KEY, np.array([1, np.nan, 0])).log_evidence
    with pytest.warns(UserWarning, match="drops the mask"):
        seen = reporting(lambda y: jnp.where(np.ma.getmaskarray(y), 7, jnp.array(y - y.mean())))(masked)
    assert seen.tolist() == [0.5, 7, -0.5]


def test_arguments_are_converted_only_for_a_model_that_jax_refuses():
    with pytest.raises(IndexError):
        reporting(lambda table, ids: table[ids])(np.array([1.0, 2.0]), np.array([1, 2]))
    assert reporting(lambda y: y.at[0].set(5))(np.zeros(2)).tolist() == [5, 0]
    with pytest.warns(UserWarning, match="32 bits blur"):
        reporting(lambda t: t.at[0].set(5))(1.7e9 + np.arange(2.0))
    first, second = pd.Series([1.0, 2.0], ["a", "b"]), pd.Series([2.0, 1.0], ["b", "a"])
    aligned = reporting(lambda a, b, masked: (a - b).to_numpy() + jnp.isnan(masked))
    assert aligned(first, second, np.ma.array([1.0, 1.0], mask=[0, 1])).tolist() == [0, 1]
    with pytest.warns(UserWarning, match="no labels"):
        assert reporting(lambda a: jnp.sin(0.0) + jnp.exp(a))(first)[0] == pytest.approx(np.e)


def test_a_function_is_known_by_the_globals_that_it_reads():
    run, namespace = reporting(lambda fn: fn()), {}
    for link, expected in ((jnp.cos, 1), (jnp.sin, 0)):
        namespace["table"] = {"link": link}
        assert run(eval("lambda: (lambda: table['link'](0.0))()", namespace)) == expected


def test_harmless_arithmetic_on_floats_is_not_compiled_again():
    run = reporting(lambda variance, phi, y: variance**0.5 / (1 - phi**2) * y / y.mean())
    run(2.0, 0.5, np.array([1.0, 2.0]))
    with counting_compilations() as compiled:
        result = jax.device_get(run(9.0, 0.6, np.array([1.0, 3.0])))
    assert not compiled and result == pytest.approx([3 / 0.64 / 2, 9 / 0.64 / 2])
    assert run(1.0, 1 - 1e-9, np.ones(2))[0] == pytest.approx(5e8, rel=1e-5)


def regression(x, y, sd, groups, prepare=lambda x: x):
    slopes = numpyro.sample("slopes", dist.Normal().expand([2]))
    numpyro.sample("y", dist.Normal(slopes[groups] * prepare(x)[:, 0] + x[:, 1:].T[0], sd), obs=y)


@pytest.mark.parametrize(
    ("options", "is_traced_again"), [({}, False), ({"prepare": lambda x: x - np.median(x, 0)}, True)]
)
def test_new_data_are_not_compiled_again(options, is_traced_again):
    calls = []
    sampler = ng.ImportanceSampler(lambda *args: calls.append(regression(*args, **options)), num_samples=5)
    rng = np.random.default_rng(0)
    first, second = ((rng.normal(size=(4, 2)), rng.normal(size=4), 0.5, rng.integers(2, size=4)) for _ in range(2))
    sampler.run(KEY, *first)
    calls.clear()
    with counting_compilations() as compiled:
        result = sampler.run(KEY, *second)
        assert bool(calls) == is_traced_again
        calls.clear()
        sampler.run(KEY, *second)
    assert not compiled and not calls
    fresh = ng.ImportanceSampler(lambda: regression(*second, **options), num_samples=5).run(KEY)
    np.testing.assert_allclose(result.log_weights, fresh.log_weights, rtol=1e-5)


def test_the_models_own_error_is_the_one_raised_and_is_not_remembered():
    limit = [0]

    def model(y):
        if y.dropna().size > limit[0]:
            raise KeyError("too long")
        numpyro.sample("x", dist.Normal())

    sampler = ng.ImportanceSampler(model, num_samples=2)
    with pytest.raises(KeyError, match="too long"):
        sampler.run(KEY, pd.Series([1.0]))
    limit[0] = 1
    assert sampler.run(KEY, pd.Series([1.0])).log_evidence == 0


def test_classes_and_what_their_methods_read_are_not_stale():
    class Settings:
        factor = 2.0

        @property
        def value(self):
            return self.factor * other[0]

    other = [1.0]
    run = reporting(lambda: Settings().value)
    assert run() == 2
    Settings.factor = 3.0
    assert run() == 3
    other[0] = 5.0
    assert run() == 15


def test_an_array_of_which_jax_keeps_an_old_copy_is_refused():
    data = np.zeros(2)
    held = jax.make_jaxpr(lambda x: x * data)(1.0)
    run = reporting(lambda: jnp.exp(data))
    run()
    data += np.log(2)
    with pytest.raises(ValueError, match="changed in place"):
        run()
    with pytest.raises(ValueError, match="changed in place"):
        ng.evidence({"x": np.zeros(9)}, lambda: numpyro.sample("x", dist.Normal(data.sum())))
    data = data.copy()
    assert run() == pytest.approx([2, 2]) and not np.any(held.consts[0])
