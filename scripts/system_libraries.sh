#!/usr/bin/env bash
# Install, as root on Debian or Ubuntu, what the Gmsh wheel links to and what PyVista draws with.
set -euo pipefail
libraries=(libglu1-mesa libgl1 libxcursor1 libxinerama1 libxft2 libgomp1 libosmesa6)
if ! dpkg -s "${libraries[@]}" >/dev/null 2>&1; then
  apt-get update -qq || true
  apt-get install -y -qq --no-install-recommends "${libraries[@]}"
fi
