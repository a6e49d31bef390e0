PYTHON ?= python3

# A list of files, so that a new test needs no label. Those that need third-party data skip.
QUICK_TESTS = tests/agents \
	tests/feeders/test_ac.py tests/feeders/test_linear.py tests/feeders/test_reader.py \
	tests/cosim/test_scenario.py tests/cosim/test_events.py tests/cosim/test_findings.py \
	tests/cosim/test_engines.py::test_the_engines_agree
PYTEST = OMP_NUM_THREADS=1 .venv-test/bin/pytest -n 2 --dist worksteal
# pandapower needs an older pandas than users get, so its tests have an environment of their own.
PANDAPOWER_PYTEST = OMP_NUM_THREADS=1 COSIM_NEEDS_PANDAPOWER=1 .venv-pandapower/bin/pytest

# The tests start many processes, each of which would otherwise compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo lint check test compile test-main test-pandapower

demo: .venv/.installed
	.venv/bin/cosim run reconfiguration --out out/demo --force

lint: .venv-test/.installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports --no-cache

check: lint
	COSIM_TEST_DATA= $(PYTEST) $(QUICK_TESTS)

# The two installs both write the package's metadata here, so they must not overlap.
test: .venv-test/.installed
	$(MAKE) --no-print-directory -j 2 compile lint .venv-pandapower/.installed
	$(MAKE) --no-print-directory -j 2 test-main test-pandapower

# Fills Numba's cache, which both environments share, before each test process would by itself.
compile: .venv-test/.installed
	OMP_NUM_THREADS=1 .venv-test/bin/pytest -q 'tests/cosim/test_engines.py::test_the_engines_agree[0]'

test-main: .venv-test/.installed
	$(PYTEST)

# Its output is held back, so as to come in one piece beside the other's.
test-pandapower: .venv-pandapower/.installed
	@said=$$($(PANDAPOWER_PYTEST) tests/feeders/test_against_pandapower.py 2>&1); \
		status=$$?; printf '\n%s\n' "$$said"; exit $$status

.venv/.installed: EXTRAS =
.venv-test/.installed: EXTRAS = [dev]
.venv-pandapower/.installed: EXTRAS = [pandapower]
# tests/conftest.py imports the last two.
.venv-pandapower/.installed: TOOLS = pytest hypothesis tomli-w

%/.installed: setup.cfg
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --disable-pip-version-check $(INSTALL_FLAGS) --editable '.$(EXTRAS)' $(TOOLS)
	touch $@
