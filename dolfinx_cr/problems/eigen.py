"""Eigenvalue problems given as UFL forms."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type

from dolfinx_cr.elements.family import checked_integer
from dolfinx_cr.engine import interrupts, petsc
from dolfinx_cr.engine.form_kernels import compiler_settings
from dolfinx_cr.engine.options import Options, settings_of
from dolfinx_cr.engine.solve.plan import Strategy
from dolfinx_cr.engine.vectors import Action, compile_forms, is_zero
from dolfinx_cr.forms.factors import differentiated
from dolfinx_cr.forms.form_lists import at_solution, forms_in, with_data_in_load
from dolfinx_cr.forms.measures import on_one_mesh
from dolfinx_cr.mesh import parallel
from dolfinx_cr.problems.eigen_search import Search, Wanted
from dolfinx_cr.problems.operator import as_blocks, space_of
from dolfinx_cr.problems.point_masses import PointMasses, split_off
from dolfinx_cr.problems.system import FormSystem
from dolfinx_cr.problems.user_forms import UserForms, renew
from dolfinx_cr.spaces.conditions import as_list, update_all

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
        self._spaces = spaces
        self._is_buckling = _has_gradients(mass)
        self._given = (
            UserForms(stiffness, is_buckling=self._is_buckling),
            UserForms(mass, is_operator=False),
        )
        mesh, self._compiler = spaces[0].mesh, compiler_settings(entity_maps=entity_maps)
        self._shifts = fem.Constant(mesh, np.zeros(2, dtype=PETSc.ScalarType))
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
        self._blocks = stiffness, [list(row) for row in mass]
        form = shifted if self._is_blocked else shifted[0][0]
        self._system = FormSystem(form, self._bcs, self._settings, self._compiler)
        mass, self._on_points = ([[split_off(m)[k] for m in row] for row in mass] for k in (0, 1))
        for index, V in enumerate(self._system.unknowns.spaces):
            if is_zero(mass[index][index]):
                mass[index][index] = ufl.ZeroBaseForm((ufl.TestFunction(V), ufl.TrialFunction(V)))
        self._mass = compile_forms(mass if self._is_blocked else mass[0][0], self._compiler)
        self._stiffness = Action(stiffness, self._system.unknowns, self._compiler)

    def _shifted(self, a: Any, m: Any) -> Any:
        """Return a - σ m for one block. Either form may be missing."""
        parts = [
            -shift * part for shift, part in zip(self._shifts, split_off(m), strict=True) if part
        ]
        return on_one_mesh(sum(parts) + (a or 0), is_sum=True) if parts else a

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
        wanted = Wanted(self._count, self._target, self._options, self._is_buckling)
        points = None
        if any(forms_in(self._on_points)):
            points = PointMasses(self._on_points, self._system, self._compiler)
        search = Search(self._system, self._shifts, self._stiffness, mass, points, wanted)
        del mass
        values, vectors = search.run()
        return values if values.imag.any() else values.real, list(map(self._functions, vectors))

    def _rows(self, value: complex, mode: Sequence[fem.Function]) -> list[list[ufl.Form]]:
        """Return for each space the forms whose sum is a - |λ| m at a mode."""
        factor = -fem.Constant(self._spaces[0].mesh, PETSc.ScalarType(abs(value)))
        return [
            [*at_solution(a, mode), *(factor * form for form in at_solution(m, mode))]
            for a, m in zip(*self._blocks, strict=True)
        ]

    def _functions(self, vector: np.ndarray) -> Any:
        unknowns = self._system.unknowns
        is_complex = petsc.WIDTH == 2 or parallel.anywhere(unknowns.comm, vector.imag.any())
        vector = vector if is_complex else vector.real
        functions = [fem.Function(V, name="u", dtype=vector.dtype) for V in unknowns.spaces]
        unknowns.assign(vector, functions)
        return functions if self._is_blocked else functions[0]
