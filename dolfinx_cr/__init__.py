"""Crouzeix-Raviart elements of any degree, even and variable ones included, for FEniCSx."""

# isort: off
from dolfinx_cr import _platform  # noqa: F401

# isort: on
from dolfinx_cr import workarounds
from dolfinx_cr.bcs import DirichletBC, constraints, dirichletbc
from dolfinx_cr.elements.family import element
from dolfinx_cr.elements.standard import field
from dolfinx_cr.forms import stabilization
from dolfinx_cr.hp.adaptive import AdaptiveResult, AdaptiveStep, mark_bulk, solve_adaptive
from dolfinx_cr.hp.estimator import estimate_error
from dolfinx_cr.hp.grading import graded_mesh, layer_degrees, lshape_mesh
from dolfinx_cr.io.checkpoint import load, save
from dolfinx_cr.io.read import read_mesh
from dolfinx_cr.io.write import TimeSeries, write
from dolfinx_cr.norms import errornorm
from dolfinx_cr.plotting import plot
from dolfinx_cr.solvers.linear import LinearProblem
from dolfinx_cr.solvers.petsc import SolverError
from dolfinx_cr.solvers.poisson import PoissonProblem
from dolfinx_cr.spaces import cell_degrees, functionspace, num_active_dofs, standard_functionspace
from dolfinx_cr.stokes.coupling import pressure_coupling
from dolfinx_cr.stokes.inf_sup import inf_sup_constant
from dolfinx_cr.stokes.problem import StabilityWarning, StokesProblem
from dolfinx_cr.stokes.reconstruction import divergence_free
from dolfinx_cr.transfer import interpolate, to_dg

__all__ = [
    "AdaptiveResult",
    "AdaptiveStep",
    "DirichletBC",
    "LinearProblem",
    "PoissonProblem",
    "SolverError",
    "StabilityWarning",
    "StokesProblem",
    "TimeSeries",
    "cell_degrees",
    "constraints",
    "dirichletbc",
    "divergence_free",
    "element",
    "errornorm",
    "estimate_error",
    "field",
    "functionspace",
    "graded_mesh",
    "inf_sup_constant",
    "interpolate",
    "layer_degrees",
    "load",
    "lshape_mesh",
    "mark_bulk",
    "num_active_dofs",
    "plot",
    "pressure_coupling",
    "read_mesh",
    "save",
    "solve_adaptive",
    "stabilization",
    "standard_functionspace",
    "to_dg",
    "write",
]
__version__ = "0.1.0"

workarounds.install()
