"""A likelihood that is NaN at a few draws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import numpyro_gess as ng
from tests.helpers import KEY, counting_compilations

SAMPLERS = [
    lambda model, **options: ng.ImportanceSampler(model, num_samples=4000, **options),
    lambda model, **options: ng.TemperedSMC(model, num_particles=4000, **options),
]


def root(centre, y, sd):
    numpyro.sample("y", dist.Normal(jnp.sqrt(numpyro.sample("x", dist.Normal(centre, 1))), sd), obs=y)


@pytest.mark.parametrize("make", SAMPLERS)
def test_rare_ones_far_from_the_posterior_get_a_remark(make):
    result = make(root).run(KEY, 2.6, 1.9, 0.2)
    exact = integrate.quad(lambda x: stats.norm.pdf(x, 2.6) * stats.norm.pdf(1.9, x**0.5, 0.2), 0, 12)[0]
    assert abs(result.log_evidence - np.log(exact)) < 4 * result.log_evidence_se < 0.1
    diagnosis = ng.diagnose(result)
    assert diagnosis.verdict == "reliable" and "of 4000 draws had a NaN likelihood" in " ".join(diagnosis.problems)


@pytest.mark.parametrize("make", SAMPLERS)
@pytest.mark.parametrize(
    ("data", "message"),
    [((1.0, 1.9, 0.2), r"NaN at \d+ of 4000 draws"), ((2.6, 0.2, 0.2), "draws, near the posterior")],
)
def test_common_ones_and_near_ones_are_errors_before_any_move_is_compiled(make, data, message):
    with counting_compilations() as compiled, pytest.raises(ValueError, match=f"site 'y'.*nan_policy.*{message}$"):
        make(root).run(KEY, *data)
    assert len(compiled) == 1


def test_several_runs_are_judged_together():
    sampler = ng.ImportanceSampler(root, num_samples=1000, num_runs=3)
    assert sampler.run(KEY, 2.6, 1.9, 0.2).signals["num_nan"].sum() > 0
    with pytest.raises(ValueError, match="of 3000 draws, near the posterior"):
        sampler.run(KEY, 2.6, 0.2, 0.2)


def test_under_jit_nothing_can_judge_them():
    assert np.isnan(jax.jit(lambda key: SAMPLERS[0](root).run(key, 2.6, 1.9, 0.2).log_evidence)(KEY))


@pytest.mark.compiles
def test_tempering_finds_them_near_a_posterior_that_its_first_draws_missed():
    def model():
        root(2.7, 0.1, 0.2)
        numpyro.sample("others", dist.Normal(numpyro.sample("z", dist.Normal().expand([12])), 0.1), obs=np.ones(12))

    with pytest.raises(ValueError, match=r"site 'y'.*NaN near the final particles"):
        ng.TemperedSMC(model, num_particles=2000).run(KEY)
