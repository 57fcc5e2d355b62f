# Each target first installs what it needs into .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench speed clean

demo: .venv/.run
	mkdir -p out
	$(BIN)/dsmbuild run sample_dsm/area.tif sample_dsm/footprints.gpkg --lod all -o out/sample.city.json --overwrite
	$(BIN)/dsmbuild validate out/sample.city.json

test: .venv/.dev
	$(BIN)/pytest -q

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev
	$(BIN)/python -m tests.benchmarks.quality

speed: .venv/.dev
	$(BIN)/python -m tests.benchmarks.speed $(if $(ROOFER),--roofer "$(ROOFER)")

clean:
	rm -rf .venv out build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.run
