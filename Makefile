PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test kernels lint wheel-check kernel-test fuzz clean

demo: $(VENV)/.all
	$(BIN)/ftm demo --out demo-out

# Many tests wait on daemons, so there are more workers than a small machine has cores.
test: kernels
	$(BIN)/pytest --numprocesses 4 --dist loadfile

# Compile once, so that the tests' processes do not each do it.
kernels: $(VENV)/.dev
	$(BIN)/ftm demo --duration 6 --out $(VENV)/warm-up >/dev/null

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
