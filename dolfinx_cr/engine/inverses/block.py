"""A velocity and a discontinuous pressure, condensed to the saddle point that GMRES solves.

Only the velocities inside the cells are eliminated. With their block L D Lᵀ and their columns Bᵢ of
the constraint, let E = L⁻¹ Bᵢᵀ. The elimination then adds Eᵀ D⁻¹ E to the pressures' block C.
"""

from collections.abc import Iterator

import numpy as np

from dolfinx_cr.engine.condense.condensation import CondensedOperator, new_loads
from dolfinx_cr.engine.condense.facet_vectors import facet_vectors
from dolfinx_cr.engine.condense.numbering import Numbering
from dolfinx_cr.engine.errors import Unsuitable
from dolfinx_cr.engine.inverses.core import Core, krylov
from dolfinx_cr.engine.inverses.saddle_point import CellBlocks, SaddlePoint
from dolfinx_cr.engine.kernels.memory import slices
from dolfinx_cr.engine.operator import SaddlePointCells
from dolfinx_cr.engine.options import Settings
from dolfinx_cr.mesh import parallel

GMRES = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 40, "ksp_max_it": 2000}
#: Orthogonalization waits for memory, which ranks share. In the plane this restart costs about two
#: more steps, and a factorization takes over where it is too short.
_SHORT = {"ksp_gmres_restart": 20}
#: What smooth velocities add to the Schur complement of a cell's mean pressure and of its other
#: pressures, relative to their mass. The second also keeps a pressure that is not determined in
#: bounds. Both were chosen with `saddle_point._OVERRELAXATION`.
_SHARES = 1.0, 1e-2


