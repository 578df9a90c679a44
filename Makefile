PYTHON ?= python3
STUDY ?= critical_illness
NB ?= $(wildcard notebooks/*.ipynb notebooks/papers/*.ipynb)
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup -ra

.PHONY: report lab test test-fast lint notebooks scorecard schema bench install

report: install  ## Run STUDY through the notebooks, into reports/
	@$(BIN)/msmodel run "$(STUDY)"

lab: install  ## Open the explorer in JupyterLab
	$(BIN)/jupyter lab --config notebooks/jupyterlab.json --notebook-dir . notebooks/explore.ipynb

test: lint  ## Check style and types, run the tests, and check every notebook against its saved outputs
	$(PYTEST) --durations 20

test-fast: install  ## The tests that are not marked slow, and the docstrings' examples: about a minute
	$(BIN)/ruff check
	$(PYTEST) -m "not slow"

lint: install  ## Check style, types and the direction of imports
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: install  ## Run the notebooks, or just NB, and save their outputs
	$(BIN)/python -m msmodel.report.refresh $(NB)

scorecard: install  ## Reproduce the papers, and update reports/scorecard.csv
	$(BIN)/msmodel reproduce --out reports/papers
	cp reports/papers/scorecard.csv reports/scorecard.csv

schema: install  ## Update docs/study.schema.json
	$(BIN)/msmodel schema > docs/study.schema.json

bench: install  ## Time every engine against its peers. Those in R are optional: see docs/performance.md
	-@test -f .venv-peers/installed || { $(PYTHON) -m venv .venv-peers && \
		.venv-peers/bin/pip install --quiet --disable-pip-version-check "jact==0.1.14" && touch .venv-peers/installed; }
	$(BIN)/python -m benchmarks

# Compares contents, not dates, so that switching branches does not reinstall.
install:
	@cmp -s pyproject.toml .venv/installed.toml || { \
		echo "Installing into .venv. The first time takes a few minutes." && \
		{ test -x $(BIN)/pip || $(PYTHON) -m venv .venv; } && \
		$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]" && \
		cp pyproject.toml .venv/installed.toml; }
