"""The problems on which the rules were set."""

from benchmarks.problems.tuning import filtering, importance, learning, reweighting, smoothing, tempering

PROBLEMS = sum((part.PROBLEMS for part in (importance, reweighting, tempering, filtering, smoothing, learning)), ())
