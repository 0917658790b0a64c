import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import numpyro_gess as ng
from tests.helpers import counting_compilations, python

LOGS = [0, -1, 2, -3]
KISH = np.exp(LOGS).sum() ** 2 / np.exp(2.0 * np.array(LOGS)).sum()


@pytest.mark.parametrize(
    "kind", [list, tuple, np.array, pd.Series, np.float16, np.int8, lambda x: pd.Series(x, dtype="Int64")]
)
def test_numpy_like_input(kind):
    value = ng.gess(kind(LOGS))
    assert isinstance(value, np.float64)
    assert value == pytest.approx(KISH, rel=1e-14)


@pytest.mark.parametrize("dtype", [jnp.int32, jnp.float16, jnp.bfloat16, jnp.float32])
def test_jax_input_accumulates_in_float32(dtype):
    for measure, expected in (("kish", KISH), ("gini", ng.gess(LOGS, "gini"))):
        value = ng.gess(jnp.tile(jnp.array(LOGS, dtype), 30_000), measure)
        assert isinstance(value, jax.Array) and value.dtype == np.float32
        assert float(value) == pytest.approx(30_000 * expected, rel=1e-5)


def test_input_is_not_changed():
    weights = np.array([3.0, 0.0, 1.0])
    weights.flags.writeable = False
    assert ng.gess(weights, ["gini", "kish"], log=False)["kish"] == pytest.approx(1.6)
    assert weights.tolist() == [3, 0, 1]


def test_linear_weights_of_any_size():
    assert ng.gess([3e-300, 1e-300], log=False) == pytest.approx(1.6, rel=1e-15)
    assert ng.gess([1e308, 1e308, 1e-308], ["kish", "nonzero"], log=False) == {"kish": 2, "nonzero": 3}


def test_masked_and_omitted_entries_leave_n():
    rows = np.array([[0.0, np.nan, -1.0, 2.0], [1.0, 0.5, 0.0, -2.0], [np.nan, np.nan, 3.0, 1.0]])
    expected = [ng.gess(row[~np.isnan(row)], "gini", relative=True) for row in rows]
    np.testing.assert_array_equal(ng.gess(np.ma.masked_invalid(rows), "gini", relative=True), expected)
    np.testing.assert_array_equal(ng.gess(rows.T, "gini", relative=True, axis=0, nan_policy="omit"), expected)
    np.testing.assert_array_equal(
        ng.gess(rows, "gini", relative=True, nan_policy="propagate"), [np.nan, expected[1], np.nan]
    )


def test_axes():
    x = np.random.default_rng(0).normal(size=(2, 3, 5))
    assert ng.gess(x, axis=(0, 2))[1] == ng.gess(x[:, 1].ravel())
    assert ng.gess(x, axis=None) == ng.gess(x.ravel())


@pytest.mark.parametrize("array", [np.array, jnp.array])
@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([0, np.nan], {}, "NaN at index 1"),
        ([[0, 1], [np.inf, 0]], {}, r"\+inf at index \(1, 0\)"),
        ([[0, -1], [-np.inf, -np.inf]], {}, "-inf.* at index 1"),
        ([], {}, "empty"),
        ([np.nan], {"nan_policy": "omit"}, "empty"),
        ([1, -1], {"log": False}, "negative at index 1"),
        ([0, 0], {"log": False}, "all weights are zero"),
        ([0, 0], {"axis": 1}, "axis"),
        ([0, 0], {"nan_policy": "skip"}, "nan_policy"),
        (1.0, {}, "scalar"),
    ],
)
def test_bad_input(array, values, options, message):
    with pytest.raises(ValueError, match=message):
        ng.gess(array(values), **options)


@pytest.mark.parametrize("values", [["a", "b"], [1j, 2], None, object()])
def test_not_numbers(values):
    with pytest.raises(TypeError):
        ng.gess(values)


def test_bad_rows_are_nan_under_jit():
    rows = jnp.array([[0, np.nan], [0, np.inf], [-np.inf, -np.inf], [0, 0]])
    for value in jax.jit(lambda x: ng.gess(x, ["kish", "nonzero", "n_plus", "gini", "P(inf)", "t2"]))(rows).values():
        np.testing.assert_array_equal(value, [np.nan, np.nan, np.nan, 2])


def test_linear_weights_taken_for_logs_warn_the_caller():
    with pytest.warns(UserWarning, match="log=False") as caught:
        ng.gess([0.5, 0.3, 0.2])
    assert caught[0].filename == __file__


def test_numpy_input_compiles_nothing():
    with counting_compilations() as compiled:
        ng.gess(np.arange(37.0), [*ng.measures.DEFAULT_MEASURES, "P(3)"])
        assert not compiled
        ng.gess(jnp.arange(37.0), "P(3.7)")
        assert compiled


def test_import_has_no_side_effects():
    code = (
        "import sys, jax; before = dict(jax.config.values); import numpyro_gess\n"
        "assert not {'arviz', 'arviz_base', 'matplotlib'} & set(sys.modules)\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "jax.config.update('jax_num_cpu_devices', 2)  # fails once a backend has started"
    )
    assert python("-c", code).returncode == 0
