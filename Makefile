# Every target does the set-up that it needs. PYTHON=... chooses the interpreter to start from.
export OMP_NUM_THREADS ?= 1

# These are evaluated when a recipe runs, after `install` has written the file.
RUN = $$(cat build/python)
MPIEXEC = PATH="$$(dirname "$(RUN)"):$$PATH" mpiexec
# The number of processes that share the tests of one rank.
JOBS ?= 2
ONE_RANK = "$(RUN)" -m pytest -q -n $(JOBS) --dist worksteal

PARALLEL = test test-all test-complex test-releases test-conda
# With more processes than cores, MPICH's waiting ranks must sleep or they starve the working ones.
$(PARALLEL): export MPIR_CVAR_CH4_PROGRESS_THROTTLE = 1
$(PARALLEL): export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT = 200
$(PARALLEL): export OMPI_MCA_rmaps_base_oversubscribe = 1
$(PARALLEL): export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

COMPLEX_TESTS = $(addprefix tests/,spaces engine problems three_dimensions io/test_output.py \
	io/test_checkpoint.py forms/test_forms.py estimates/test_reconstructions.py hp/test_eigenvalue_bounds.py \
	goal mesh/test_refine.py estimates/test_stresses.py)
QUICK_TESTS = $(addprefix tests/,elements/test_elements.py engine/test_kernels.py \
	problems/test_reference.py test_docs.py)

.PHONY: install demo test test-all test-quick test-complex test-releases test-conda test-install lint \
	generated docs bench docker

install:
	@scripts/setup.sh

demo: install
	"$(RUN)" demos/poisson.py

test:
	@scripts/setup.sh demos,test
	$(ONE_RANK) -m core
	$(MPIEXEC) -n 2 "$(RUN)" -m pytest -q -m core

# After `test`, this runs what that has left out.
test-all: test
	$(ONE_RANK) -m "not core and not release"
	$(MPIEXEC) -n 2 "$(RUN)" -m pytest -q -m "not core"
	$(MPIEXEC) -n 3 "$(RUN)" -m pytest -q

test-quick:
	@scripts/setup.sh test-quick
	"$(RUN)" -m pytest -q -m "not script" $(QUICK_TESTS)

test-complex:
	@scripts/setup.sh demos,test complex
	.venv-complex/bin/python -m pytest -q $(COMPLEX_TESTS)
	.venv-complex/bin/python -m pytest -q tests/test_demos.py tests/forms/test_stabilized.py \
		-k "helmholtz or complex_numbers"

test-releases:
	@scripts/setup.sh demos,test
	"$(RUN)" -m pytest -q -rs -m release

test-conda:
	scripts/test_conda.sh

test-install: install
	scripts/check_install.sh "$(RUN)"

lint:
	@scripts/setup.sh lint
	"$(RUN)" -m ruff check .
	"$(RUN)" -m ruff format --check .
	"$(RUN)" -m mypy
	"$(RUN)" -m check_jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

generated: install
	"$(RUN)" docs/site/generate.py

docs:
	@scripts/setup.sh docs
	rm -rf build/site build/doctrees
	"$(RUN)" -m sphinx -q -W --keep-going -c docs/site -d build/doctrees . build/site
	@echo "Open build/site/index.html"

bench:
	@scripts/setup.sh demos,test
	test -x .venv-ngsolve/bin/python || "$(RUN)" -m venv .venv-ngsolve
	.venv-ngsolve/bin/python -m pip install --quiet ngsolve
	"$(RUN)" -m benchmarks $(BENCH)

docker:
	docker/build.sh
