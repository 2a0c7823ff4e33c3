#!/usr/bin/env bash
# Build the image dolfinx_cr, and run its default command, a run on two ranks and a few tests.
# Results go to ./results. With arguments, run that command in the image instead: `lab` serves
# the tutorial at 127.0.0.1:8888.
#
# It uses Docker if an engine answers, and else buildah, as root. BASE chooses another base image.
set -euo pipefail
cd "$(dirname "$0")/.."
mkdir -p results
# The default base needs DOLFINx's wheel, which is for x86-64 only.
[ "$(uname -m)" = x86_64 ] || BASE=${BASE:-docker.io/dolfinx/dolfinx:v0.11.0}

if docker info >/dev/null 2>&1; then
  docker build -f docker/Dockerfile -t dolfinx_cr ${BASE:+--build-arg "BASE=$BASE"} .
  run() {
    local options=(--rm --init --shm-size 1g --user "$(id -u):$(id -g)" -v "$PWD/results:/results")
    [ "${1:-}" != lab ] || options+=(-p 127.0.0.1:8888:8888)
    docker run "${options[@]}" dolfinx_cr "$@"
  }
elif command -v buildah >/dev/null; then
  export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
  if [ -z "${BASE:-}" ]; then
    # Debian 13 comes from its package mirror, so that no image registry is needed.
    BASE=localhost/dolfinx_cr-debian13
    if ! buildah inspect --type image "$BASE" >/dev/null 2>&1; then
      command -v mmdebstrap >/dev/null || { echo "Install mmdebstrap, or set BASE." >&2; exit 1; }
      mkdir -p build
      mmdebstrap --variant=minbase trixie build/trixie.tar
      base=$(buildah from scratch)
      buildah add --quiet "$base" build/trixie.tar /
      buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
      buildah commit --quiet --rm "$base" "$BASE"
      rm build/trixie.tar
    fi
  fi
  # The wheels are fetched with this machine's pip settings, and lent to the build. They must suit
  # the base's Python, or the one that apt will install there.
  probe=$(buildah from --quiet "$BASE")
  trap 'buildah rm "$probe" >/dev/null' EXIT
  version=$(buildah run "$probe" -- sh -c 'python3 --version 2>/dev/null ||
    { apt-get update -qq && apt-cache show --no-all-versions python3 | grep ^Version; }' |
    grep -oE '3\.[0-9]+' | head -n 1)
  extras=demos,test,test-quick,formats,pyvista,notebook
  buildah run "$probe" -- python3 -c 'import mpi4py.MPI, dolfinx' 2>/dev/null || extras+=,binary
  buildah rm "$probe" >/dev/null
  trap - EXIT
  python3 -m pip download --quiet --dest build/wheels --only-binary :all: --python-version "$version" \
    $(printf -- "--platform manylinux_2_%s_$(uname -m) " {17..41}) --platform "manylinux2014_$(uname -m)" \
    $(python3 docker/requirements.py "$extras")
  printf '[global]\nno-index = true\nfind-links = /mnt\n' >build/pip.conf
  buildah build -f docker/Dockerfile -t dolfinx_cr --build-arg "BASE=$BASE" \
    -v "$PWD/build/wheels:/mnt:ro" -v "$PWD/build/pip.conf:/etc/pip.conf:ro" .
  container=$(buildah from --pull-never dolfinx_cr)
  trap 'buildah rm "$container" >/dev/null' EXIT
  chmod a+rwx results
  run() {
    # Unlike Docker, buildah does not start the image's default command by itself.
    [ $# -gt 0 ] || set -- $(buildah inspect -f '{{range .OCIv1.Config.Cmd}}{{.}} {{end}}' "$container")
    # This container shares the network of the host, so JupyterLab itself must stay on loopback.
    buildah run --env LAB_ADDRESS=127.0.0.1 -v "$PWD/results:/results" "$container" -- "$@"
  }
else
  echo "Neither a Docker engine nor buildah was found. Install one of them." >&2
  exit 1
fi

if [ $# -gt 0 ]; then
  run "$@"
else
  run
  run mpirun -n 2 python3 demos/stokes.py
  run python3 -m pytest -q tests/problems/test_reference.py
fi
