"""Crouzeix-Raviart elements of any degree, on triangles and tetrahedra, for FEniCSx."""

# isort: off
from dolfinx_cr.upstream import platform  # noqa: F401

# isort: on
from dolfinx_cr.elements.family import element
from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine.errors import SolverError
from dolfinx_cr.engine.solve.plan import Strategy
from dolfinx_cr.estimates.bound import ErrorBound, error_bound
from dolfinx_cr.estimates.continuous import to_lagrange
from dolfinx_cr.estimates.flux import conservative_flux
from dolfinx_cr.estimates.residual import estimate_error
from dolfinx_cr.flow.coupling import StabilityWarning, pressure_coupling
from dolfinx_cr.flow.inf_sup import inf_sup_constant
from dolfinx_cr.flow.navier_stokes import NavierStokesProblem
from dolfinx_cr.flow.reconstruction import divergence_free
from dolfinx_cr.flow.stokes import StokesProblem
from dolfinx_cr.flow.stream import stream_function
from dolfinx_cr.forms.derivation import require_ghosts
from dolfinx_cr.forms.safe_quadrature import require_safe_quadrature
from dolfinx_cr.forms.stabilization import stabilization
from dolfinx_cr.forms.stabilized import stabilized
from dolfinx_cr.goal.solve import solve_goal
from dolfinx_cr.hp.adaptive import solve_adaptive
from dolfinx_cr.hp.eigenvalue_bounds import eigenvalue_bounds
from dolfinx_cr.hp.grading import graded_mesh, layer_degrees, lshape_mesh
from dolfinx_cr.hp.history import AdaptiveResult, AdaptiveStep
from dolfinx_cr.hp.marking import mark_bulk
from dolfinx_cr.hp.step import adapt
from dolfinx_cr.io.checkpoint import load, save
from dolfinx_cr.io.plotting import plot
from dolfinx_cr.io.pyvista_grid import to_pyvista
from dolfinx_cr.io.read import read_mesh
from dolfinx_cr.io.write import TimeSeries, write
from dolfinx_cr.mesh.periodic import periodic_mesh
from dolfinx_cr.mesh.refinement import refine
from dolfinx_cr.mesh.tags import mesh_data
from dolfinx_cr.problems.eigen import EigenProblem
from dolfinx_cr.problems.linear import LinearProblem
from dolfinx_cr.problems.nonlinear import NonlinearProblem
from dolfinx_cr.problems.poisson import PoissonProblem
from dolfinx_cr.spaces.conditions import DirichletBC, constraints, dirichletbc
from dolfinx_cr.spaces.evaluation import evaluate
from dolfinx_cr.spaces.layout import (
    cell_degrees,
    functionspace,
    num_active_dofs,
    standard_functionspace,
)
from dolfinx_cr.spaces.norms import errornorm
from dolfinx_cr.spaces.slip import slip
from dolfinx_cr.spaces.transfer import interpolate, to_dg
from dolfinx_cr.upstream import workarounds

__all__ = [
    "AdaptiveResult",
    "AdaptiveStep",
    "DirichletBC",
    "EigenProblem",
    "ErrorBound",
    "LinearProblem",
    "NavierStokesProblem",
    "NonlinearProblem",
    "PoissonProblem",
    "SolverError",
    "StabilityWarning",
    "StokesProblem",
    "Strategy",
    "TimeSeries",
    "adapt",
    "cell_degrees",
    "conservative_flux",
    "constraints",
    "dirichletbc",
    "divergence_free",
    "eigenvalue_bounds",
    "element",
    "error_bound",
    "errornorm",
    "estimate_error",
    "evaluate",
    "field",
    "functionspace",
    "graded_mesh",
    "inf_sup_constant",
    "interpolate",
    "layer_degrees",
    "load",
    "lshape_mesh",
    "mark_bulk",
    "mesh_data",
    "num_active_dofs",
    "periodic_mesh",
    "plot",
    "pressure_coupling",
    "read_mesh",
    "refine",
    "save",
    "slip",
    "solve_adaptive",
    "solve_goal",
    "stabilization",
    "stabilized",
    "standard_functionspace",
    "stream_function",
    "to_dg",
    "to_lagrange",
    "to_pyvista",
    "write",
]
__version__ = "0.2.0"

workarounds.install(require_safe_quadrature, require_ghosts)
