import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import numpyro_gess as ng
from numpyro_gess import smc
from tests.helpers import KEY, SKEWED

STILL = smc.FeynmanKac(
    initial=lambda key, n: {"id": jnp.arange(n), "pair": (jnp.ones((n, 2)),)},
    move=lambda key, particles, x: particles,
    log_potential=lambda previous, moved, x: x[moved["id"]],
)


def run(potentials, **options):
    def advance(state, x):
        return smc.step(jax.random.fold_in(KEY, state.num_steps), state, STILL, x, **options)

    return jax.lax.scan(advance, smc.init(KEY, STILL, potentials.shape[1]), jnp.asarray(potentials))


def test_criterion():
    equal, vertex = jnp.zeros(4), jnp.array([0, -np.inf, -np.inf, -np.inf])
    assert ng.Criterion("gini", 1)(equal) and not ng.Criterion("gini", 0)(vertex)
    assert ng.Criterion("inv_max", 0.25)(vertex)
    assert ng.Criterion("inv_max").share(1000) == ng.default_threshold("inv_max", 1000)
    assert pickle.loads(pickle.dumps(ng.Criterion("l1", 0.3))) == ng.Criterion("q", 0.3)
    for threshold in (-0.1, 500, np.nan, "half"):
        with pytest.raises(ValueError, match="threshold"):
            ng.Criterion("kish", threshold)


def test_criterion_leaves_masked_entries_out_of_n():
    rows = np.ma.masked_invalid([[0, 0, np.nan, np.nan], [0, -9, -9, np.nan]])
    assert ng.Criterion("kish", 0.6)(rows).tolist() == [False, True]
    assert not ng.Criterion("kish", 0.6)(rows[0])


def test_threshold_is_a_leaf():
    traces = []

    @jax.jit
    def fires(criterion):
        traces.append(1)
        return criterion(jnp.log(SKEWED))

    assert [bool(fires(ng.Criterion("P(2)", t))) for t in (0.68, 0.69)] == [False, True]
    assert len(traces) == 1


def test_weights_carry_over_without_resampling():
    second = np.array([1.0, 2.0, 3.0, 10.0])
    state, info = run(np.log([SKEWED, second]), criterion=ng.Criterion(threshold=0))
    np.testing.assert_allclose(np.exp(info.log_evidence_increment), [0.25, SKEWED @ second], rtol=1e-6)
    np.testing.assert_allclose(info.weights[1], SKEWED * second / (SKEWED @ second), rtol=1e-6)
    assert state.log_evidence == pytest.approx(np.log(np.mean(SKEWED * second)))
    assert info.num_unique.tolist() == [4, 4]


def test_info_is_taken_before_resampling():
    def backwards(key, log_weights):
        return jnp.array([1, 0, 1, 0])

    state, info = run(np.log([SKEWED]), criterion=lambda log_w: log_w.max() > np.log(0.4), resampler=backwards)
    assert info.gess[0] == pytest.approx(1 / np.sum(SKEWED**2)) and info.resampled[0] and info.num_unique[0] == 2
    assert state.particles["id"].tolist() == [1, 0, 1, 0] and not state.log_weights.any()


@pytest.mark.parametrize("resampler", ["systematic", "multinomial", lambda key, log_w: smc.residual(key, log_w)])
def test_vmap_equals_a_loop(resampler):
    potentials = np.random.default_rng(0).normal(size=(2, 6, 50)).astype(np.float32)
    thresholds = jnp.array([0, 0.3, 1])

    @jax.jit
    def ancestors(x, threshold):
        return run(x, criterion=ng.Criterion("l1", threshold), resampler=resampler)[1].ancestors

    batched = jax.vmap(jax.vmap(ancestors, (None, 0)), (0, None))(potentials, thresholds)
    np.testing.assert_array_equal(batched, [[ancestors(x, t) for t in thresholds] for x in potentials])


def test_rows_that_do_not_fire_skip_the_resampler_under_vmap():
    calls = []

    def counted(key, log_weights):
        jax.debug.callback(lambda: calls.append(1))
        return smc.systematic(key, log_weights)

    jax.vmap(lambda t: run(np.log([SKEWED]), criterion=ng.Criterion("kish", t), resampler=counted))(
        jnp.array([0, 1, 0.1])
    )
    jax.effects_barrier()
    assert len(calls) == 1


@pytest.mark.parametrize(("bad", "evidence"), [(-np.inf, -np.inf), (np.nan, np.nan), (np.inf, np.nan)])
def test_failure_is_a_status(bad, evidence):
    state, _ = run(np.array([[0.0, 1], [bad, -np.inf], [0, 1]]))
    np.testing.assert_equal((float(state.log_evidence), int(state.failed_step)), (evidence, 1))


def test_long_evidence_keeps_its_digits():
    state, _ = run(np.full((100_000, 2), -0.7, np.float32))
    assert float(state.log_evidence) == pytest.approx(100_000 * float(np.float32(-0.7)), rel=2e-7)


def test_misshapen_plug_ins():
    with pytest.raises(TypeError, match="one boolean"):
        run(np.zeros((1, 4)), criterion=lambda log_w: log_w > 0)
    with pytest.raises(TypeError, match="4 integers"):
        run(np.zeros((1, 4)), resampler=lambda key, log_w: log_w)
    with pytest.raises(ValueError, match="systematic"):
        run(np.zeros((1, 4)), resampler="sistematic")


def test_a_batch_of_filters_has_the_gradients_of_each():
    def evidence(scale, potentials):
        model = STILL._replace(
            initial=lambda key, n: scale * jnp.arange(n), log_potential=lambda previous, moved, x: -((moved - x) ** 2)
        )
        state = smc.init(KEY, model, 20)
        for x in potentials:
            state, _ = smc.step(KEY, state, model, x, criterion=ng.Criterion("kish", 1.0))
        return state.log_evidence

    scales, potentials = jnp.array([0.1, 0.25]), jnp.array([[0.3, 1.2, 0.9], [2.0, 3.1, 1.0]])
    batched = jax.jit(jax.grad(lambda scales: jax.vmap(evidence)(scales, potentials).sum()))(scales)
    np.testing.assert_allclose(batched, [*map(jax.jit(jax.grad(evidence)), scales, potentials)], rtol=1e-4)
