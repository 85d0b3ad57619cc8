PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: install demo test lint bench

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -c constraints.txt -e ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/marc train --env marc/Paper-v0 --out $(DEMO)/train
	$(BIN)/marc benchmark --env marc/Paper-v0 --env marc/SmallBuffer-v0 --agent scorer --agent ppo \
		--seeds 3 --steps 400000 --episodes 100 --out $(DEMO)/benchmark
	@echo "Curves: $(BIN)/tensorboard --logdir $(DEMO)"

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python benchmarks/speed.py
