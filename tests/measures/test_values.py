import json
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import numpyro_gess as ng
from numpyro_gess.measures import DEFAULT_MEASURES, D, HugginsRoy, P, S, V, from_function
from tests.helpers import SKEWED

# The printed formulas in 120-digit arithmetic, by tools/measures_reference.py; null is a log-weight of -inf.
REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
NAMES = list(REFERENCE["pair"]["gess"])


def log_weights_of(case):
    return np.array([-np.inf if value is None else value for value in REFERENCE[case]["log_weights"]])


@pytest.mark.parametrize("case", REFERENCE)
def test_reference_in_float64(case):
    assert not jax.config.jax_enable_x64
    assert ng.gess(log_weights_of(case), NAMES) == pytest.approx(REFERENCE[case]["gess"], rel=1e-13)


all_under_jit = jax.jit(lambda x: ng.gess(x, NAMES))


@pytest.mark.compiles
@pytest.mark.parametrize("case", REFERENCE)
def test_reference_in_float32(case):
    values = all_under_jit(jnp.asarray(log_weights_of(case)))
    assert {name: float(v) for name, v in values.items()} == pytest.approx(REFERENCE[case]["gess"], rel=1e-5)


def test_jax_float64():
    with jax.enable_x64(True):
        values = jax.jit(lambda x: ng.gess(x, NAMES))(jnp.asarray(log_weights_of("heavy")))
        assert {name: float(v) for name, v in values.items()} == pytest.approx(REFERENCE["heavy"]["gess"], rel=1e-12)


@pytest.mark.parametrize("n", [49, 1000, 100_003])
def test_equal_weights_give_exactly_n(n):
    log_weights = np.full(n, -1e7, np.float32)
    assert set(ng.gess(log_weights, NAMES).values()) == {n}
    assert {float(v) for v in jax.jit(lambda x: ng.gess(x, NAMES))(log_weights).values()} == {n}
    assert float(ng.gess(jnp.asarray(log_weights), relative=True)) == 1


def printed_formula(family, r, log_weights):
    with mpmath.workdps(80):
        w = [mpmath.exp(mpmath.mpf(float(x))) for x in log_weights]
        n, r = mpmath.mpf(len(w)), mpmath.mpf(r)
        f = sum(x**r for x in w) / sum(w) ** r
        if family is P:
            return float((n ** (2 - r) - n) / ((1 - n) * f + n ** (2 - r) - 1))
        if family is D:
            return float((n ** (1 / r) - n) / ((1 - n) * f ** (1 / r) + n ** (1 / r) - 1))
        if family is V:
            return float(n ** (r - 1) * (n - 1) / (1 - n ** (r - 1)) * f + (n**r - 1) / (n ** (r - 1) - 1))
        return float((n - 1) / (n ** ((1 - r) / r) - 1) * (f ** (1 / r) - 1) + 1)


@pytest.mark.parametrize("family", [P, D, V, S])
@pytest.mark.parametrize("spread", [1e-5, 1.0, 40.0])
def test_orders_beyond_the_reference(family, spread):
    log_weights = spread * np.random.default_rng(1).standard_normal(300)
    for r in (1e-9, 0.3, 1 - 1e-10, 1 + 1e-10, 4.0, 4.1, 1e5):
        assert ng.gess(log_weights, family(r)) == pytest.approx(printed_formula(family, r, log_weights), rel=1e-12)


def test_float32_holds_at_a_million_weights():
    log_weights = np.random.default_rng(2).normal(-30, 2, 10**6).astype(np.float32)
    values = jax.jit(lambda x: ng.gess(x, DEFAULT_MEASURES))(log_weights)
    assert {k: float(v) for k, v in values.items()} == pytest.approx(ng.gess(log_weights, DEFAULT_MEASURES), rel=1e-5)


def test_a_weight_within_rounding_of_one_over_n_counts():
    weights = np.array([0.4, 0.2, 0.2, 0.15, 0.05])
    for log_weights in (np.log(weights), np.log(weights).astype(np.float32), jnp.log(weights)):
        assert ng.gess(log_weights, "n_plus") == 3


def test_gradients_are_finite_and_right_with_zero_weights():
    smooth = [*DEFAULT_MEASURES, *(f(r) for f in (P, D, V, S, HugginsRoy) for r in (0.3, 1, 3, 50)), "S(inf)"]
    x = np.array([0.3, -np.inf, -1.2, 0.9, -np.inf, -0.1])
    gradients = jax.jit(jax.jacrev(lambda x: ng.gess(x, smooth)))(jnp.asarray(x))
    above, below = (ng.gess(x + step * np.eye(6), smooth) for step in (1e-6, -1e-6))
    for name, gradient in gradients.items():
        np.testing.assert_allclose(gradient, (above[name] - below[name]) / 2e-6, atol=2e-5, err_msg=name)
    linear = jax.grad(lambda w: ng.gess(w, log=False))(jnp.exp(x))
    assert np.isfinite(linear).all()


def test_recipe_recovers_both_forms():
    def cubes(log_w):
        return jnp.exp(3 * log_w).sum()

    log_weights = np.log([SKEWED, [0.7, 0.1, 0.1, 0.1]])
    for form, member in (("linear", "V(3)"), ("reciprocal", "P(3)")):
        measure, expected = from_function(cubes, form), ng.gess(log_weights, member)
        np.testing.assert_allclose(ng.gess(log_weights, measure), expected, rtol=1e-13)
        np.testing.assert_allclose(jax.jit(measure)(log_weights), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="different values"):
        ng.gess(log_weights, from_function(lambda log_w: np.exp(log_w).sum()))


def test_names():
    log_weights = np.log(SKEWED)
    for alias, name in {"P2": "kish", "D_inf": "inv_max", "s(1/2)": "sqrt", "Q": "l1", "per": "perplexity"}.items():
        assert ng.gess(log_weights, alias) == ng.gess(log_weights, name)
    with pytest.raises(ValueError, match=r"unknown measure 'kosh'.*kish.*gini"):
        ng.gess(log_weights, "kosh")
    for order in (-1, np.nan):
        with pytest.raises(ValueError, match="order"):
            P(order)
    with pytest.raises(ValueError, match="built-in"):
        ng.register_measure("Kish", np.sum)
    with pytest.raises(ValueError, match="both called"):
        ng.gess(log_weights, [lambda w: 1.0, lambda w: 2.0])


def test_users_function_gets_normalised_rows_in_full_precision():
    ng.register_measure("Mine", lambda log_w: 1 / jnp.sum(jnp.exp(2 * log_w)))
    log_weights = np.random.default_rng(3).normal(50, 1, (2, 3, 7))
    np.testing.assert_allclose(ng.gess(log_weights, "mine", axis=1), ng.gess(log_weights, axis=1), rtol=1e-13)
    batched = jax.jit(jax.vmap(lambda x: ng.gess(x, "mine")))(log_weights)
    np.testing.assert_allclose(batched, ng.gess(log_weights), rtol=1e-4)
