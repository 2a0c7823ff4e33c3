# Every target does the set-up that it needs. PYTHON=... chooses the interpreter to start from.
export OMP_NUM_THREADS ?= 1

# These are evaluated when a recipe runs, after `install` has written the file.
RUN = $$(cat build/python)
# With more ranks than cores, MPICH's waiting ranks must sleep or they starve the working ones.
MPIEXEC = MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=200 \
	OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
	PATH="$$(dirname "$(RUN)"):$$PATH" mpiexec

CORE_TESTS = $(addprefix tests/,elements/test_elements.py spaces forms engine problems io/test_output.py io/test_checkpoint.py)

.PHONY: install demo test test-complex test-install lint bench docker

install:
	@scripts/setup.sh

demo: install
	"$(RUN)" demos/poisson.py

test:
	@scripts/setup.sh demos,test
	"$(RUN)" -m pytest -q
	$(MPIEXEC) -n 2 "$(RUN)" -m pytest -q
	$(MPIEXEC) -n 3 "$(RUN)" -m pytest -q

test-complex:
	@scripts/setup.sh demos,test complex
	.venv-complex/bin/python -m pytest -q $(CORE_TESTS)
	.venv-complex/bin/python -m pytest -q tests/test_demos.py -k helmholtz

test-install: install
	scripts/check_install.sh "$(RUN)"

lint:
	@scripts/setup.sh lint
	"$(RUN)" -m ruff check .
	"$(RUN)" -m ruff format --check .
	"$(RUN)" -m mypy

bench: install
	test -x .venv-ngsolve/bin/python || "$(RUN)" -m venv .venv-ngsolve
	.venv-ngsolve/bin/python -m pip install --quiet ngsolve
	"$(RUN)" benchmarks/poisson.py --ngsolve .venv-ngsolve/bin/python $(BENCH)
	"$(RUN)" benchmarks/forms.py --ngsolve .venv-ngsolve/bin/python
	"$(RUN)" benchmarks/flow.py --ngsolve .venv-ngsolve/bin/python

docker:
	docker/build.sh
