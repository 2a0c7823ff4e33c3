"""The few modes of a cell that a nearly incompressible material makes stiff.

A form does not tell which of its terms is the large one, but a cell's Schur complement S does.
Relative to that of the vector Laplacian, most of its eigenvalues are near the shear modulus, and a
few are near the bulk modulus. Lowering those few to a cap splits it exactly as

    S = Ŝ + Bᵀ C⁻¹ B,

where Ŝ is the matrix of a compressible material, B has a row for each stiff mode, and C is a small
diagonal matrix. A penalty on the divergence gives such modes too.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_cr.elements import simplices
from dolfinx_cr.engine.kernels.memory import LANES
from dolfinx_cr.spaces.layout import Layout

#: A material is stiff if some cells have eigenvalues of this multiple of their median one. Below
#: that, CG takes less time than the iteration on a saddle point.
STIFF = 1_000
#: In a stiff material, the eigenvalues above this multiple of the median count as stiff modes.
_GAP = 20
#: The multiple to which those are lowered.
_CAP = 3
#: Eigenvalues are dear, so the search computes them in this many of the most suspect batches.
_EXAMINED_BATCHES = 8


class StiffModes(NamedTuple):
    """B and C of each owned cell.

    Attributes:
        rows: B on the cell's facet unknowns, (cells, modes, unknowns).
        compliances: The diagonal of C, (cells, modes).
        smooth: What linear displacements add to B Ŝ⁻¹ Bᵀ, (cells, modes, modes).
        stiffness: About the size of the diagonal entries of Ŝ, (cells,).
    """

    rows: np.ndarray
    compliances: np.ndarray
    smooth: np.ndarray
    stiffness: np.ndarray


class _Cells:
    """The Schur complements of a vector field of the enriched element, some batches at a time."""

    def __init__(self, layout: Layout, schur: np.ndarray) -> None:
        self._facets, self._geometry = layout.facets, layout.space.mesh.geometry
        self._schur, element = schur, layout.native_element(layout.degree)
        self._orders = element.facet_orders
        self._count = self._facets.per_cell * self._orders.shape[1]
        self._triangle = np.tril_indices(3 * self._count)
        points, weights = simplices.cell_rule(2 * element.embedded_superdegree - 2, 3)
        gradients = element.tabulate(1, points)[1:]
        self._products = np.einsum("q,aqi,bqj->abij", weights, gradients, gradients)
        nodes = simplices.on_facets(simplices.lattice_points(layout.degree - 1, 2))[:, 0]
        self._linear = nodes.reshape(-1, 3) - 1 / 4

    def cells(self, batches: np.ndarray) -> np.ndarray:
        """Return the cells of some batches. The last cell fills the last batch."""
        cells = (batches[:, None] * LANES + np.arange(LANES)).ravel()
        return np.minimum(cells, self._facets.owned_cells - 1)

    def dominant_modes(self) -> np.ndarray:
        """Return about how many eigenvalues make up the trace of each matrix, (batches, LANES).

        That is (Σ θ)² / Σ θ², which needs only sums over the entries.
        """
        diagonals = self._schur[:, np.equal(*self._triangle)]
        squares = 2 * np.einsum("bel,bel->bl", self._schur, self._schur) - (diagonals**2).sum(
            axis=1
        )
        return np.asarray(diagonals.sum(axis=1) ** 2 / squares)

    def _laplacian(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the Cholesky factor of the scalar Laplacian, and the linear functions."""
        corners = self._geometry.x[self._geometry.dofmaps[0][cells, :4]]
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        full = np.tensordot(inverse.swapaxes(1, 2) @ inverse, self._products, 2)
        kept, inside = slice(self._count), slice(self._count, None)
        solved = np.linalg.solve(full[:, inside, inside], full[:, inside, kept])
        schur = full[:, kept, kept] - full[:, kept, inside] @ solved
        # The constants have no energy in either matrix, so any that they get here serves.
        schur += schur[:, :1, :1] / self._count
        order = self._orders[self._facets.orientation[cells]]
        order = (order + self._orders.shape[1] * np.arange(4)[:, None]).reshape(len(cells), -1)
        schur = schur[np.arange(len(cells))[:, None, None], order[:, :, None], order[:, None]]
        return np.linalg.cholesky(schur), self._linear[order]

    def spectra(self, batches: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the eigenvalues θ and the rows z with S = Σ θ zᵀz, and the linear fields.

        The rows are orthonormal in the inverse of the Laplacian, and the fields in the Laplacian.
        """
        cells, size = self.cells(batches), 3 * self._count
        matrices = np.empty((len(cells), size, size))
        packed = self._schur[batches].swapaxes(1, 2).reshape(len(cells), -1)
        matrices[:, *self._triangle] = matrices[:, *self._triangle[::-1]] = packed
        factor, linear = self._laplacian(cells)

        def times(scalar: np.ndarray, columns: np.ndarray) -> np.ndarray:
            """Apply a matrix on the scalar functions to each component of some columns."""
            return (scalar @ columns.reshape(len(cells), self._count, -1)).reshape(columns.shape)

        inverse = np.linalg.inv(factor)
        values, vectors = np.linalg.eigh(times(inverse, times(inverse, matrices).swapaxes(1, 2)))
        linear = inverse.swapaxes(1, 2) @ np.linalg.qr(factor.swapaxes(1, 2) @ linear)[0]
        return values, times(factor, vectors).swapaxes(1, 2), np.kron(linear, np.eye(3))

    def subtract(self, batches: np.ndarray, rows: np.ndarray) -> None:
        """Take the sum of the products zᵀz of some rows out of the Schur complements."""
        packed = (rows.swapaxes(1, 2) @ rows)[:, *self._triangle]
        self._schur[batches] -= packed.reshape(len(batches), LANES, -1).swapaxes(1, 2)


def split_off_stiff_modes(
    layout: Layout, schur: np.ndarray, springs: np.ndarray
) -> StiffModes | None:
    """Turn S into Ŝ and return the rest, or return None on all ranks if the material is not stiff.

    Args:
        layout: A space of the enriched element on tetrahedra.
        schur: The packed symmetric matrices of three components, (batches, entries, LANES).
        springs: The cells whose stiff modes tell nothing about the material.
    """
    cells, counts = _Cells(layout, schur), np.zeros((0, 2), dtype=int)
    if len(batches := np.setdiff1d(np.arange(len(schur)), springs // LANES)):
        order = np.argsort(cells.dominant_modes().min(axis=1)[batches])
        sample = batches[order[:_EXAMINED_BATCHES]]
        values = cells.spectra(sample)[0]
        ratios = values / np.abs(np.median(values, axis=1, keepdims=True))
        counts = np.column_stack([(ratios > limit).sum(axis=1) for limit in (STIFF, _GAP)])
    counts = np.concatenate(layout.facets.comm.allgather(counts))
    if not counts[:, 0].any():
        return None
    count = int(np.median(counts[counts[:, 0] > 0, 1]))
    size, owned = 3 * 4 * layout.facet_size(layout.degree), layout.facets.owned_cells
    shapes = (count, size), (count,), (count, count), ()
    modes = StiffModes(*(np.empty((owned, *shape)) for shape in shapes))
    step = 1 + 2**16 // size**2
    for first in range(0, len(schur), step):
        batches = np.arange(first, min(first + step, len(schur)))
        values, every, linear = cells.spectra(batches)
        cap = _CAP * np.abs(np.median(values, axis=1, keepdims=True))
        excess, rows = np.maximum(values[:, -count:] - cap, 0), every[:, -count:]
        cells.subtract(batches, rows * np.sqrt(excess)[:, :, None])
        diagonal = np.einsum("cm,cmi,cmi->c", np.minimum(values, cap), every, every) / size
        rows = rows * (excess > 0)[:, :, None]
        on_linear = rows @ linear
        own = slice(first * LANES, min((first + step) * LANES, owned))
        used = slice(own.stop - own.start)
        modes.rows[own] = (rows * np.sqrt(cap)[:, :, None])[used]
        modes.compliances[own] = (cap / np.where(excess > 0, excess, cap))[used]
        modes.smooth[own] = (on_linear @ on_linear.swapaxes(1, 2))[used]
        modes.stiffness[own] = diagonal[used]
    return modes
