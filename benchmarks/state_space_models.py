"""The models that the filters race on, each written twice: in NumPyro for us, and as array code for all the peers.

The array code takes one particle or many, in NumPy or in JAX, and leaves the choice of samplers to the peer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.special
from numpyro.contrib.control_flow import scan

from numpyro_gess.experiments import models


@dataclass(frozen=True, eq=False)
class Model:
    name: str
    in_numpyro: Callable
    start: np.ndarray  # the state before the first move
    move: Callable  # (draws, x) -> x, over one sub-step
    log_potential: Callable  # (x, y) -> log p(y | x)
    observe: Callable  # (rng, x) -> y
    substeps: int = 1

    def population(self, n):
        return np.broadcast_to(self.start, (n, *self.start.shape))

    def advance(self, draws, x):
        """Move from one observation to the next."""
        return self.move(draws, x) if self.substeps == 1 else draws.repeat(self.move, x, self.substeps)

    def simulate(self, length):
        rng, x, ys = np.random.default_rng(0), self.population(1), []
        for _ in range(length):
            x = self.advance(NumpyDraws(rng), x)
            ys.append(self.observe(rng, x[0]))
        return np.array(ys)


@dataclass
class NumpyDraws:
    rng: np.random.Generator

    def normal(self, shape):
        return self.rng.standard_normal(shape, np.float32)

    def student_t(self, df, shape):
        return self.rng.standard_t(df, shape).astype(np.float32)

    def binomial(self, n, p):
        return self.rng.binomial(n, p)

    def poisson(self, rate):
        return self.rng.poisson(rate)

    def gamma(self, concentration, shape):
        return self.rng.standard_gamma(concentration, shape)

    def split(self, count=2):
        return [self] * count

    def repeat(self, move, x, times):
        for _ in range(times):
            x = move(self, x)
        return x


@dataclass
class JaxDraws:
    """Good for one draw. Splitting is left to the model, because a needless split costs as much as a normal."""

    key: jax.Array

    def normal(self, shape):
        return jax.random.normal(self.key, shape)

    def student_t(self, df, shape):
        return jax.random.t(self.key, df, shape)

    def binomial(self, n, p):
        return jax.random.binomial(self.key, n, p)

    def poisson(self, rate):
        return jax.random.poisson(self.key, rate)

    def gamma(self, concentration, shape):
        return jax.random.gamma(self.key, concentration, shape)

    def split(self, count=2):
        return map(type(self), jax.random.split(self.key, count))

    def repeat(self, move, x, times):
        return jax.lax.scan(lambda x, key: (move(type(self)(key), x), None), x, jax.random.split(self.key, times))[0]


def library_of(x):
    return jnp if isinstance(x, jax.Array) else np


def normal_log_density(residual, sd):
    return -0.5 / sd**2 * residual**2 - math.log(sd * math.sqrt(2 * math.pi))


def poisson_log_mass(count, rate):
    xp = library_of(rate)
    special = scipy.special if xp is np else jax.scipy.special
    return count * xp.log(rate) - rate - special.gammaln(count + 1)


def volatility():
    state_sd, scale = math.sqrt(models.STATE_VARIANCE), math.sqrt(models.OBSERVATION_VARIANCE)
    return Model(
        "volatility",
        models.volatility,
        start=np.zeros((), np.float32),
        move=lambda draws, x: models.PERSISTENCE * x + state_sd * draws.normal(x.shape),
        log_potential=lambda x, y: normal_log_density(y * library_of(x).exp(-x / 2), scale) - x / 2,
        observe=lambda rng, x: rng.normal(0, scale * np.exp(x / 2)),
    )


def epidemic(substeps, people=10_000, first_cases=50, contact=0.25, recovery=0.1, reported=0.1, background=0.5):
    """A binomial SIR, whose one wave lasts about 100 steps."""
    start = people - first_cases, first_cases
    hazard, p_recovery = contact / people / substeps, -math.expm1(-recovery / substeps)

    def in_numpyro(y):
        def substep(state, _):
            susceptible, infected = state
            infections = numpyro.sample("infections", dist.Binomial(susceptible, -jnp.expm1(-hazard * infected)))
            recoveries = numpyro.sample("recoveries", dist.Binomial(infected, p_recovery))
            return (susceptible - infections, infected + infections - recoveries), None

        def step(state, y_t):
            state, _ = substep(state, None) if substeps == 1 else scan(substep, state, None, length=substeps)
            numpyro.sample("y", dist.Poisson(reported * state[1] + background), obs=y_t)
            return state, None

        scan(step, start, y)

    def move(draws, x):
        xp, susceptible, infected = library_of(x), x[..., 0], x[..., 1]
        first, second = draws.split()
        infections = first.binomial(susceptible, -xp.expm1(-hazard * infected))
        recoveries = second.binomial(infected, p_recovery)
        return xp.stack([susceptible - infections, infected + infections - recoveries], -1)

    return Model(
        "SIR" if substeps == 1 else f"SIR with {substeps} sub-steps",
        in_numpyro,
        start=np.array(start),
        move=move,
        log_potential=lambda x, y: poisson_log_mass(y, reported * x[..., 1] + background),
        observe=lambda rng, x: rng.poisson(reported * x[1] + background),
        substeps=substeps,
    )


def measles(people=3.4e6, births=180.0, contact=4.7, latent=0.08, recovery=0.083, death=5.5e-5, noise=0.35):
    """A week of daily steps of the SEIR model of He, Ionides and King (2010), at about the rates of London.

    Each day has a Gamma for the noise in contacts, a Poisson for births, and two binomials for each compartment.
    """
    start = np.array([61_000, 1500, 1500, 0, 0])  # susceptible, exposed, infected, the week's cases, the day

    def day(xp, state, gamma, poisson, binomial):
        *compartments, cases, t = state
        force = contact * (1 + 0.3 * xp.cos(t * (2 * math.pi / 365))) * (compartments[2] + 3) / people
        inflow, after = poisson(births), []
        for i, (count, rate) in enumerate(zip(compartments, (force * noise * gamma(), latent, recovery), strict=True)):
            leaving = binomial(f"leaving_{i}", count, -xp.expm1(-rate - death))
            after.append(count + inflow - leaving)
            inflow = binomial(f"onwards_{i}", leaving, rate / (rate + death))
        return *after, xp.where(t % 7 == 0, 0, cases) + inflow, t + 1

    def reports(cases):
        return 0.49 * cases, (0.25 * cases + (0.06 * cases) ** 2 + 1) ** 0.5

    def in_numpyro(y):
        def substep(state, _):
            return day(
                jnp,
                state,
                lambda: numpyro.sample("noise", dist.Gamma(1 / noise)),
                lambda rate: numpyro.sample("births", dist.Poisson(rate)),
                lambda name, n, p: numpyro.sample(name, dist.Binomial(n, p)),
            ), None

        def step(state, y_t):
            state, _ = scan(substep, state, None, length=7)
            numpyro.sample("y", dist.Normal(*reports(state[3])), obs=y_t)
            return state, None

        scan(step, tuple(start.tolist()), y)

    def move(draws, x):
        xp, each, shape = library_of(x), iter(draws.split(8)), x.shape[:-1]
        gamma, poisson = (
            lambda: next(each).gamma(1 / noise, shape),
            lambda rate: next(each).poisson(xp.full(shape, rate)),
        )
        return xp.stack(day(xp, xp.moveaxis(x, -1, 0), gamma, poisson, lambda _, n, p: next(each).binomial(n, p)), -1)

    def log_potential(x, y):
        mean, sd = reports(x[..., 3])
        return normal_log_density((y - mean) / sd, 1) - library_of(x).log(sd)

    return Model("measles", in_numpyro, start, move, log_potential, lambda rng, x: rng.normal(*reports(x[3])), 7)


def student_t(df=5.0, decay=0.9, scale=0.5, noise=1.0):
    def in_numpyro(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.StudentT(df, decay * x, scale))
            numpyro.sample("y", dist.Normal(x, noise), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    return Model(
        "Student-t",
        in_numpyro,
        start=np.zeros((), np.float32),
        move=lambda draws, x: decay * x + scale * draws.student_t(df, x.shape),
        log_potential=lambda x, y: normal_log_density(y - x, noise),
        observe=lambda rng, x: rng.normal(x, noise),
    )


def tracker(axes=5, shock=0.1, noise=2.0):
    """Positions, which are seen through noise, and then as many damped velocities."""
    dynamics = np.kron([[1, 1], [0, 0.8]], np.eye(axes)).astype(np.float32)
    transposed = dynamics.T.copy()  # NumPy multiplies by a contiguous matrix faster

    def in_numpyro(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(dynamics @ x, shock).to_event(1))
            numpyro.sample("y", dist.Normal(x[:axes], noise).to_event(1), obs=y_t)
            return x, None

        scan(step, jnp.zeros(2 * axes), y)

    def log_potential(x, y):  # NumPy's sum is slow along a short axis, and its einsum is not
        return library_of(x).einsum("...i->...", normal_log_density(y - x[..., :axes], noise))

    return Model(
        f"tracker in {2 * axes} dimensions",
        in_numpyro,
        start=np.zeros(2 * axes, np.float32),
        move=lambda draws, x: x @ transposed + shock * draws.normal(x.shape),
        log_potential=log_potential,
        observe=lambda rng, x: rng.normal(x[:axes], noise),
    )


VOLATILITY, SIR, SIR_WITH_SUBSTEPS, STUDENT_T, TRACKER = volatility(), epidemic(1), epidemic(4), student_t(), tracker()
MEASLES = measles()
BY_NAME = {model.name: model for model in (VOLATILITY, SIR, SIR_WITH_SUBSTEPS, MEASLES, STUDENT_T, TRACKER)}
