"""Meshes and measurements that the tests share."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.linalg import expm
from scipy.spatial import ConvexHull, Delaunay

import dolfinx_cr as cr
from dolfinx_cr.io.read import _stay

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
EXTERNAL_MESHES = Path(os.environ.get("DOLFINX_CR_MESHES", ROOT.parent / "shared" / "meshes"))
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())
SCALAR = dolfinx.default_scalar_type
IS_COMPLEX = np.issubdtype(SCALAR, np.complexfloating)
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
real_only = pytest.mark.skipif(IS_COMPLEX, reason="needs the real build of DOLFINx")


def require_gmsh():
    try:
        import gmsh  # noqa: F401
    except (ImportError, OSError):
        pytest.skip("needs Gmsh and the system libraries that it links to")


def run_python(*arguments, ranks=1, cwd=None, check=True, timeout=900):
    """Run a script as a user would, and return what it prints."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpiexec", path=search), "-n", str(ranks), *command]
    result = subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env=dict(os.environ), timeout=timeout
    )
    assert (result.returncode == 0) == check, result.stdout + result.stderr
    return result.stdout if check else result.stdout + result.stderr


def external_mesh(name):
    """Return the path of a third-party mesh, or skip the test."""
    path = EXTERNAL_MESHES / name
    if not path.exists():
        pytest.skip("set DOLFINX_CR_MESHES to the folder of third-party meshes")
    return path


def make_mesh(points, cells, comm=COMM, ghosts=True, dtype=np.float64, cell="triangle"):
    points, cells = np.asarray(points, dtype), np.asarray(cells, np.int64)
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    degree = {3: 1, 6: 2, 4: 1, 10: 2}[cells.shape[1]]
    element = basix.ufl.element("Lagrange", cell, degree, shape=points.shape[1:], dtype=dtype)
    mode = mesh.GhostMode.shared_facet if ghosts else mesh.GhostMode.none
    # ParMETIS fails on cells of which no two touch.
    chosen = [_stay] * comm.bcast(cells.size == len(np.unique(cells)))
    partitioner = mesh.create_cell_partitioner(*chosen, mode, 2)
    return mesh.create_mesh(comm, cells, element, points, partitioner)


def square_arrays(n, seed=0):
    """A Delaunay mesh of a perturbed grid, with points, cells and corners in random order."""
    rng = np.random.default_rng(seed)
    ticks = np.linspace(0, 1, n + 1)
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    points += rng.uniform(-0.2, 0.2, points.shape) / n * ((points > 0) & (points < 1))
    points = rng.permutation(points)
    return points, rng.permuted(rng.permutation(Delaunay(points).simplices), axis=1)


def refined(points, cells, levels):
    for _ in range(levels):
        points, nodes = with_midpoints(points, cells)
        cells = nodes[:, [[0, 4, 5], [5, 1, 3], [3, 2, 4], [4, 3, 5]]].reshape(-1, 3)
    return points, cells


def square(n, levels=0, seed=0, **options):
    return make_mesh(*refined(*square_arrays(n, seed), levels), **options)


def layered(n, origin=0.0, size=1.0, seed=0):
    """A shuffled, unstructured square with edges all along its vertical middle line."""
    points, cells = square_arrays(n, seed)
    points[np.abs(points[:, 0] - 0.5) < 0.5 / n, 0] = 0.5
    halves = [np.flatnonzero(sign * (points[:, 0] - 0.5) >= 0) for sign in (-1, 1)]
    cells = np.concatenate([half[Delaunay(points[half]).simplices] for half in halves])
    rng = np.random.default_rng(seed)
    return make_mesh(origin + size * points, rng.permuted(rng.permutation(cells), axis=1))


def curved(n, levels=0):
    """A smoothly warped square with six-node cells."""
    points, cells = with_midpoints(*refined(*square_arrays(n), levels))
    return make_mesh(points + 0.08 * np.sin(3 * points[:, ::-1] + 1), cells)


def curved_by(order, variant):
    """A smoothly warped square whose cells have any order and placement of the nodes."""
    points, cells = square_arrays(3)
    scalar = basix.ufl.element("Lagrange", "triangle", order, basix.LagrangeVariant[variant])
    reference = scalar.basix_element.points
    nodes = (np.c_[1 - reference.sum(axis=1), reference] @ points[cells]).reshape(-1, 2)
    _, first, cells = np.unique(nodes.round(9) + 0, axis=0, return_index=True, return_inverse=True)
    points, cells = nodes[first], cells.reshape(-1, len(reference))
    if COMM.rank > 0:
        points, cells = points[:0], cells[:0]
    points = points + 0.08 * np.sin(3 * points[:, ::-1] + 1)
    element = basix.ufl.blocked_element(scalar, (2,))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(COMM, cells, element, points, partitioner)


