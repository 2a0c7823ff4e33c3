"""Seeded problems with known solutions, each solved with CR and with Lagrange elements.

The domain is a box whose sides may differ by a factor of 1,000. The solution is smooth in the
coordinates that run from 0 to 1 along those sides, so it varies as fast across a thin box as the
cells are thin. All numbers enter the forms as constants, so that cases share their compiled forms.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.linalg import expm
from ufl import div, dot, grad, inner, sym

import dolfinx_cr as cr

COMM = MPI.COMM_WORLD
KINDS = "diffusion", "advection", "elasticity", "large strain", "Stokes", "Brinkman", "eigenvalues"
#: The values of each kind's own number: the anisotropy, the Péclet number, λ/μ, the strain, or the
#: drag over the viscosity. Both numbers of flow refer to the thickness of the box.
NUMBERS = {
    "diffusion": [1, 1, 3, 10, 1e2, 1e4, 1e9],
    "advection": [1, 10, 1e2, 1e3, 1e6],
    "elasticity": [0, 1.5, 1.5, 10],
    "large strain": [0.02, 0.05, 0.1],
    "Stokes": [0],
    "Brinkman": [1e1, 1e3, 1e6, 1e12],
    "eigenvalues": [1, 1, 10, 1e4],
}


class Case(NamedTuple):
    """One problem. A needle is thin along two axes, and any other box along one."""

    kind: str
    dimension: int
    degree: int
    aspect: float = 1
    number: float = 1
    is_needle: bool = False
    is_turned: bool = False
    is_graded: bool = False
    is_curved: bool = False
    seed: int = 0


def drawn_cases(count: int, seed: int) -> Iterator[Case]:
    """Yield about so many cases, equally many for each kind, dimension and degree."""
    random = np.random.default_rng(seed)
    degrees = [(2, p) for p in range(1, 6)] + [(3, p) for p in range(1, 4)]
    groups = [
        (kind, *own)
        for kind, own in itertools.product(KINDS, degrees)
        if own[1] > 1 or kind not in ("Stokes", "Brinkman")  # Taylor-Hood elements start at 2.
    ]
    for kind, dimension, degree in groups:
        for _ in range(math.ceil(count / len(groups))):
            aspect = random.choice([1, 2, 3, 5, 10, 30, 100, 1000])
            shape = random.random(4) < [0.4 * (dimension == 3), 0.5, 0.3, 0.25 * (degree > 1)]
            numbers = float(aspect), float(random.choice(NUMBERS[kind]))
            yield Case(
                kind, dimension, degree, *numbers, *shape.tolist(), int(random.integers(1e6))
            )


def _rotation(random: np.random.Generator, dimension: int) -> np.ndarray:
    skew = random.normal(size=(dimension, dimension))
    return expm(skew - skew.T)


def _unit_cells(case: Case, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return a shuffled mesh of the unit square or cube, perhaps jittered, graded or curved."""
    dimension = case.dimension
    count = {2: [16, 8, 6, 4, 4], 3: [5, 3, 2]}[dimension][case.degree - 1]
    make = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    grid = make(MPI.COMM_SELF, *[count] * dimension)
    points, cells = grid.geometry.x[:, :dimension].copy(), grid.geometry.dofmaps[0]
    is_free = np.abs(points - 0.5) < 0.49
    points += random.choice([0, 0.15]) * random.uniform(-1, 1, points.shape) / count * is_free
    if case.is_graded:
        points[:, 0] = np.expm1(3 * points[:, 0]) / np.expm1(3)
    cells = random.permuted(random.permutation(cells), axis=1).astype(np.int64)
    if case.is_curved:
        sides = np.sort(cells[:, basix.topology(grid.basix_cell())[1]].reshape(-1, 2), axis=1)
        edges, index = np.unique(sides, axis=0, return_inverse=True)
        cells = np.c_[cells, len(points) + index.reshape(len(cells), -1)]
        points = np.r_[points, points[edges].mean(axis=1)]
        points += 0.3 * points * (1 - points) * np.sin(3 * np.roll(points, 1, axis=1) - 1)
    return points, cells


