"""`LinearProblem` as scripts for DOLFINx use it."""

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, LU, constant, poisson_form, real_only, run_python, side, square
from ufl import dx, grad, inner

import dolfinx_cr as cr


class Case:
    """-div(κ∇u) = -2 with u = x² / κ, for the present value of κ."""

    def __init__(self, degree=2, n=4, **options):
        self.V = V = cr.functionspace(square(n), degree)
        self.kappa = constant(V.mesh, 1)
        self.exact = ufl.SpatialCoordinate(V.mesh)[0] ** 2 / self.kappa
        self.bcs = [cr.dirichletbc(self.exact, V)]
        self.system = ufl.system(poisson_form(V, -2.0, self.bcs, diffusivity=self.kappa))
        self.problem = cr.LinearProblem(*self.system, bcs=self.bcs, **options)

    def solve(self):
        assert cr.errornorm(self.exact, self.problem.solve()) < 1e-9
        assert self.problem.solver.getConvergedReason() > 0


WAYS = pytest.mark.parametrize(
    "options", [{}, {"preconditioner": "low_order"}, {"petsc_options": LU}], ids=str
)


@WAYS
@pytest.mark.parametrize("degree", [2, 3])
def test_matrix_and_vectors_are_those_of_the_last_solve(degree, options):
    case = Case(degree, **options)
    theirs = dolfinx.fem.petsc.LinearProblem(
        *case.system, bcs=case.bcs, petsc_options_prefix="theirs_", petsc_options=LU
    )
    for value in (1, 3):
        case.kappa.value = value
        case.solve()
        theirs.solve()
        case.kappa.value = 7
        assert (case.problem.A - theirs.A).norm() < 1e-10 * theirs.A.norm()
        assert (case.problem.b - theirs.b).norm() < 1e-10 * theirs.b.norm()
        assert (case.problem.x - theirs.x).norm() < 1e-9
    assert case.problem.is_condensed == ("petsc_options" not in options)
    assert (case.problem.a.rank, case.problem.L.rank, case.problem.P_mat) == (2, 1, None)


@WAYS
def test_solver_by_hand_takes_the_full_system(options):
    case = Case(**options)
    case.solve()
    problem, x = case.problem, case.problem.x.duplicate()
    problem.solver.solve(2 * problem.b, x)
    assert (x - 2 * problem.x).norm() < 1e-9
    problem.A.scale(4)
    problem.solver.solve(2 * problem.b, x)
    assert (x - problem.x / 2).norm() < 1e-9
    case.solve()


@WAYS
@pytest.mark.parametrize("is_late", [False, True])
def test_solver_that_a_script_configures(is_late, options):
    case = Case(**options)
    if is_late:
        case.solve()
    solver = case.problem.solver
    solver.setType("gmres")
    solver.setTolerances(rtol=1e-13, max_it=5000)
    solver.getPC().setType("jacobi")
    case.solve()
    assert (solver.getType(), solver.getPC().getType()) == ("gmres", "jacobi")
    assert solver.getIterationNumber() > 20
    assert solver.getOperators()[0] == case.problem.A


def test_preconditioner_form_and_kind():
    case = Case()
    options = {"ksp_type": "cg", "ksp_rtol": 1e-12} | {k: LU[k] for k in LU if k != "ksp_type"}
    for extra in ({"P": 2 * case.system[0], "petsc_options": options}, {"kind": "aij"}):
        uh = fem.Function(case.V)
        case.problem = cr.LinearProblem(*case.system, bcs=case.bcs, u=uh, **extra)
        case.solve()
        assert case.problem.u is uh
        assert (case.problem.P_mat is None) == ("P" not in extra)


def test_field_split_on_a_nested_matrix():
    V, S = (cr.functionspace(msh, 3) for msh in [square(3)] * 2)
    (u, v), (s, q) = ((ufl.TrialFunction(W), ufl.TestFunction(W)) for W in (V, S))
    a = [[inner(u, v) * dx, None], [-inner(u, q) * dx, inner(s, q) * dx]]
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "pc_type": "fieldsplit"}
    problem = cr.LinearProblem(
        a, [inner(2, v) * dx, inner(1, q) * dx], kind="nest", petsc_options=options
    )
    assert [cr.errornorm(0, w) for w in problem.solve()] == pytest.approx([2, 3])
    assert len(problem.solver.getPC().getFieldSplitSubKSP()) == 2
    assert (problem.A @ problem.x - problem.b).norm() < 1e-10


