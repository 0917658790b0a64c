"""Reads [y, n] per line, and answers with the log-evidence from ``particles``."""

import json
import sys

import numpy as np
import particles
from particles import distributions, state_space_models


class Volatility(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal()

    def PX(self, t, xp):
        return distributions.Normal(0.99 * xp)

    def PY(self, t, xp, x):
        return distributions.Normal(0, 0.5**0.5 * np.exp(x / 2))


for line in sys.stdin:
    y, n = json.loads(line)
    smc = particles.SMC(fk=state_space_models.Bootstrap(Volatility(), y), N=n, collect="off")
    smc.run()
    print(smc.logLt, flush=True)
