PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# TensorRT-RTX builds real engines with no GPU, but exists only for x86-64 Linux and Windows.
RTX := $(if $(filter Linux-x86_64,$(shell uname -s)-$(shell uname -m)),rtx,test)

.PHONY: demo test test-slow

demo: $(VENV)/train.installed
	$(BIN)/edgevs demo

test: $(VENV)/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

# ONLY=WORD chooses some by their names. Those of the Windows FMU also need wine.
test-slow: $(VENV)/test.installed
	$(if $(ONLY),,$(BIN)/pip install -q -c constraints.txt -e ".[windows]")
	$(BIN)/pytest -m slow -k "$(ONLY)"

$(VENV)/train.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q "pip>=23"
	$(BIN)/pip install -q -c constraints.txt -e ".[train]"
	touch $@

$(VENV)/test.installed: $(VENV)/train.installed
	$(BIN)/pip install -q -c constraints.txt -e ".[train,tune,test,$(RTX)]"
	@# JetPack 6's CUDA bindings, which run over a stub driver. Without a wheel for this machine, their tests are skipped.
	-$(BIN)/pip install -q --upgrade --no-deps --only-binary :all: --target $(VENV)/jetpack6 cuda-python==12.6.2.post1
	touch $@
