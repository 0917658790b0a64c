"""Each move leaves a known target invariant, in the loop that all samplers share."""

from collections import namedtuple
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_gess.smc.mcmc import defaults
from numpyro_gess.smc.mcmc.fitted import Independence, Transported
from numpyro_gess.smc.mcmc.local import AxisWalk, CrankNicolson, Hamiltonian, RandomWalk
from numpyro_gess.smc.mcmc.metropolis import Target, accept_or_reject, log_acceptance_ratio
from numpyro_gess.smc.mcmc.move import UsersMove
from numpyro_gess.smc.mcmc.rejuvenation import Adaptation, Rejuvenation
from numpyro_gess.smc.mcmc.stopping import Stopping
from numpyro_gess.smc.proposals.mixture import Mixture
from numpyro_gess.smc.proposals.student import Student
from numpyro_gess.smc.proposals.transport import TransportMap
from numpyro_gess.smc.tempering import Particle
from tests.helpers import KEY, assert_mean
from tests.smc import ridge

N = 20_001
SIX_STEPS = Stopping(0, 0, 3, 6, 6)


def particle(position, noise=0.0, density=ridge.log_density):
    log_density = density(position) + noise
    return Particle(position, jnp.zeros(()), log_density, log_density)


def each(fn, *rows):
    return jax.vmap(fn)(*rows)


def noisy(sd):
    def evaluate(key, positions):
        return each(particle, positions, sd * jax.random.normal(key, positions.shape[:1]) - sd**2 / 2)

    return Target(evaluate, None, each)


EXACT = Target(lambda key, positions: each(particle, positions), particle, each)


Moved = namedtuple("Moved", "particles progress totals")


def moved(move, positions, noise=0.0, target=EXACT, stopping=SIX_STEPS):
    @jax.jit
    def run(positions, noise):
        first = each(target.at, positions) if target.at else each(particle, positions, noise)
        loop = Rejuvenation(target, jnp.ones(()), move, stopping)
        particles, moves = loop.run(KEY, first, jnp.zeros(len(positions)), Adaptation.start(move, positions))
        return Moved(particles, moves.progress, moves.totals)

    return run(jnp.asarray(positions), noise + jnp.zeros(len(positions)))


def assert_exact(positions):
    z = ridge.standard_normals(positions)
    assert_mean(np.hstack([z, z**2 - 1, z * np.roll(z, 1, 1), (z < -2) - 0.02275]), 0, max_se=0.011)


class Langevin:
    def __init__(self, is_corrected=True):
        self.is_corrected = is_corrected

    def calibrate(self, positions, log_weights, tuning):
        return 0.08 * positions.std(0).min() / 0.5

    def propose(self, key, position, log_density, step):
        def mean(x):
            return x + step**2 / 2 * jax.grad(log_density)(x)

        noise = jax.random.normal(key, position.shape)
        new = mean(position) + step * noise
        return new, self.is_corrected * jnp.sum(noise**2 - ((position - mean(new)) / step) ** 2) / 2


IN_A_MAP = partial(Transported, TransportMap.fit)
STUDENT = partial(Student.fit, ridge.BOUNDS, ridge.PRIOR, ridge.NO_FLOOR)
MOVES = {
    "random walk": IN_A_MAP(RandomWalk()),
    "axis walk": IN_A_MAP(AxisWalk()),
    "Crank-Nicolson": IN_A_MAP(CrankNicolson()),
    "Hamiltonian": IN_A_MAP(Hamiltonian()),
    "mixture": Independence(Mixture.fit),
    "Student": Independence(lambda x, w, _: STUDENT(x, w)),
    "all in turn": defaults.for_exact_target(N, 4, True)[0],
    "one's own": UsersMove(Langevin()),
}


@pytest.mark.compiles
@pytest.mark.parametrize("name", MOVES)
def test_a_move_leaves_its_target_invariant(name):
    after = moved(MOVES[name], first := ridge.draws(N))
    assert_exact(after.particles.position)
    assert after.progress.steps == 6 and np.mean(abs(after.particles.position - first).max(1) > 1e-3) > 0.2


def test_a_move_without_its_correction_fails_that_test():
    with pytest.raises(AssertionError, match="is not 0"):
        assert_exact(moved(UsersMove(Langevin(is_corrected=False)), ridge.draws(N)).particles.position)


@pytest.mark.compiles
def test_a_noisy_target_is_kept_and_its_noise_is_measured():
    """In equilibrium a particle's own estimate is biased by its size."""
    sd, move = 1.2, defaults.for_noisy_target(ridge.BOUNDS, ridge.SITES, ridge.PRIOR, ridge.NO_FLOOR)[0]
    noise = np.random.default_rng(1).normal(sd**2 / 2, sd, N)
    after = moved(move, first := ridge.draws(N), noise, noisy(sd))
    assert_exact(after.particles.position)
    assert np.mean(abs(after.particles.position - first).max(1) > 1e-3) > 0.5
    assert_mean(after.particles.log_end - each(ridge.log_density, after.particles.position), sd**2 / 2, max_se=0.01)
    assert after.totals.noise(4.5) < sd**2 < after.totals.noise(-4.5) < 1.2 * sd**2


@pytest.mark.compiles
def test_the_moves_go_on_until_a_displaced_population_has_arrived():
    shapes = np.array([2.0, 5, 9, 3])
    log_gammas = partial(particle, density=lambda x: jnp.sum(shapes * x - jnp.exp(x)))
    target, start = Target(lambda key, x: each(log_gammas, x), log_gammas, each), 0.05 * ridge.draws(N) + [4, -1, 3, -4]
    after = moved(MOVES["all in turn"], start, target=target, stopping=Stopping(0.03, 3, 8, 200))
    assert_mean(np.exp(after.particles.position), shapes, max_se=0.025)
    assert after.progress.steps < 200 and after.progress.stationary_rounds >= 3


def test_the_halves_take_turns():
    """Each jumps to the other's mean, as it is by then, plus 1."""

    class Leapfrog:
        def calibrate(self, positions, log_weights, tuning):
            return jnp.exp(log_weights) @ positions

        def propose(self, key, position, log_density, mean):
            return mean + 1, 1e30

    after = moved(UsersMove(Leapfrog()), np.repeat([[0.0] * 4, [0.5] * 4], 3, 0), stopping=Stopping(0, 0, 2, 1, 1))
    np.testing.assert_allclose(after.particles.position[:, 0], [1.5] * 3 + [2.5] * 3, rtol=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "correction", "chance"),
    [
        (1, 0.5, -0.25, np.exp(-0.75)),
        (0, 3, 0, 1),
        *((0, new, 0, 0) for new in (np.nan, np.inf, -np.inf)),
        (0, 3, np.nan, 0),
        (-np.inf, -1e30, 0, 1),
        (np.nan, 0, 0, 1),
        (-np.inf, -np.inf, 0, 0),
    ],
)
def test_the_metropolis_step(old, new, correction, chance):
    log_ratio = log_acceptance_ratio(*jnp.array([old, new, correction], float))
    state, probability = accept_or_reject(
        jnp.array([0.0, 0.47, 0.48]), jnp.full(3, log_ratio), jnp.zeros(3), jnp.ones(3)
    )
    np.testing.assert_allclose(probability, chance, rtol=1e-6)
    np.testing.assert_array_equal(state, np.array([0.0, 0.47, 0.48]) < chance)
