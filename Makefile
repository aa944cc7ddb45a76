PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install -q --no-compile
QUICK := -m pytest -q -p no:cacheprovider $(shell cat tests/quick.txt)
LOWEST := .venv/lowest/site-packages
NEWEST ?= 3.15
unexport PYTHONDONTWRITEBYTECODE  # many tests start a new Python

.PHONY: demo test test-quick test-lowest test-newest lint docs

demo: .venv/installed-rl
	$(BIN)/sojourn compare CrissCross --agents exact,lp,pia,ls,ppo --out results/demo
	$(BIN)/sojourn compare SerialInventory --set lead_times=8 --agents auto,heuristics --seconds 30 --steps 2e5 --out results/demo-large

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

test-quick: .venv/installed-dev
	@$(BIN)/python $(QUICK)

# The lowest versions come first on the path. PyTorch and the tools are those of .venv.
test-lowest: .venv/installed-dev .venv/installed-lowest
	@PYTHONPATH="$(CURDIR)/$(LOWEST)" NUMBA_CACHE_DIR="$(CURDIR)/.venv/lowest/cache" $(BIN)/python $(QUICK)

test-newest: .venv/installed-python$(NEWEST) | .venv/source
	@PYTHONPATH="$(CURDIR)/.venv/source" .venv/python$(NEWEST)/bin/python $(filter-out tests/agents/baselines/%,$(QUICK))

lint: .venv/installed-dev | .venv/source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd .venv/source && ../bin/lint-imports --no-cache --no-logo "$(CURDIR)/.importlinter"
	cd .venv/source && ../bin/mypy --config-file "$(CURDIR)/pyproject.toml" -p sojourn

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

# mypy and import-linter follow the mapping of folders to packages only through links.
.venv/source:
	mkdir -p $@/sojourn
	ln -sfn $(addprefix "$(CURDIR)"/,package/__init__.py envs agents evaluation) $@/sojourn

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-rl: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[rl]"
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q $(PIP_FLAGS) -c constraints.txt -e ".[rl,cluster,dev]"
	touch $@ .venv/installed-rl

# Stable-Baselines3 imports pandas, which must suit the lowest NumPy.
.venv/installed-lowest: pyproject.toml | $(BIN)/python
	rm -rf .venv/lowest
	$(BIN)/python .ci/requirements.py lowest core cluster > .venv/lowest.txt
	$(BIN)/python $(PIP) --no-warn-conflicts --target $(LOWEST) -r .venv/lowest.txt pandas
	$(BIN)/python .ci/requirements.py lowest rl > .venv/lowest.txt
	$(BIN)/python $(PIP) --no-deps --target $(LOWEST) -r .venv/lowest.txt
	touch $@

# Without PyTorch, whose build for a new Python is either missing or several gigabytes.
.venv/installed-python$(NEWEST): pyproject.toml | $(BIN)/python
	rm -rf .venv/python$(NEWEST)
	python$(NEWEST) -m venv .venv/python$(NEWEST) 2>/dev/null \
		|| micromamba create -q -y -p "$(CURDIR)/.venv/python$(NEWEST)" -c conda-forge python=$(NEWEST) pip
	$(BIN)/python .ci/requirements.py newest core cluster > .venv/newest.txt
	.venv/python$(NEWEST)/bin/python $(PIP) -r .venv/newest.txt hypothesis pytest quantecon xlsxwriter
	touch $@
