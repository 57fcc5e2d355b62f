# Each target first installs what it needs into .venv.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := pytest -q -n auto --maxprocesses 4
READERS := gltf-validator@2.0.0-dev.3.10 @loaders.gl/core@4 @loaders.gl/gltf@4 @loaders.gl/3d-tiles@4
PICTURES ?= docs/pictures

.PHONY: demo test test-all test-oldest lint docs pictures bench speed clean

demo: .venv/.run
	mkdir -p out
	$(BIN)/dsmbuild run sample_dsm/area.tif sample_dsm/footprints.gpkg --lod all -o out/sample.city.json --overwrite
	$(BIN)/dsmbuild validate out/sample.city.json

test: .venv/.test
	$(BIN)/dsmbuild compile --quiet
	$(BIN)/$(PYTEST) -m "not slow"

test-all: test .venv/.dev .venv/.node
	$(BIN)/$(PYTEST) -m slow

# All tests, with exactly the lower bound of every dependency.
test-oldest: .venv/.node
	$(PYTHON) -m venv .venv/oldest
	sed -n 's/.*"\([a-z][a-z-]*\)\(\[.*\]\)\{0,1\}>=\([0-9.]*\)".*/\1==\3/p' pyproject.toml | grep -v setuptools > .venv/oldest/bounds.txt
	.venv/oldest/bin/pip install --quiet --constraint .venv/oldest/bounds.txt --editable '.[dev]'
	ln -sfn ../node .venv/oldest/node
	NUMBA_CACHE_DIR=$(CURDIR)/.venv/oldest/kernels .venv/oldest/bin/dsmbuild compile --quiet
	NUMBA_CACHE_DIR=$(CURDIR)/.venv/oldest/kernels .venv/oldest/bin/$(PYTEST) $(TESTS)

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in build/docs. Any warning, such as a broken link, is an error.
docs: .venv/.dev
	$(BIN)/python -m docs.tools.reference
	$(BIN)/sphinx-build -q -E -W --keep-going docs build/docs

pictures: .venv/.dev
	$(BIN)/python -m docs.tools.pictures $(PICTURES)
	$(BIN)/python -m docs.tools.qgis_picture $(PICTURES)

bench: .venv/.dev
	$(BIN)/python -m benchmarks.quality

speed: .venv/.dev
	$(BIN)/python -m benchmarks.speed $(if $(ROOFER),--roofer "$(ROOFER)")

clean:
	rm -rf .venv out build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@ .venv/.run

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.test .venv/.run

# Readers that the tests check our files with. Without npm, those tests are skipped.
.venv/.node: Makefile | $(BIN)/python
	if command -v npm >/dev/null; then npm install --silent --no-save --prefix .venv/node $(READERS) && touch $@; fi