class Block:
    """The inverse that solves for the facet velocities and the pressures by GMRES."""

    def __init__(self, cells: SaddlePointCells, settings: Settings, may_give_up: bool) -> None:
        """Condense, or raise `Unsuitable`. `may_give_up` lets an iteration end once it is slow."""
        self.accuracy, self._order, self._row_scales = cells.accuracy, cells.order, cells.row_scales
        held = cells.dirichlet[cells.order]
        self._layout = layout = cells.velocity[0].layout
        self._count = len(held) - cells.masses.size
        self._numbering = Numbering(layout, cells.velocity[0].groups, cells.rows)
        self._operators = self._condensed(cells, held)
        self._is_free = ~held[self._count :].reshape(cells.masses.shape)
        # With these factors on the pressure functions all unknowns are velocities, and the Schur
        # complement is about as large as the entries of A.
        self._scales = scales = np.sqrt(cells.stiffness / cells.masses)
        stiffness = np.broadcast_to(cells.stiffness, scales.shape)
        self._matrix = SaddlePoint(self._operators, self._cell_blocks(cells), stiffness, settings)
        if coarse := cells.coarse:
            self._matrix.coarse = lambda rhs: coarse(rhs / scales) / scales
        elif parallel.anywhere(layout.facets.comm, not self._is_free.all()):
            self._matrix.add_soft_pressure(self._is_free * cells.constant / scales)

        may_give_up &= not cells.roughness
        options = GMRES | (_SHORT if may_give_up and layout.facets.dimension == 2 else {})
        options |= {"ksp_rtol": cells.roughness, "ksp_max_it": 200} if cells.roughness else {}
        self.core: Core = krylov(
            self._matrix, self._matrix.diagonal, options, settings, may_give_up
        )
        self.core.reason = "it is a large saddle point, so GMRES"
        self.core.velocities = len(self._matrix.diagonal) - scales.size
        self.core.may_stop_short = cells.roughness > 0
        if not (cells.roughness or settings.has_tolerance):
            sums = np.array([np.log(cells.stiffness).sum(), len(scales)])
            self.core.floor = 1e-13 * np.exp(np.divide(*parallel.total(layout.facets.comm, sums)))

    def _by_block(self, array: np.ndarray, count: int) -> list[np.ndarray]:
        """Return a view of each block's velocities in an array, with a column for a component."""
        velocities = array[: self._count].reshape(-1, self._layout.facets.dimension)
        return np.split(velocities, count, axis=1)

    def _condensed(self, cells: SaddlePointCells, held: np.ndarray) -> list[CondensedOperator]:
        """Return the operator of each block. Blocks with equal matrices share theirs."""
        facets, sources = self._layout.facets, cells.velocity
        vectors = facet_vectors(self._layout, len(sources[0].elements))
        parts = self._by_block(held, len(sources))
        operators: list[CondensedOperator] = []
        for k, source in enumerate(sources):
            is_new = k == 0 or source is not sources[k - 1]
            if is_new or parallel.anywhere(facets.comm, (parts[k] != parts[k - 1]).any()):
                fixed = vectors.with_ghosts(self._numbering.fixed(parts[k])) != 0
                operator = CondensedOperator(source, vectors, fixed)
                if not (operator.matrix.is_symmetric or cells.roughness):
                    raise Unsuitable("it is a saddle point that is not symmetric")
            operators.append(operator)
        return operators

    def _cell_blocks(self, cells: SaddlePointCells) -> Iterator[CellBlocks]:
        """Eliminate the interior velocities from B, and keep E and D⁻¹ for the solves."""
        operators, scales = self._operators, self._scales
        group, (count, rows) = operators[0].groups[0], scales.shape
        chunks = list(slices(count, len(operators) * group.size * rows))
        loads = np.empty((len(operators), rows, count, group.size))
        corners, smooth = np.empty((2, count, rows, rows))
        for chunk in chunks:
            coupling, corner, mass = cells.blocks(chunk)
            own = scales[chunk] * self._is_free[chunk]
            coupling, products = coupling * own[:, :, None], own[:, :, None] * own[:, None]
            for k, target in enumerate(loads):
                columns = coupling[:, :, k :: len(operators)]
                target[:, chunk] = columns[:, :, : group.size].swapaxes(0, 1)
            identity = (cells.stiffness[chunk] * ~self._is_free[chunk])[:, None] * np.eye(rows)
            corners[chunk] = corner * products + identity
            means = mass @ cells.constant
            of_mean = means[:, :, None] * (means / (means @ cells.constant)[:, None])[:, None]
            smooth[chunk] = (_SHARES[1] * mass + (_SHARES[0] - _SHARES[1]) * of_mean) * products
        for operator, part in zip(operators, loads, strict=True):
            for load in part:
                operator.condense([load])
        self._inside = loads[..., : group.interior].transpose(0, 2, 3, 1).copy()
        self._pivots = np.array([operator.reciprocal_pivots(0) for operator in operators])
        for chunk in chunks:
            inside = self._inside[:, chunk]
            corner = ((inside * self._pivots[:, chunk, :, None]).swapaxes(2, 3) @ inside).sum(0)
            kept = loads[:, :, chunk, group.interior :].transpose(0, 2, 3, 1)
            parts, places = zip(*(operators[0].on_entries(own, chunk) for own in kept), strict=True)
            length = operators[0].vectors.start[-1]
            entries = np.hstack([own + k * length for k, own in enumerate(places)])
            columns = np.concatenate(parts, axis=1)
            yield CellBlocks(chunk, columns, entries, corners[chunk] + corner, smooth[chunk])

    def __call__(self, residual: np.ndarray, rtol: float | None, transposed: bool) -> np.ndarray:
        """Return the solution for a residual. But for its `row_scales`, the matrix is symmetric."""
        operators, numbering, matrix = self._operators, self._numbering, self._matrix
        load = residual[self._order] / (1 if transposed else self._row_scales)
        interior = operators[0].groups[0].interior
        pressures = load[self._count :].reshape(self._scales.shape) * self._scales * self._is_free
        rhs, arrays = [], []
        for k, part in enumerate(self._by_block(load, len(operators))):
            arrays.append(cells := new_loads(operators[k].groups))
            rhs.append(operators[k].right_hand_side(cells, numbering.split(part, cells)))
            inside = cells[0][:, :interior] * self._pivots[k]
            pressures -= np.einsum("ci,cip->cp", inside, self._inside[k])
        values = self.core(np.concatenate([*rhs, pressures.ravel()]), rtol, False)
        pressures = matrix.pressures(values)
        solution = np.empty_like(load)
        solution[self._count :] = (self._scales * pressures).ravel()
        for k, target in enumerate(self._by_block(solution, len(operators))):
            arrays[k][0][:, :interior] -= np.einsum("cip,cp->ci", self._inside[k], pressures)
            facets = operators[k].recover(arrays[k], matrix.velocities(values)[k])
            numbering.store(arrays[k], facets, target)
        result = np.zeros_like(residual)
        result[self._order] = solution / (self._row_scales if transposed else 1)
        return result
