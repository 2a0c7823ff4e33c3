"""Telling whether the conditions of a steady flow hold every motion without viscous stress."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from dolfinx_cr.elements import simplices
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.mesh import geometry, parallel, seams

#: A motion of size 1 is free if no condition is violated by more than this. On a curved slip wall
#: the second holds, since the cells follow a circle only roughly.
_TOLERANCES = 1e-7, 1e-2
_DRAG = "A drag, however small, holds it too, and a run in time needs none of this."


class Conditions:
    """Linear conditions on the translations and rotations of each piece of the mesh.

    A row has a factor for each translation, and then for the rotation in each coordinate plane.
    Lengths are relative to the size of the piece, about its centre.
    """

    def __init__(self, equations: Equations) -> None:
        self._mesh, self._facets = equations.data.mesh, equations.layout.facets
        dimension, pieces = self._facets.dimension, self._facets.pieces
        corners = geometry.corners_of_cells(self._mesh)[:, :, : self._facets.owned_cells]
        counts = pieces.sum(np.ones(corners.shape[2]))
        self._centres = np.array([pieces.sum(x) / counts for x in corners.mean(axis=1)])
        squares = ((corners - self._centres[:, None, pieces.of_cell]) ** 2).sum(axis=0).mean(axis=0)
        self._radii = np.sqrt(pieces.sum(squares) / counts)
        self._planes = list(itertools.combinations(range(dimension), 2))
        self._rows: list[np.ndarray] = []
        self._cells: list[np.ndarray] = []

    def add(self, cells: np.ndarray, directions: np.ndarray, x: np.ndarray, is_step: bool) -> None:
        """Demand no motion in some directions at points, or no change of it along unit steps.

        `directions` and `x` have the shape (coordinates, cells, any number).
        """
        pieces = self._facets.pieces.of_cell[cells, None]
        x = x if is_step else (x - self._centres[:, pieces]) / self._radii[pieces]
        directions, x = np.broadcast_arrays(directions, x)
        turns = [directions[j] * x[i] - directions[i] * x[j] for i, j in self._planes]
        rows = np.array([*directions * (not is_step), *turns])
        self._rows.append(rows.reshape(len(rows), len(cells) * x.shape[2]))
        self._cells.append(cells.repeat(x.shape[2]))

    def _free(self, count: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a basis of the first motions for each piece, and which of its vectors are free."""
        pieces, comm = self._facets.pieces, self._facets.comm
        rows, of_row = np.hstack(self._rows)[:count], pieces.of_cell[np.concatenate(self._cells)]
        products = [[np.bincount(of_row, a * b, pieces.count) for a in rows] for b in rows]
        matrices = parallel.total(comm, np.array(products, dtype=np.float64).T.copy())
        bases = np.linalg.eigh(matrices)[1].swapaxes(1, 2)
        violations = np.zeros((pieces.count, count))
        misfits = np.abs(np.einsum("ir,rki->rk", rows, bases[of_row]))
        np.add.at(violations, of_row, misfits > tolerance)
        return bases, parallel.total(comm, violations) == 0

    def leave_free(self, count: int, tolerance: float) -> np.ndarray:
        """Return whether each piece can move by some combination of the first motions."""
        return self._free(count, tolerance)[1][:, 0]

    def free_motions(self) -> dict[int, list[Callable[[np.ndarray], np.ndarray]]]:
        """Return by piece the rigid motions that round walls leave free, as functions of x."""
        dimension = self._facets.dimension
        bases, is_free = self._free(dimension + len(self._planes), _TOLERANCES[1])

        def motion(piece: int, factors: np.ndarray, x: np.ndarray) -> np.ndarray:
            turns = np.zeros((dimension, dimension))
            turns[*np.transpose(self._planes)] = factors[dimension:]
            x = (x[:dimension] - self._centres[:, piece, None]) / self._radii[piece]
            return factors[:dimension, None] + (turns.T - turns) @ x

        return {
            piece: [functools.partial(motion, piece, row) for row in bases[piece, is_free[piece]]]
            for piece in np.flatnonzero(is_free.any(axis=1)).tolist()
        }


def conditions_of(equations: Equations) -> Conditions:
    """Return what the walls, the seams and the open boundaries of a flow demand."""
    mesh, facets, parts = equations.data.mesh, equations.layout.facets, equations.data.parts
    dimension, conditions = facets.dimension, Conditions(equations)
    own, axes = facets.of_cell[: facets.owned_cells].ravel(), np.eye(dimension)[:, :, None, None]
    sides = np.flatnonzero((facets.on_boundary | parts.fixed.any(axis=0))[own])
    cells, places = facets.cells_and_places(sides)
    points = simplices.cell_rule(4, dimension - 1)[0]
    x = np.empty((dimension, len(sides), len(points)))
    for k, on_side in enumerate(simplices.on_facets(points)[:, 0]):
        x[:, places == k] = geometry.physical_points(mesh, on_side, cells[places == k])[:dimension]
    normals, steps = geometry.normals(mesh, sides, points), x[:, :, 1:] - x[:, :, :1]
    normals, steps = (vectors / np.linalg.norm(vectors, axis=0) for vectors in (normals, steps))
    is_slip = parts.slipping[own[sides]]
    if equations.is_rounded:
        chosen = np.isin(own[sides], parts.rounding.facets)
        tilts = parts.rounding.steps[np.searchsorted(parts.rounding.facets, own[sides][chosen])]
        normals[:, chosen] += tilts.transpose(2, 0, 1) @ simplices.barycentric(points)
    conditions.add(cells[is_slip], normals[:, is_slip], x[:, is_slip], False)
    offsets = seams.offsets_across(mesh)
    at_seam = np.nonzero(offsets.any(axis=2))
    shifts = (offsets[at_seam] / np.linalg.norm(offsets[at_seam], axis=1, keepdims=True)).T
    for axis, fixed in zip(axes, parts.fixed[:, own[sides]], strict=True):
        conditions.add(cells[fixed], axis, x[:, fixed], False)
        conditions.add(cells[fixed], axis, steps[:, fixed], True)
        conditions.add(at_seam[0], axis, shifts[:, :, None], True)
        if not equations.model.symmetric_stress:
            # A rotation then has a traction, and is free only where that is no condition.
            is_free = ~(fixed | is_slip)
            conditions.add(cells[is_free], axis, normals[:, is_free], True)
    return conditions


def require_held(equations: Equations) -> None:
    """Raise on every rank if a piece of the mesh is free to move as a rigid body."""
    mesh, facets, parts = equations.data.mesh, equations.layout.facets, equations.data.parts
    if facets.is_enclosed_by(parts.fixed):
        return
    dimension, conditions = facets.dimension, conditions_of(equations)
    has_no_drag = facets.pieces.sum(equations.mean_drag[:, 0] > 0) == 0
    if (conditions.leave_free(dimension, _TOLERANCES[0]) & has_no_drag).any():
        raise ValueError(
            "The velocity is free up to a constant. Give each component Dirichlet data somewhere "
            f"on each connected piece of the mesh. {_DRAG}"
        )
    is_round = equations.is_rounded or (bool(parts.slips) and not geometry.is_affine(mesh))
    count = dimension * (dimension + 1) // 2
    if (conditions.leave_free(count, _TOLERANCES[is_round]) & has_no_drag).any():
        raise ValueError(
            "The velocity is free up to a rotation. Give all components Dirichlet data on some "
            f"facet of each connected piece of the mesh. {_DRAG}"
        )
