PYTHON ?= python3

.PHONY: demo test

demo: .venv/.installed
	.venv/bin/cosim run reconfiguration --out out/demo --force

test: .venv-test/.installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports --no-cache
	OMP_NUM_THREADS=1 .venv-test/bin/pytest -n 2 --dist worksteal

.venv/.installed: EXTRAS =
.venv-test/.installed: EXTRAS = [dev]

%/.installed: setup.cfg
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --disable-pip-version-check --editable '.$(EXTRAS)'
	touch $@
