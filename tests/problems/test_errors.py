"""Bad input raises on every rank, with its cause. A rank that did not raise would hang the run."""

import os

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    ROOT,
    both_routes,
    constant,
    curved,
    make_mesh,
    poisson_form,
    real_only,
    run_python,
    side,
    solve,
    square,
)

import dolfinx_cr as cr

pytestmark = pytest.mark.core

LAST = COMM.rank == COMM.size - 1


@pytest.fixture(scope="module")
def V():
    return cr.functionspace(square(4), 2)


@pytest.mark.parametrize(
    ("degree", "options", "error", "words"),
    [
        (0, {}, ValueError, "degree must be an integer from 1 to 20"),
        (21, {}, ValueError, "from 1 to 20"),
        (2.5, {}, TypeError, "degree must be an integer"),
        (True, {}, TypeError, "degree must be an integer"),
        ("2", {}, TypeError, "degree must be an integer"),
        (4, {"bubble_degree": 5}, ValueError, "bubble_degree .* from 1 to 4"),
        (4, {"bubble_degree": -1}, ValueError, "bubble_degree"),
        (4, {"bubble_degree": 2}, ValueError, "odd"),
        (4, {"bubble_degree": 1.0}, TypeError, "bubble_degree must be an integer"),
        (4, {"shape": 2}, TypeError, "shape"),
    ],
)
def test_bad_degrees(V, degree, options, error, words):
    with pytest.raises(error, match=words):
        cr.element(degree, **options)
    with pytest.raises(error, match=words):
        cr.functionspace(V.mesh, degree, **options)


def test_bad_basis_and_type():
    with pytest.raises(ValueError, match="modal"):
        cr.element(2, basis="spectral")
    with pytest.raises(ValueError, match="float32"):
        cr.element(2, dtype=np.complex128)


def test_cells_that_are_not_triangles():
    for msh in (
        mesh.create_unit_square(COMM, 3, 3, mesh.CellType.quadrilateral),
        mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.hexahedron),
    ):
        with pytest.raises(ValueError, match=f"triangles.*{msh.topology.cell_type.name}"):
            cr.functionspace(msh, 2)


def test_cell_without_area():
    msh = make_mesh([[0, 0], [1, 0], [2, 0], [1, 1]], [[0, 1, 3], [1, 2, 3], [0, 1, 2]])
    with pytest.raises(ValueError, match="zero area"):
        cr.functionspace(msh, 2)