class Problem:
    """The mesh and the data of a case."""

    def __init__(self, case: Case) -> None:
        self.case, dimension = case, case.dimension
        random = np.random.default_rng(case.seed)
        points, cells = _unit_cells(case, random)
        self.sides = np.array([1, *[case.aspect] * (dimension - 1)], dtype=float)
        self.sides[1:2] = 1 if case.is_needle else self.sides[1]
        self.axes = _rotation(random, dimension) if case.is_turned else np.eye(dimension)
        self.frame = _rotation(random, dimension) if random.random() < 0.5 else self.axes
        cell = "triangle" if dimension == 2 else "tetrahedron"
        element = basix.ufl.element("P", cell, 1 + case.is_curved, shape=(dimension,))
        kept = slice(None if COMM.rank == 0 else 0)
        partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
        points = (points * self.sides) @ self.axes.T
        self.mesh = mesh.create_mesh(COMM, cells[kept], element, points[kept], partitioner)
        self.y = self.constant(self.axes.T / self.sides[:, None]) * ufl.SpatialCoordinate(self.mesh)
        self.waves = [
            ufl.sin(dot(self.constant(random.uniform(1, 2.5, dimension)), self.y) + phase)
            for phase in range(dimension + 1)
        ]
        self.dx = ufl.dx(self.mesh, degree=2 * case.degree + 2)
        # The faces across the thin axis always have Dirichlet data, and the others may be open.
        held = range(random.choice([1, dimension]))
        self.facets = np.unique(np.concatenate([self.face(i, end) for i in held for end in (0, 1)]))
        self.is_closed = len(held) == dimension

    def constant(self, value: Any) -> fem.Constant:
        """Return a number or an array as a constant of the forms."""
        return fem.Constant(self.mesh, np.array(value, dolfinx.default_scalar_type, order="C"))

    def face(self, axis: int, end: int) -> np.ndarray:
        """Return the facets on one face of the box."""
        along = self.axes[:, axis] / self.sides[axis]
        return mesh.locate_entities_boundary(
            self.mesh, len(along) - 1, lambda x: np.isclose(along @ x[: len(along)], end)
        )

    def space(self, is_cr: bool, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        """Return our default space, or that of Lagrange elements."""
        if is_cr:
            return cr.functionspace(self.mesh, self.case.degree, shape=shape)
        return fem.functionspace(self.mesh, ("P", self.case.degree, shape))

    def conditions(self, value: Any, V: fem.FunctionSpace, is_cr: bool) -> list[Any]:
        """Return the Dirichlet condition."""
        if is_cr:
            return [cr.dirichletbc(value, V, facets=self.facets)]
        own = V.collapse()[0] if V.component() else V
        data = fem.Function(own)
        data.interpolate(fem.Expression(value, own.element.interpolation_points, comm=COMM))
        dofs = fem.locate_dofs_topological((V, own), self.case.dimension - 1, self.facets)
        return [fem.dirichletbc(data, dofs, V)]

    def load(self, flux: Any, v: Any) -> ufl.Form:
        """Return the source and the boundary load of an exact flux."""
        ds = ufl.ds(self.mesh, degree=2 * self.case.degree + 2)
        return inner(dot(flux, ufl.FacetNormal(self.mesh)), v) * ds - inner(div(flux), v) * self.dx

    def error(self, exact: Any, uh: Any) -> float:
        """Return the relative error in L2."""
        forms = (fem.form(inner(w, w) * self.dx) for w in (uh - exact, exact))
        error, size = (COMM.allreduce(fem.assemble_scalar(form)).real for form in forms)
        return math.sqrt(abs(error / size))

    def diffusivity(self, frame: np.ndarray) -> fem.Constant:
        """Return a tensor that conducts best along the first axis of a frame."""
        values = [1] + [1 / self.case.number] * (self.case.dimension - 1)
        return self.constant(frame @ np.diag(values) @ frame.T)

    def scalar(self, is_cr: bool) -> float:
        """Solve for diffusion, or for advection with diffusion."""
        V, exact = self.space(is_cr), self.waves[0]
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        if self.case.kind == "diffusion":
            kappa, form = self.diffusivity(self.frame), 0
        else:
            # The wind enters through a face with data, and runs along the open ones.
            kappa = self.constant(1 / self.case.number)
            wind = self.constant((self.frame if self.is_closed else self.axes)[:, 0])
            form = inner(dot(wind, grad(u - exact)), v) * self.dx
        form += inner(kappa * grad(u), grad(v)) * self.dx - self.load(kappa * grad(exact), v)
        problem = cr.LinearProblem(*ufl.system(form), bcs=self.conditions(exact, V, is_cr))
        return self.error(exact, problem.solve())

    def solid(self, is_cr: bool) -> float:
        """Solve for a linear solid, or for a neo-Hookean one that is compressed by 15%."""
        dimension, number = self.case.dimension, self.constant(self.case.number)
        V, exact = self.space(is_cr, (dimension,)), ufl.as_vector(self.waves[:dimension])
        v, identity = ufl.TestFunction(V), ufl.Identity(dimension)
        if self.case.kind == "elasticity":
            u = ufl.TrialFunction(V)
            stresses = [2 * sym(grad(w)) + number * div(w) * identity for w in (u, exact)]
            form = inner(stresses[0], grad(v)) * self.dx - self.load(stresses[1], v)
            problem = cr.LinearProblem(*ufl.system(form), bcs=self.conditions(exact, V, is_cr))
            return self.error(exact, problem.solve())
        squeeze = self.constant(-0.15 * self.axes[:, 0]) * self.y[0]
        u, whole = fem.Function(V), squeeze + number * exact
        u.interpolate(fem.Expression(squeeze, V.element.interpolation_points, comm=COMM))
        gradients = [identity + grad(w) for w in (u, whole)]
        stresses = [F + (1.5 * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T for F in gradients]
        # Differentiating the exact stress would take long to compile, so it is interpolated.
        Q = fem.functionspace(self.mesh, ("P", self.case.degree + 2, (dimension, dimension)))
        stress = fem.Function(Q)
        stress.interpolate(fem.Expression(stresses[1], Q.element.interpolation_points, comm=COMM))
        form = inner(stresses[0], grad(v)) * self.dx - self.load(stress, v)
        cr.NonlinearProblem(form, u, bcs=self.conditions(whole, V, is_cr)).solve()
        return self.error(number * exact, u - squeeze)

    def flow(self, is_cr: bool) -> float:
        """Solve for Stokes or Brinkman flow, with `StokesProblem` or with Taylor-Hood elements."""
        dimension, degree = self.case.dimension, self.case.degree
        # Each pair of axes has a stream function. The flow runs mainly along the box.
        potential = ufl.as_matrix(
            [[(j - i) * self.waves[i + j - 1] for j in range(dimension)] for i in range(dimension)]
        )
        axes, drag = self.constant(self.axes), self.constant(self.case.number)
        exact = div(axes * potential * axes.T)
        pressure = self.constant(1 + self.case.number / 10) * self.waves[-1]
        stress = grad(exact) - pressure * ufl.Identity(dimension)
        force, open_facets = drag * exact - div(stress), self.face(1, 1)
        every = [self.face(axis, end) for axis in range(dimension) for end in (0, 1)]
        self.facets = np.setdiff1d(np.concatenate(every), open_facets).astype(np.int32)
        if is_cr:
            V = cr.functionspace(
                self.mesh, degree, shape=(dimension,), enriched=degree == 2 or None
            )
            traction = [(stress * ufl.FacetNormal(self.mesh), open_facets)]
            given = {"bcs": self.conditions(exact, V, True), "traction": traction}
            given |= {"drag": drag} if self.case.number else {}
            return self.error(exact, cr.StokesProblem(V, force, **given).solve()[0])
        shapes = (degree, (dimension,)), (degree - 1, ())
        parts = [basix.ufl.element("P", self.mesh.basix_cell(), p, shape=s) for p, s in shapes]
        W = fem.functionspace(self.mesh, basix.ufl.mixed_element(parts))
        (u, s), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        form = inner(grad(u), grad(v)) + inner(drag * (u - exact), v)
        form = (form - inner(s, div(v)) - inner(div(u), q)) * self.dx - self.load(stress, v)
        wh = cr.LinearProblem(
            *ufl.system(form), bcs=self.conditions(exact, W.sub(0), False)
        ).solve()
        return self.error(exact, ufl.split(wh)[0])

    def eigenvalue(self, is_cr: bool) -> float:
        """Find the lowest eigenvalue of diffusion in the box, which is cold all around."""
        V, dimension = self.space(is_cr), self.case.dimension
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        every = [self.face(axis, end) for axis in range(dimension) for end in (0, 1)]
        self.facets = np.unique(np.concatenate(every))
        a = inner(self.diffusivity(self.axes) * grad(u), grad(v)) * self.dx
        bcs = self.conditions(self.constant(0) * self.y[0], V, is_cr)
        (value,), _ = cr.EigenProblem(a, inner(u, v) * self.dx, bcs=bcs, count=1).solve()
        exact = np.pi**2 * (1 + (self.sides[1:] ** -2).sum() / self.case.number)
        return float(abs(value / exact - 1))


def errors(case: Case) -> tuple[float, float]:
    """Return the errors of Lagrange and of CR elements. A solve that fails has an infinite one."""
    problem, results = Problem(case), []
    solvers = [problem.scalar] * 2 + [problem.solid] * 2 + [problem.flow] * 2 + [problem.eigenvalue]
    for is_cr in False, True:
        try:
            results.append(solvers[KINDS.index(case.kind)](is_cr))
        except cr.SolverError:
            results.append(math.inf)
    return results[0], results[1]


def limit(case: Case) -> float:
    """Return how many times the error of Lagrange elements ours may be."""
    return 5 if case.degree == 1 else 3
