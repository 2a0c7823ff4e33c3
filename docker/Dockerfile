# The default base gets DOLFINx from its binary wheel, which is for x86-64 only. A base that has
# DOLFINx 0.11 keeps its own. On ARM, pass one:
#   docker build -f docker/Dockerfile --build-arg BASE=dolfinx/dolfinx:v0.11.0 .
ARG BASE=debian:13-slim
FROM ${BASE}

RUN [ "$(uname -m)" = x86_64 ] || python3 -c "import mpi4py.MPI, dolfinx" 2>/dev/null || { \
    echo "There is no DOLFINx wheel for $(uname -m)." \
        "Pass --build-arg BASE=dolfinx/dolfinx:v0.11.0" >&2; exit 1; }

# Forms are compiled at run time, so the compiler stays. The libraries after it serve Gmsh and
# PyVista.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates python3 python3-dev python3-venv gcc libc6-dev \
        libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1 libosmesa6 \
    && rm -rf /var/lib/apt/lists/*

COPY . /opt/dolfinx_cr
RUN set -e; \
    if python3 -c "import mpi4py.MPI, dolfinx" 2>/dev/null; then \
        python3 -m pip install --no-cache-dir "/opt/dolfinx_cr[demos,test,notebook]"; \
    else \
        python3 -m venv /opt/venv; \
        /opt/venv/bin/pip install --no-cache-dir "/opt/dolfinx_cr[binary,demos,test,notebook]"; \
    fi; \
    cd /opt/dolfinx_cr; \
    rm -rf build dolfinx_cr dolfinx_cr.egg-info; \
    install docker/lab /usr/local/bin/; \
    useradd --create-home fenics; \
    install -d -m 1777 /results; \
    ln -s /results results

# The caches lie in /tmp so that the image also runs under `--user`, with any user number.
ENV PATH=/opt/venv/bin:${PATH} \
    OMP_NUM_THREADS=1 \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/matplotlib \
    HYPOTHESIS_STORAGE_DIRECTORY=/tmp/hypothesis
USER fenics
WORKDIR /opt/dolfinx_cr
CMD ["python3", "demos/poisson.py"]
