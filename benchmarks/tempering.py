"""Time for a given error in the log-evidence of a 30-dimensional linear regression, which is known exactly."""

import itertools
import time

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy import stats

import numpyro_gess as ng

N, RUNS, DIMENSION = 1000, 40, 30
RNG = np.random.default_rng(0)
X = RNG.normal(size=(100, DIMENSION)) + 0.5 * RNG.normal(size=(100, 1))
Y = X @ RNG.normal(size=DIMENSION) + RNG.normal(size=100)
EXACT = stats.multivariate_normal(cov=X @ X.T + np.eye(100)).logpdf(Y)


def model():
    beta = numpyro.sample("beta", dist.Normal().expand([DIMENSION]))
    numpyro.sample("y", dist.Normal(X @ beta), obs=Y)


def with_blackjax(step_size, leapfrog_steps, moves):
    """Adaptive tempering with HMC, its diagonal mass taken from the population before each stage."""

    def stage(carried):
        key, state, log_evidence = carried
        parameters = {
            "step_size": step_size,
            "inverse_mass_matrix": state.particles.var(0),
            "num_integration_steps": leapfrog_steps,
        }
        algorithm = blackjax.adaptive_tempered_smc(
            lambda beta: norm.logpdf(beta).sum(),
            lambda beta: norm.logpdf(Y, X @ beta).sum(),
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            blackjax.smc.extend_params(parameters),
            blackjax.smc.resampling.systematic,
            0.5,
            num_mcmc_steps=moves,
        )
        key, step_key = jax.random.split(key)
        state, info = algorithm.step(step_key, state)
        return key, state, log_evidence + info.log_likelihood_increment

    def log_evidence(key):
        start_key, key = jax.random.split(key)
        start = blackjax.smc.tempered.init(jax.random.normal(start_key, (N, DIMENSION)))
        return jax.lax.while_loop(lambda carried: carried[1].tempering_param < 1, stage, (key, start, jnp.zeros(())))[2]

    return jax.jit(log_evidence)


def run(options):
    sampler = ng.TemperedSMC(model, num_particles=N, criterion=ng.Criterion("kish", 0.5), progress_bar=False)
    contenders = {"TemperedSMC, defaults": lambda key: sampler.run(key).log_evidence}
    for (step_size, steps), moves in itertools.product([(0.15, 10), (0.3, 5)], [2, 4]):
        contenders[f"BlackJAX, {moves} moves of {steps} steps of {step_size}"] = with_blackjax(step_size, steps, moves)
    results = np.empty((RUNS + 1, len(contenders), 2))
    for index, key in enumerate(jax.random.split(jax.random.key(0), RUNS + 1)):
        for column, call in enumerate(contenders.values()):
            start = time.perf_counter()
            results[index, column] = (float(call(key)) - EXACT) ** 2, time.perf_counter() - start
    resampled = results[1:][np.random.default_rng(0).integers(RUNS, size=(2000, RUNS))].mean(1).prod(-1)
    low, middle, high = np.quantile(resampled / resampled[:, :1], [0.025, 0.5, 0.975], axis=0)
    squared_error, seconds = results[1:].mean(0).T
    print("\n| | first call, s | s per run | RMSE | time for equal error, ratio (95%) |\n|---|---|---|---|---|")
    for i, name in enumerate(contenders):
        ratio = f"{middle[i]:.2f} ({low[i]:.2f} to {high[i]:.2f})"
        print(f"| {name} | {results[0, i, 1]:.1f} | {seconds[i]:.2f} | {squared_error[i] ** 0.5:.2f} | {ratio} |")
