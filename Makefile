PYTHON ?= python3
BIN := .venv/bin
# Reordered, the files with a few long tests would come last, and leave a core idle.
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-quick test-cluster lint docs bench bench-studies bench-large constraints

demo: .venv/.core
	$(BIN)/tbsearch run

test: .venv/.dev
	$(PYTEST)

test-quick: .venv/.dev
	$(PYTEST) -m "not ray and not slow"

# As root, on Debian or Ubuntu: the hosts are namespaces.
test-cluster: .venv/.dev
	test -x /usr/sbin/sshd && command -v rsync && command -v ip && command -v ps || \
	  { apt-get update -qq && apt-get install -y -qq openssh-server rsync iproute2 procps; }
	$(BIN)/python -m pytest -m slow

lint: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Into site/. A broken link or anchor is an error.
docs: .venv/.dev
	$(BIN)/mkdocs build --strict

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(CASES)

bench-studies: .venv/.bench
	$(BIN)/python -m benchmarks studies

bench-large: .venv/.bench
	$(BIN)/python -m benchmarks large

# Pins whatever is installed now. torch pins its own CUDA libraries, so another build of it fits too.
constraints:
	$(BIN)/pip list --format=freeze --exclude tbsearch --exclude pip | grep -vE '^(cuda|nvidia)-' > constraints.txt

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[export]'
	touch $@

.venv/.bench: .venv/.dev
	$(BIN)/pip install --quiet -c constraints.txt -e '.[bench]'
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[pretrained,yamnet,dev]'
	touch $@ .venv/.core