def with_hole(levels=0):
    """The unit square without its middle ninth."""
    ticks = np.linspace(0, 1, 4)
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    cells = np.random.default_rng(0).permuted(Delaunay(points).simplices, axis=1)
    outside = np.abs(points[cells].mean(axis=1) - 0.5).max(axis=1) > 1 / 6
    return make_mesh(*refined(points, cells[outside], levels))


def two_squares(n):
    """Two squares apart from each other; the second starts at x = 2."""
    points, cells = square_arrays(n)
    return make_mesh(np.r_[points, points + np.array([2, 0])], np.r_[cells, cells + len(points)])


def cube_arrays(n, seed=0):
    """A Delaunay mesh of a perturbed grid and its cube centres, with everything in random order."""
    rng = np.random.default_rng(seed)
    grids = np.linspace(0, 1, n + 1), (np.arange(n) + 0.5) / n
    points = np.vstack([np.stack(np.meshgrid(t, t, t), axis=-1).reshape(-1, 3) for t in grids])
    points += rng.uniform(-0.1, 0.1, points.shape) / n * ((points > 0) & (points < 1))
    points = rng.permutation(points)
    return points, rng.permuted(rng.permutation(Delaunay(points).simplices), axis=1)


def cube(n, seed=0, size=1.0, **options):
    points, cells = cube_arrays(n, seed)
    return make_mesh(size * points, cells, cell="tetrahedron", **options)


def with_midpoints(points, cells):
    """Return all nodes, and quadratic cells in Basix's order, with nodes at the midpoints."""
    cell = basix.CellType.triangle if cells.shape[1] == 3 else basix.CellType.tetrahedron
    sides = np.sort(cells[:, basix.topology(cell)[1]].reshape(-1, 2), axis=1)
    edges, index = np.unique(sides, axis=0, return_inverse=True)
    nodes = np.c_[cells, len(points) + index.reshape(len(cells), -1)]
    return np.r_[points, points[edges].mean(axis=1)], nodes


def ball(n):
    """The unit ball with ten-node cells, as the smooth image of a cube."""
    points, cells = with_midpoints(*cube_arrays(n))
    x = 2 * points - 1
    others = np.roll(x, 1, axis=1) ** 2, np.roll(x, 2, axis=1) ** 2
    x = x * np.sqrt(1 - others[0] / 2 - others[1] / 2 + others[0] * others[1] / 3)
    return make_mesh(x, cells, cell="tetrahedron")


def sphere(count, order=2):
    """The unit sphere with about twice that many triangles, which face either way."""
    rng = np.random.default_rng(0)
    z, angle = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    points = np.c_[np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    points = rng.permutation(points)
    cells = rng.permuted(ConvexHull(points).simplices, axis=1)
    if order == 2:
        points, cells = with_midpoints(points, cells)
    return make_mesh(points / np.linalg.norm(points, axis=1, keepdims=True), cells)


def by_cell(msh, values):
    """Return the local part of an array that follows the order of the input cells."""
    return np.asarray(values)[msh.topology.original_cell_index]


def random_degrees(msh, lowest, highest, seed=0):
    count = msh.topology.index_map(2).size_global
    return by_cell(msh, np.random.default_rng(seed).integers(lowest, highest + 1, count))


def boundary(msh, marker):
    return mesh.locate_entities_boundary(msh, msh.topology.dim - 1, marker)


def side(axis, value):
    return lambda x: np.isclose(x[axis], value)


def lagrange_condition(values, V, marker=None):
    data = fem.Function(V)
    data.interpolate(values)
    facets = boundary(V.mesh, marker or (lambda x: x[0] < np.inf))
    return fem.dirichletbc(data, fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets))


def constant(msh, value):
    return fem.Constant(msh, np.array(value, dtype=SCALAR, order="C"))


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form))).real


def largest(values):
    return COMM.allreduce(np.abs(values).max(initial=0), op=MPI.MAX)


def last(run):
    """The velocity and the pressure at the end of a run."""
    *_, (_, uh, sh) = run
    return uh, sh


def rate(errors):
    """The order of convergence between the last two of a series of halved meshes."""
    return np.log2(np.divide(errors[-2], errors[-1]))


