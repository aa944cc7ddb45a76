PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs

demo: .venv/installed-rl
	$(BIN)/sojourn compare CrissCross --agents exact,lp,pia,ls,ppo --out results/demo

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile

# mypy follows the mapping of folders to packages only through a link named sojourn.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	link=$$(mktemp -d) && trap 'rm -r "$$link"' EXIT && ln -s "$(CURDIR)" "$$link/sojourn" && \
	cd "$$link" && "$(CURDIR)/$(BIN)/mypy" --config-file sojourn/pyproject.toml \
		--cache-dir "$(CURDIR)/.mypy_cache" -p sojourn.envs -p sojourn.agents -p sojourn.evaluation

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-rl: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[rl]"
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[rl,cluster,dev]"
	touch $@ .venv/installed-rl
