"""Goals with known values. Each case returns `build`, the domain, the value and further options.

The rule for stopping was tuned on the cases in `TUNED`. Those in `FRESH` were chosen after that.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import integrate, special
from scipy.spatial import Delaunay
from ufl import div, dot, dx, grad, inner, sym

import dolfinx_cr as cr
from dolfinx_cr.io.read import ghosted_mesh

COMM = MPI.COMM_WORLD
Case = tuple[Callable, Any, float, dict[str, Any]]
TUNED: dict[str, Callable[[], Case]] = {}
FRESH: dict[str, Callable[[], Case]] = {}


def tuned(case: Callable[[], Case]) -> None:
    """List a case among those that have served for tuning."""
    TUNED[case.__name__] = case


def fresh(case: Callable[[], Case]) -> None:
    """List a case among the others."""
    FRESH[case.__name__] = case


def at(axis: int, value: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the marker of a plane."""
    return lambda x: np.isclose(x[axis], value)


def box(n: int = 3, dimension: int = 2) -> mesh.Mesh:
    """Return a unit square or cube whose inner vertices are shifted."""
    make = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    msh = make(COMM, *[n] * dimension)
    x = msh.geometry.x[:, :dimension]
    x += 0.15 / n * np.sin(17 * x[:, ::-1] + 5 * x) * (np.abs(x - 0.5) < 0.49).all(axis=1)[:, None]
    return msh


def without(grid: mesh.Mesh, is_removed: Callable[[np.ndarray], np.ndarray]) -> mesh.Mesh:
    """Return a mesh of one rank without the cells whose centres are marked, on all ranks."""
    cells, dimension = grid.geometry.dofmaps[0], grid.topology.dim
    cells = cells[~is_removed(grid.geometry.x[cells].mean(axis=1).T)]
    used, cells = np.unique(cells, return_inverse=True)
    points = grid.geometry.x[used, :dimension]
    return ghosted_mesh(COMM, points, cells.reshape(-1, dimension + 1), dimension=dimension)


def l_solid() -> mesh.Mesh:
    """Return the L-shape times (0, 1)."""
    grid = mesh.create_box(MPI.COMM_SELF, [(-1, -1, 0), (1, 1, 1)], (2, 2, 1))
    return without(grid, lambda x: (x[0] > 0) & (x[1] < 0))


def on_sphere(points: np.ndarray) -> np.ndarray:
    """Project on the unit circle or sphere."""
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def round_mesh(dimension: int) -> mesh.Mesh:
    """Return a coarse polygon or polyhedron with its outer vertices on the unit sphere."""
    make, corners = (mesh.create_rectangle, mesh.create_box)[dimension - 2], [[-1.0], [1]]
    msh = make(COMM, np.repeat(corners, dimension, axis=1), [2] * dimension)
    x = msh.geometry.x
    x[:] = np.sign(x) / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1)
    return msh


def scalar(data: Any, degree: Any, g: Any = 0.0, **named: Any) -> tuple[Any, list, Any, Any]:
    """Return a space, its Dirichlet condition, and a trial and a test function."""
    V = cr.functionspace(data.mesh, degree)
    return V, [cr.dirichletbc(g, V, **named)], ufl.TrialFunction(V), ufl.TestFunction(V)


def poisson(goal: Any, f: Any = 1.0, g: Any = 0.0) -> Callable:
    """Return the builder of Poisson's equation."""

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V, bcs, _, _ = scalar(data, degree, g)
        return cr.PoissonProblem(V, f, bcs=bcs), goal

    return build


def modes(index: int, count: int) -> Callable:
    """Return the builder of an eigenvalue of the Laplacian."""

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        _, bcs, u, v = scalar(data, degree)
        return cr.EigenProblem(
            inner(grad(u), grad(v)) * dx, u * v * dx, bcs=bcs, count=count
        ), index

    return build


def total(uh: Any) -> ufl.Form:
    """The integral."""
    return uh * dx


