"""Enclosing eigenvalues, on an adapted mesh."""

import contextlib
from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from dolfinx_cr.elements.family import checked_integer
from dolfinx_cr.elements.shapes import num_interior
from dolfinx_cr.estimates import eigenvalues
from dolfinx_cr.estimates.eigenvalues import LIU, TrialSpace, diameters, eigenpairs
from dolfinx_cr.hp.history import AdaptiveResult, AdaptiveStep, has_stalled
from dolfinx_cr.hp.loop import Loop, Solved
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.refinement import Refinements
from dolfinx_cr.mesh.seams import require_no_seam
from dolfinx_cr.mesh.tags import mesh_data
from dolfinx_cr.mesh.topology import facets_of, require_plane
from dolfinx_cr.spaces.expansions import expansion
from dolfinx_cr.upstream.user_warnings import warn

_MOST_STEPS = 60


def eigenvalue_bounds(
    domain: Mesh | MeshData, count: int, *, tolerance: float = 1e-6, max_unknowns: int = 500_000
) -> np.ndarray:
    """Return guaranteed lower and upper bounds of the lowest eigenvalues of the Laplacian.

    The problem is -Δu = λu in a polygon, with u = 0 on its boundary. The function chooses the
    degree and refines the mesh by itself. If it cannot reach the tolerance, it warns and returns
    wider bounds, which hold all the same. It needs SLEPc.

    Args:
        domain: Any mesh of straight triangles, or the result of `read_mesh`.
        count: The number of eigenvalues. Each is repeated according to its multiplicity.
        tolerance: The largest distance between the two bounds, relative to the eigenvalue.
        max_unknowns: It stops refining before a space would have more.

    Returns:
        An array of shape (count, 2) with the lower and the upper bounds, the same on all ranks.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        ((lower, upper),) = cr.eigenvalue_bounds(square, 1, tolerance=1e-4)
        print(lower <= 2 * np.pi**2 <= upper)  # True
    """
    mesh = mesh_data(domain).mesh
    require_plane(mesh, "eigenvalue_bounds")
    require_no_seam(mesh, "eigenvalue_bounds")
    count = checked_integer(count, "count", 1)
    checked_integer(max_unknowns, "max_unknowns", 1)
    if not 0 < tolerance < np.inf:
        raise ValueError(f"tolerance must be positive, got {tolerance}.")
    if not geometry.is_affine(mesh):
        raise ValueError("Bounds need a polygon, but these cells are curved. Use EigenProblem.")
    geometry.require_volume(mesh)
    with _near_origin(mesh):
        return _enclosed(mesh, count, tolerance, max_unknowns)


