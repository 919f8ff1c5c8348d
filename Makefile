# Each target sets up a virtual environment first.
PYTHON ?= python3
export VENV ?= .venv
RUN ?= runs/car-$(shell date +%Y%m%d-%H%M%S)
RUN := $(RUN)

BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt

# pip leaves byte-compiling to the first import, since most installed modules are never loaded.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint docs floors

run: $(VENV)/has-train
	$(BIN)/zrls train car --steps 1800000 --penalty 0.75 --out "$(RUN)"
	$(BIN)/zrls view --run "$(RUN)" --record "$(RUN)/agent.gif"

test: $(VENV)/has-dev
	$(BIN)/pytest --numprocesses 2

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/staged mypy
	.ci/staged lint-imports --no-cache

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build

floors:
	PYTHON=$(PYTHON) .ci/floors

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-train: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable ".[train,video]"
	touch $@

$(VENV)/has-docs: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable ".[docs]"
	touch $@

$(VENV)/has-dev: $(VENV)/has-train
	$(INSTALL) --editable ".[train,hardware,logs,video,cluster,docs,dev]"
	touch $@ $(VENV)/has-docs
