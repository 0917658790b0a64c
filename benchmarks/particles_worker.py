"""Reads [task, *arguments] per line, and answers with what ``particles`` makes of it."""

import json
import sys
from functools import partial
from importlib.metadata import version

import numpy as np
import particles
from particles import distributions, smc_samplers, state_space_models

from benchmarks.state_space_models import BY_NAME, NumpyDraws


class Bootstrap(particles.FeynmanKac):
    def __init__(self, model, y, rng):
        super().__init__(len(y))
        self.model, self.y, self.draws = model, y, NumpyDraws(rng)

    def M0(self, N):
        return self.M(0, self.model.population(N))

    def M(self, t, xp):
        return self.model.advance(self.draws, xp)

    def logG(self, t, xp, x):
        # Its resampler needs weights that sum to 1 more closely than float32's do.
        return np.asarray(self.model.log_potential(x, self.y[t]), float)


class Volatility(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal()

    def PX(self, t, xp):
        return distributions.Normal(0.99 * xp)

    def PY(self, t, xp, x):
        return distributions.Normal(0, 0.5**0.5 * np.exp(x / 2))


class Level(state_space_models.StateSpaceModel):
    def PX0(self):
        return self.PX(0, 0.5)

    def PX(self, t, xp):
        return distributions.Normal(xp, np.exp(self.log_q))

    def PY(self, t, xp, x):
        return distributions.Normal(x, np.exp(self.log_r))


def bootstrap(seed, y, n, name):
    model = Bootstrap(BY_NAME[name], np.asarray(y, np.float32), np.random.default_rng(seed))
    smc = particles.SMC(fk=model, N=n, resampling="systematic", ESSrmin=0.5, collect="off")
    smc.run()
    return smc.logLt


def smooth(y, n, steps):
    smc = particles.SMC(fk=state_space_models.Bootstrap(Volatility(), y), N=n, collect="off", store_history=True)
    smc.run()
    return np.mean(smc.hist.backward_sampling_mcmc(n, nsteps=steps), 1).tolist()


def smc2(y, n, states, chain_length):
    """Waste-free, which is the library's default."""
    logs = {"log_q": distributions.LogD(distributions.TruncNormal(a=0, b=50)), "log_r": distributions.Normal(0, 0.7)}
    model = smc_samplers.SMC2(Level, distributions.StructDist(logs), y, init_Nx=states, len_chain=chain_length)
    smc = particles.SMC(fk=model, N=n // chain_length, collect="off")
    smc.run()
    return [smc.logLt, *(smc.W @ np.exp(smc.X.theta[name]) for name in logs)]


TASKS = {"version": partial(version, "particles"), "bootstrap": bootstrap, "smooth": smooth, "smc2": smc2}
for line in sys.stdin:
    task, *arguments = json.loads(line)
    print(json.dumps(TASKS[task](*arguments)), flush=True)
