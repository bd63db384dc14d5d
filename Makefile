# Every target sets up what it needs in .venv. Only Python 3.11+ and make are required.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := build/demo
DEVICES ?= h100,t4 v5e

.PHONY: demo test test-slow accelerators notebooks docs lowest lint clean
.PHONY: bench bench-cuda bench-tpu bench-lost-sales bench-smoke

demo: $(VENV)/.installed
	@rm -rf $(DEMO)
	$(BIN)/jaxinv example dual-sourcing | $(BIN)/jaxinv solve -
	@echo
	$(BIN)/jaxinv example catalogue $(DEMO) > /dev/null
	$(BIN)/jaxinv plan $(DEMO)/history.csv --problem $(DEMO)/terms.toml --in-stock in_stock \
	    --group group --save $(DEMO)/plan.jaxinv
	@echo
	$(BIN)/jaxinv order $(DEMO)/plan.jaxinv --stock $(DEMO)/stock.csv \
	    --open-orders $(DEMO)/open_orders.csv --history $(DEMO)/history.csv \
	    --lines $(DEMO)/orders.xlsx --report $(DEMO)/report.html
	@echo
	@echo "The purchase orders are in $(DEMO)/orders.xlsx. Open $(DEMO)/report.html for the rest."

# Bytecode first, or each process that a test starts may compile the library's source again.
test test-slow: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q jaxinv kernels
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal \
	    -m "$(if $(findstring slow,$@),slow,not slow)"

# Compile for GPUs and a TPU with their own compilers, on Linux, without the hardware. Each word of
# DEVICES is one process. To narrow it: make accelerators DEVICES=t4 ONLY="plan or lead-7"
COMPILERS := $(sort $(foreach each,$(DEVICES),$(if $(findstring v5e,$(each)),tpu,gpu)))
accelerators: $(COMPILERS:%=$(VENV)/%-compiler/.installed)
	$(MAKE) --jobs 2 --keep-going --output-sync --no-print-directory $(DEVICES:%=compile-for-%)

# A compiler that aborts ends only the one worker, and its last words are not captured.
compile-for-%:
	PYTHONPATH=$(VENV)/$(if $(findstring v5e,$*),tpu,gpu)-compiler $(BIN)/python -m pytest \
	    accelerators -p no:cacheprovider --quiet --tb short -n 1 --capture sys \
	    --devices $* -k "$(ONLY)"

# The executed copies give the site its pictures of the notebooks.
notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/tools/execute.py --keep build/notebooks

docs: $(VENV)/.installed-dev
	$(BIN)/python -m mkdocs build --strict

# Options go in BENCH, as in: make bench BENCH="--only lead-5"
bench: $(VENV)/.installed
	$(BIN)/python bench/run.py $(BENCH)

# jaxinv alone on this machine's accelerator. The results go to bench/results-DEVICE.json.
bench-cuda bench-tpu: bench-%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	JAX_PLATFORMS=$*,cpu $(BIN)/python bench/run.py --no-peers $(BENCH)

bench-lost-sales: $(VENV)/.installed
	$(BIN)/python bench/lost_sales.py $(BENCH)

bench-smoke: $(VENV)/.installed
	$(BIN)/python bench/run.py --smoke
	$(BIN)/python bench/lost_sales.py --smoke
	$(BIN)/python bench/chains.py --smoke

# Every command once, on the lowest versions that pyproject.toml allows.
LOWEST_PYTHON ?= $(shell python3.11 -c 'print("python3.11")' 2> /dev/null || echo $(PYTHON))
lowest:
	$(LOWEST_PYTHON) -m venv --clear build/lowest
	$(PYTHON) .ci/lowest.py > build/lowest/pins.txt
	build/lowest/bin/python -m pip install --quiet --disable-pip-version-check \
	    --requirement build/lowest/pins.txt .
	.ci/commands build/lowest/bin/python

lint: $(VENV)/.installed-dev
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

clean:
	rm -rf .venv build dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jaxinv needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/.installed

# Beside the environment's own packages, or every other target would find these plug-ins.
$(VENV)/%-compiler/.installed: accelerators/requirements.py $(VENV)/.installed-dev
	rm -rf $(@D)
	$(BIN)/python $< $* | $(BIN)/python -m pip install --quiet --disable-pip-version-check \
	    --no-deps --target $(@D) --requirement /dev/stdin
	@touch $@