def wedge(power: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return r^a sin aθ on the L-shape."""
    return lambda x: (
        np.hypot(x[0], x[1]) ** power
        * np.sin(power * (np.arctan2(-x[0] - x[1], x[1] - x[0]) + 3 * np.pi / 4))
    )


def stress(u: Any, mu: Any, lam: Any) -> Any:
    """Return Hooke's stress."""
    return 2 * mu * sym(grad(u)) + lam * div(u) * ufl.Identity(len(u))


def over_square(f: Callable[[float, float], float]) -> float:
    """Return an integral over the unit square."""
    return integrate.dblquad(f, 0, 1, 0, 1, epsabs=1e-13, epsrel=1e-13)[0]


@tuned
def lshape_mean() -> Case:
    """The integral of the solution of -Δu = 1."""
    return poisson(total), cr.lshape_mesh(), 0.2140758036, {"digits": 7}


@tuned
def lshape_point() -> Case:
    """The corner's function at a point near the corner."""
    point, exact = np.array([0.1, 0.13]), wedge(2 / 3)
    return poisson(lambda uh: (uh, point), 0.0, exact), cr.lshape_mesh(), exact(point), {}


@tuned
def lshape_eigenvalue() -> Case:
    """The lowest eigenvalue."""
    return modes(0, 2), cr.lshape_mesh(), 9.639723844021941, {}


@tuned
def double_eigenvalue() -> Case:
    """The second of two equal eigenvalues of a square."""
    return modes(2, 4), box(2), 5 * np.pi**2, {}


@tuned
def kellogg() -> Case:
    """The checkerboard with the exponent 0.1."""
    sigma, pi = -14.92256510455152, np.pi
    sizes = np.cos(0.1 * np.array([pi / 2 - sigma, pi / 4, sigma, pi / 4]))
    shifts = np.array([pi / 4, pi - sigma, 1.25 * pi, 1.5 * pi + sigma])

    def exact(x: np.ndarray) -> np.ndarray:
        angle = np.arctan2(x[1], x[0]) % (2 * pi)
        k = np.minimum(angle // (pi / 2), 3).astype(int)
        return sizes[k] * np.hypot(x[0], x[1]) ** 0.1 * np.cos(0.1 * (angle - shifts[k]))

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V, bcs, _, _ = scalar(data, degree, exact)
        kappa = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
        kappa.interpolate(lambda x: np.where(x[0] * x[1] > 0, 161.4476387975881, 1.0))
        return cr.PoissonProblem(V, 0.0, bcs=bcs, diffusivity=kappa), lambda uh: (uh, (0.3, 0.2))

    square = mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], (4, 4))
    return build, square, float(exact(np.array([0.3, 0.2]))), {"digits": 5}


