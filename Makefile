PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The peer libraries get environments of their own, since particles pins NumPy.
PEERS = $(VENV)-peers
PARTICLES = $(VENV)-particles
# With two workers on two cores, threads that wait for each other inside LAPACK cost more than they give.
PYTEST = OPENBLAS_NUM_THREADS=1 JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/jax-cache \
	$(BIN)/python -m pytest -q -n 2 --dist worksteal --durations 10 --ignore tests/devices
# Most tests spend their time compiling, which is nearly twice as fast without optimisation.
UNOPTIMISED = XLA_FLAGS=--xla_backend_optimization_level=0

.PHONY: demo test test-slow test-devices lint check-api notebooks docs test-peers benchmarks

demo: $(VENV)/.base
	$(BIN)/python -m numpyro_gess demo

test: $(VENV)/.test
	$(UNOPTIMISED) $(PYTEST) -m "not slow" $(ONLY)

test-slow: $(VENV)/.test
	$(PYTEST) -m "slow and not compiles" $(ONLY)
	$(UNOPTIMISED) $(PYTEST) -m compiles $(ONLY)

test-devices: $(VENV)/.test
	$(BIN)/python -m pytest -q tests/devices

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-api: $(VENV)/.lint
	$(BIN)/python -m pytest -q tests/tools/test_check_api.py
	$(BIN)/python -m tools.check_api

notebooks: $(VENV)/.all
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute notebooks/*.ipynb

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx -q -E -W --keep-going -c docs -d build/doctrees . build/site
	@echo "Open build/site/index.html"

test-peers: $(PEERS)/.ready $(PARTICLES)/.ready
	$(PEERS)/bin/python -m pytest -q tests/peers/test_jax_libraries.py tests/peers/test_tfp.py tests/peers/test_weighted_samples.py
	$(PARTICLES)/bin/python -m pytest -q tests/peers/test_particles.py

benchmarks: $(PEERS)/.pypomp $(PARTICLES)/.ready
	$(PEERS)/bin/python -m benchmarks --particles-python $(PARTICLES)/bin/python $(ONLY)

$(VENV)/pyvenv.cfg $(PEERS)/pyvenv.cfg $(PARTICLES)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "numpyro-gess needs Python 3.11 or later; set PYTHON=")'
	$(PYTHON) -m venv $(@D)

$(VENV)/.base: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.docs $(VENV)/.all: $(VENV)/.%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@

$(VENV)/.lint: $(VENV)/.test Makefile
	$(BIN)/python -m pip install -q griffe mypy ruff
	touch $@

# smcx asks for JAX 0.10, which deadlocks, and works without it.
$(PEERS)/.ready: pyproject.toml | $(PEERS)/pyvenv.cfg
	$(@D)/bin/python -m pip install -q -e ".[test]" anesthetic blackjax cuthbert dynesty getdist jaxtyping tfp-nightly
	$(@D)/bin/python -m pip install -q --no-deps "smcx>=2.1"
	touch $@

# pypomp 1.2 needs Python 3.12, and 1.1 has the same filter and samplers.
$(PEERS)/.pypomp: $(PEERS)/.ready
	$(@D)/bin/python -m pip install -q "pypomp>=1.1" -e .
	touch $@

$(PARTICLES)/.ready: pyproject.toml | $(PARTICLES)/pyvenv.cfg
	$(@D)/bin/python -m pip install -q -e ".[test]" "particles>=0.4"
	touch $@
