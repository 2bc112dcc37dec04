PYTHON ?= python3
VENV ?= .venv
EXTRA ?= $(shell nvidia-smi -L 2>/dev/null | grep -q '^GPU' && echo gpu || echo cpu)
PIP = $(VENV)/bin/python -m pip install --quiet --constraint constraints.txt
PYTEST = $(VENV)/bin/python -m pytest --numprocesses logical --maxprocesses 4 --dist worksteal

# These need no ffmpeg, C++ compiler or stand-in for a GPU. Those that would download the model are left out by name.
QUICK_TESTS = gmmct_torch tests/test_architecture.py tests/releases \
	$(patsubst %,tests/method/test_%.py,a_new_match guards quick_grade reference scenes) \
	$(patsubst %,tests/interface/test_%.py,config inputs jitter laws looks metrics pickles samples stored_options)

.PHONY: demo test test-quick lint docs bench bench-setup

demo: $(VENV)/.has-$(EXTRA) $(VENV)/.has-semantic
	$(VENV)/bin/gmmct demo

test: $(VENV)/.has-$(EXTRA) $(VENV)/.has-video $(VENV)/.has-semantic $(VENV)/.has-test
	$(PYTEST)

test-quick: $(VENV)/.has-$(EXTRA) $(VENV)/.has-test
	$(PYTEST) --quiet -k "not semantic" $(QUICK_TESTS)

lint: $(VENV)/.has-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/.has-docs
	PATH="$(abspath $(VENV))/bin:$$PATH" mkdocs build --strict
	@echo "Open site/index.html. Its search needs a server: run $(VENV)/bin/mkdocs serve"

bench: $(VENV)/.has-$(EXTRA) $(VENV)/.has-bench
	$(VENV)/bin/python -m benchmarks.headline

# python-color-transfer asks for NumPy 1, but runs on NumPy 2.
bench-setup: $(VENV)/.has-$(EXTRA) $(VENV)/.has-video $(VENV)/.has-semantic $(VENV)/.has-bench
	$(PIP) --no-deps python-color-transfer==0.1.2a0

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml constraints.txt | $(VENV)/bin/python
	$(PIP) --editable '.[$*]'
	touch $@
