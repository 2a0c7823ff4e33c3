#!/usr/bin/env bash
# Install a wheel and a git URL outside the checkout, and run the README's script with each.
set -euo pipefail
python=$1
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

awk '/^```python/ {inside = 1; next} inside && /^```/ {exit} inside' "$root/README.md" >script.py
git clone --quiet "$root" source
"$python" -m pip wheel --quiet --no-deps --wheel-dir wheels ./source
"$python" -m venv env

env/bin/pip install --quiet "$(echo wheels/*.whl)[binary]"
env/bin/python script.py
env/bin/pip uninstall --quiet --yes dolfinx_cr
env/bin/pip install --quiet "dolfinx_cr[binary] @ git+file://localhost$root"
env/bin/mpiexec -n 2 env/bin/python script.py
echo "The wheel and the git URL both install and run."
