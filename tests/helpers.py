"""Statistical assertions and probes that the tests share."""

import contextlib
import subprocess
import sys

import jax
import numpy as np

import numpyro_gess as ng

KEY = jax.random.key(0)
SKEWED = np.array([0.5, 0.3, 0.15, 0.05])


def assert_mean(replicates, expected, *, max_se, sigmas=4.5):
    """The mean over the first axis is ``expected`` within standard errors, which may not exceed ``max_se``."""
    replicates = np.asarray(replicates, float)
    se = replicates.std(0, ddof=1) / np.sqrt(len(replicates))
    assert np.all(se <= max_se), f"standard error {se} exceeds {max_se}"
    error = np.abs(replicates.mean(0) - expected)
    rounding = 1e-6 * (1 + np.abs(expected))
    assert np.all(error <= sigmas * se + rounding), f"{replicates.mean(0)} is not {expected} within {se}"


def codes(data, *var_names, **options):
    return {finding.code for finding in ng.diagnose(data, *var_names, **options).findings}


def assert_evidence(result, log_evidence, *, max_se=0.02):
    assert_mean(np.exp(np.asarray(result.log_evidence, float) - log_evidence), 1.0, max_se=max_se)


def assert_expectation(result, values, expected, *, max_se):
    """E[values] under the runs' pooled weights. Unlike a mean of per-run averages, this has no O(1/N) bias."""
    log_weights = np.asarray(result.log_weights, float)
    weights = np.exp(log_weights - log_weights.max())
    sums = np.einsum("rn,rn...->r...", weights, np.asarray(values, float) - expected)
    assert_mean(sums / weights.sum(1).mean(), 0.0, max_se=max_se)


@contextlib.contextmanager
def counting_compilations():
    compiled, active = [], [True]

    def listen(event, duration, **_):
        if active and event.endswith("backend_compile_duration"):
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        active.clear()


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=500, **options
    )
