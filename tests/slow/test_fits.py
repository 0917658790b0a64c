"""From real NUTS fits of 4,000 draws, against exact evidences and exact refits."""

from functools import partial

import numpy as np
import pytest

import numpyro_gess as ng
from benchmarks.calibration_of_fits import EVIDENCES, VALIDATIONS, validation
from benchmarks.problems import fitted
from tests.helpers import KEY

MODELS = {name: build for name, build in EVIDENCES.items() if name != "funnel" and not name.startswith("held out")}
MODELS["components that can swap"] = partial(fitted.mixture, share=0.5, centres=(2.0, 2.0))


def fit_of(problem):
    mcmc = problem.sampler()
    mcmc.run(KEY)
    return mcmc


@pytest.mark.compiles
@pytest.mark.parametrize("name", MODELS)
def test_evidence(name):
    result = ng.evidence(fit_of(problem := MODELS[name]()))
    assert abs(result.log_evidence - problem.log_evidence(...)) < 4 * result.log_evidence_se < 0.3
    assert ng.diagnose(result).verdict == "reliable"


@pytest.mark.compiles
@pytest.mark.parametrize("name", [name for name in VALIDATIONS if not name.startswith("held out")])
def test_cross_validation(name):
    build, scheme = VALIDATIONS[name]
    score, exact = validation(problem := build(), scheme)
    folds = score(fit_of(problem)).folds
    assert np.mean(folds["pareto_k"] > 0.7) >= 0.25 and folds["trusted"].all()
    assert abs(folds["elpd"] - exact).max() < 0.3 and abs(folds["elpd"].sum() - exact.sum()) < 1


@pytest.mark.compiles
def test_update_carries_the_evidence_on():
    problem = fitted.regression()
    start = ng.evidence(fit_of(problem))
    later = ng.TemperedSMC(problem.model, num_particles=1000).update(start, problem.model, KEY)
    assert abs(later.log_evidence - problem.log_evidence(...)) < 4 * later.log_evidence_se < 0.3
    assert "ratio" not in str(ng.diagnose(later))
