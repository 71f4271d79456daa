PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint wheel-check kernel-test fuzz clean

demo: $(VENV)/.all
	$(BIN)/ftm demo --out demo-out

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: $(VENV)/.dev
	.ci/wheel-check $(BIN)/python

kernel-test: $(VENV)/.dev
	$(BIN)/python -m tests.kernel.lab

fuzz: $(VENV)/.dev
	$(BIN)/pip install --quiet atheris
	$(BIN)/python -m tests.fuzz

clean:
	rm -rf $(VENV) .fuzz .kernel-lab demo-out dist

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# One stamp file an extra, so that the demo does not wait for the test tools.
$(VENV)/.all $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	@echo "Installing ftmstack[$*] into $(VENV); this takes a minute."
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@
