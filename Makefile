# Each command makes the virtual environment that it needs. See nbs/guides/contributing.ipynb.

NEW_ENOUGH := 'import sys; sys.exit(sys.version_info < (3, 11))'
PYTHON ?= $(shell for p in python3 python python3.13 python3.12 python3.11; do \
	if $$p -c $(NEW_ENOUGH) 2>/dev/null; then echo $$p; break; fi; done)
JOBS ?= $(shell getconf _NPROCESSORS_ONLN | awk '{ print ($$1 > 8 ? 8 : $$1) }')

# NB=methods/04_sddp narrows `notebooks` and `update` to one notebook, and NB=methods to a folder.
NOTEBOOKS := $(if $(NB),$(firstword $(wildcard nbs/$(NB).ipynb nbs/$(NB) $(NB))),nbs)
SOURCES := $(wildcard nbs tests tools benchmarks) setup.py
BIN := .venv/bin
DEV := .venv/installed

.PHONY: help demo test notebooks pytest update lint docs bench campaign clean kernel found
.NOTPARALLEL:

help:  ## list the commands
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-10s %s\n", $$1, $$2 }' Makefile

demo: .venv-demo/installed  ## solve a built-in hydrothermal problem
	.venv-demo/bin/ddp-nb demo

test: notebooks pytest  ## run every notebook, then the pytest suite

notebooks: found kernel  ## run the notebooks alone
	$(BIN)/nbdev-test $(NOTEBOOKS) --n-workers $(JOBS)

pytest: kernel  ## run the pytest suite alone
	$(BIN)/pytest -n $(JOBS) --dist worksteal

update: found $(DEV)  ## after an edit: format, export the modules, and store fresh outputs
	$(BIN)/ruff check --select I --fix --quiet $(if $(NB),$(NOTEBOOKS),$(SOURCES))
	$(BIN)/ruff format $(if $(NB),$(NOTEBOOKS),$(SOURCES))
	$(BIN)/nbdev-clean --fname $(NOTEBOOKS)
	$(BIN)/python tools/export.py
	@$(MAKE) --no-print-directory kernel
	find $(NOTEBOOKS) -name '*.ipynb' -not -path '*/.*' -print0 \
		| xargs -0 -n 1 -P $(JOBS) $(BIN)/nbdev-test --n-workers 0 --do-print --save
	$(BIN)/nbdev-clean --fname $(NOTEBOOKS)

lint: $(DEV)  ## check style and types, and that ddp_nb/ is what the notebooks export
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python tools/export.py --check

docs: $(DEV)  ## build the site in _docs/, and check its links
	$(BIN)/python tools/docs.py

bench: kernel  ## measure the figures of the performance page
	$(BIN)/python benchmarks/run.py

campaign: kernel  ## the property tests on 5,400 problems and 500 integer ones, then one very long run
	DDP_NB_PROBLEMS=5400 $(BIN)/pytest -n $(JOBS) tests/test_properties.py
	DDP_NB_PROBLEMS=500 $(BIN)/pytest -n $(JOBS) tests/test_integer_properties.py
	$(BIN)/python benchmarks/endurance.py

clean:  ## remove the environments and all that was built
	rm -rf .venv .venv-demo _proc _docs build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache

# nbdev-test succeeds when it finds nothing to run.
found:
	@test -n "$(NOTEBOOKS)" && find $(NOTEBOOKS) -name '*.ipynb' | grep -q . \
		|| { echo "There is no notebook at NB=$(NB). Try NB=methods/04_sddp." >&2; exit 1; }

# Fill numba's cache once, so that parallel workers do not each compile.
kernel: $(DEV)
	$(BIN)/python tools/warm.py

$(DEV): EXTRAS := [dev]
$(DEV) .venv-demo/installed: settings.ini pyproject.toml setup.py
	@$(or $(PYTHON),false) -c $(NEW_ENOUGH) \
		|| { echo "Python 3.11 or later is needed: make PYTHON=/path/to/python ..." >&2; exit 1; }
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --disable-pip-version-check --editable '.$(EXTRAS)'
	@touch $@
