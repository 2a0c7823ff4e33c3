"""Two ways to find the eigenvalues of a pencil of forms: by blocks, and by shift and invert."""

from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.linalg
from dolfinx import fem

from dolfinx_cr.engine import petsc
from dolfinx_cr.engine.errors import SolverError, solver_errors
from dolfinx_cr.engine.inverses.compaction import without_round_off
from dolfinx_cr.engine.norms import Map
from dolfinx_cr.engine.options import Options, options_set
from dolfinx_cr.engine.solve.lobpcg import TOLERANCE, lobpcg
from dolfinx_cr.engine.solve.solver import Solver
from dolfinx_cr.forms.fields import enriched_parts
from dolfinx_cr.mesh import parallel
from dolfinx_cr.problems.point_masses import PointMasses
from dolfinx_cr.problems.system import FormSystem

#: An eigenvalue this many times further from the shift than the nearest counts as infinite.
_RANGE = 1e10


class _ShiftInvert:
    """The operator M (A - σM)⁻¹, as the context of a PETSc Python matrix.

    It acts on loads, so what M does not see, such as a pressure, stays out of the iteration.
    """

    def __init__(
        self, system: FormSystem, shifts: fem.Constant, mass: PETSc.Mat, points: PointMasses | None
    ) -> None:
        self._system, self._shifts, self._mass, self._points = system, shifts, mass, points
        self._work = mass.createVecs()
        petsc.collect_later(mass.comm, self)
        self.failure: SolverError | None = None

    def times_mass(self, array: np.ndarray) -> np.ndarray:
        self._work[0].array = array
        self._mass.mult(*self._work)
        if self._points:
            self._work[1].array += self._points.multiply(array)
        return np.where(self._system.unknowns.fixed, 0, self._work[1].array_r)

    def solve(self, load: np.ndarray) -> np.ndarray:
        x = self._system.solve(load, rtol=1e-13)
        return self._points.corrected(x, self._shifts.value) if self._points else x

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.array = self.times_mass(self.solve(x.array_r))
        except SolverError as error:
            self.failure = error
            raise


class Wanted(NamedTuple):
    """What a user asks of an eigenvalue problem.

    Attributes:
        number: The number of eigenvalues.
        target: The number near which to look.
        options: Those of SLEPc's solver.
        is_buckling: Whether the mass form holds gradients, and so may have either sign.
    """

    number: int
    target: complex
    options: Options
    is_buckling: bool


