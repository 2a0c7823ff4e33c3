"""Crouzeix-Raviart elements of any degree, even and variable ones included, for FEniCSx."""

# isort: off
from dolfinx_cr import _platform  # noqa: F401

# isort: on
from dolfinx_cr import workarounds
from dolfinx_cr.bcs import DirichletBC, constraints, dirichletbc
from dolfinx_cr.elements.family import element
from dolfinx_cr.forms import stabilization
from dolfinx_cr.io.read import read_mesh
from dolfinx_cr.norms import errornorm
from dolfinx_cr.solvers.linear import LinearProblem
from dolfinx_cr.solvers.petsc import SolverError
from dolfinx_cr.solvers.poisson import PoissonProblem
from dolfinx_cr.spaces import (
    cell_degrees,
    field,
    functionspace,
    num_active_dofs,
    standard_functionspace,
)
from dolfinx_cr.transfer import interpolate, to_dg

__all__ = [
    "DirichletBC",
    "LinearProblem",
    "PoissonProblem",
    "SolverError",
    "cell_degrees",
    "constraints",
    "dirichletbc",
    "element",
    "errornorm",
    "field",
    "functionspace",
    "interpolate",
    "num_active_dofs",
    "read_mesh",
    "stabilization",
    "standard_functionspace",
    "to_dg",
]
__version__ = "0.1.0"

workarounds.install()
