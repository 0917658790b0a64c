"""The hook and the reader against the real ``particles``."""

import numba
import numpy as np
import particles
import pytest
from particles import distributions, kalman, nested, smc_samplers, state_space_models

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


class Location(smc_samplers.StaticModel):
    def logpyt(self, theta, t):
        return -0.5 * (self.data[t] - theta["mu"]) ** 2


MODEL = Location(DATA[:20] + 1, distributions.StructDist({"mu": distributions.Normal(scale=5.0)}))
POSTERIOR_MEAN = MODEL.data.sum() / (20 + 1 / 25)
SAMPLERS = {
    "IBIS": lambda: smc_samplers.IBIS(MODEL),
    "IBIS with waste": lambda: smc_samplers.IBIS(MODEL, wastefree=False, len_chain=3),
    "Tempering": lambda: smc_samplers.Tempering(MODEL, exponents=np.geomspace(1e-3, 1, 12)),
    "AdaptiveTempering": lambda: smc_samplers.AdaptiveTempering(MODEL),
    "SMC2": lambda: smc_samplers.SMC2(
        kalman.LinearGauss,
        distributions.StructDist({"sigmaY": distributions.Gamma(1.0, 0.3)}),
        DATA[:8],
        init_Nx=10,
        len_chain=2,
    ),
}


def sample(feynman_kac, seed=0):
    np.random.seed(seed)
    seed_compiled_code()
    smc = particles.SMC(fk=feynman_kac, N=40)
    return smc, np.array([(smc.rs_flag, 1 / smc.W.max() / smc.W.size) for _ in smc]).T


@pytest.mark.parametrize("name", SAMPLERS)
def test_smc_samplers(name):
    own, (own_decisions, _) = sample(SAMPLERS[name]())
    hooked, (decisions, _) = sample(ng.smc.for_particles(ng.Criterion("kish", 0.5), SAMPLERS[name]()))
    assert decisions.any() and np.array_equal(decisions, own_decisions) and hooked.logLt == pytest.approx(own.logLt)
    _, (decisions, shares) = sample(ng.smc.for_particles(ng.Criterion("inv_max", 0.6), SAMPLERS[name]()))
    if name == "AdaptiveTempering":
        np.testing.assert_allclose(shares[:-1], 0.6)
    else:
        np.testing.assert_array_equal(decisions[1:], shares[:-1] <= 0.6)
    (parameter,) = own.X.theta.dtype.names
    assert ng.summary(own, round_to="none").loc[parameter, "mean"] == pytest.approx(own.W @ own.X.theta[parameter])


def test_errors_of_a_waste_free_sampler():
    rows = [ng.summary(sample(SAMPLERS["IBIS"](), seed)[0], round_to="none").loc["mu"] for seed in range(60)]
    squares = [((row["mean"] - POSTERIOR_MEAN) / row["mcse_mean"]) ** 2 for row in rows]
    assert np.mean(squares) == pytest.approx(1, abs=4 * np.sqrt(2 / 60))


def test_the_importance_sampler_and_nested_sampling():
    sampler = smc_samplers.ImportanceSampler(MODEL)
    sampler.run(N=500)
    assert ng.summary(sampler, round_to="none")["mean"].item() == pytest.approx(sampler.wgts.W @ sampler.X.theta["mu"])
    with pytest.raises(TypeError, match="every step"):
        ng.smc.for_particles(ng.Criterion("kish", 0.5), nested.NestedSamplingSMC(MODEL))
    with pytest.raises(ValueError, match="nested sampling"):
        ng.summary(sample(nested.NestedSamplingSMC(MODEL))[0])
