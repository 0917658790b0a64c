"""Statistical tests that need many runs to be sharp. Each allows 4.5 standard errors of at most ``max_se``."""

import jax
import numpy as np
import pytest

import numpyro_gess as ng
from numpyro_gess.experiments.datasets import NILE
from numpyro_gess.experiments.demo import local_level
from tests.helpers import KEY, assert_evidence, assert_expectation, assert_mean
from tests.infer import linear, logistic


@pytest.mark.parametrize("measure", ng.measures.DEFAULT_MEASURES)
def test_nile(measure):
    sampler = ng.ParticleFilter(local_level, num_particles=5000, criterion=ng.Criterion(measure), num_runs=128)
    assert_evidence(sampler.run(KEY, NILE), -641.5856, max_se=0.02)


def test_logistic_regression_in_thirty_dimensions():
    x, y = logistic.data(150, 30)
    log_evidence, mean = logistic.posterior(x, y)
    result = ng.TemperedSMC(logistic.model, num_particles=1000, num_runs=80).run(KEY, x, y)
    assert_evidence(result, log_evidence, max_se=0.022)
    assert_expectation(result, result.samples["beta"][..., :3], mean[:3], max_se=0.004)


def test_mcse_matches_the_scatter_of_replicates():
    options = {"num_particles": 1000, "criterion": ng.Criterion(threshold=1), "resampler": "multinomial"}
    sampler = ng.ParticleFilter(linear.model, keep_paths=True, progress_bar=False, **options)
    results = (sampler.run(key, linear.Y) for key in jax.random.split(KEY, 1600))
    tables = [ng.summary(result, kind="all", round_to="none") for result in results]
    errors = np.array([table["mean"] for table in tables]) - linear.smoother(linear.Y)[1]
    assert_mean((errors / [table["mcse_mean"] for table in tables]) ** 2, 1, max_se=0.044)
