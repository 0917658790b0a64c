import gc
import os
import sys
import time
from importlib.metadata import version
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

# Where compile time is what counts, JAX 0.9 is twice as fast with its older emitters. Later ones refuse the flag.
if version("jaxlib").startswith("0.9.") and os.environ.get("XLA_FLAGS", "").endswith("optimization_level=0"):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

# Tracing makes millions of objects that live on, and the collector would go through them again and again.
gc.set_threshold(100_000, 20, 100)

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--deadline", type=float, help="skip the tests marked compiles that would start after this Unix time"
    )
    parser.addoption("--rotate", type=int, default=0, help="start so many tests in, and take the first ones last")


def pytest_runtest_setup(item):
    """What holds the releases and the manual to their word always runs."""
    deadline = item.config.getoption("deadline")
    is_promise = item.path.parent.name == "released" or item.path.name == "test_docs.py"
    if deadline and time.time() > deadline and item.get_closest_marker("compiles") and not is_promise:
        pytest.skip("past the deadline; make test-slow runs it")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_finish(session):
    start = session.config.getoption("rotate") % max(len(session.items), 1)
    session.items[:] = session.items[start:] + session.items[:start]


def pytest_runtest_logfinish():
    """Each compiled program holds memory mappings, and at Linux's limit of 65,530 the process crashes."""
    maps = Path("/proc/self/maps")
    if "jax" in sys.modules and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        sys.modules["jax"].clear_caches()
        gc.collect()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "slow" or item.get_closest_marker("compiles"):
            item.add_marker(pytest.mark.slow)
