PYTHON ?= python3
# Packages are installed uncompiled, and the tests start hundreds of interpreters.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow paths lint clean bench-quality bench-papers bench-cost bench-soak bench-workers

demo: .venv-demo/ready
	rm -rf runs/demo
	.venv-demo/bin/python examples/call_centre.py runs/demo

# Many tests wait for other processes, so a third worker keeps two cores busy.
test: .venv/ready
	.venv/bin/python -m pytest -q -n 3 --dist worksteal

test-slow: .venv/ready .venv/modflow
	.venv/bin/python -m pip install -q -e ".[slow]"
	PATH="$$PATH:$(CURDIR)/.venv/modflow/bin" .venv/bin/python -m pytest -q -m slow

# Without micromamba, the test of MODFLOW 6 uses an mf6 on the PATH, or else skips and says so.
.venv/modflow: | .venv/ready
	-micromamba create -q -y -p $(CURDIR)/$@ -c conda-forge modflow6

paths: .venv/ready
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=.:tests .venv/bin/python tests/methods/auto/seeded_searches.py $(ARGS)

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

bench-quality bench-papers bench-cost bench-soak bench-workers: bench-%: .venv-bench/ready
	OPENBLAS_NUM_THREADS=1 .venv-bench/bin/python -m benchmarks.$* $(ARGS)

.venv/ready: INSTALL = -e ".[test,lint]"
.venv-demo/ready: INSTALL = -e ".[examples,plot]"
# SimOpt pins NumPy, so the peers have an environment of their own.
.venv-bench/ready: INSTALL = -e ".[dask,plot,simopt]" -r benchmarks/requirements.txt

.venv/ready .venv-demo/ready .venv-bench/ready: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q --no-compile $(INSTALL)
	touch $@

clean:
	rm -rf .venv .venv-demo .venv-bench runs/demo
