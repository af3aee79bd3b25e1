PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint networks

demo: .venv/installed
	$(BIN)/lfibids-phantom demo/bids
	$(BIN)/lfibids demo/bids demo/out participant
	@echo "The maps are in demo/out/sub-01/dwi, and the truth in demo/bids/sourcedata/truth."

test: lint
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/pytest

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	scripts/install-torch.sh $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@

# Remakes the networks that the package ships. Commit them only when the method changes.
networks: .venv/installed
	for model in smwatson smdelta; do for kind in starter demo; do \
		$(BIN)/python -m lfibids.training.shipped $$model $$kind || exit; done; done
