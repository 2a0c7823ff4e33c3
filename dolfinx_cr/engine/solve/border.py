"""The unknowns that cells share outside the CR fields, as those of a Lagrange or a real field.

They stay beside the facet unknowns, and border the facet matrix:

    [[S_ee, S_es],
     [S_se, S_ss]].

The two-level method knows nothing of them, so this matrix is factored.
"""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.condensation import CondensedOperator, NotCondensable
from dolfinx_cr.engine.options import Options, direct_options, merged, options_for_tetrahedra
from dolfinx_cr.engine.petsc import WIDTH, Sparse, as_reals, as_scalars
from dolfinx_cr.engine.solve import acceptance
from dolfinx_cr.engine.solver import Solver, Strategy


def _blocks(operator: CondensedOperator, numbers: np.ndarray, count: int) -> list[list[PETSc.Mat]]:
    """Return the four blocks, given the global numbers of the shared unknowns of each cell."""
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
    return [[operator.matrix.assembled(), matrices[0]], matrices[1:]]


class BorderedSolver:
    """Solves with a condensed operator that has shared unknowns.

    Attributes:
        operator: The operator.
        solver: The KSP.
        strategy: The report that it factors, and why.
        needs_refinement: Whether round-off may have spoiled the last solution.
    """

    def __init__(
        self,
        operator: CondensedOperator,
        numbers: np.ndarray,
        count: int,
        prefix: str,
        options: Options,
    ) -> None:
        """Assemble the matrix.

        Args:
            operator: The operator.
            numbers: The global number of each shared unknown of each owned cell, or -1 if held.
            count: How many of those numbers this rank owns.
            prefix: The prefix of the options.
            options: Those that were chosen for the KSP.
        """
        if options.get("ksp_type", "preonly") != "preonly":
            raise NotCondensable("the options ask for an iteration")
        self.operator, comm = operator, operator.vectors.comm
        rows = (comm.exscan(numbers.size) or 0) + np.arange(numbers.size)
        shape = numbers.size, count
        self._to_cells = Sparse(petsc.from_entries(comm, shape, rows, numbers, np.ones(len(rows))))
        self._width = numbers.shape[1]
        matrix = petsc.from_blocks(_blocks(operator, numbers, count))
        operator.borders.clear()
        is_symmetric = operator.matrix.is_symmetric and WIDTH == 1
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
        defaults = direct_options("cholesky" if is_symmetric else "lu")
        if operator.layout.facets.dimension == 3:
            defaults |= options_for_tetrahedra(comm, matrix.getSize()[0])
        self.solver = Solver().configure(matrix, prefix, merged(defaults, options))
        self.strategy = Strategy(True, False, "it has a Lagrange or a real field")
        self.needs_refinement = False
        self._solution, self._rhs = matrix.createVecs()
        self._facet_rhs, _ = operator.vectors.create()
        self._round_off = acceptance.RoundOffTest(comm, np.abs(matrix.getDiagonal().array_r))

    def solve(
        self,
        loads: list[np.ndarray],
        known: np.ndarray | None,
        facet_loads: np.ndarray,
        shared_loads: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve as `FacetSolver` does, and return the owned shared unknowns too."""
        operator, owned = self.operator, self.operator.vectors.owned
        operator.condense(loads, known, self._facet_rhs)
        shared = np.empty((operator.layout.facets.owned_cells, self._width), dtype=PETSc.ScalarType)
        for group, load in zip(operator.groups, loads, strict=True):
            shared[group.cells] = as_scalars(load)[:, -self._width :]
        on_facets = self._facet_rhs.array_r + as_scalars(facet_loads * ~operator.fixed[:owned])
        self._rhs.array = np.r_[on_facets, shared_loads + self._to_cells.transposed(shared)]
        self.solver.run(self._rhs, self._solution)
        self.solver.require_success(self._rhs, self._solution)
        solution = self._solution.array_r
        self.needs_refinement = self._round_off.fails(self._rhs.array_r, solution)
        shared = self._to_cells(solution[len(on_facets) :]).reshape(shared.shape)
        for group, load in zip(operator.groups, loads, strict=True):
            as_scalars(load)[:, -self._width :] = shared[group.cells]
        values = operator.vectors.with_ghosts(as_reals(solution)[:owned])
        if known is not None:
            values += known
        operator.recover(loads, values)
        return values, solution[len(on_facets) :]
