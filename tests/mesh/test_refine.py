"""Refining any mesh, and carrying tags and functions along."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    cube,
    cube_arrays,
    curved,
    curved_by,
    disc,
    integral,
    largest,
    make_mesh,
    random_degrees,
    rate,
    side,
    sphere,
    square,
    torus,
    with_midpoints,
)
from mesh_files import write_tagged_square

import dolfinx_cr as cr


def warped_cube():
    points, cells = with_midpoints(*cube_arrays(1))
    return make_mesh(points + 0.08 * np.sin(3 * points[:, ::-1] + 1), cells, cell="tetrahedron")


MESHES = {
    "square": lambda: square(3),
    "curved": lambda: curved(3),
    "cubic": lambda: curved_by(3, "gll_warped"),
    "cube": lambda: cube(1),
    "warped": warped_cube,
    "sphere": lambda: sphere(12),
}


def some_cells(msh, seed):
    """About a third of the cells, by their place, so the same on any number of ranks."""
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    return np.sin(mesh.compute_midpoints(msh, msh.topology.dim, cells) @ (97, 61, 43) + seed) > 0.4


def thrice(domain, **options):
    for seed in range(3):
        domain = cr.refine(domain, some_cells(cr.mesh_data(domain).mesh, seed), **options)
    return domain


def on_sphere(points):
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def cells_of(msh):
    return msh.topology.index_map(msh.topology.dim).size_global


@pytest.mark.parametrize(
    "name", [pytest.param("warped", marks=pytest.mark.core), *list(MESHES)[:4]]
)
def test_tags_of_every_dimension_and_the_shape_are_kept(name):
    msh = MESHES[name]()
    top, tags = msh.topology.dim, []
    for dimension in range(top, -1, -1):
        own = mesh.locate_entities(msh, dimension, lambda x: x[0] < 0.75)
        own = own[own < msh.topology.index_map(dimension).size_local]
        msh.topology.create_connectivity(dimension, top)
        msh.topology.create_entity_permutations()
        tags.append(mesh.meshtags(msh, dimension, own, 1 + (own % 2).astype(np.int32)))
    first = cr.mesh_data(msh)._replace(
        **dict(zip(cr.mesh_data(msh)._fields[1:], tags, strict=False))
    )

    def measures(data):
        x, kinds = ufl.SpatialCoordinate(data.mesh), ["dx", "ds", "dr", "dP"]
        given = zip(kinds if top == 3 else ["dx", "ds", "dP"], data[1:], strict=False)
        parts = [ufl.Measure(k, data.mesh, 2, {"quadrature_degree": 14}, own) for k, own in given]
        return [integral((2 + x[0] * x[1]) * part) for part in parts]

    last = thrice(first)
    assert cells_of(last.mesh) > 2 * cells_of(msh)
    assert last.mesh.geometry.cmaps[0].degree == msh.geometry.cmaps[0].degree
    assert measures(last) == pytest.approx(measures(first), rel=1e-7)
    counts = COMM.allgather(last.mesh.topology.index_map(top).size_local)
    assert max(counts) <= 1.15 * np.mean(counts) + 4


def test_names_stay_and_the_result_can_be_saved(folder):
    with pytest.warns(UserWarning, match="several tags"):
        data = cr.read_mesh(write_tagged_square(folder))
    finer = cr.refine(thrice(data), order=3)
    V = cr.functionspace(finer.mesh, 2)
    bcs = [cr.dirichletbc(0, V, facets="left")]
    uh = cr.PoissonProblem(V, 0, bcs=bcs, neumann=[(3, "right")]).solve()
    assert cr.errornorm(lambda x: 3 * x[0], uh) < 1e-10
    both = ufl.ds(
        finer.physical_groups["côtés"].tag, domain=finer.mesh, subdomain_data=finer.facet_tags
    )
    assert integral(1 * both) == pytest.approx(2)
    cr.save(folder / "finer.h5", uh)
    assert cr.errornorm(lambda x: 3 * x[0], cr.load(folder / "finer.h5")) < 1e-10


@pytest.mark.parametrize(("order", "expected"), [(1, 2), (2, 4), (4, 6)])
def test_snap_reaches_the_disc_at_the_order_of_the_cells(order, expected):
    data, errors = disc(2, order=1), []
    for _ in range(3):
        data = cr.refine(data, snap={None: on_sphere}, order=order)
        errors.append(abs(integral(1 * ufl.dx(data.mesh)) - np.pi))
    assert rate(errors) == pytest.approx(expected, abs=0.1)


def test_snapped_cells_keep_the_order_of_the_element():
    data, errors = disc(2, order=1), []
    for _ in range(4):
        data = cr.refine(data, snap={None: on_sphere}, order=4)
        V = cr.functionspace(data.mesh, 3)
        uh = cr.PoissonProblem(V, 4, bcs=[cr.dirichletbc(0, V)]).solve()
        errors.append(cr.errornorm(lambda x: 1 - x[0] ** 2 - x[1] ** 2, uh, "H1"))
    assert rate(errors) > 2.9


def test_ranks_agree_on_edges_of_equal_length():
    """A facet that only one side had split would show as a boundary inside the ball."""
    msh = mesh.create_box(COMM, [(-1, -1, -1), (1, 1, 1)], (2, 2, 2))
    msh.geometry.x[:] /= np.maximum(np.linalg.norm(msh.geometry.x, axis=1, keepdims=True), 1)
    last = thrice(msh, snap={None: on_sphere}, order=4).mesh
    assert integral(1 * ufl.ds(last)) == pytest.approx(4 * np.pi, rel=1e-4)


def wave(x):
    return np.array([np.sin(4 * x[0] + 2 * x[1]), np.exp(x[1] + x[2])])


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("name", MESHES)
def test_function_keeps_its_integral_over_several_refinements(name, p):
    msh = MESHES[name]()
    old = cr.interpolate(wave, cr.functionspace(msh, p, shape=(2,)))
    new = cr.interpolate(old, cr.functionspace(thrice(msh).mesh, p, shape=(2,)))
    # No rule is exact for the area of a curved surface.
    dx, tolerance = ufl.dx(degree=14), 1e-5 if name == "sphere" else 1e-12
    for k in range(2):
        assert integral(new[k] * dx) == pytest.approx(integral(old[k] * dx), abs=tolerance)
    assert cr.errornorm(wave, new) < 1.3 * cr.errornorm(wave, old)


@pytest.mark.parametrize("kind", ["modal", "variable", "standard", "mixed", "tetrahedra"])
def test_polynomials_are_carried_exactly(kind):
    def space(msh):
        if kind == "mixed":
            parts = [cr.element(4, shape=(2,)), basix.ufl.element("P", "triangle", 3, shape=(2,))]
            return fem.functionspace(msh, basix.ufl.mixed_element(parts))
        if kind == "standard":
            return cr.standard_functionspace(msh, 4, shape=(2,))
        degree = random_degrees(msh, 3, 5) if kind == "variable" else 3
        return cr.functionspace(msh, degree, shape=(2,), basis="modal" if kind == "modal" else None)

    def cubic(x):
        return np.array([x[0] ** 3 - x[1] * x[2], 1 + x[0] * x[1] ** 2])

    msh = cube(1) if kind == "tetrahedra" else square(3)
    if kind == "mixed":
        old = fem.Function(space(msh))
        for index in range(2):
            old.sub(index).interpolate(cubic)
    else:
        old = cr.interpolate(cubic, space(msh))
    new = cr.interpolate(old, space(thrice(msh).mesh))
    for part in new.split() if kind == "mixed" else [new]:
        assert cr.errornorm(cubic, part) < 1e-12


@pytest.mark.parametrize("name", ["curved", "warped"])
def test_adapt_splits_where_the_indicators_are(name):
    uh = cr.interpolate(wave, cr.functionspace(msh := MESHES[name](), 2, shape=(2,)))
    V = cr.adapt(uh, 1.0 * some_cells(msh, 0), max_degree=2)
    assert cells_of(msh) < cells_of(V.mesh) < 4 * cells_of(msh)
    assert (largest(cr.cell_degrees(V)), V.value_shape) == (2, (2,))
    assert integral(cr.interpolate(uh, V)[1] * ufl.dx) == pytest.approx(integral(uh[1] * ufl.dx))


def test_bad_input():
    msh = disc(2)
    msh.topology.create_entities(1)
    for split in mesh.refine, mesh.uniform_refine:
        with pytest.raises(NotImplementedError, match=r"Use dolfinx_cr\.refine"):
            split(msh)
    for words, arguments in [
        ("indices of this rank", {"cells": [10_000 * (COMM.rank == 0)]}),
        ("indices of this rank", {"cells": [0.5]}),
        ("far beyond its cell", {"snap": {None: lambda points: 3 * points}}),
        ("one point in each row", {"snap": {None: lambda points: points.ravel()}}),
        ("no facet tag 'rim'", {"snap": {"rim": on_sphere}}),
        ("order", {"order": 1}),
    ]:
        with pytest.raises(ValueError, match=words):
            cr.refine(msh, **arguments)
    with pytest.raises(ValueError, match="folded some cells"):
        flat = mesh.create_rectangle(COMM, [(0, 0), (1, 0.01)], (3, 3))
        cr.refine(flat, snap={side(1, 0): lambda points: points * (1, 0, 1) + (0, 0.02, 0)})
    with pytest.raises(ValueError, match="this mesh has none"):
        cr.refine(sphere(30), snap={None: on_sphere})
    with pytest.raises(ValueError, match="periodic"):
        cr.refine(torus(4))
    old, finer = fem.Function(cr.functionspace(msh, 1)), cr.refine(msh).mesh
    with pytest.raises(ValueError, match="shape"):
        cr.interpolate(old, cr.functionspace(finer, 1, shape=(2,)))
    with pytest.raises(ValueError, match="another mesh"):
        cr.interpolate(fem.Function(cr.functionspace(finer, 1)), old.function_space)
