"""The hp-adaptive loop: solve, estimate, mark, and refine or raise the degree."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from dolfinx_cr.elements.family import MAX_DEGREE, checked_integer
from dolfinx_cr.estimates.residual import decay_rates, energy_norm, estimate_error
from dolfinx_cr.hp.refinement import Refinement, as_mesh_data
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.tags import Facets, marked_parts
from dolfinx_cr.mesh.topology import edges_of
from dolfinx_cr.problems.poisson import PoissonProblem
from dolfinx_cr.spaces.conditions import dirichletbc
from dolfinx_cr.spaces.data import Value
from dolfinx_cr.spaces.layout import functionspace, num_active_dofs
from dolfinx_cr.spaces.norms import errornorm

#: A marked cell is split if its expansion falls more slowly than this, and else gains a degree.
ROUGH_DECAY = 0.25


class AdaptiveStep(NamedTuple):
    """One solve of the adaptive loop.

    Attributes:
        cells: The number of cells.
        unknowns: The number of active unknowns.
        max_degree: The highest degree.
        estimate: The estimated error in the energy norm, relative to the solution's.
        error: The true error in the broken H1 seminorm, relative to the solution's, if known.
    """

    cells: int
    unknowns: int
    max_degree: int
    estimate: float
    error: float | None


@dataclasses.dataclass
class AdaptiveResult:
    """The outcome of `solve_adaptive`. It also unpacks as `solution, history`.

    Attributes:
        solution: The last solution.
        history: One entry per solve.
        converged: Whether the estimate met the tolerance.
        mesh_data: The last mesh, with the tags carried over.
    """

    solution: fem.Function
    history: list[AdaptiveStep]
    converged: bool
    mesh_data: MeshData

    def __iter__(self) -> Any:
        return iter((self.solution, self.history))


def mark_bulk(indicators: np.ndarray, fraction: float, comm: MPI.Comm) -> np.ndarray:
    """Mark the cells with the largest indicators that make up a fraction of the squared estimate.

    Indicators that differ only by round-off are marked together, so symmetric problems stay so.
    """
    squares = indicators**2
    wanted = fraction * comm.allreduce(squares.sum())
    low, high = 0.0, comm.allreduce(squares.max(initial=0), op=MPI.MAX)
    for _ in range(30):
        middle = (low + high) / 2
        if comm.allreduce(squares[squares >= middle].sum()) >= wanted:
            low = middle
        else:
            high = middle
    return squares >= low * (1 - 1e-4)


def _moved(value: Value, step: Refinement) -> Value:
    """Return the same data on the refined mesh."""
    if isinstance(value, tuple | list):
        return [_moved(entry, step) for entry in value]
    if not isinstance(value, ufl.core.expr.Expr):
        return value
    mesh, moved = step.data.mesh, {}
    # A fixed order keeps the ranks, and the signatures of the forms, in step.
    for constant in sorted(extract_type(value, fem.Constant), key=lambda c: c.count()):
        moved[constant] = fem.Constant(mesh, constant.value)
    for function in ufl.algorithms.extract_coefficients(value):
        dofs = function.function_space.dofmap.list
        if dofs.shape[1] != 1:
            raise ValueError(
                "Of Functions, only DG0 ones follow a refined mesh. Give other data as a callable "
                "or as a UFL expression of x."
            )
        moved[function] = new = fem.Function(fem.functionspace(mesh, function.ufl_element()))
        size = function.function_space.dofmap.bs
        values = step.cell_values(function.x.array.reshape(-1, size)[dofs[:, 0]])
        new.x.array.reshape(-1, size)[new.function_space.dofmap.list[: len(values), 0]] = values
        new.x.scatter_forward()
    for quantity in extract_type(value, ufl.classes.GeometricQuantity):
        moved[quantity] = type(quantity)(mesh)
    return ufl.replace(value, moved)


def _can_split(mesh: Mesh) -> np.ndarray:
    """Return whether the coordinates of each owned cell have the digits to be halved."""
    owned = slice(edges_of(mesh).owned_cells)
    reach = np.abs(mesh.geometry.x[mesh.geometry.dofmaps[0][owned]]).max(axis=(1, 2), initial=0)
    size = np.sqrt(geometry.areas(geometry.edge_vectors(mesh, owned)))
    return size > 1e3 * np.finfo(mesh.geometry.x.dtype).eps * reach


def solve_adaptive(
    domain: Mesh | MeshData,
    f: Value,
    *,
    dirichlet: Value | Iterable[tuple[Value, Facets]] = (),
    neumann: Iterable[tuple[Value, Facets]] = (),
    diffusivity: Value = 1,
    reaction: Value = 0,
    tolerance: float = 1e-4,
    max_unknowns: int = 1_000_000,
    max_steps: int = 300,
    degree: int = 2,
    max_degree: int = 14,
    fraction: float = 0.5,
    exact: Value | None = None,
    progress: bool = True,
) -> AdaptiveResult:
    """Solve -div(κ∇u) + cu = f, choosing the mesh and the degrees.

    Data may be numbers, callables, constants, DG0 functions or UFL expressions of these and of x.

    Args:
        domain: A coarse mesh of straight triangles, or the result of `read_mesh`.
        f: The source.
        dirichlet: The value on the whole boundary, or a list of (value, facets) pairs.
        neumann: A list of (flux, facets) pairs.
        diffusivity: κ.
        reaction: c.
        tolerance: Stop when the estimated relative error in the energy norm is this small.
        max_unknowns: Stop before a space would have more active unknowns.
        max_steps: Stop, with a warning, after this many solves.
        degree: The degree at the start.
        max_degree: Cells of this degree are split rather than raised.
        fraction: The share of the squared estimate that each step marks.
        exact: The exact solution, if the history is to record true errors.
        progress: Whether rank 0 prints a line per step.
    """
    data = as_mesh_data(domain)
    comm, degrees = data.mesh.comm, np.full(edges_of(data.mesh).owned_cells, degree)
    checked_integer(degree, "degree", 1, checked_integer(max_degree, "max_degree", 1, MAX_DEGREE))
    checked_integer(max_steps, "max_steps", 1)
    if not (tolerance >= 0 and 0 < fraction <= 1):
        raise ValueError("tolerance must not be negative, and fraction must lie in (0, 1].")
    pairs = dirichlet if isinstance(dirichlet, tuple | list) else [(dirichlet, None)]
    parts = [
        marked_parts(data.mesh, pairs, "Dirichlet"),
        marked_parts(data.mesh, neumann, "Neumann"),
    ]
    V = functionspace(data.mesh, degrees)
    if num_active_dofs(V) > max_unknowns:
        raise ValueError(f"The first space has {num_active_dofs(V)} unknowns. Raise max_unknowns.")

    history: list[AdaptiveStep] = []
    while True:
        problem = PoissonProblem(
            V,
            f,
            bcs=[dirichletbc(g, V, facets=np.flatnonzero(marked)) for g, marked in parts[0]],
            neumann=[(h, np.flatnonzero(marked)) for h, marked in parts[1]],
            diffusivity=diffusivity,
            reaction=reaction,
        )
        uh = problem.solve()
        indicators = estimate_error(problem, uh)
        history.append(_measure(problem, uh, indicators, exact))
        if progress and comm.rank == 0:
            _report(history)
        result = AdaptiveResult(uh, history, history[-1].estimate <= tolerance, data)
        if result.converged:
            return result
        if len(history) == max_steps:
            message = f"The estimate is still {history[-1].estimate:.1e} after {max_steps} steps."
            warnings.warn(f"{message} Raise max_steps or the tolerance.", stacklevel=2)
            return result

        marked = mark_bulk(indicators, fraction, comm)
        is_rough = (decay_rates(uh, degrees) > ROUGH_DECAY) | (degrees == max_degree)
        split = marked & is_rough & _can_split(data.mesh)
        degrees = np.minimum(degrees + (marked & ~split), max_degree)
        if parallel.anywhere(comm, split.any()):
            step = Refinement(data, split)
            data, degrees = step.data, step.cell_values(degrees)
            f, diffusivity, reaction, exact = _moved([f, diffusivity, reaction, exact], step)
            parts = [[(_moved(g, step), step.edge_marks(m)) for g, m in part] for part in parts]
        V = functionspace(data.mesh, degrees)
        if num_active_dofs(V) > max_unknowns:
            return result


def _measure(
    problem: PoissonProblem, uh: fem.Function, indicators: np.ndarray, exact: Value | None
) -> AdaptiveStep:
    layout, comm = problem.data.layout, problem.data.mesh.comm
    estimate, scale = (
        float(np.sqrt(comm.allreduce(indicators @ indicators))),
        energy_norm(problem, uh),
    )
    slope = errornorm(0, uh, "H1")
    # A constant solution has round-off for a gradient, which is no scale for an error.
    is_constant = slope <= 1e-10 * comm.allreduce(np.abs(uh.x.array).max(initial=0), op=MPI.MAX)
    if is_constant and estimate <= 1e3 * scale:
        estimate = 0.0
    elif estimate:
        estimate = estimate / scale if scale else np.inf
    error = None if exact is None else errornorm(exact, uh, "H1") / (1.0 if is_constant else slope)
    cells = layout.edges.cell_map.size_global
    return AdaptiveStep(cells, num_active_dofs(layout.space), layout.degree, estimate, error)


def _report(history: list[AdaptiveStep]) -> None:
    step = history[-1]
    if len(history) == 1:
        print("step   cells  unknowns  degree  estimate" + "     error" * (step.error is not None))
    line = f"{len(history):4} {step.cells:7} {step.unknowns:9} {step.max_degree:7}"
    errors = (f"{value:10.2e}" for value in (step.estimate, step.error) if value is not None)
    print(line + "".join(errors), flush=True)
