PYTHON ?= python3
export PYTHON
BIN := .venv/bin

.PHONY: install demo test lint bench figures

install:
	@scripts/install_firedrake.sh
	@scripts/make_venv.sh

demo: install
	@$(BIN)/thermo-fd example coupled --out results/demo --overwrite
	$(BIN)/thermo-fd run results/demo/coupled.toml --out results/demo/run --overwrite
	$(BIN)/thermo-fd sensitivity results/demo/coupled.toml --out results/demo/sensitivity --overwrite
	$(BIN)/thermo-fd uq results/demo/coupled.toml --out results/demo/uq --overwrite
	@echo "Open report.html in run/, sensitivity/ and uq/ under $(CURDIR)/results/demo. The plots are beside it."

test: install
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python benchmarks/bench.py $(ONLY)

figures: install
	$(BIN)/python scripts/draw_figures.py
