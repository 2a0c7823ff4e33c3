"""The iteration for a nearly incompressible material on tetrahedra.

With the `StiffModes` of S = Ŝ + Bᵀ C⁻¹ B and the pressures p = C⁻¹ B u, the system S u = f is

    [[Ŝ, Bᵀ],   [[u],    [[f],
     [B, -C]] ·  [p]] =   [0]].

MINRES solves it. The preconditioner has the two-level method for Ŝ, and a symmetric Gauss-Seidel
sweep on C + B diag(Ŝ)⁻¹ Bᵀ, with a share of the smooth displacements, for the pressures.
"""

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.condense.facet_vectors import add_ghosts
from dolfinx_cr.engine.options import Options, merged
from dolfinx_cr.engine.solve.two_level import TwoLevel
from dolfinx_cr.engine.solver import Solver, StallTest

_MINRES = {"ksp_type": "minres", "ksp_rtol": 1e-10, "ksp_atol": 0, "ksp_max_it": 10_000}
_SWEEPS = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS
#: The weight of the smooth displacements, and the factor on the pressures that the sweep finds.
#: Both were chosen by the iterations at degrees 2 and 3, on 768 and 1,500 cells.
_SHARE, _DAMPING = 0.3, 0.5


class SaddlePoint:
    """The system for u and p, as the context of a PETSc Python matrix and of a preconditioner.

    Attributes:
        compliance: The smallest entry of C, which is about the ratio of the two moduli.
    """

    def __init__(self, operator: CondensedOperator) -> None:
        """Assemble B, and the matrix of the pressures' preconditioner."""
        modes, vectors = operator.stiff_modes, operator.vectors
        assert modes
        self._operator, comm = operator, vectors.comm
        cells, count, size = modes.rows.shape
        self._entries = vectors.entries(operator.layout.facets.of_cell[:cells].ravel())
        self._entries = self._entries.reshape(cells, size)
        first = comm.exscan(cells * count) or 0
        pressures = (first + np.arange(cells * count)).reshape(cells, count, 1)
        free = np.where(operator.fixed, -1, vectors.numbers())[self._entries][:, None]
        entries = np.broadcast_arrays(pressures, free, modes.rows)
        self._coupling = petsc.from_entries(comm, (cells * count, vectors.owned), *entries)
        self._compliances = modes.compliances.ravel()
        self.compliance = min(comm.allgather(self._compliances.min(initial=1)))
        # The parts of what a product or the preconditioner takes, and of what it gives.
        self._u_in, self._p_in = self._coupling.createVecs()
        self._u_out, self._p_out = self._coupling.createVecs()

        blocks = _SHARE * modes.smooth + modes.compliances[:, :, None] * np.eye(count)
        entries = np.broadcast_arrays(pressures, pressures.swapaxes(1, 2), blocks)
        self._schur = self._weighted_square(1 / operator.matrix.diagonal())
        self._schur.axpy(1, petsc.from_entries(comm, (cells * count,) * 2, *entries))
        self._schur.scale(1 / _DAMPING)

    def _weighted_square(self, weights: np.ndarray) -> PETSc.Mat:
        transposed = self._coupling.transpose(PETSc.Mat())
        self._u_in.array = weights
        transposed.diagonalScale(self._u_in)
        return self._coupling.matMult(transposed)

    def stiff_matrix(self) -> PETSc.Mat:
        """Return Bᵀ C⁻¹ B."""
        scaled = self._coupling.copy()
        self._p_out.array = 1 / self._compliances
        scaled.diagonalScale(self._p_out)
        return self._coupling.transposeMatMult(scaled)

    def stiff_diagonal(self) -> np.ndarray:
        """Return the owned part of its diagonal."""
        modes, (vector, array) = self._operator.stiff_modes, self._operator.vectors.create()
        assert modes
        sums = np.einsum("cmi,cmi,cm->ci", modes.rows, modes.rows, 1 / modes.compliances)
        array += np.bincount(self._entries.ravel(), sums.ravel(), len(array))
        add_ghosts(vector)
        return vector.array_r.copy()

    def _split(self, vector: PETSc.Vec) -> None:
        self._u_in.array, self._p_in.array = np.split(vector.array_r, [self._u_in.getLocalSize()])

    def _join(self, vector: PETSc.Vec) -> None:
        parts = self._u_out.array_r, self._p_out.array_r
        np.concatenate(parts, out=vector.array_w)

    def mult(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x."""
        self._split(x)
        self._operator.matrix.mult(None, self._u_in, self._u_out)
        self._coupling.multTransposeAdd(self._p_in, self._u_out, self._u_out)
        self._coupling.mult(self._u_in, self._p_out)
        self._p_out.array -= self._compliances * self._p_in.array_r
        self._join(y)

    def apply(self, pc: PETSc.PC | None, rhs: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x by the preconditioner."""
        self._split(rhs)
        self._two_level.apply(None, self._u_in, self._u_out)
        self._schur.SOR(self._p_in, self._p_out, sortype=_SWEEPS)
        self._join(x)

    def create_solver(
        self, two_level: TwoLevel, prefix: str, options: Options, tests: list[StallTest]
    ) -> Solver:
        """Return the KSP, given the preconditioner of Ŝ and further tests of convergence."""
        self._two_level, context = two_level, petsc.WeakContext(self)
        size = sum(self._coupling.getLocalSize()), PETSc.DECIDE
        matrix = PETSc.Mat().createPython((size, size), context, self._coupling.comm).setUp()
        self._solver = Solver().configure(matrix, prefix, merged(_MINRES, options))
        self._solver.getPC().setType(PETSc.PC.Type.PYTHON)
        self._solver.getPC().setPythonContext(context)
        self._solution, self._rhs = matrix.createVecs()
        self._tests, self._first_norm = tests, 0.0
        self._solver.addConvergenceTest(petsc.weak_callback(self._tighten), prepend=True)
        return self._solver

    def _tighten(self, solver: PETSc.KSP, count: int, norm: float) -> int:
        """Keep the iteration going until its residual is small beside the displacement's energy.

        The right-hand side is no measure. A load that the pressure takes up may exceed the rest by
        the ratio of the two moduli.
        """
        if count == 0:
            self._first_norm, self._wanted = norm, solver.rtol
        elif norm <= solver.rtol * self._first_norm:
            self._split(solver.buildSolution())
            self._operator.matrix.mult(None, self._u_in, self._u_out)
            share = np.sqrt(abs(self._u_in.dot(self._u_out))) / self._first_norm
            solver.setTolerances(rtol=max(self._wanted * min(share, 1), 1e-15))
        return min((test(solver, count, norm) for test in self._tests), default=0)

    def lifting(self, known: np.ndarray | None) -> np.ndarray | float:
        """Return B times a facet vector, with ghosts, that holds the fixed values."""
        modes = self._operator.stiff_modes
        assert modes
        return 0.0 if known is None else (modes.rows @ known[self._entries, None]).ravel()

    def lifted_load(self, lifting: np.ndarray | float) -> np.ndarray:
        """Return Bᵀ C⁻¹ times a `lifting`, which the right-hand side of S u = f loses."""
        self._p_in.array = lifting / self._compliances
        self._coupling.multTranspose(self._p_in, self._u_in)
        return self._u_in.array_r

    def run(self, rhs: PETSc.Vec, x: PETSc.Vec, lifting: np.ndarray | float) -> None:
        """Solve for the displacement."""
        self._rhs.array[: rhs.getLocalSize()] = rhs.array_r
        self._rhs.array[rhs.getLocalSize() :] = -lifting
        self._solver.run(self._rhs, self._solution)
        x.array = self._solution.array_r[: rhs.getLocalSize()]

    def is_solved(self, tolerance: float) -> bool:
        """Return whether the true residual of the last run is near the one that MINRES reports."""
        residual, preconditioned = self._rhs.duplicate(), self._rhs.duplicate()
        self.mult(None, self._solution, residual)
        residual.aypx(-1, self._rhs)
        self.apply(None, residual, preconditioned)
        # Round-off keeps the true one from falling as far, so only a gross failure counts.
        return bool(abs(residual.dot(preconditioned)) <= tolerance * self._first_norm**2)