def poisson_form(V, f, bcs, u=None, diffusivity=1, **options):
    u, v = cr.field(ufl.TrialFunction(V) if u is None else u), cr.field(ufl.TestFunction(V))
    flux = ufl.dot(ufl.grad(u), diffusivity) if getattr(diffusivity, "ufl_shape", ()) else None
    flux = diffusivity * ufl.grad(u) if flux is None else flux
    form = ufl.inner(flux, ufl.grad(v)) * ufl.dx - ufl.inner(f, v) * ufl.dx
    return form + cr.stabilization(V, u, v, bcs, diffusivity=diffusivity, **options)


def solve(route, V, f, bcs, **options):
    if route == "tuned":
        return cr.PoissonProblem(V, f, bcs=bcs, **options).solve()
    return cr.LinearProblem(*ufl.system(poisson_form(V, f, bcs, **options)), bcs=bcs).solve()


both_routes = pytest.mark.parametrize("route", ["tuned", "ufl"])


def corner(msh):
    """The singular harmonic function of the L-shape."""
    x = ufl.real(ufl.SpatialCoordinate(msh))
    angle = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * np.pi / 4
    return ufl.dot(x, x) ** (1 / 3) * ufl.sin(2 * angle / 3)


def smooth(msh):
    """A solution that is no polynomial and not zero on the boundary, and its source."""
    x = ufl.SpatialCoordinate(msh)
    exact = ufl.sin(3 * x[0] + 1) * ufl.cos(2 * x[1]) + ufl.exp(x[0] - x[1])
    return exact, -ufl.div(ufl.grad(exact))


def cell_of(n, dimension=2, order=1, size=1.0, origin=0.0):
    """A shuffled, unstructured unit square or cube whose opposite sides match.

    It has facets all along x = 1/2. With `order=2` its cells and its sides are curved.
    """
    rng = np.random.default_rng(n)
    make = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    grid = make(MPI.COMM_SELF, *np.broadcast_to(n, dimension).tolist())
    points, cells = grid.geometry.x[:, :dimension].copy(), grid.geometry.dofmaps[0]
    is_inside = (np.abs(points - 0.5) < 0.49).all(axis=1, keepdims=True)
    is_free = is_inside & ((np.abs(points - 0.5) > 1e-9) | (np.arange(dimension) > 0))
    points += rng.uniform(-0.15, 0.15, points.shape) / n * is_free
    order_of_points = rng.permutation(len(points))
    points, cells = points[order_of_points], np.argsort(order_of_points)[cells]
    cells = rng.permuted(rng.permutation(cells), axis=1)
    if order == 2:
        points, cells = with_midpoints(points, cells)
        points[:, 0] += 0.03 * np.sin(2 * np.pi * points[:, 1])
    cell = "triangle" if dimension == 2 else "tetrahedron"
    return make_mesh(origin + size * points, cells, cell=cell)


def torus(n, dimension=2, **options):
    return cr.periodic_mesh(cell_of(n, dimension, **options), np.eye(dimension))


def disc(n, order=2):
    """The unit disc, with n rings of shuffled cells. With `order=1` it is a polygon."""
    rings = [np.zeros((1, 2))]
    for k in range(1, n + 1):
        angles = 2 * np.pi * (np.arange(6 * k) + 0.2 * np.sin(np.arange(6 * k) * 2.0)) / (6 * k) + k
        rings.append(k / n * np.c_[np.cos(angles), np.sin(angles)])
    rng = np.random.default_rng(n)
    points = rng.permutation(np.vstack(rings))
    cells = rng.permuted(rng.permutation(Delaunay(points).simplices), axis=1)
    if order == 2:
        points, cells = with_midpoints(points, cells)
        radii = np.linalg.norm(points, axis=1, keepdims=True)
        points /= np.where(radii > 1 - 0.25 / n, radii, 1)
    return make_mesh(points, cells)


def turn(dimension):
    """A rotation that leaves no side of a square or of a cube along an axis."""
    skew = np.triu(np.array([[0, 0.5, 0.3], [0, 0, -0.7], [0, 0, 0]])[:dimension, :dimension])
    return expm(skew - skew.T)


def turned(msh):
    """Rotate a mesh by `turn`, and return it with the coordinates from before in UFL."""
    dimension = msh.topology.dim
    msh.geometry.x[:, :dimension] = msh.geometry.x[:, :dimension] @ turn(dimension).T
    return msh, ufl.dot(constant(msh, turn(dimension).T), ufl.SpatialCoordinate(msh))


def turned_side(dimension, axis, value):
    return lambda x: np.isclose(turn(dimension)[:, axis] @ x[:dimension], value)
