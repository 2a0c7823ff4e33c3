"""Values from an independent dense solve, and values on meshes of other projects."""

import numpy as np
import pytest
import ufl
from helpers import (
    REFERENCE,
    both_routes,
    boundary,
    by_cell,
    external_mesh,
    integral,
    make_mesh,
    solve,
)

import dolfinx_cr as cr

pytestmark = pytest.mark.core

DATA = {
    "quintic": lambda x: x[0] ** 3 * x[1] ** 2 - x[1] ** 4 + x[0],
    "linear": lambda x: 1 + x[0] - 2 * x[1],
    "zero": lambda x: 0 * x[0],
}


def case_name(case):
    degree = "variable" if isinstance(case["degree"], list) else case["degree"]
    return f"{degree}-{case['bubble_degree']}-{case['eta']}-{case['dirichlet']}"


@both_routes
@pytest.mark.parametrize("case", REFERENCE["cases"], ids=case_name)
def test_reference_case(case, route):
    msh = make_mesh(REFERENCE["points"], REFERENCE["cells"])
    degree, bubble_degree = case["degree"], case["bubble_degree"]
    if isinstance(degree, list):
        V = cr.functionspace(msh, by_cell(msh, degree))
    elif bubble_degree % 2 == 0:
        V = cr.standard_functionspace(msh, degree)
    else:
        V = cr.functionspace(msh, degree, bubble_degree=bubble_degree)
    facets = None
    if case["dirichlet"] == "left_and_bottom":
        facets = boundary(msh, lambda x: np.isclose(x[0] * x[1], 0) & (x[0] + x[1] < 2))
    x = ufl.SpatialCoordinate(msh)
    bc = cr.dirichletbc(DATA[case["g"]], V, facets=facets)
    uh = solve(route, V, 10 + 20 * x[0] * x[1], [bc], eta=case["eta"])

    free = V.dofmap.index_map.size_global - msh.comm.allreduce(bc.dof_indices()[1])
    assert free == case["free_dofs"]
    assert integral(cr.field(uh) * ufl.dx) == pytest.approx(case["integral"], rel=1e-10)
    assert cr.errornorm(0, uh) ** 2 == pytest.approx(case["l2_squared"], rel=1e-10)
    assert cr.errornorm(0, uh, "H1") ** 2 == pytest.approx(case["h1_squared"], rel=1e-10)


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("north_sea.msh", 10920, 2.2654681e22),
        ("annulus.msh", 98, 0.010105949),
        ("internal.msh", 274, 0.03514425),
        ("oriented_squares.msh", 266, 0.03514425),
        ("square_bin_physnames.msh", 242, 0.035144243),
        ("cylinder_stokes.msh", 293, 59.709518),
    ],
)
def test_meshes_of_other_projects(name, cells, expected):
    msh = cr.read_mesh(external_mesh(name)).mesh
    V = cr.functionspace(msh, 4)
    problem = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)])
    assert integral(problem.solve() * ufl.dx) == pytest.approx(expected, rel=1e-6)
    assert msh.topology.index_map(2).size_global == cells
    assert 1 < problem.solver.getIterationNumber() < 60


def test_curved_mesh_of_another_project():
    V = cr.functionspace(cr.read_mesh(external_mesh("quadratic_tri.msh")).mesh, 4)
    uh = cr.PoissonProblem(V, 1.0, bcs=[cr.dirichletbc(0.0, V)]).solve()
    # On a disc of radius R the integral is π R⁴ / 8.
    assert integral(uh * ufl.dx) == pytest.approx(np.pi / 128, rel=1e-4)


def test_mixed_mesh_of_another_project():
    with pytest.raises(ValueError, match="quadrilaterals"):
        cr.read_mesh(external_mesh("mixedtriquad.msh"))
