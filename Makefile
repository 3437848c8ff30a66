# `make demo`, `make test` and `make docs` need only python3 and make; they build .venv on first use.

BIN := .venv/bin
UV := $(or $(shell command -v uv),.tools/bin/uv)
# The mpich wheel hides a site's MPI. On a cluster, use `make install EXTRAS=dev`.
EXTRAS ?= dev,mpich

.PHONY: demo test docs lint benchmark install dist check-install

demo: install
	$(BIN)/lunfit demo

test: install
	$(BIN)/pytest -n 2

# The tutorials call `lunfit`, so it must be on the PATH.
docs: install
	rm -rf build/docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build --fail-on-warning --quiet docs build/docs
	@echo "Open build/docs/index.html"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: install
	$(BIN)/python -m benchmarks

dist: | $(UV)
	rm -rf build/lib build/bdist.* dist
	$(UV) build

# Each route on Python 3.11 and 3.12, outside the checkout. The route `git` takes the last commit.
ROUTES ?= wheel sdist git
check-install: dist
	UV=$(abspath $(UV)) bash .ci/check-install $(ROUTES)

install: .venv/installed

.venv/installed: pyproject.toml setup.py constraints.txt | $(UV)
	test -x $(BIN)/python || $(UV) venv --python '>=3.12' .venv
	$(UV) pip install --python $(BIN)/python --constraint constraints.txt --editable '.[$(EXTRAS)]'
	touch $@

# Debian's python3 may come without venv, or without pip; either one is enough.
.tools/bin/uv:
	(python3 -m venv .tools && .tools/bin/pip install --quiet uv) \
		|| (rm -rf .tools && python3 -m pip install --quiet --target .tools uv)
