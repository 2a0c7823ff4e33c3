"""Crouzeix-Raviart elements of any degree, even and variable ones included, for FEniCSx."""

# isort: off
from dolfinx_cr.upstream import platform  # noqa: F401

# isort: on
from dolfinx_cr.elements.family import element
from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine.solver import SolverError, Strategy
from dolfinx_cr.estimates.residual import estimate_error
from dolfinx_cr.flow.coupling import StabilityWarning, pressure_coupling
from dolfinx_cr.flow.inf_sup import inf_sup_constant
from dolfinx_cr.flow.navier_stokes import NavierStokesProblem
from dolfinx_cr.flow.reconstruction import divergence_free
from dolfinx_cr.flow.stokes import StokesProblem
from dolfinx_cr.flow.stream import stream_function
from dolfinx_cr.forms.stabilization import stabilization
from dolfinx_cr.hp.adaptive import AdaptiveResult, AdaptiveStep, mark_bulk, solve_adaptive
from dolfinx_cr.hp.grading import graded_mesh, layer_degrees, lshape_mesh
from dolfinx_cr.io.checkpoint import load, save
from dolfinx_cr.io.plotting import plot
from dolfinx_cr.io.read import read_mesh
from dolfinx_cr.io.write import TimeSeries, write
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
from dolfinx_cr.spaces.transfer import interpolate, to_dg
from dolfinx_cr.upstream import workarounds

__all__ = [
    "AdaptiveResult",
    "AdaptiveStep",
    "DirichletBC",
    "EigenProblem",
    "LinearProblem",
    "NavierStokesProblem",
    "NonlinearProblem",
    "PoissonProblem",
    "SolverError",
    "StabilityWarning",
    "StokesProblem",
    "Strategy",
    "TimeSeries",
    "cell_degrees",
    "constraints",
    "dirichletbc",
    "divergence_free",
    "element",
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
    "num_active_dofs",
    "plot",
    "pressure_coupling",
    "read_mesh",
    "save",
    "solve_adaptive",
    "stabilization",
    "standard_functionspace",
    "stream_function",
    "to_dg",
    "write",
]
__version__ = "0.1.0"

workarounds.install()
