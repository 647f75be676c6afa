PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ACTIONLINT ?= actionlint

# Something of every layer, from the kernels up to the commands.
QUICK := \
	tests/test_distributions.py \
	tests/test_scores.py \
	tests/kernels/test_algebra.py \
	tests/kernels/test_search.py \
	tests/blocks/test_ordering.py \
	tests/blocks/test_out_of_core.py::test_failed_runs_and_scores_out_of_core \
	tests/validation/test_correction.py \
	tests/methods/test_vecchia_reference.py \
	tests/io/test_files.py \
	tests/io/test_joining.py \
	tests/store/test_store.py::test_everything_survives_a_round_trip \
	tests/encoding/test_basis.py \
	tests/emulator/test_emulator.py::test_a_grid_in_gives_a_grid_out \
	tests/calibration/test_history.py::test_plausible_points_are_those_that_a_match_keeps \
	tests/test_every_method.py \
	tests/clusters/test_clusters.py::test_every_shipped_file_is_valid \
	tests/jobs/test_jobs.py::test_the_gate_keeps_the_earlier_version \
	tests/plot/test_plot.py::test_predicted_against_true \
	tests/test_sklearn.py::test_a_pipeline_under_cross_validation \
	tests/cli/test_cli.py::test_fit_predict_validate_info \
	tests/test_promises.py

.PHONY: demo quick test slow hosts lint docs workflow package lowest

demo: $(VENV)/.installed
	$(BIN)/distgp demo

quick: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q $(QUICK)

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q --numprocesses 2 --dist loadfile -m "not slow"

slow: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q --numprocesses 2 --dist loadfile -m slow

hosts: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q tests/hosts/test_hosts.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# With --quiet, MkDocs would count no warnings, and so never fail.
docs: $(VENV)/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

workflow:
	$(ACTIONLINT) .github/workflows/*.yml

package:
	PYTHON=$(PYTHON) .ci/package

lowest:
	PYTHON=$(PYTHON) .ci/lowest

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
