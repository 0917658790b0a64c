"""Reads [task, *arguments] per line, and answers with what ``particles`` makes of it."""

import json
import sys

import numpy as np
import particles
from particles import distributions, smc_samplers, state_space_models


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


def volatility(y, n):
    smc = particles.SMC(fk=state_space_models.Bootstrap(Volatility(), y), N=n, collect="off")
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


for line in sys.stdin:
    task, *arguments = json.loads(line)
    print(json.dumps({"volatility": volatility, "smooth": smooth, "smc2": smc2}[task](*arguments)), flush=True)
