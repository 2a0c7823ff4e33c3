"""Load MPI ahead of DOLFINx, and explain how to get a DOLFINx that fits."""

_REMEDY = (
    "dolfinx_cr needs DOLFINx 0.11 with petsc4py. On Linux x86-64 with Python 3.12 or newer, run "
    "`pip install '.[binary]'` or `make install` in the dolfinx_cr source folder. Elsewhere, run "
    "`conda install -c conda-forge fenics-dolfinx=0.11 petsc4py` or use the Docker image "
    "dolfinx/dolfinx:v0.11.0."
)

try:
    # The binary wheel finds libmpi only after mpi4py has loaded it.
    from mpi4py import MPI  # noqa: F401

    import dolfinx
except (ImportError, RuntimeError) as error:
    raise ImportError(f"DOLFINx could not be imported ({error}). {_REMEDY}") from error

if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
    raise ImportError(f"Found DOLFINx {dolfinx.__version__}. {_REMEDY}")
if not (dolfinx.has_petsc and dolfinx.has_petsc4py):
    raise ImportError(f"This DOLFINx was built without petsc4py. {_REMEDY}")
