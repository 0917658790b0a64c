"""Problems with exact answers, each run well and badly, on which to calibrate the verdict and the error bars.

``tuning`` has fixed ones, on which the rules are set. ``held_out`` draws new ones from a seed. A run is wrong if a mean
is off by 0.3 sd, an sd by a third, or the log-evidence by 1. A label says how a setting is run, not how it turns out.
"""
