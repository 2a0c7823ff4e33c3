"""Eigenvalue problems given as UFL forms."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type

from dolfinx_cr.elements.family import checked_integer
from dolfinx_cr.engine import interrupts, petsc
from dolfinx_cr.engine.errors import SolverError, solver_errors
from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.engine.inverses.compaction import without_round_off
from dolfinx_cr.engine.options import Options, options_set, settings_of
from dolfinx_cr.engine.solve.lobpcg import TOLERANCE, lobpcg
from dolfinx_cr.engine.solve.plan import Strategy
from dolfinx_cr.engine.solve.solver import Solver
from dolfinx_cr.engine.vectors import Action, compile_forms, is_zero
from dolfinx_cr.forms.factors import differentiated
from dolfinx_cr.forms.fields import enriched_parts
from dolfinx_cr.forms.form_lists import forms_in, with_data_in_load
from dolfinx_cr.forms.measures import on_one_mesh
from dolfinx_cr.mesh import parallel
from dolfinx_cr.problems.operator import as_blocks, space_of
from dolfinx_cr.problems.system import FormSystem
from dolfinx_cr.problems.user_forms import UserForms, renew
from dolfinx_cr.spaces.conditions import as_list, update_all

#: An eigenvalue this many times further from the shift than the nearest counts as infinite.
_RANGE = 1e10
#: How the options start that would select other eigenvalues than the nearest.
_SELECTIONS = "eps_largest", "eps_smallest", "eps_target_", "eps_interval", "eps_all", "st_type"


def _bilinear(form: Any) -> Any:
    """Return the bilinear part of a form. Edge terms add a linear one for the Dirichlet data."""
    if is_zero(form):
        return None
    # `ufl.lhs` refuses the conditions around a trial function that a derivative may hold.
    is_derivative = has_type(form, ufl.classes.CoefficientDerivative)
    return with_data_in_load(expand_derivatives(form), None)[0] if is_derivative else ufl.lhs(form)


def _has_gradients(mass: Any) -> bool:
    """Return whether a mass form holds gradients of both its functions, as in buckling."""
    integrals = (i for form in forms_in(mass) for i in form.integrals_by_type("cell"))
    found = (w for integral in integrals for w in differentiated(integral.integrand()))
    return len({w.number() for w in found if isinstance(w, ufl.Argument)}) == 2


def _target_of(options: dict[str, Any], target: complex) -> complex:
    """Return the target, and take out the options that choose the eigenvalues, or refuse them.

    The EPS works on a transformed operator, to which they do not apply.
    """
    for key in ("eps_target", "st_shift"):
        if key in options:
            target = complex(str(options.pop(key)).replace("i", "j"))
            target = target if target.imag else target.real
    if options.get("st_type") == "sinvert":
        del options["st_type"]
    if "eps_smallest_magnitude" in options and target == 0:
        del options["eps_smallest_magnitude"]
    for key in list(options):
        # The kind of problem is found from the forms.
        if key == "eps_target_magnitude" or key.endswith(("_hermitian", "_gen_indefinite")):
            del options[key]
        elif key.startswith(_SELECTIONS):
            raise ValueError(
                f"EigenProblem does not take the option {key}. It finds the eigenvalues nearest "
                "its target by shift and invert, so choose them with target= and count=."
            )
    return target


class _ShiftInvert:
    """The operator M (A - σM)⁻¹, as the context of a PETSc Python matrix.

    It acts on loads, so what M does not see, such as a pressure, stays out of the iteration.
    """

    def __init__(self, system: FormSystem, mass: PETSc.Mat) -> None:
        self._system, self._mass = system, mass
        self._work = mass.createVecs()
        petsc.collect_later(mass.comm, self)
        self.failure: SolverError | None = None

    def times_mass(self, array: np.ndarray) -> np.ndarray:
        self._work[0].array = array
        self._mass.mult(*self._work)
        return np.where(self._system.unknowns.fixed, 0, self._work[1].array_r)

    def solve(self, load: np.ndarray) -> np.ndarray:
        return self._system.solve(load, rtol=1e-13)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.array = self.times_mass(self.solve(x.array_r))
        except SolverError as error:
            self.failure = error
            raise


class EigenProblem:
    """The eigenvalue problem a(u, v) = λ m(u, v) for all v, solved for the λ nearest a target.

    It needs SLEPc. No spurious eigenvalues come from Dirichlet conditions, from unknowns that the
    space does not use, or from a field that is absent from m, such as a pressure. Each eigenvalue
    is repeated according to its multiplicity.

    Args:
        a: The stiffness form, on any space, or a nested list of forms for a block system. It gets
            the terms of `stabilized`, so you need not call that.
        m: The mass form, or a nested list of them. If it holds gradients, as the geometric
            stiffness of buckling does, a solid in `a` gets the penalty on jumps of a prestress.
        bcs: Dirichlet conditions with zero data, and conditions from `slip`.
        count: The number of eigenvalues to find.
        target: The number near which to look. It may be an eigenvalue itself.
        petsc_options: Options of SLEPc's solver, which start with `eps_`, and options of
            `LinearProblem` for the solves with the matrix of a - target m.
        entity_maps: The maps from submeshes to their parent mesh, as in DOLFINx.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        V = cr.functionspace(square, 5)
        u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0.0, V)]
        a = cr.stabilized(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, bcs)
        values, modes = cr.EigenProblem(a, ufl.inner(u, v) * ufl.dx, bcs=bcs, count=3).solve()
        print((values / np.pi**2).round(3))  # [2. 5. 5.]
    """

    def __init__(
        self,
        a: ufl.Form | Sequence[Sequence[ufl.Form]],
        m: ufl.Form | Sequence[Sequence[ufl.Form]],
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        count: int = 6,
        target: complex = 0,
        petsc_options: Options | None = None,
        entity_maps: Sequence[dolfinx.mesh.EntityMap] | None = None,
    ) -> None:
        self._count, self._target = checked_integer(count, "count", 1), target
        if not (isinstance(target, numbers.Number) and np.isfinite(target)):
            raise ValueError(f"target must be a finite number, got {target!r}.")
        if np.imag(target) and petsc.WIDTH == 1:
            raise TypeError("target is complex. Use the complex build of DOLFINx.")
        self._is_blocked = isinstance(a, Sequence)
        stiffness, mass = ([list(map(_bilinear, row)) for row in as_blocks(f)] for f in (a, m))
        spaces, self._bcs = list(map(space_of, stiffness)), as_list(bcs)
        # DOLFINx's extract_blocks leaves out the last rows and columns if they are empty.
        size = len(spaces)
        rows: list[list[Any]] = [*mass, *[[]] * size]
        mass = [[*row, *[None] * size][:size] for row in rows[:size]]
        if all(is_zero(form) for row in mass for form in row):
            raise TypeError("m must be a bilinear UFL form.")
        self._is_buckling = _has_gradients(mass)
        self._given = (
            UserForms(stiffness, is_buckling=self._is_buckling),
            UserForms(mass, is_operator=False),
        )
        mesh, self._compiler = spaces[0].mesh, compiler_settings(entity_maps=entity_maps)
        self._shift = fem.Constant(mesh, PETSc.ScalarType(0))
        settings = settings_of(mesh, "eigen", petsc_options, method="shifted")
        options = dict(settings.options)
        self._target = _target_of(options, target)
        self._options = {key: value for key, value in options.items() if key.startswith("eps_")}
        self._settings = settings._replace(options=options | settings.options_of("st_"))
        self._compile()

    def _compile(self) -> None:
        """Complete the forms for the present mesh and data, and make their system."""
        completed = (given.complete(self._bcs, keeps_symmetry=True)[0] for given in self._given)
        stiffness, mass = (with_data_in_load(blocks, [])[0] for blocks in completed)
        shifted = [
            [self._shifted(*forms) for forms in zip(*rows, strict=True)]
            for rows in zip(stiffness, mass, strict=True)
        ]
        form = shifted if self._is_blocked else shifted[0][0]
        self._system = FormSystem(form, self._bcs, self._settings, self._compiler)
        for index, V in enumerate(self._system.unknowns.spaces):
            if is_zero(mass[index][index]):
                mass[index][index] = ufl.ZeroBaseForm((ufl.TestFunction(V), ufl.TrialFunction(V)))
        self._mass = compile_forms(mass if self._is_blocked else mass[0][0], self._compiler)
        self._stiffness = Action(stiffness, self._system.unknowns, self._compiler)

    def _shifted(self, a: Any, m: Any) -> Any:
        """Return a - σ m for one block. Either form may be missing."""
        return a if is_zero(m) else on_one_mesh((-self._shift) * m + (a or 0), is_sum=True)

    @property
    def strategy(self) -> Strategy:
        """A `Strategy` that tells how the matrix of a - target m is solved, and why."""
        return self._system.solver.strategy

    @interrupts.delayed()
    def solve(self) -> tuple[np.ndarray, list[Any]]:
        """Return the eigenvalues, nearest the target first, and their functions.

        For a self-adjoint problem the values are real, and the functions orthonormal in m.
        Otherwise both may be complex, on the real build of DOLFINx too. Of a block system, each
        function is a list.
        """
        renew(self._given, self._bcs, self._compile)
        unknowns = self._system.unknowns
        update_all(unknowns.bcs)
        parallel.require(
            unknowns.comm,
            not unknowns.known().any(),
            "An eigenvalue problem needs Dirichlet conditions with zero data.",
        )
        mass = dolfinx.fem.petsc.assemble_matrix(self._mass)
        mass.assemble()
        self._operator = _ShiftInvert(self._system, without_round_off(mass, unknowns.fields))
        del mass
        self._random = np.random.default_rng(unknowns.comm.rank)
        # The target may be an eigenvalue, as 0 often is, so the shift lies a little below.
        offset = 1e-4 * self._lowest_order() + 1e-6 * abs(self._target)
        values, vectors = self._by_blocks(offset) or self._by_inverse(offset)
        return values if values.imag.any() else values.real, list(map(self._functions, vectors))

    def _shifted_solver(self, offset: float) -> Solver:
        self._shift.value = self._target - offset
        self._system.update()
        return self._system.solver

    def _by_blocks(self, offset: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the lowest eigenvalues and their vectors by LOBPCG, if that suits and succeeds."""
        system, mass = self._system, self._operator.times_mass
        is_enriched = all(enriched_parts(V.ufl_element()) for V in system.unknowns.spaces)
        is_lowest = petsc.WIDTH == 1 and np.real(self._target) <= 0 and not self._is_buckling
        is_wanted = is_enriched and is_lowest and not self._options
        if not (is_wanted and (cycle := self._shifted_solver(offset).cycle())):
            return None
        starts = np.array([self._noise() for _ in range(self._count + 3 + self._count // 10)])
        probe = self._product(starts[:2], np.array([mass(start) for start in starts[:2]]))
        if not (probe[0, 0] > 0 and np.isclose(probe[0, 1], probe[1, 0], rtol=1e-9, atol=0)):
            return None
        # Under so small a shift, rigid motions would swamp the other modes with their round-off.
        x, image = cycle(mass(cycle(mass(starts[0]))[0]))
        if self._product(x, image) < 2 * offset * self._product(x, mass(x)):
            cycle = self._shifted_solver(100 * offset).cycle()
        if not cycle or not len(
            vectors := lobpcg(system.unknowns.comm, cycle, mass, starts, self._count)
        ):
            return None
        # The form itself has the last word, since it lacks the round-off of the condensed matrix.
        stiff = np.array([self._stiffness(x) for x in vectors]) * ~system.unknowns.fixed
        heavy = np.array([mass(x) for x in vectors])
        values, weights = scipy.linalg.eigh(*(self._product(vectors, y) for y in (stiff, heavy)))
        loads = weights.T @ stiff - values[:, None] * (weights.T @ heavy)
        errors = np.abs([self._product(load, cycle(load)[0]) for load in loads])
        is_accurate = errors <= (10 * TOLERANCE) ** 2 * (values - self._shift.value)
        is_clear = values[-1] > -self._shift.value  # Or else the shift would hide their errors.
        return (values, weights.T @ vectors) if is_clear and is_accurate.all() else None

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
        return values[order], vectors[order]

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
        solver.setOptionsPrefix(self._settings.prefix)
        solver.setOperators(matrix.setUp())
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(min(count, free))
        solver.setTolerances(1e-11, 300)
        solver.setInitialSpace([start])
        solver.setDeflationSpace([unknowns.vector(load.copy()) for load in known])
        try:
            with solver_errors(), options_set(self._settings.prefix, self._options):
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
        is_near = np.abs(1 / inverses + self._shift.value - self._target) < reach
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

        unshifted = stiffness + self._shift.value * mass
        if is_hermitian(stiffness) and is_definite(mass):
            values, weights = scipy.linalg.eigh(stiffness, mass)
        elif is_hermitian(mass) and is_definite(unshifted):
            # In buckling the mass form has either sign.
            inverses, weights = scipy.linalg.eigh(mass, unshifted)
            values = 1 / inverses - self._shift.value.real
        else:
            values, weights = scipy.linalg.eig(
                self._product(loads, loads), self._product(loads, images)
            )
        norms = np.sqrt(np.abs(np.einsum("ik,ij,jk->k", weights.conj(), mass, weights)))
        weights = weights / np.where(norms > 0, norms, 1)
        return values, weights.T @ vectors

    def _functions(self, vector: np.ndarray) -> Any:
        unknowns = self._system.unknowns
        is_complex = petsc.WIDTH == 2 or parallel.anywhere(unknowns.comm, vector.imag.any())
        vector = vector if is_complex else vector.real
        functions = [fem.Function(V, name="u", dtype=vector.dtype) for V in unknowns.spaces]
        unknowns.assign(vector, functions)
        return functions if self._is_blocked else functions[0]