class Search:
    """One search, for the present data."""

    def __init__(
        self,
        system: FormSystem,
        shifts: fem.Constant,
        stiffness: Map,
        mass: PETSc.Mat,
        points: PointMasses | None,
        wanted: Wanted,
    ) -> None:
        """Take the system of a - σm, the product with a, and m as a matrix and point masses.

        `shifts` holds σ, and what stands for it before the shares of the point masses.
        """
        self._system, self._shifts, self._stiffness = system, shifts, stiffness
        self._count, self._target, self._options, self._is_buckling = wanted
        mass = without_round_off(mass, system.unknowns.fields)
        self._operator = _ShiftInvert(system, shifts, mass, points)
        self._random = np.random.default_rng(system.unknowns.comm.rank)

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues, nearest the target first, and their vectors as rows."""
        # The target may be an eigenvalue, as 0 often is, so the shift lies a little below.
        offset = 1e-4 * self._lowest_order() + 1e-6 * abs(self._target)
        return self._by_blocks(offset) or self._by_inverse(offset)

    def _shifted_solver(self, offset: float) -> Solver:
        self._shift = self._target - offset
        self._shifts.value = self._shift, -offset
        self._system.update()
        return self._system.solver

    def _by_blocks(self, offset: float, tries: int = 3) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the lowest eigenvalues and their vectors by LOBPCG, if that suits and succeeds."""
        system, mass = self._system, self._operator.times_mass
        is_enriched = all(enriched_parts(V.ufl_element()) for V in system.unknowns.spaces)
        is_lowest = petsc.WIDTH == 1 and np.real(self._target) <= 0 and not self._is_buckling
        if not (is_enriched and is_lowest) or self._options:
            return None
        if not (cycle := self._shifted_solver(offset).cycle()):
            return None
        starts = np.array([self._noise() for _ in range(self._count + 3 + self._count // 10)])
        first, second = map(mass, starts[:2])
        probe = self._product(starts[:2], np.array([first, second]))
        if not (probe[0, 0] > 0 and np.isclose(probe[0, 1], probe[1, 0], rtol=1e-9, atol=0)):
            return None
        # Under so small a shift, rigid motions would swamp the other modes with their round-off.
        x = starts[0]
        for _ in range(2):
            ((x, image),) = cycle([mass(x)])
        if self._product(x, image) < 2 * offset * self._product(x, mass(x)):
            self._shifted_solver(100 * offset)
        system.solver.choose_for_modes(first, len(starts))
        cycle = system.solver.cycle()
        # Eigenvalues that are all below the shift converge slowly, and it hides their errors. That
        # happens in a thin part, which then gets a smaller shift.
        given = mass, starts, self._count, -0.5 / np.real(self._shift)
        vectors = lobpcg(system.unknowns.comm, cycle, *given) if cycle else starts[:0]
        if vectors is None and tries > 1 and self._target == 0:
            return self._by_blocks(offset / 30, tries - 1)
        if not cycle or vectors is None or not len(vectors):
            return None
        # The form itself has the last word, since it lacks the round-off of the condensed matrix.
        stiff = np.array([self._stiffness(x) for x in vectors]) * ~system.unknowns.fixed
        heavy = np.array([mass(x) for x in vectors])
        values, weights = scipy.linalg.eigh(*(self._product(vectors, y) for y in (stiff, heavy)))
        loads = weights.T @ stiff - values[:, None] * (weights.T @ heavy)
        pairs = zip(loads, cycle(loads), strict=True)
        errors = np.abs([self._product(load, x) for load, (x, _) in pairs])
        is_accurate = errors <= (10 * TOLERANCE) ** 2 * (values - self._shift)
        return (values, weights.T @ vectors) if is_accurate.all() else None

    def _by_inverse(self, offset: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest eigenvalues and their vectors, by a Krylov method on the inverse."""
        self._shifted_solver(offset)
        loads = np.zeros((0, self._system.unknowns.size), dtype=PETSc.ScalarType)
        reach, wanted, self._largest = np.inf, self._count, 0.0
        # A Krylov space may miss a copy of a multiple eigenvalue. So the search goes on, apart from
        # what has been found, until it finds nothing near.
        while len(found := self._search(loads, wanted, reach)):
            loads = np.concatenate([loads, found])
            values, vectors = self._project(loads)
            values = values + (self._target - offset)
            order = np.argsort(np.abs(values - self._target), kind="stable")[: self._count]
            if len(order) == self._count:
                # Further copies of the last value are not wanted, and there may be hundreds.
                distance = abs(values[order[-1]] - self._target)
                reach = distance - 1e-8 * (distance + offset)
            wanted = max(1, self._count - len(order))
        if len(loads) < self._count:
            raise ValueError(
                f"The problem has only {len(loads)} finite eigenvalues. Lower count, or refine."
            )
        values, vectors = values[order], vectors[order]
        if self._is_hermitian:
            # Beside rigid motions the solves leave errors, which Rayleigh's quotient squares.
            forms = self._stiffness, self._operator.times_mass
            quotients = [[self._product(x, form(x)).real for form in forms] for x in vectors]
            values = np.divide(*np.transpose(quotients))
            order = np.argsort(np.abs(values - self._target), kind="stable")
            values, vectors = values[order], vectors[order]
        return values, vectors

    def _lowest_order(self) -> float:
        """Return about the order of the lowest eigenvalue that is not zero.

        At rough functions, the ratio of the two forms exceeds that by the number of unknowns. It is
        taken in the softest part of the domain, since a stiff part has no low eigenvalues.
        """
        unknowns, noises = self._system.unknowns, [self._noise() for _ in range(3)]
        stiffness = sum(np.abs(self._stiffness(noise)) for noise in noises)
        mass = sum(np.abs(self._operator.times_mass(noise)) for noise in noises)
        if not 0 < parallel.largest(unknowns.comm, np.asarray(mass)) < np.inf:
            raise ValueError("m is zero on the free unknowns, or not finite.")
        has_both = np.flatnonzero(np.minimum(stiffness, mass))
        ratios = np.take(stiffness, has_both) / np.take(mass, has_both)
        least = min(unknowns.comm.allgather(np.quantile(ratios, 0.02) if len(ratios) else np.inf))
        return float(least / unknowns.comm.allreduce(unknowns.size)) if least < np.inf else 1.0

    def _noise(self) -> np.ndarray:
        unknowns = self._system.unknowns
        return (self._random.normal(size=unknowns.size) * ~unknowns.fixed).astype(PETSc.ScalarType)

    def _product(self, first: np.ndarray, second: np.ndarray) -> Any:
        """Return the inner products of the rows of two arrays."""
        return parallel.total(self._system.unknowns.comm, first.conj() @ second.T)

    def _search(self, known: np.ndarray, count: int, reach: float) -> np.ndarray:
        """Return orthonormal loads that extend an invariant subspace by near eigenvalues."""
        from slepc4py import SLEPc  # Few programs need it, and conda packages it separately.

        unknowns, operator = self._system.unknowns, self._operator
        start = operator.times_mass(operator.solve(operator.times_mass(self._noise())))
        whole = self._product(start, start).real
        for _ in range(2):
            start = start - self._product(known, start) @ known
        free = unknowns.comm.allreduce(int((~unknowns.fixed).sum())) - len(known)
        if free == 0 or not self._product(start, start).real > whole / _RANGE**2:
            return known[:0]
        start = unknowns.vector(start)
        matrix = PETSc.Mat().createPython(
            (start.getSizes(),) * 2, petsc.WeakContext(operator), unknowns.comm
        )
        solver = SLEPc.EPS().create(unknowns.comm)
        solver.setOptionsPrefix(self._system.settings.prefix)
        solver.setOperators(matrix.setUp())
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(min(count, free))
        solver.setTolerances(1e-11, 300)
        solver.setInitialSpace([start])
        solver.setDeflationSpace([unknowns.vector(load.copy()) for load in known])
        try:
            with solver_errors(), options_set(self._system.settings.prefix, self._options):
                solver.setFromOptions()
                solver.solve()
        except SolverError as error:
            raise operator.failure or error from None
        if solver.getConverged() == 0:
            raise SolverError(
                "SLEPc found no eigenvalue. Move the target nearer, or raise eps_max_it."
            )
        inverses = np.array([solver.getEigenvalue(i) for i in range(solver.getConverged())])
        self._largest = max(abs(inverses[0]), self._largest)
        inverses = inverses[np.abs(inverses) >= self._largest / _RANGE]
        is_near = np.abs(1 / inverses + self._shift - self._target) < reach
        kept = int(np.flatnonzero(is_near).max(initial=-1)) + 1
        basis = [vector.array_r.copy() for vector in solver.getInvariantSubspace()[:kept]]
        return np.reshape(basis, (kept, unknowns.size)).astype(PETSc.ScalarType)

    def _project(self, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the shifted eigenvalues in an invariant subspace of loads, and their vectors."""
        vectors = np.array([self._operator.solve(load) for load in loads])
        images = np.array([self._operator.times_mass(vector) for vector in vectors])
        scales = 1 / np.sqrt(np.diag(self._product(images, images)).real)[:, None]
        loads, vectors, images = (scales * array for array in (loads, vectors, images))
        stiffness, mass = self._product(vectors, loads), self._product(vectors, images)

        def is_hermitian(matrix: np.ndarray) -> bool:
            sizes = np.sqrt(np.abs(matrix).max(axis=0))
            return bool((np.abs(matrix - matrix.conj().T) <= 1e-7 * np.outer(sizes, sizes)).all())

        def is_definite(matrix: np.ndarray) -> bool:
            return is_hermitian(matrix) and bool(scipy.linalg.eigvalsh(matrix)[0] > 0)

        unshifted, self._is_hermitian = stiffness + self._shift * mass, True
        if is_hermitian(stiffness) and is_definite(mass):
            values, weights = scipy.linalg.eigh(stiffness, mass)
        elif is_hermitian(mass) and is_definite(unshifted):
            # In buckling the mass form has either sign.
            inverses, weights = scipy.linalg.eigh(mass, unshifted)
            values = 1 / inverses - np.real(self._shift)
        else:
            self._is_hermitian = False
            values, weights = scipy.linalg.eig(
                self._product(loads, loads), self._product(loads, images)
            )
        norms = np.sqrt(np.abs(np.einsum("ik,ij,jk->k", weights.conj(), mass, weights)))
        weights = weights / np.where(norms > 0, norms, 1)
        return values, weights.T @ vectors