@WAYS
def test_operator_is_kept_until_the_form_changes(options):
    case = Case(**options)
    case.solve()
    first = case.problem.solver.getOperators()[1]
    case.solve()
    assert case.problem.solver.getOperators()[1] == first
    case.kappa.value = 2
    case.solve()
    second = case.problem.solver.getOperators()[1]
    case.V.mesh.geometry.x[:] *= 2
    case.solve()
    assert first != second != case.problem.solver.getOperators()[1]


@WAYS
def test_solver_is_a_ksp_on_the_whole_form_for_petsc_too(options):
    case = Case(**options)
    case.solve()
    problem, x = case.problem, case.problem.x.duplicate()
    assert (problem.solver.getOperators()[0] @ problem.x - problem.b).norm() < 1e-9
    PETSc.KSP.solve(problem.solver, 2 * problem.b, x)
    assert problem.solver.getConvergedReason() > 0
    assert (x - 2 * problem.x).norm() < 1e-9
    case.solve()
    assert problem.is_condensed == ("petsc_options" not in options)


def test_monitor_and_tolerance_of_a_script_outlive_the_operator():
    case, norms = Case(preconditioner="low_order"), []
    case.solve()
    solver = case.problem.solver
    tight = solver.getIterationNumber()
    solver.setMonitor(lambda ksp, count, norm: norms.append(norm))
    solver.setTolerances(rtol=1e-4)
    for case.kappa.value in 1, 2, 3:
        norms.clear()
        case.problem.solve()
        assert case.problem.solver is solver
        assert case.problem.is_condensed
        assert len(norms) - 1 == solver.getIterationNumber() < tight / 2
        assert norms[-1] == solver.getResidualNorm() <= 1e-4 * norms[0]


def test_factors_of_the_condensed_matrix_are_the_solvers():
    case = Case()
    case.solve()
    pc = case.problem.solver.getPC()
    assert pc.getFactorSolverType() == "mumps"
    assert pc.getFactorMatrix().getMumpsInfog(1) == 0


def test_null_space_on_the_operator_of_the_solver():
    V = cr.functionspace(square(3), 3, basis="nodal")
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    reaction = constant(V.mesh, 1)
    L = inner(-2, v) * dx + inner(2 * x[0] * ufl.FacetNormal(V.mesh)[0], v) * ufl.ds
    problem = cr.LinearProblem((inner(grad(u), grad(v)) + reaction * inner(u, v)) * dx, L)
    problem.solve()
    reaction.value = 0
    problem.solver.getOperators()[0].setNullSpace(PETSc.NullSpace().create(True, comm=COMM))
    assert cr.errornorm(x[0] ** 2, problem.solve(), "H1") < 1e-8


def test_conditions_that_a_script_replaces():
    V = cr.functionspace(square(3), 3)
    problem = cr.LinearProblem(
        *ufl.system(poisson_form(V, constant(V.mesh, 0), [])), bcs=[cr.dirichletbc(1, V)]
    )
    assert cr.errornorm(1, problem.solve()) < 1e-11
    problem.bcs = [cr.dirichletbc(2, V, facets=side(0, 0))]
    assert cr.errornorm(2, problem.solve()) < 1e-11


@pytest.mark.parametrize("basis", ["modal", "nodal"])
@pytest.mark.parametrize(
    "options",
    [None, {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-12, "ksp_gmres_restart": 400}],
)
def test_null_space_of_the_constants(basis, options):
    V = cr.functionspace(square(3), 3, basis=basis)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    L = inner(-2, v) * dx + inner(2 * x[0] * ufl.FacetNormal(V.mesh)[0], v) * ufl.ds
    problem = cr.LinearProblem(inner(grad(u), grad(v)) * dx, L, petsc_options=options)
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
    if basis == "modal":
        with pytest.raises(ValueError, match=r"null space.*interpolate\(1, V\)"):
            problem.solve()
        one = cr.interpolate(1, V)
        one.x.petsc_vec.normalize()
        problem.A.setNullSpace(PETSc.NullSpace().create(vectors=[one.x.petsc_vec], comm=COMM))
    assert cr.errornorm(x[0] ** 2, problem.solve(), "H1") < 1e-8


