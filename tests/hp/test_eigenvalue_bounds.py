import numpy as np
import pytest
from helpers import curved, make_mesh, square, square_arrays, two_squares

import dolfinx_cr as cr

pytest.importorskip("slepc4py")


def rectangle_values(length, count):
    squares = np.arange(1, 20) ** 2
    return np.pi**2 * np.sort(np.add.outer(squares, squares / length**2), axis=None)[:count]


def check(bounds, values, width):
    assert (bounds[:, 0] <= values).all()
    assert (values <= bounds[:, 1]).all()
    assert (bounds[:, 1] - bounds[:, 0] <= width * np.asarray(values)).all()


def test_lshape():
    bounds = cr.eigenvalue_bounds(cr.lshape_mesh(), 3, tolerance=1e-8)
    check(bounds, [9.639723844021941, 15.197251926454, 2 * np.pi**2], 1e-8)


@pytest.mark.parametrize("count", [2, 10])
def test_square_with_multiplicities_also_where_count_cuts_one(count):
    check(cr.eigenvalue_bounds(square(2), count, tolerance=1e-8), rectangle_values(1, count), 1e-8)


@pytest.mark.parametrize(("length", "unit"), [(1 + 1e-7, 1e-6), (12, 1e5)])
def test_clusters_in_any_units(length, unit):
    points, cells = square_arrays(2)
    bounds = cr.eigenvalue_bounds(make_mesh(points * [length, 1] * unit, cells), 2)
    check(bounds, rectangle_values(length, 2) / unit**2, 1e-6)


def test_two_pieces_double_every_value():
    bounds = cr.eigenvalue_bounds(two_squares(2), 3, tolerance=1e-3)
    check(bounds, rectangle_values(1, 2).repeat(2)[:3], 1e-3)


def test_wider_bounds_come_with_a_warning():
    with pytest.warns(UserWarning, match="bounds hold"):
        bounds = cr.eigenvalue_bounds(cr.lshape_mesh(), 1, tolerance=1e-9, max_unknowns=400)
    check(bounds, [9.639723844021941], 0.1)


def test_bad_input():
    with pytest.raises(ValueError, match="curved"):
        cr.eigenvalue_bounds(curved(2), 1)
    with pytest.raises(ValueError, match="count"):
        cr.eigenvalue_bounds(square(2), 0)
    with pytest.raises(ValueError, match="tolerance"):
        cr.eigenvalue_bounds(square(2), 1, tolerance=0)


def test_enclosure_holds_at_map_coordinates():
    leg, corner = 322122547 / 2**30, np.array([512345.0, -2023456.0])
    msh = make_mesh(
        corner + leg * np.array([(0, 0), (1, 0), (0, 1), (0.5, 0.5)]), [(0, 1, 3), (0, 3, 2)]
    )
    before = msh.geometry.x.copy()
    ((lower, upper),) = cr.eigenvalue_bounds(msh, 1, tolerance=1e-9)
    assert lower <= 5 * np.pi**2 / leg**2 <= upper
    assert np.array_equal(msh.geometry.x, before)
