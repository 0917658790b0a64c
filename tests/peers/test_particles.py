"""The hook and the reader against the real ``particles``."""

import numba
import numpy as np
import particles
import pytest
from particles import kalman, state_space_models

import numpyro_gess as ng

N = 300
DATA = np.random.default_rng(0).normal(size=60)


@numba.njit
def seed_compiled_code():
    np.random.seed(0)


def run(kind, criterion=None):
    np.random.seed(0)
    seed_compiled_code()
    model = kind(ssm=kalman.LinearGauss(sigmaY=1.0, sigmaX=0.7), data=DATA)
    smc = particles.SMC(fk=model if criterion is None else ng.smc.for_particles(criterion, model), N=N)
    decisions = [(bool(smc.rs_flag), smc.aux.W.max()) for _ in smc if smc.t > 1]
    return smc, *np.array(decisions).T


@pytest.mark.parametrize("kind", [state_space_models.Bootstrap, state_space_models.AuxiliaryPF])
def test_particles(kind):
    own, own_decisions, _ = run(kind)
    hooked, decisions, _ = run(kind, ng.Criterion("kish", 0.5))
    assert np.array_equal(decisions, own_decisions) and hooked.logLt == own.logLt
    _, decisions, largest = run(kind, ng.Criterion("inv_max", 0.15))
    np.testing.assert_array_equal(decisions, 1 / largest <= 0.15 * N)
    assert 0 < decisions.mean() < 1 and not np.array_equal(decisions, own_decisions)
    assert ng.gess(own) == pytest.approx(own.wgts.ESS)
