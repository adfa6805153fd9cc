# Every target does its own set-up, in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXTRAS ?= test
WORKERS ?= 2
CONDA ?= $(firstword $(foreach name,micromamba mamba conda,$(shell command -v $(name))) micromamba)
CHECKS := evidence hard_sources seeds dropout integration drawn_distance coverage noise releases \
	chirp verdicts coherence noise_calibration correlation limit_errors hard_limits \
	frequency_bins published_limits galaxy several several_calibration eccentric eccentric_coverage
SOURCES := setup.py pyproject.toml $(wildcard _ext/*)
# cython-lint and auditwheel look for their helpers on the PATH.
ACTIVATED := PATH="$(abspath $(BIN)):$$PATH"

.PHONY: demo test lint docs multinest tempo2 wheel check-installs oldest arm sanitize bench bench-peers scaling paper \
	validate clean

demo: $(VENV)/.built
	$(BIN)/cwcore demo

test: $(VENV)/.with-$(EXTRAS)
	$(BIN)/pytest -n $(WORKERS) -m "not long and not slow" $(ARGS)

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(ACTIVATED) cython-lint _ext/*.pyx _ext/*.pxi
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs

multinest: $(VENV)/.with-multinest $(VENV)/lib/libmultinest.so

tempo2: $(VENV)/.tempo2

wheel: $(VENV)/.with-dev
	rm -rf dist build/unrepaired
	$(BIN)/python -m build --outdir build/unrepaired
	$(ACTIVATED) auditwheel repair --wheel-dir dist build/unrepaired/*.whl
	mv build/unrepaired/*.tar.gz dist/

check-installs: wheel
	PYTHON=$(PYTHON) tools/check-installs.sh

oldest: wheel
	PYTHON=$(PYTHON) tools/test-oldest.sh

arm: $(VENV)/.built
	tools/test-arm.sh

sanitize: $(VENV)/.with-test
	tools/sanitize.sh $(VENV) $(ARGS)

bench: $(VENV)/.with-test
	$(BIN)/pytest benchmarks --dist=no --benchmark-quiet $(ARGS)

bench-peers: $(VENV)/.with-peers multinest
	-$(BIN)/pip install --quiet fastfp
	$(BIN)/python -m benchmarks.peers $(ARGS)

scaling: $(VENV)/.built
	$(BIN)/python -m benchmarks.scaling $(ARGS)
	$(BIN)/python -m benchmarks.noise_scaling

paper: $(VENV)/.built
	$(BIN)/python -m validation.paper $(ARGS)

validate: $(VENV)/.with-test
	status=0; for check in $(or $(ARGS),$(CHECKS)); do \
		$(BIN)/python -m validation.$$check || status=1; done; \
		$(if $(ARGS),,$(BIN)/pytest -n $(WORKERS) -m "long or slow" || status=1;) exit $$status

clean:
	rm -rf build dist cwcore.egg-info cwcore/_ext/*.so $(VENV)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# In setuptools' default mode, a script beside a clone named cwcore would import that bare folder.
$(VENV)/.built: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable . \
		--config-settings editable_mode=compat
	touch $@

# An extra's packages alone: installing ".[extra]" would compile the core again.
$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python tools/requirements.py $* > $@.txt
	$(BIN)/pip install --quiet --disable-pip-version-check --requirement $@.txt
	touch $@

test lint docs bench bench-peers validate: $(VENV)/.built

# libstempo compiles against tempo2, and must not come from a wheel built for another copy.
$(VENV)/.tempo2: | $(BIN)/python
	$(CONDA) create --yes --quiet --prefix $(abspath $(VENV))/tempo2 --override-channels \
		--channel conda-forge tempo2
	TEMPO2_PREFIX=$(abspath $(VENV))/tempo2 TEMPO2=$(abspath $(VENV))/tempo2/share/tempo2 \
		$(BIN)/pip install --quiet --disable-pip-version-check --no-cache-dir libstempo
	# enterprise imports libstempo, which fails without this variable.
	echo 'import os; os.environ.setdefault("TEMPO2", "$(abspath $(VENV))/tempo2/share/tempo2")' \
		> "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/tempo2.pth"
	touch $@

$(VENV)/lib/libmultinest.so: | $(BIN)/python
	$(CONDA) create --yes --quiet --prefix $(abspath $(VENV))/multinest --override-channels \
		--channel conda-forge multinest
	cd $(VENV)/lib && ln -sf ../multinest/lib/libmultinest.so ../multinest/lib/libmultinest_mpi.so .
