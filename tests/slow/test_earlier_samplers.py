"""``reweight`` and ``update`` with the samplers, and under ``jit``."""

from functools import partial

import jax
import numpy as np
import pytest

import numpyro_gess as ng
from tests.helpers import KEY
from tests.infer import linear
from tests.infer.test_earlier import AIMED, NEW, RESULT, SOURCE, TARGET, log_evidence, model, posterior

pytestmark = pytest.mark.compiles


def test_under_jit():
    later = jax.jit(lambda result: ng.reweight(result, SOURCE, TARGET))(RESULT)
    np.testing.assert_allclose(later.log_weights, AIMED.ravel(), rtol=1e-5, atol=1e-4)


def test_particles_keep_their_families():
    result = ng.ParticleFilter(linear.model, num_particles=500, keep_paths=True).run(KEY, linear.Y)
    same = ng.reweight(result.to_arviz(), *[partial(linear.model, linear.Y)] * 2)
    before, after = (ng.summary(x, round_to="none")[["mean", "mcse_mean"]] for x in (result, same))
    np.testing.assert_allclose(after, before, rtol=1e-4)
    assert float(same.log_evidence_se) == pytest.approx(float(result.log_evidence_se), rel=1e-4)
    assert ng.diagnose(same).verdict == ng.diagnose(result).verdict == "reliable"


def test_update_takes_a_container():
    later = ng.TemperedSMC(model, num_particles=2000, move="random_walk").update(RESULT.to_arviz(), SOURCE, KEY, NEW)
    assert abs(later.log_evidence - log_evidence(NEW)) < 4.5 * later.log_evidence_se < 0.2
    row = ng.summary(later, round_to="none").loc["weight"]
    assert abs(row["mean"] - posterior(NEW).mean()) < 4.5 * row["mcse_mean"] < 0.2