@tuned
def peak() -> Case:
    """The integral of NIST's peak."""

    def source(x: np.ndarray) -> np.ndarray:
        squares = (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2
        return (4000 - 4e6 * squares) * np.exp(-1000 * squares)

    return poisson(total, source), box(3), np.pi / 1000, {}


@tuned
def reaction_layer() -> Case:
    """The flux through a wall with a layer of the width 0.003."""

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V, bcs, _, _ = scalar(data, degree, facets=at(0, 0))
        return cr.PoissonProblem(V, 1.0, bcs=bcs, reaction=1, diffusivity=1e-5), (at(0, 0), None)

    return build, box(), 1e-5**0.5, {"digits": 5}


@tuned
def outflow_layer() -> Case:
    """The mean of the solution of -u''/200 + u' = 1."""

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        _, bcs, u, v = scalar(data, degree, facets=lambda x: at(0, 0)(x) | at(0, 1)(x))
        a = (inner(grad(u), grad(v)) / 200 + u.dx(0) * v) * dx
        return cr.LinearProblem(a, v * dx, bcs=bcs), total

    return build, box(), 0.5 - 1 / 200, {"digits": 6}


@tuned
def cook() -> Case:
    """The deflection of Cook's membrane."""

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V = cr.functionspace(data.mesh, degree, shape=(2,))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        right = mesh.locate_entities_boundary(data.mesh, 1, at(0, 48))
        ds = ufl.ds(subdomain_data=mesh.meshtags(data.mesh, 1, right, 1))
        a, bcs = (
            inner(stress(u, 3 / 8, 3 / 8), grad(v)) * dx,
            [cr.dirichletbc(0, V, facets=at(0, 0))],
        )
        return cr.LinearProblem(a, v[1] / 16 * ds(1), bcs=bcs), lambda uh: (uh[1], (48, 52))

    msh = mesh.create_unit_square(COMM, 2, 2)
    s, t = msh.geometry.x[:, :2].T.copy()
    msh.geometry.x[:, 0], msh.geometry.x[:, 1] = 48 * s, 44 * s + t * (44 - 28 * s)
    return build, msh, 23.967741, {"digits": 7}


def cylinder(direction: tuple[float, float], value: float) -> Case:
    """A force coefficient in Schäfer and Turek's 2D-1, from a mesh of straight cells."""

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V = cr.functionspace(data.mesh, degree, shape=(2,))
        inflow = lambda x: (1.2 * x[1] * (0.41 - x[1]) / 0.41**2 * (x[0] < 1e-9), 0)  # noqa: E731
        walls = lambda x: (x[0] < 2.19) | (np.abs(x[1] - 0.205) > 0.204)  # noqa: E731
        bcs = [cr.dirichletbc(inflow, V, facets=walls)]
        problem = cr.NavierStokesProblem(V, (0, 0), bcs=bcs, viscosity=0.001)
        return problem, (body, 500 * np.array(direction))

    def body(x: np.ndarray) -> np.ndarray:
        return np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.06

    angles = np.arange(8) * np.pi / 4
    rings = [r * np.c_[np.cos(angles + a), np.sin(angles + a)] for r, a in [(0.05, 0), (0.11, 0.4)]]
    xs = 0, 0.2, 0.42, 0.65, 0.9, 1.2, 1.5, 1.85, 2.2
    grid = [(x, y) for x in xs for y in (0, 0.2, 0.41) if (x, y) != (0.2, 0.2)]
    points = np.vstack([np.vstack(rings) + 0.2, grid])
    cells = Delaunay(points).simplices
    msh, centre = (
        ghosted_mesh(COMM, points, cells[(cells >= 8).any(axis=1)]),
        np.array([0.2, 0.2, 0]),
    )
    snap = {body: lambda points: centre + 0.05 * on_sphere(points - centre)}
    return build, msh, value, {"snap": snap, "digits": 7 if direction[0] else 5}


@tuned
def drag() -> Case:
    """The drag coefficient."""
    return cylinder((1, 0), 5.57953523384)


@tuned
def nonlinear_corner() -> Case:
    """The solution of -div((1 + u)∇u) = 0 whose Kirchhoff transform is the corner's function."""

    def exact(x: np.ndarray) -> np.ndarray:
        return np.sqrt(1 + 20 * wedge(2 / 3)(x)) - 1

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V, bcs, _, v = scalar(data, degree, exact)
        uh = cr.interpolate(1.0, V)
        F = (1 + uh) * inner(grad(uh), grad(v)) * dx
        return cr.NonlinearProblem(F, uh, bcs=bcs), lambda uh: (uh, (-0.2, 0.1))

    return build, cr.lshape_mesh(), float(exact(np.array([-0.2, 0.1]))), {"digits": 7}


@tuned
def plate() -> Case:
    """The mean deflection of a simply supported square plate, as two Poisson equations."""

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        W = fem.functionspace(data.mesh, basix.ufl.mixed_element([cr.element(degree)] * 2))
        (w, m), (v, n) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        a = (inner(grad(m), grad(n)) + inner(grad(w), grad(v)) - m * v) * dx
        bcs = [cr.dirichletbc(0.0, W.sub(i)) for i in range(2)]
        return cr.LinearProblem(a, n * dx, bcs=bcs), lambda wh: wh.sub(0) * dx

    i, j = np.ogrid[1:2000:2, 1:2000:2.0]
    return build, box(2), (64 / np.pi**8 / (i * j * (i**2 + j**2)) ** 2).sum(), {}


@tuned
def disc_in_square() -> Case:
    """A weight that jumps inside cells. The mean of a harmonic function is its central value."""

    def goal(uh: Any) -> ufl.Form:
        x, y = ufl.SpatialCoordinate(uh.function_space.mesh)
        return ufl.conditional((x - 0.4) ** 2 + (y - 0.55) ** 2 < 0.04, uh, 0) * dx

    exact = lambda x: np.exp(2 * x[0]) * np.cos(2 * x[1])  # noqa: E731
    return poisson(goal, 0.0, exact), box(), 0.04 * np.pi * exact([0.4, 0.55]), {"digits": 4}


@tuned
def l_solid_eigenvalue() -> Case:
    """The lowest eigenvalue of a solid with a re-entrant edge."""
    return modes(0, 1), l_solid(), 9.639723844021941 + np.pi**2, {"digits": 5}


@tuned
def ball_torsion() -> Case:
    """The integral of the solution of -Δu = 1, from a polyhedron."""
    return poisson(total), round_mesh(3), 4 * np.pi / 45, {"snap": {None: on_sphere}, "digits": 6}


@tuned
def cube_mean() -> Case:
    """The same in a cube."""
    i, j = np.ogrid[1:2000:2, 1:2000:2.0]
    k = np.pi * np.hypot(i, j)
    value = (64 / np.pi**4 / (i * j * k) ** 2 * (1 - 2 * np.tanh(k / 2) / k)).sum()
    return poisson(total), box(2, 3), value, {"digits": 6}


@fresh
def mixed_corner() -> Case:
    """r^(1/3) sin(θ/3), which has no flux through one side of the corner."""
    exact = wedge(1 / 3)

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V = cr.functionspace(data.mesh, degree)
        sides = at(0, -1), at(0, 1), at(1, -1), at(1, 1), at(1, 0)
        bcs = [cr.dirichletbc(exact, V, facets=side) for side in sides]
        return cr.PoissonProblem(V, 0.0, bcs=bcs), lambda uh: (uh, (-0.3, -0.6))

    return build, cr.lshape_mesh(), float(exact(np.array([-0.3, -0.6]))), {"digits": 6}


def _front() -> Case:
    def profile(library: Any, x: Any, y: Any) -> Any:
        return library.atan(20 * (library.sqrt((x + 0.05) ** 2 + (y + 0.05) ** 2) - 0.7))

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        exact = profile(ufl, *ufl.SpatialCoordinate(data.mesh))
        _, bcs, u, v = scalar(data, degree, exact)
        L = -div(grad(exact)) * v * dx(degree=12)
        return cr.LinearProblem(inner(grad(u), grad(v)) * dx, L, bcs=bcs), lambda uh: uh**2 * dx

    return build, box(), over_square(lambda y, x: profile(np, x, y) ** 2), {}


@fresh
def front() -> Case:
    """The square of NIST's wave front."""
    return _front()


@fresh
def front_by_hp() -> Case:
    """The same with a degree per cell."""
    return *_front()[:3], {"hp": True, "max_degree": 6}


@fresh
def lift() -> Case:
    """The lift coefficient, which is 500 times smaller than the drag."""
    return cylinder((0, 1), 0.010618948)


@fresh
def kovasznay() -> Case:
    """The kinetic energy of Kovasznay's flow at Re = 40."""
    rate = 20 - np.sqrt(400 + 4 * np.pi**2)

    def exact(x: Any) -> Any:
        wave = np.exp(rate * x[0] + 2j * np.pi * x[1])
        return np.array([1 - wave.real, rate / (2 * np.pi) * wave.imag])

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V = cr.functionspace(data.mesh, degree, shape=(2,))
        problem = cr.NavierStokesProblem(V, 0, bcs=[cr.dirichletbc(exact, V)], viscosity=1 / 40)
        return problem, lambda flow: dot(flow[0], flow[0]) * dx

    return build, box(), over_square(lambda y, x: (exact([x, y]) ** 2).sum()), {"digits": 7}


@fresh
def brinkman_wall() -> Case:
    """The friction of a porous channel on a wall with a layer of the width 0.02."""

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V = cr.functionspace(data.mesh, degree, shape=(2,))
        bcs = [cr.dirichletbc(0, V, facets=at(1, y)) for y in (0, 1)]
        return cr.StokesProblem(V, (1, 0), bcs=bcs, drag=2500), (at(1, 0), (1, 0))

    return build, box(), np.tanh(25) / 50, {"digits": 5}


@fresh
def lshape_second_eigenvalue() -> Case:
    """The second eigenvalue, with a degree per cell."""
    return modes(1, 3), cr.lshape_mesh(), 15.197251926454, {"hp": True, "max_degree": 6}


@fresh
def close_eigenvalues() -> Case:
    """The lower of two eigenvalues that differ by 1e-4."""
    msh = box(2)
    msh.geometry.x[:, 0] *= 1.0001
    return modes(1, 4), msh, np.pi**2 * (1 + 4 / 1.0001**2), {"degree": 4}


@fresh
def drum() -> Case:
    """A double eigenvalue of a disc, from an octagon."""
    return modes(1, 3), round_mesh(2), special.jn_zeros(1, 1)[0] ** 2, {"snap": {None: on_sphere}}


def ring(radius: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the marker of a circle about the origin."""
    return lambda x: np.isclose(np.hypot(x[0], x[1]), radius, rtol=1e-12, atol=0)


def quarter_ring(outer: float) -> tuple[mesh.Mesh, dict]:
    """Return a coarse mesh between the radii 1 and `outer`, and its `snap`."""
    msh = mesh.create_rectangle(COMM, [(0, 0), (1, np.pi / 2)], (3, 3))
    radii, angles = outer ** msh.geometry.x[:, 0], msh.geometry.x[:, 1].copy()
    msh.geometry.x[:, :2] = (radii * np.array([np.cos(angles), np.sin(angles)])).T
    return msh, {
        ring(1): on_sphere,
        ring(outer): lambda points: outer * on_sphere(points),
    }


@fresh
def kirsch() -> Case:
    """The stress concentration of 3 at a hole, with μ = 1 and ν = 1/4."""

    def exact(x: np.ndarray) -> np.ndarray:
        z = x[0] + 1j * x[1]
        slope, psi = 1 / 4 - 1 / (2 * z**2), -z / 2 - 1 / (2 * z) + 1 / (2 * z**3)
        u = (2 * (z / 4 + 1 / (2 * z)) - z * slope.conj() - psi.conj()) / 2
        return np.array([u.real, u.imag])

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V = cr.functionspace(data.mesh, degree, shape=(2,))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        bcs = [cr.dirichletbc(exact, V, facets=ring(5))]
        bcs += [cr.dirichletbc(0, V.sub(i), facets=at(i, 0)) for i in range(2)]
        problem = cr.LinearProblem(inner(stress(u, 1, 1), grad(v)) * dx, 0, bcs=bcs)
        return problem, lambda uh: (stress(uh, 1, 1)[0, 0], (0, 1))

    msh, snap = quarter_ring(5)
    return build, msh, 3.0, {"snap": snap, "digits": 6}


@fresh
def rubber_tube() -> Case:
    """The widening of an incompressible tube under a pressure, as a block system."""

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V = cr.functionspace(data.mesh, degree, shape=(2,))
        W = ufl.MixedFunctionSpace(V, fem.functionspace(data.mesh, ("DG", degree - 1)))
        (u, s), (v, q), x = (
            ufl.TrialFunctions(W),
            ufl.TestFunctions(W),
            ufl.SpatialCoordinate(data.mesh),
        )
        bore = mesh.locate_entities_boundary(data.mesh, 1, ring(1))
        ds = ufl.ds(1, subdomain_data=mesh.meshtags(data.mesh, 1, bore, 1))
        a = (2 * inner(sym(grad(u)), grad(v)) - s * div(v) - q * div(u)) * dx
        bcs = [cr.dirichletbc(0, V.sub(i), facets=at(i, 0)) for i in range(2)]
        problem = cr.LinearProblem(
            ufl.extract_blocks(a), ufl.extract_blocks(dot(x, v) * ds), bcs=bcs
        )
        return problem, lambda fields: dot(fields[0], x) * ds

    msh, snap = quarter_ring(3)
    return build, msh, np.pi / 2 * 9 / 16, {"snap": snap, "digits": 7}


@fresh
def rotating_front() -> Case:
    """The mean of a steep profile that a rotation carries without diffusion."""

    def exact(x: Any) -> Any:
        return 1 + np.tanh(30 * (np.hypot(x[0], x[1]) - 0.6))

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V, bcs, u, v = scalar(data, degree, exact, facets=at(1, 0))
        x, y = ufl.SpatialCoordinate(data.mesh)
        a = (x * u.dx(1) - y * u.dx(0)) * v * dx
        bcs.append(cr.dirichletbc(exact, V, facets=at(0, 1)))
        return cr.LinearProblem(a, 0, bcs=bcs), total

    return build, box(4), over_square(lambda y, x: exact([x, y])), {"digits": 7}


@fresh
def standing_wave() -> Case:
    """A value of a solution of Helmholtz's equation at k = 17, at an even degree."""

    def exact(x: Any) -> Any:
        return np.cos(15 * x[0] + 8 * x[1])

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        _, bcs, u, v = scalar(data, degree, exact)
        a = (inner(grad(u), grad(v)) - 289 * u * v) * dx
        return cr.LinearProblem(a, 0, bcs=bcs), lambda uh: (uh, (0.3, 0.2))

    return build, box(), exact([0.3, 0.2]), {"degree": 4, "digits": 7}


@fresh
def scherk() -> Case:
    """The area of Scherk's minimal surface, which is steep at two sides."""

    def exact(x: Any) -> Any:
        return np.log(np.cos(1.4 * x[1]) / np.cos(1.4 * x[0])) / 1.4

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V, bcs, _, _ = scalar(data, degree, exact)
        uh = cr.interpolate(lambda x: x[0] ** 4 - x[1] ** 4, V)
        area = ufl.sqrt(1 + inner(grad(uh), grad(uh))) * dx(degree=10)
        return cr.NonlinearProblem(ufl.derivative(area, uh), uh, bcs=bcs), lambda _: area

    value = over_square(lambda y, x: np.sqrt(1 + np.tan(1.4 * x) ** 2 + np.tan(1.4 * y) ** 2))
    return build, box(4), value, {"digits": 7}


@fresh
def l_solid_mean() -> Case:
    """The L-shape's integral, in a solid with insulated ends."""

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V = cr.functionspace(data.mesh, degree)
        sides = [at(axis, value) for axis in (0, 1) for value in (-1, 0, 1)]
        bcs = [cr.dirichletbc(0, V, facets=side) for side in sides]
        return cr.PoissonProblem(V, 1.0, bcs=bcs), total

    return build, l_solid(), 0.2140758036, {"digits": 4}


@fresh
def duct() -> Case:
    """The mean speed of Navier-Stokes flow in a square duct, on tetrahedra."""

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V = cr.functionspace(data.mesh, degree, shape=(3,))
        bcs = [cr.dirichletbc(0, V, facets=at(axis, value)) for axis in (0, 1) for value in (0, 1)]
        problem = cr.NavierStokesProblem(V, (0, 0, 1), bcs=bcs, viscosity=0.1)
        return problem, lambda flow: flow[0][2] * dx

    i, j = np.ogrid[1:4000:2, 1:4000:2.0]
    return build, box(1, 3), (640 / np.pi**6 / (i * j) ** 2 / (i**2 + j**2)).sum(), {"digits": 4}


@fresh
def pulled_ball() -> Case:
    """The stress at the centre of a ball that a force r pulls outward, with λ = μ = 1."""

    def build(data: Any, degree: Any) -> tuple[Any, Any]:
        V = cr.functionspace(data.mesh, degree, shape=(3,))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
        a = inner(stress(u, 1, 1), grad(v)) * dx
        problem = cr.LinearProblem(a, dot(x, v) * dx, bcs=[cr.dirichletbc(0, V)])
        return problem, lambda uh: (stress(uh, 1, 1)[0, 0], (0, 0, 0))

    return build, round_mesh(3), 1 / 6, {"snap": {None: on_sphere}, "digits": 4}
