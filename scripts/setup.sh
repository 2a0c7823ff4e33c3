#!/usr/bin/env bash
# Install dolfinx_cr for development, and record its interpreter in build/python.
#
#   scripts/setup.sh [EXTRAS [complex]]
#
# An existing DOLFINx 0.11 is used as it is. Otherwise the binary wheel goes into .venv.
set -euo pipefail
cd "$(dirname "$0")/.."
extras=${1:-demos}

fail() { echo "dolfinx_cr: $*" >&2; exit 1; }

has_dolfinx() {
  "$1" -c 'import mpi4py.MPI, petsc4py, dolfinx; assert dolfinx.__version__.startswith("0.11.")' \
    >/dev/null 2>&1
}

# pyenv's shims exist for every version but fail when called, so each candidate is run.
recent_python() {
  local candidate
  for candidate in ${PYTHON:+"$PYTHON"} python3 python3.{12,13,14} \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do
    if "$candidate" -c 'import sys, ensurepip; assert sys.version_info >= (3, 12)' >/dev/null 2>&1; then
      echo "$candidate"
      return
    fi
  done
  fail "found neither DOLFINx 0.11 nor Python 3.12 or newer with its venv module." \
    "Install one of them (see docs/installation.md), or name it: make PYTHON=/path/to/python"
}

make_venv() {
  [ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "found no DOLFINx 0.11, and its binary wheel is for Linux x86-64 only." \
      "Use conda or Docker (see docs/installation.md)."
  if ! "$1/bin/python" -m pip --version >/dev/null 2>&1; then
    base=$(recent_python)
    "$base" -m venv "$1"
  fi
  python=$PWD/$1/bin/python
}

command -v "${CC:-cc}" >/dev/null || command -v gcc >/dev/null ||
  fail "DOLFINx needs a C compiler. Install gcc."

python=
if [ "${2:-}" = complex ]; then
  make_venv .venv-complex
  extras+=,binary-complex
else
  for candidate in ${PYTHON:+"$PYTHON"} python3 python; do
    if has_dolfinx "$candidate"; then
      python=$("$candidate" -c 'import sys; print(sys.executable)')
      break
    fi
  done
  if [ -z "$python" ]; then
    make_venv .venv
    extras+=,binary
  fi
fi

mkdir -p build
# Each extra has a stamp, so that targets which run beside each other find all installed.
stamp=build/installed-$( (echo "$python"; cat pyproject.toml) | cksum | cut -d ' ' -f 1)
missing=
for extra in ${extras//,/ }; do [ -e "$stamp-$extra" ] || missing=yes; done
if ! "$python" -m pip show --quiet dolfinx_cr 2>/dev/null; then
  rm -f "$stamp"-*
  missing=yes
fi
if [ -n "$missing" ]; then
  echo "Installing dolfinx_cr[$extras] for $python"
  "$python" -m pip install --quiet --editable ".[$extras]"
  "$python" -c 'import dolfinx_cr'
  for extra in ${extras//,/ }; do touch "$stamp-$extra"; done
fi
[ "${2:-}" = complex ] || echo "$python" >build/python
