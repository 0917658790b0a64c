"""Fits to a population: maps know their Jacobian, and references their density."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from numpyro_gess.draws.counters import Stream
from numpyro_gess.smc.proposals.mixture import Mixture
from numpyro_gess.smc.proposals.noncentring import NonCentred, NonCentring
from numpyro_gess.smc.proposals.student import Student
from numpyro_gess.smc.proposals.transport import TransportMap, Whitening
from tests.helpers import KEY, assert_mean
from tests.smc import ridge

STUDENT = partial(Student.fit, ridge.BOUNDS, ridge.PRIOR, ridge.NO_FLOOR)
NONCENTRING = partial(NonCentring.fit, ridge.BOUNDS, ridge.SITES)


def population(power=1.0, bound=1):
    """Its first row has no weight, and holds what must not be read."""
    x = ridge.draws(2000, power)
    x[:, 1] = x[:, 1] if bound == 1 else special.logit(np.exp(x[:, 1]) / 20)
    x[0] = [np.nan, np.inf, 1e30, 0]
    return jnp.asarray(x), jnp.full(2000, 1 / 1999).at[0].set(0)


@pytest.mark.parametrize("bound", [1, 2])
def test_the_power_of_the_scale_is_found(bound):
    fit = jax.jit(partial(NonCentring.fit, bound * ridge.BOUNDS, ridge.SITES))
    for power in [-1, 0, 0.5, 1]:
        expected = np.outer([0, 0, power, power], ridge.BOUNDS)
        np.testing.assert_array_equal(fit(*population(power, bound)).powers, expected)


@pytest.mark.parametrize("fit", [NONCENTRING, TransportMap.fit, partial(Whitening.fit, ridge.NO_FLOOR)])
def test_a_map_has_an_inverse_and_knows_its_jacobian(fit):
    @jax.jit
    def there_and_back(x, weights):
        fitted = fit(x, weights)
        z = jax.vmap(fitted.to_standard)(x[1:50])
        return *jax.vmap(fitted.to_position)(z), jax.vmap(jax.jacobian(lambda z: fitted.to_position(z)[0]))(z)

    x, weights = population()
    back, log_dets, jacobians = there_and_back(x, weights)
    np.testing.assert_allclose(back, x[1:50], atol=1e-4)
    np.testing.assert_allclose(log_dets, np.linalg.slogdet(jacobians)[1], atol=1e-4)


@pytest.mark.parametrize(
    "fit",
    [
        lambda x, w: NonCentred.fit(NONCENTRING(x, w), STUDENT, x, w),
        STUDENT,
        TransportMap.fit,
        lambda x, w: Mixture.fit(x, w, jax.vmap(ridge.log_density)(x)),
    ],
    ids=["non-centred", "student", "transport", "mixture"],
)
def test_a_reference_draws_from_its_density(fit):
    """Importance sampling of a narrow Gaussian inside it, whose weights are bounded, must give 1."""
    centre, sd = jnp.array([0.1, 0.05, 2.75, -1.05]), jnp.array([0.1, 0.05, 0.15, 0.15])

    @jax.jit
    def weights(x, w):
        fitted = fit(x, w)
        draws = jax.vmap(lambda i: fitted.draw(Stream(KEY, i)))(jnp.arange(2_000_000))
        logs = jax.scipy.stats.norm.logpdf(draws, centre, sd).sum(1) - jax.vmap(fitted.log_density)(draws)
        return jnp.where((abs(draws) < 10).all(1), jnp.exp(logs), 0)

    assert_mean(weights(*population()), 1, max_se=0.025)