@real_only
@pytest.mark.serial
@pytest.mark.script
def test_options_from_the_command_line_and_the_environment(monkeypatch):
    script = """
import ufl, dolfinx_cr as cr
V = cr.functionspace(cr.lshape_mesh(1), 3)
u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0, V)]
forms = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
for problem in (
    cr.PoissonProblem(V, 1, bcs=bcs),
    cr.LinearProblem(*forms, bcs=bcs, petsc_options={"pc_type": "lu"}),
    cr.LinearProblem(*forms, bcs=bcs, petsc_options_prefix="mine_"),
):
    problem.solve()
    print(problem.solver.getType(), problem.solver.getPC().getType())
"""
    monkeypatch.setenv(
        "PETSC_OPTIONS", "-dolfinx_cr_pc_type jacobi -dolfinx_cr_ksp_converged_reason"
    )
    output = run_python(
        "-c", script, "-dolfinx_cr_ksp_type", "bcgs", "-mine_pc_type", "sor"
    ).splitlines()
    assert sorted(line for line in output if line.startswith("bcgs")) == ["bcgs jacobi"] * 2 + [
        "bcgs sor"
    ]
    assert sum("converged due to" in line for line in output) == 3


def test_bad_arguments():
    case = Case()
    a, L = case.system
    with pytest.raises(TypeError, match="a must be a bilinear"):
        cr.LinearProblem(L, L)
    with pytest.raises(TypeError, match="L must be a linear"):
        cr.LinearProblem(a, a)
    with pytest.raises(ValueError, match="prefix"):
        cr.LinearProblem(a, L, petsc_options_prefix="")
    case.kappa.value = np.nan
    case.problem.bcs = []
    with pytest.raises(cr.SolverError, match="matrix holds NaN"):
        case.problem.solve()


@WAYS
def test_transposed_solve_keeps_the_solver(options):
    V = cr.functionspace(square(4), 3)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(grad(u), grad(v)) + inner(3 * u.dx(0), v)) * dx
    problem = cr.LinearProblem(a, inner(1, v) * dx, bcs=[cr.dirichletbc(0, V)], **options)
    first = problem.solve().x.array.copy()
    x, product = problem.b.duplicate(), problem.b.duplicate()
    problem.solver.solveTranspose(problem.b, x)
    problem.A.multTranspose(x, product)
    assert (product - problem.b).norm() < 1e-10 * problem.b.norm()
    assert problem.solve().x.array == pytest.approx(first, abs=1e-10)
    assert problem.is_condensed == ("petsc_options" not in options)


def test_preconditioner_without_a_method_is_iterated_with():
    case = Case()
    u, v = case.system[0].arguments()[::-1]
    by_hand, with_form = case.problem, {"P": case.system[0] + 50 * inner(u, v) * dx}
    by_hand.solver.getPC().setType("jacobi")
    for problem in by_hand, cr.LinearProblem(*case.system, bcs=case.bcs, **with_form):
        assert cr.errornorm(case.exact, problem.solve()) < 1e-7


@pytest.mark.parametrize(
    "options", [{"ksp_rtol": 0, "ksp_atol": 1e-13}, {"ksp_max_it": 500}], ids=str
)
def test_tolerances_alone(options):
    Case(n=20, petsc_options=options).solve()


def test_change_to_the_list_of_conditions_counts():
    V = cr.functionspace(square(2), 3)
    bcs = [cr.dirichletbc(2, V)]
    problem = cr.LinearProblem(*ufl.system(poisson_form(V, constant(V.mesh, 0), [])), bcs=bcs)
    problem.solve()
    bcs[0] = cr.dirichletbc(1, V)
    assert cr.errornorm(1, problem.solve()) < 1e-11


@real_only
@pytest.mark.serial
@pytest.mark.script
def test_filled_cache_serves_without_a_compiler_or_a_home(tmp_path, monkeypatch):
    script = f"""
import ufl, dolfinx_cr as cr
V = cr.functionspace(cr.lshape_mesh(0), 1)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
problem = cr.LinearProblem(a, 3 * v * ufl.dx, jit_options={{"cache_dir": "{tmp_path}"}})
print(problem.solve().x.array.mean())
"""
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file" / "below"))
    first = run_python("-c", script)
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    assert [float(first), float(run_python("-c", script))] == pytest.approx([3, 3])


def test_compiled_preconditioner_follows_its_data():
    V = cr.functionspace(square(4), 3)
    u, v, weight = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, 1)
    a = (inner(grad(u), grad(v)) + inner(u, v)) * dx
    P = fem.form((weight * inner(grad(u), grad(v)) + inner(u, v)) * dx)
    exact = ufl.SpatialCoordinate(V.mesh)[0] ** 3
    options = LU | {"ksp_type": "gmres", "ksp_rtol": 1e-12}
    problem = cr.LinearProblem(a, ufl.replace(a, {u: exact}), P=P, petsc_options=options)
    for weight.value in 1, 100:
        assert cr.errornorm(exact, problem.solve()) < 1e-9
        assert (problem.solver.getIterationNumber() == 1) == (weight.value == 1)
