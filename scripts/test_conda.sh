#!/usr/bin/env bash
# Test in a conda-forge environment that has the add-ons of DOLFINx.
#
#   [MPI=openmpi] scripts/test_conda.sh [ARGUMENTS OF PYTEST]
set -euo pipefail
cd "$(dirname "$0")/.."
mpi=${MPI:-mpich}
prefix=$PWD/build/conda-$mpi

if [ ! -e "$prefix/is-complete" ]; then
  command -v micromamba >/dev/null || { echo "dolfinx_cr: this needs micromamba." >&2; exit 1; }
  micromamba create --quiet --yes --prefix "$prefix" --file environment.yml \
    "$mpi" dolfinx_mpc scifem=0.21 pytest hypothesis meshio sympy tqdm
  # With their dependencies, pip would try to replace conda's DOLFINx.
  "$prefix/bin/python" -m pip install --quiet --no-deps dolfinx-adjoint==0.4.0 \
    pyadjoint-ad==2026.10.0 checkpoint_schedules==1.0.4 fenicsx-compat==0.4.0 \
    dolfinx-external-operator==0.11.0 io4dolfinx==2.4.0
  touch "$prefix/is-complete"
fi

[ $# -gt 0 ] || set -- tests/addons tests/upstream/test_habits.py tests/io/test_specifications.py \
  tests/io/test_read.py
# The compiled forms of another build of DOLFINx must not be taken for this one's.
export PATH=$prefix/bin:$PATH PYTHONPATH=$PWD XDG_CACHE_HOME=$prefix/cache
# A test of an add-on that is missing would only be skipped.
python -c 'import dolfinx_adjoint, dolfinx_external_operator, dolfinx_mpc, io4dolfinx, scifem'
python -m pytest -q "$@"
mpiexec -n 2 python -m pytest -q "$@"
