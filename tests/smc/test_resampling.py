import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from numpyro_gess.draws import counters
from numpyro_gess.smc import multinomial, resampling, residual, stratified, systematic
from numpyro_gess.smc.resampling.counts import one_index, running_sum
from tests.helpers import KEY, SKEWED, assert_mean

every_resampler = pytest.mark.parametrize("resampler", [multinomial, systematic, stratified, residual])


def counts(resampler, weights, runs, n=None):
    draws = jax.vmap(lambda key: resampler(key, jnp.log(weights), n))(jax.random.split(KEY, runs))
    return (np.asarray(draws)[..., None] == np.arange(len(weights))).sum(1)


@every_resampler
@pytest.mark.parametrize("n", [4, 7])
def test_unbiased(resampler, n):
    assert_mean(counts(resampler, SKEWED, 100_000, n), n * SKEWED, max_se=0.005)


def test_each_scheme_has_its_own_law():
    observed = np.bincount(counts(multinomial, SKEWED, 100_000)[:, 1], minlength=5)
    assert stats.chisquare(observed, 100_000 * stats.binom(4, 0.3).pmf(range(5))).pvalue > 1e-4
    assert np.abs(counts(systematic, SKEWED, 1000, 7) - 7 * SKEWED).max() < 1
    assert (counts(residual, SKEWED, 1000) >= [2, 1, 0, 0]).all()
    # The second index covers [3.5, 5.6): two independent strata, each hit in part.
    assert_mean((counts(stratified, SKEWED, 100_000, 7)[:, 1] - 2.1) ** 2, 0.5 * 0.5 + 0.6 * 0.4, max_se=0.005)


@every_resampler
def test_zero_weights_are_never_chosen(resampler):
    rng = np.random.default_rng(0)
    log_weights = np.where(rng.random((3000, 1000)) < 0.4, -np.inf, rng.normal(-500, 3, (3000, 1000)))
    log_weights[:, -20:] = log_weights[:, :3] = -np.inf
    chosen = np.asarray(jax.vmap(resampler)(jax.random.split(KEY, 3000), jnp.asarray(log_weights)))
    assert chosen.min() >= 0 and np.isfinite(np.take_along_axis(log_weights, chosen, 1)).all()


@pytest.mark.parametrize("uniform", [0, 2**32 - 1])
@pytest.mark.parametrize("rounding", [1 - 1e-6, 1 + 1e-6])
def test_extreme_uniform_with_a_sum_that_misses_one(uniform, rounding):
    weights = jnp.array([0, 0.1, 0.7, 0, 0.2, 0, 0])
    chosen = resampling.Systematic().select(jnp.uint32(uniform), weights, jnp.float32(rounding), 7)
    assert set(chosen.tolist()) <= {1, 2, 4}


@every_resampler
def test_ten_million_in_float32(resampler):
    n = 10**7
    log_weights = np.tile(np.log([1.0, 0.01, 3.0, 0.3]).astype(np.float32), n // 4)
    log_weights[-1000:] = -np.inf
    expected = np.exp(log_weights.astype(float))
    expected *= n / expected.sum()
    drawn = np.bincount(np.asarray(resampler(KEY, jnp.asarray(log_weights))), minlength=n)
    assert drawn.size == n and not drawn[-1000:].any()
    # By kind of particle and by tenth of the array: a float32 running sum drops the light ones at the end.
    observed, means = (x.reshape(10, -1, 4).sum(1) for x in (drawn, expected))
    assert np.all(np.abs(observed - means) < 4.5 * np.sqrt(means))
    if resampler is systematic:
        assert np.abs(np.cumsum(drawn - expected)).max() < 1 + 4 * n * np.finfo(np.float32).eps


def test_bad_input():
    for log_weights, message in (([0, np.nan], "NaN"), ([-np.inf] * 2, "-inf"), ([[0.0]], "vector")):
        with pytest.raises(ValueError, match=message):
            systematic(KEY, log_weights)
    assert systematic(jax.random.PRNGKey(0), np.array([-1e9, -1e9 - 30])).tolist() == [0, 0]


def test_noise_is_threefry():
    rows, columns = jnp.arange(5, dtype=np.uint32), jnp.arange(7, 12, dtype=np.uint32)
    key = jax.random.fold_in(KEY, 3)
    expected = threefry_2x32(jax.random.key_data(key), jnp.concatenate([rows, columns]))
    np.testing.assert_array_equal(np.concatenate(counters.words(key, rows, columns)), expected)


@pytest.mark.parametrize("x64", [False, True])
def test_stream_gives_independent_normals(x64):
    def draws(row):
        stream = counters.Stream(KEY, row)
        return jnp.hstack([stream.normal((2,)), jax.random.normal(stream.key()), stream.normal(())])

    with jax.enable_x64(x64):
        sample = np.asarray(jax.vmap(draws)(jnp.arange(100_000)))
    assert sample.dtype == (np.float64 if x64 else np.float32)
    assert stats.kstest(sample.ravel(), "norm").pvalue > 1e-4
    assert np.abs(np.corrcoef(np.hstack([sample[1:], sample[:-1]]).T) - np.eye(8)).max() < 4.5 / np.sqrt(100_000)


def test_one_index_follows_the_weights_of_its_own_row():
    weights = jnp.array([[0, 0.5, 0.3, 0, 0.2, 0], [0.1, 0, 0, 0.25, 0, 0.65]])
    words = np.append(np.linspace(0, 2**32 - 1, 2000), 2**32 - 1).astype(np.uint32)
    chosen = jax.vmap(jax.vmap(one_index, (0, None)), (None, 0))(words, weights)
    shares = np.array([np.bincount(row, minlength=6) / len(words) for row in chosen])
    np.testing.assert_allclose(shares, weights, atol=1e-3)
    assert not shares[weights == 0].any() and 0 <= one_index(words[7], jnp.full(6, np.nan)) < 6


def test_running_sums_of_a_batch_survive_an_overflow_of_its_total():
    rows = np.random.default_rng(0).integers(2**28, size=(9, 7), dtype=np.int32)
    np.testing.assert_array_equal(jax.vmap(running_sum)(rows), rows.cumsum(1))
