"""The unknowns that cells share outside the CR fields, as those of a Lagrange or a real field.

They stay beside the facet unknowns, and border the facet matrix:

    [[S_ee, S_es],
     [S_se, S_ss]].
"""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.petsc import WIDTH, Sparse, as_scalars


def _blocks(operator: CondensedOperator, numbers: np.ndarray, count: int) -> list[PETSc.Mat]:
    """Return S_es, S_se and S_ss, given the global numbers of the shared unknowns of each cell."""
    vectors, width = operator.vectors, WIDTH * numbers.shape[1]
    shared = (WIDTH * numbers[:, :, None] + np.arange(WIDTH)).reshape(len(numbers), width)
    # The last number stands for the unknowns that a facet of a lower degree lacks.
    free = np.append(np.where(operator.fixed, -1, vectors.numbers()), -1)
    entries: list[list[Sequence[np.ndarray]]] = [[], [], []]
    for group, (rows, columns) in zip(operator.groups, operator.borders, strict=True):
        own = shared[group.cells]
        right, places = operator.on_entries(columns[:, :-width], group.cells)
        lower, _ = operator.on_entries(rows[:, :-width], group.cells)
        entries[0].append(np.broadcast_arrays(free[places][:, :, None], own[:, None], right))
        entries[1].append(np.broadcast_arrays(own[:, None], free[places][:, :, None], lower))
        entries[2].append(np.broadcast_arrays(own[:, :, None], own[:, None], columns[:, -width:]))
    shapes = [(vectors.owned, WIDTH * count), (WIDTH * count, vectors.owned), (WIDTH * count,) * 2]
    matrices = []
    for shape, parts in zip(shapes, entries, strict=True):
        arrays = [np.concatenate([a.ravel() for a in own]) for own in zip(*parts, strict=True)]
        matrices.append(petsc.from_real_entries(vectors.comm, shape, *arrays))
    return matrices


class Border:
    """The shared unknowns of a condensed operator. They follow the facet unknowns of each rank.

    Attributes:
        unknowns: The position of each owned one in an array of the whole system.
        blocks: S_es, S_se and S_ss.
    """

    def __init__(
        self, operator: CondensedOperator, unknowns: np.ndarray, numbers: np.ndarray
    ) -> None:
        """Take the global number of each shared unknown of each owned cell, or -1 if it is held."""
        self._groups, self._shape, comm = operator.groups, numbers.shape, operator.vectors.comm
        self.unknowns = unknowns
        rows = (comm.exscan(numbers.size) or 0) + np.arange(numbers.size)
        shape = numbers.size, len(unknowns)
        self._to_cells = Sparse(petsc.from_entries(comm, shape, rows, numbers, np.ones(len(rows))))
        self.blocks = _blocks(operator, numbers, len(unknowns))
        operator.borders.clear()

    def loads(self, cells: list[np.ndarray], load: np.ndarray) -> np.ndarray:
        """Return their right-hand side, from the condensed loads of the cells and the whole one."""
        shared = np.empty(self._shape, dtype=PETSc.ScalarType)
        for group, array in zip(self._groups, cells, strict=True):
            shared[group.cells] = as_scalars(array)[:, -self._shape[1] :]
        return load[self.unknowns] + self._to_cells.transposed(shared)

    def store(self, cells: list[np.ndarray], values: np.ndarray) -> None:
        """Put their values in the arrays of the cells."""
        shared = self._to_cells(values).reshape(self._shape)
        for group, array in zip(self._groups, cells, strict=True):
            as_scalars(array)[:, -self._shape[1] :] = shared[group.cells]
