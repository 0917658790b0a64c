"""The problems on which the rules were set."""

from benchmarks.problems.tuning import filtering, importance, learning, reweighting, smoothing, tempering, twisting

PARTS = importance, reweighting, tempering, filtering, twisting, smoothing, learning
PROBLEMS = sum((part.PROBLEMS for part in PARTS), ())
