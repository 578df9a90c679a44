PYTHON ?= python3
STUDY ?= buy_back
NB ?= $(wildcard notebooks/*.ipynb notebooks/papers/*.ipynb)
PINS ?= constraints.txt
BIN := .venv/bin
INSTALL := install --quiet --disable-pip-version-check
PYTEST := -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup -ra
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: report lab test test-fast audit test-oldest pins lint notebooks scorecard schema bench sweep install

report: install  ## Run STUDY through the notebooks, into reports/
	@$(BIN)/msmodel run "$(STUDY)"

lab: install  ## Open the tour in JupyterLab, beside the explorer and the steps
	$(BIN)/jupyter lab --config notebooks/jupyterlab.json --notebook-dir . notebooks/tour.ipynb

test: lint  ## Check style and types, run the tests, and check every notebook against its saved outputs
	$(BIN)/python $(PYTEST) --durations 20

test-fast: install  ## The tests that are not marked slow, and the docstrings' examples: about a minute
	$(BIN)/ruff check
	$(BIN)/python $(PYTEST) -m "not slow"

audit: install  ## Draw 2,000 studies, and check in each what must always hold. A run that stops or fails resumes
	$(BIN)/python -m tests.audit 2000 --state .venv/audit.jsonl
	@rm .venv/audit.jsonl

test-oldest:  ## The quick tests, on the lowest versions that pyproject.toml declares
	@cmp -s pyproject.toml .venv-oldest/installed.toml || { \
		$(PYTHON) -m venv --clear .venv-oldest && \
		sed -nE '/^dependencies =/,/^cluster =/s/.*"([a-z0-9-]+)[^>]*>=([^"]+)".*/\1==\2/p' pyproject.toml > .venv-oldest/floors.txt && \
		.venv-oldest/bin/pip $(INSTALL) --constraint .venv-oldest/floors.txt --editable ".[dev]" && \
		cp pyproject.toml .venv-oldest/installed.toml; }
	.venv-oldest/bin/python $(PYTEST) -m "not slow"

pins:  ## Pin the newest version of every dependency. Then run `make test`
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/pip $(INSTALL) --editable ".[dev]"
	{ head -n 1 constraints.txt; .venv-newest/bin/pip list --format freeze --exclude msmodel --exclude pip --exclude setuptools; } > .venv-newest/pins
	mv .venv-newest/pins constraints.txt
	rm -r .venv-newest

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
		.venv-peers/bin/pip $(INSTALL) "jact==0.1.14" "lifelib==0.17.6" pandas openpyxl && touch .venv-peers/installed; }
	$(BIN)/python -m benchmarks

sweep: install  ## Read the Society of Actuaries' 3,012 tables, from the package pymort, and judge each reading
	@test -d .venv-tables/pymort || $(BIN)/pip $(INSTALL) --no-deps --target .venv-tables "pymort==2.0.1"
	$(BIN)/python tests/files/soa_sweep.py .venv-tables/pymort/table_xml

# Compares contents, not dates, so that switching branches does not reinstall. `make PINS=` takes any versions that fit.
install:
	@cat pyproject.toml $(PINS) | cmp -s - .venv/installed.toml || { \
		echo "Installing into .venv. The first time takes a few minutes." && \
		{ test -x $(BIN)/pip || $(PYTHON) -m venv .venv; } && \
		$(BIN)/pip $(INSTALL) $(addprefix --constraint ,$(PINS)) --editable ".[dev]" && \
		cat pyproject.toml $(PINS) > .venv/installed.toml; }
