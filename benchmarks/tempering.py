"""Time for a given error in the log-evidence, against BlackJAX's adaptive tempering."""

import blackjax
import jax
import jax.numpy as jnp
from blackjax.smc.waste_free import waste_free_smc

import numpyro_gess as ng
from benchmarks.targets import TARGETS
from benchmarks.timing import race_to_error

N, RUNS = 2000, 20
# Step size and number of steps, in units of the population's covariance; moves per stage; chain length if waste-free.
SETTINGS = [(0.5, 3, 2, None), (0.5, 3, 6, None), (0.25, 6, 4, None), (0.5, 3, None, 10), (0.25, 6, None, 40)]


def with_blackjax(target, step_size, leapfrog_steps, moves, chain_length):
    """HMC with a dense mass, taken from the population before each stage."""
    variant = {"update_strategy": waste_free_smc(N, chain_length)} if chain_length else {}

    def stage(carried):
        key, state, log_evidence = carried
        parameters = {
            "step_size": step_size,
            "inverse_mass_matrix": jnp.cov(state.particles.T, aweights=state.weights),
            "num_integration_steps": leapfrog_steps,
        }
        algorithm = blackjax.adaptive_tempered_smc(
            target.log_prior,
            target.log_likelihood,
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            blackjax.smc.extend_params(parameters),
            blackjax.smc.resampling.systematic,
            0.5,
            num_mcmc_steps=moves,
            **variant,
        )
        key, step_key = jax.random.split(key)
        state, info = algorithm.step(step_key, state)
        return key, state, log_evidence + info.log_likelihood_increment

    def log_evidence(key):
        start_key, key = jax.random.split(key)
        start = blackjax.smc.tempered.init(target.draw(start_key, N))
        return jax.lax.while_loop(lambda carried: carried[1].tempering_param < 1, stage, (key, start, jnp.zeros(())))[2]

    return jax.jit(log_evidence)


def race(name, target):
    sampler = ng.TemperedSMC(target.model, num_particles=N, progress_bar=False)
    contenders = {
        "TemperedSMC, defaults": lambda key: sampler.run(key).log_evidence,
        "the same, without bridge sampling": lambda key: sampler.run(key).signals["path_log_evidence"],
    }
    for step_size, steps, moves, chain_length in SETTINGS:
        kind = f"waste-free chains of {chain_length}" if chain_length else f"{moves} moves"
        contenders[f"BlackJAX, {kind}, {steps} steps of {step_size}"] = with_blackjax(
            target, step_size, steps, moves, chain_length
        )
    race_to_error(name, contenders, lambda found: {"log-evidence": (found - target.log_evidence) ** 2}, RUNS)


def run(options):
    for name, make in TARGETS.items():
        race(name, make())
