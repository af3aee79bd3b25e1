PYTHON ?= python3
THREADS ?= 2
BIN := .venv/bin

.PHONY: install demo test lint generated networks test-slurm test-packages test-lowest test-image

install: .venv/installed

demo: .venv/installed
	$(BIN)/lfibids-phantom demo/bids
	$(BIN)/lfibids demo/bids demo/out participant --tracts demo/bids/sourcedata/truth/*.tck
	@echo "Open demo/out/sub-01.html. The maps are in demo/out/sub-01/dwi."

test: lint
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/pytest -n 2 --dist loadfile

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# These are slow or need root, so `make test` leaves them out.
test-slurm: .venv/installed
	PATH="$(CURDIR)/$(BIN):$$PATH" scripts/with-slurm.sh $(BIN)/pytest -m slurm

test-packages: .venv/installed
	PYTHON=$(PYTHON) scripts/test-packages.sh

test-lowest:
	PYTHON=$(PYTHON) scripts/test-lowest.sh

test-image:
	scripts/test-image.sh

generated: .venv/installed
	$(BIN)/python scripts/describe_commands.py

.venv/installed: setup.cfg constraints.txt lfibids/version.py
	$(PYTHON) -m venv .venv
	scripts/install-torch.sh $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@

# Trains the default model's networks from nothing, or goes on from where it stopped.
networks: .venv/installed
	$(BIN)/python -m lfibids.training.shipped smwatson starter scratch/networks --threads $(THREADS)
