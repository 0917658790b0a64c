"""A quick part of the verdict's record, on problems from the seeded families."""

import pandas as pd
import pytest
from scipy import stats

from benchmarks import calibration
from benchmarks.problems import held_out


@pytest.mark.compiles
def test_reliable_runs_are_right_and_the_first_cure_works():
    problems = held_out.problems(0)
    picked = [next(problem for problem in problems if problem.sampler == name) for name in ("importance", "filter")]
    runs = pd.DataFrame([row for problem in picked for row in calibration.runs_of(problem, 15)])
    reliable = runs[runs.reliable & ~runs.unreachable]
    assert len(reliable) >= 20 and runs.wrong.sum() >= 10
    assert stats.binomtest(reliable.wrong.sum(), len(reliable), 0.02, "greater").pvalue > 0.001
    assert runs.mended.count() and runs.mended.dropna().all()