@both_routes
@pytest.mark.skipif(COMM.size == 1, reason="one rank has no ghosts")
def test_missing_ghost_cells(route):
    V = cr.functionspace(square(4, ghosts=False), 2)
    with pytest.raises(ValueError, match=r"ghost cells.*shared_facet"):
        solve(route, V, 1.0, [cr.dirichletbc(0, V)])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"diffusivity": 0}, "diffusivity must be positive"),
        ({"diffusivity": np.inf}, "diffusivity must be finite"),
        ({"diffusivity": ((1, 2), (2, 1))}, "positive definite"),
        ({"diffusivity": ((2, 1), (0, 2))}, "symmetric"),
        ({"diffusivity": (1, 2)}, "2 x 2"),
        ({"diffusivity": lambda x: 0.9 - x[0] * x[1] * 2}, "diffusivity must be positive"),
        ({"eta": 0}, "eta must be positive"),
        ({"eta": np.nan}, "eta must be positive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_coefficients(V, options, words):
    with pytest.raises(ValueError, match=words):
        cr.PoissonProblem(V, 1, bcs=[cr.dirichletbc(0, V)], **options)
    with pytest.raises(ValueError, match=words):
        cr.stabilization(V, ufl.TrialFunction(V), ufl.TestFunction(V), **options)


@pytest.mark.parametrize("name", ["diffusivity", "reaction"])
@pytest.mark.parametrize("value", [-1, np.nan])
def test_coefficient_that_goes_bad_on_one_rank(V, name, value):
    function = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    function.x.array[:] = 1
    problem = cr.PoissonProblem(V, 1, bcs=[cr.dirichletbc(0, V)], **{name: function})
    function.x.array[: int(LAST)] = value
    with pytest.raises(ValueError, match=name):
        problem.solve()


@pytest.mark.parametrize("make", [square, curved])
def test_bad_sources(make):
    V = cr.functionspace(make(4), 2)
    bcs = [cr.dirichletbc(0, V)]
    for f, error, words in [
        (lambda x: np.where(x[0] + x[1] > 1.8, np.nan, 1), ValueError, "f must be finite"),
        (lambda x: x[:2], ValueError, "f must return shape"),
        (lambda x: 1 / int(not LAST), ZeroDivisionError, "zero"),
        ((1, 2), ValueError, "f must have shape"),
        ("x[0]", TypeError, "f must be a number"),
        (ufl.SpatialCoordinate(square(2))[0], ValueError, "another mesh"),
    ]:
        with pytest.raises(error, match=words):
            cr.PoissonProblem(V, f, bcs=bcs).solve()


def test_bad_dirichlet_parts(V):
    for facets, error, words in [
        (np.zeros(0, np.int32), ValueError, "empty"),
        (side(0, 7), ValueError, "empty"),
        (np.array([10**6 if LAST else 0]), ValueError, "local"),
        (np.array([0.5]), TypeError, "integer array"),
        ("inlet", ValueError, "no facet tag 'inlet'"),
    ]:
        with pytest.raises(error, match=words):
            cr.dirichletbc(0, V, facets=facets)
    with pytest.raises(ValueError, match="finite"):
        cr.dirichletbc(lambda x: np.where(x[0] + x[1] > 1.9, np.inf, 0), V)


@both_routes
def test_conditions_of_the_wrong_kind_or_space(V, route):
    with pytest.raises(ValueError, match="another function space"):
        solve(route, V, 1.0, [cr.dirichletbc(0, cr.functionspace(V.mesh, 2))])
    native = fem.dirichletbc(fem.Function(V), np.zeros(0, np.int32))
    with pytest.raises(TypeError, match=r"dolfinx_cr\.dirichletbc"):
        solve(route, V, 1.0, [native])


def test_conditions_left_out_of_the_stabilization(V):
    bcs = [cr.dirichletbc(lambda x: x[0] ** 2, V)]
    uh = cr.LinearProblem(*ufl.system(poisson_form(V, -2.0, [])), bcs=bcs).solve()
    assert cr.errornorm(lambda x: x[0] ** 2, uh) < 1e-11
    with pytest.raises(ValueError, match="other Dirichlet conditions"):
        cr.LinearProblem(*ufl.system(poisson_form(V, -2.0, [], eta=50)), bcs=bcs)


def test_spaces_that_are_not_cr(V):
    mixed = basix.ufl.mixed_element([V.ufl_element()] * 2)
    for element in (("Lagrange", 2), mixed):
        with pytest.raises(ValueError, match="not a CR space"):
            cr.dirichletbc(0, fem.functionspace(V.mesh, element))
    with pytest.raises(ValueError, match="collapse"):
        cr.PoissonProblem(fem.functionspace(V.mesh, mixed).sub(0), 1)


def test_bad_neumann_parts(V):
    with pytest.raises(ValueError, match="overlaps"):
        cr.PoissonProblem(V, 1, bcs=[cr.dirichletbc(0, V)], neumann=[(1, side(0, 0))])
    with pytest.raises(ValueError, match="inside"):
        cr.PoissonProblem(V, 1, neumann=[(1, np.arange(V.mesh.topology.index_map(1).size_local))])
    with pytest.raises(TypeError, match="pairs"):
        cr.PoissonProblem(V, 1, neumann=(1.0, side(0, 0)))


@pytest.mark.parametrize("make", [square, curved])
@pytest.mark.parametrize("p", [2, 4])
@pytest.mark.parametrize("eta", [0.01, 0.5])
def test_eta_too_small_for_cg(eta, p, make):
    V = cr.functionspace(make(6), p)
    with pytest.raises(cr.SolverError, match=r"eta.*too small"):
        cr.PoissonProblem(V, 1, bcs=[cr.dirichletbc(0, V)], eta=eta).solve()


@pytest.mark.serial
@pytest.mark.script
def test_eta_too_small_with_nan_in_fresh_memory(monkeypatch):
    monkeypatch.setenv("MALLOC_PERTURB_", "256")
    script = """
import signal
from helpers import cr, curved
V = cr.functionspace(curved(6), 4)
problem = cr.PoissonProblem(V, 1, bcs=[cr.dirichletbc(0, V)], eta=0.01)
signal.alarm(120)
try:
    problem.solve()
except cr.SolverError as error:
    print(error)
"""
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"), prepend=os.pathsep)
    assert run_python("-c", script, ranks=2).count("too small") == 2


def test_solver_that_runs_out_of_iterations(V):
    bcs, options = [cr.dirichletbc(0, V)], {"ksp_type": "cg", "ksp_max_it": 2}
    with pytest.raises(cr.SolverError, match="MAX_IT"):
        cr.PoissonProblem(V, 1, bcs=bcs, petsc_options=options).solve()
    system = ufl.system(poisson_form(V, 1.0, bcs))
    with pytest.raises(cr.SolverError, match="MAX_IT"):
        cr.LinearProblem(*system, bcs=bcs, petsc_options=options).solve()
    with pytest.raises(cr.SolverError, match="petsc_options"):
        cr.PoissonProblem(V, 1, bcs=bcs, petsc_options={"pc_type": "no_such_method"})


def test_singular_and_non_finite_linear_problems(V):
    with pytest.raises(cr.SolverError, match="singular"):
        solve("ufl", V, 1.0, [])
    with pytest.raises(cr.SolverError, match="NaN"):
        solve("ufl", V, constant(V.mesh, np.nan), [cr.dirichletbc(0, V)])


@real_only
def test_complex_data_on_the_real_build(V):
    with pytest.raises(TypeError, match="complex build"):
        cr.dirichletbc(1j, V)


def test_bad_norm(V):
    with pytest.raises(ValueError, match="'L2', 'H1' or 'DG'"):
        cr.errornorm(0, fem.Function(V), "H2")


@pytest.mark.serial
@pytest.mark.parametrize(
    "preparation",
    ["sys.modules['dolfinx'] = None", "import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.5.2'"],
)
def test_import_without_a_suitable_dolfinx(preparation):
    script = f"import sys; {preparation}; import dolfinx_cr"
    output = run_python("-c", script, check=False)
    assert all(words in output for words in ("ImportError", "[binary]", "conda install"))