@contextlib.contextmanager
def _near_origin(mesh: Mesh) -> Iterator[None]:
    """Move a distant mesh to the origin for a while, without rounding.

    At map coordinates, the rounding of new vertices would change the domain.
    """
    x = mesh.geometry.x
    lowest = np.min(mesh.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    highest = np.max(mesh.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    # The difference of two numbers within a factor of two of each other is exact.
    is_far = highest - lowest <= np.minimum(np.abs(lowest), np.abs(highest))
    original = x.copy()
    x -= lowest * is_far
    try:
        yield
    finally:
        x[:] = original


def _enclosed(mesh: Mesh, count: int, tolerance: float, max_unknowns: int) -> np.ndarray:
    """Return `eigenvalue_bounds` for checked arguments."""
    # Odd degrees have no edge terms. A mesh that is fine already may leave no room for a high one.
    degree = 3 if tolerance > 1e-4 else 5 if tolerance > 1e-7 else 7
    while degree > 3 and _unknowns(mesh, degree) > max_unknowns / 4:
        degree -= 2
    search = _Search(count, degree, max_unknowns, tolerance)
    result = Loop(max_unknowns, _MOST_STEPS, degree, 0.7).run(search, _untagged(mesh), degree)
    if not result.converged:
        warn(
            f"The bounds hold, but their relative width is {result.estimate:.1e}, above the "
            f"tolerance {tolerance:.1e}. Raise the tolerance, or max_unknowns if it is above "
            "round-off."
        )
    return result.solution


def _untagged(mesh: Mesh) -> MeshData:
    return MeshData(mesh, None, None, None, None, {})


def _unknowns(mesh: Mesh, degree: int) -> float:
    return facets_of(mesh).cell_map.size_global * (1.5 * degree + num_interior(degree))


def _split(mesh: Mesh, bisections: np.ndarray) -> Mesh:
    steps = Refinements(_untagged(mesh))
    steps.split(bisections)
    return steps.data.mesh


def _no_coarser(mesh: Mesh, diameter: float, most_cells: float) -> Mesh:
    """Return a refinement without longer edges, or the last with about `most_cells` cells."""
    while cells := mesh.comm.allreduce(int((marked := diameters(mesh) > diameter).sum())):
        if facets_of(mesh).cell_map.size_global + cells > most_cells:
            break
        mesh = _split(mesh, marked)
    return mesh


class _Search:
    """The `Task`. It treats all eigenvalues below a gap in the spectrum together."""

    _mesh: Mesh

    def __init__(self, count: int, degree: int, max_unknowns: int, tolerance: float) -> None:
        self._count, self._degree, self._limit = count, degree, max_unknowns
        self._spare = max(4, count // 4)
        self._rough = np.zeros(0)
        self._tried = 0, 0
        self._tolerance = tolerance
        self._bounds = np.column_stack([np.zeros(count), np.full(count, np.inf)])

    def _resolving(self, mesh: Mesh) -> Mesh:
        """Return a mesh with a few cells for each wanted function."""
        while facets_of(mesh).cell_map.size_global < 3 * (self._count + self._spare):
            sizes = diameters(mesh)
            mesh = _split(mesh, sizes > 0.7 * parallel.largest(mesh.comm, sizes))
        return mesh

    def _solve(self) -> tuple[np.ndarray, list[fem.Function]]:
        """Return eigenpairs up to and including the first after a wide gap."""
        while True:
            values, functions = eigenpairs(self._mesh, self._degree, self._count + self._spare)
            gaps = (1 - values[:-1] / values[1:])[self._count - 1 :]
            size = self._count + int(np.argmax(gaps > 0.7 * gaps.max()))
            if gaps.max() > 0.2 / size or self._spare > 16 + self._count:
                return values[: size + 1], functions[:size]
            self._spare *= 2
            self._mesh = self._resolving(self._mesh)

    def _separate(self, below: float, above: float, size: int) -> None:
        """Try for a rough lower bound of eigenvalue `size` + 1 well inside the gap."""
        wanted, diameter = below + 0.4 * (above - below), np.sqrt((1 / below - 1 / above) / 3) / LIU
        for factor in 1, 0.5:
            if len(self._rough) > size and self._rough[size] > wanted:
                return
            cells = self._limit / 1.5
            mesh = _no_coarser(self._mesh, factor * diameter, cells)
            # The degree 1 needs a few unknowns inside for each function.
            while (count := facets_of(mesh).cell_map.size_global) < 8 * size:
                mesh = _split(mesh, np.ones(facets_of(mesh).owned_cells))
            if size > self._tried[0] or count > 1.1 * self._tried[1]:
                self._rough, self._tried = (
                    eigenvalues.rough_lower_bounds(mesh, size + 1),
                    (size, count),
                )

    def _present_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return lower and upper bounds on the present mesh."""
        values, functions = self._solve()
        fields = np.concatenate([expansion(function) for function in functions])
        self._fields = fields = _real_basis(self._mesh, fields, values)
        self._trial = trial = TrialSpace(self._mesh, fields, values[:-1], self._degree)
        # A gap that the discretization may have made is not worth a fine mesh.
        below, above = trial.upper[-1], values[-1]
        error = self._mesh.comm.allreduce((trial.indicators**2).sum(axis=1)).max()
        if error < 0.1 * (1 - below / above):
            self._separate(below, above, len(fields))
        elif len(self._rough) < self._count:
            self._rough = eigenvalues.rough_lower_bounds(self._mesh, self._count)
        lower = self._rough[: self._count]
        if len(self._rough) > len(fields):
            lower = np.maximum(lower, trial.lower(self._rough[len(fields)])[: self._count])
        return lower, trial.upper[: self._count]

    def solve(self, steps: Refinements, degrees: np.ndarray) -> Solved:
        self._mesh = self._resolving(steps.data.mesh)
        lower, upper = self._present_bounds()
        mesh, trial, best = self._mesh, self._trial, self._bounds
        best[:, 0], best[:, 1] = np.maximum(best[:, 0], lower), np.minimum(best[:, 1], upper)
        widths, cells = best[:, 1] - best[:, 0], facets_of(mesh).cell_map.size_global
        counts = cells, int(_unknowns(mesh, self._degree)), self._degree
        step = AdaptiveStep(*counts, float((widths / best[:, 1]).max()), None)
        is_met = bool((widths <= self._tolerance * best[:, 0]).all())
        # The functions past the wanted ones matter only until they are apart from the gap.
        is_sharp = (
            len(self._rough) > len(trial.upper) and self._rough[len(trial.upper)] > trial.upper[-1]
        )
        count = self._count if is_sharp else len(trial.upper)
        indicators = np.linalg.norm(trial.indicators[:count], axis=0)
        degrees = np.full(len(indicators), self._degree)
        enough = 0.7 * np.sqrt(self._tolerance / (1 - lower / upper).max()) if is_sharp else 0.0
        result = AdaptiveResult(best, [step], is_met, _untagged(mesh))
        return Solved(result, degrees, indicators, self._fields[:count], enough)

    def unknowns(self, data: MeshData, degrees: np.ndarray) -> float:
        return _unknowns(data.mesh, self._degree)

    def verdict(self, history: list[AdaptiveStep]) -> str | None:
        return "stalled" if has_stalled(history) else None


def _real_basis(mesh: Mesh, fields: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return real eigenfunctions. A complex build mixes those of one value with complex factors."""
    if fields.dtype.kind != "c":
        return fields
    parts, weights = np.concatenate([fields.real, fields.imag]), np.tile(values[: len(fields)], 2)
    areas = geometry.areas(geometry.edge_vectors(mesh, slice(fields.shape[2])))
    rows = (parts * np.sqrt(2 * areas)).reshape(len(parts), parts[0].size)
    gram = parallel.total(mesh.comm, rows @ rows.T)
    # The parts of each function lie in its eigenspace, so the weighted Gram matrix has its value.
    mixing = np.linalg.eigh(gram * np.sqrt(np.outer(weights, weights)))[1][:, len(fields) :]
    return np.tensordot(mixing, parts, (0, 0))
