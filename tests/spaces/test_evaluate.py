import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, curved, make_mesh, random_degrees, square, square_arrays

import dolfinx_cr as cr

pytestmark = pytest.mark.core

POINTS = np.random.default_rng(0).uniform(0, 1, (60, 2))


def quadratic(x):
    return np.array([x[0] ** 2 - x[1], x[0] * x[1]])


@pytest.mark.parametrize(
    "make",
    [
        lambda msh: cr.functionspace(msh, 4, shape=(2,)),
        lambda msh: cr.functionspace(msh, 3, basis="nodal", shape=(2,)),
        lambda msh: cr.functionspace(msh, random_degrees(msh, 2, 5), shape=(2,)),
        lambda msh: cr.standard_functionspace(msh, 2, shape=(2,)),
    ],
)
@pytest.mark.parametrize(("origin", "size"), [(0, 1), (0, 1e-12), (0, 1e12), (5e6, 10)])
def test_values_inside_on_the_boundary_and_outside(make, origin, size):
    points, cells = square_arrays(4)
    V = make(make_mesh(origin + size * points, cells))
    uh = cr.interpolate(lambda x: quadratic((x - origin) / size), V)
    inside = np.r_[POINTS, points, [[0.3, 0], [1, 0.7]]]
    values = cr.evaluate(uh, origin + size * np.r_[inside, [[-1e-6, 0.5], [2, 2]]])
    assert values[:-2] == pytest.approx(quadratic(inside.T).T, abs=1e-9)
    assert np.isnan(values[-2:]).all()


@pytest.mark.parametrize("make", [square, curved])
@pytest.mark.parametrize("element", [("BDM", 3), ("P", 2, (2,))])
def test_other_elements(element, make):
    uh = fem.Function(fem.functionspace(make(3), element))
    uh.interpolate(lambda x: x[:2])
    points = 0.2 + 0.6 * POINTS
    assert cr.evaluate(uh, points) == pytest.approx(points, abs=1e-9)


def test_mean_where_cells_meet():
    uh = fem.Function(fem.functionspace(mesh.create_unit_square(COMM, 4, 4), ("DG", 0)))
    uh.interpolate(lambda x: np.where(x[0] < 0.5, 1, 3))
    assert cr.evaluate(uh, [(0.4, 0.1), (0.5, 0.1), (0.5, 0.5)]) == pytest.approx([1, 2, 2])


def test_curved_edges_decide_what_is_inside():
    # One edge bulges out past all nodes, and one is hollow.
    nodes = [[0, 0], [1, 0.4], [0, 1], [0.5, 0.7], [0.1, 0.5], [0.5, 0]]
    uh = cr.interpolate(lambda x: x[0] + x[1], cr.functionspace(make_mesh(nodes, [range(6)]), 2))
    values = cr.evaluate(uh, [(0.25, -0.04), (0.15, 0.5), (0.05, 0.5), (0.25, -0.06)])
    assert values == pytest.approx([0.21, 0.65, np.nan, np.nan], nan_ok=True)


def test_shapes_and_bad_input():
    msh = square(2)
    uh = cr.interpolate(((1, 2), (3, 4)), cr.functionspace(msh, 1, shape=(2, 2)))
    assert cr.evaluate(uh, (0.5, 0.5)) == pytest.approx(np.array([[[1, 2], [3, 4]]]))
    assert cr.evaluate(uh, []).shape == (0, 2, 2)
    for points, words in [(POINTS.T, "shape"), ([(0, np.nan)], "finite"), ([(0, 0, 1)], "pairs")]:
        with pytest.raises(ValueError, match=words):
            cr.evaluate(uh, points)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="differ between ranks"):
            cr.evaluate(uh, POINTS[: COMM.rank])
    mixed = fem.functionspace(msh, basix.ufl.mixed_element([cr.element(1)] * 2))
    with pytest.raises(ValueError, match="several fields"):
        cr.evaluate(fem.Function(mixed), POINTS)
