"""Problems with exact answers, each run well and badly, on which to calibrate the verdict and the error bars.

A run is wrong if a mean is off by 0.3 sd, an sd by a third, or the log-evidence by 1. A label says how a setting
is run, not how it turns out.
"""

from benchmarks.problems import held_out, tuning

PROBLEMS = (*tuning.PROBLEMS, *held_out.PROBLEMS)
