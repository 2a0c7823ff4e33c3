"""The two jobs of flow in the bore of the pipe bend, with their Taylor-Hood peers."""

from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, ds, dx, grad, inner

import dolfinx_cr as cr
from benchmarks.workers import lagrange
from benchmarks.workers.lagrange import Result, integral
from benchmarks.workers.plane import LU

#: It gives Re = 100 for the mean speed and the diameter.
VISCOSITY = 0.12
#: The length of a step and their number. The fluid crosses about a cell in five of them.
STEP, STEPS = 0.5, 60


def _boundary(msh: mesh.Mesh) -> list[np.ndarray]:
    """Return the facets of the inlet, of the outlet and of the wall."""
    ends = [mesh.locate_entities_boundary(msh, 2, lambda x, k=k: abs(x[k]) < 1e-5) for k in (0, 1)]
    return [*ends, np.setdiff1d(mesh.exterior_facet_indices(msh.topology), np.concatenate(ends))]


def _profile(x: np.ndarray) -> np.ndarray:
    return np.outer([1, 0, 0], 1 - ((x[1] - 50) ** 2 + x[2] ** 2) / 144)


def _pulse(time: float) -> float:
    return float(np.sin(np.pi * time / (1.6 * STEP * STEPS)) ** 2)


def _own_problem(msh: mesh.Mesh, p: int, inflow: Any) -> cr.NavierStokesProblem:
    V, (inlet, _, wall) = cr.functionspace(msh, p, shape=(3,)), _boundary(msh)
    bcs = [cr.dirichletbc(inflow, V, facets=inlet), cr.dirichletbc(0.0, V, facets=wall)]
    return cr.NavierStokesProblem(V, (0, 0, 0), bcs=bcs, viscosity=VISCOSITY)


def flow(msh: mesh.Mesh, method: str, p: int) -> Result:
    """The drop of the pressure in the steady flow. The peer is Newton's method with MUMPS."""
    inlet, _, wall = _boundary(msh)
    if method == "cr":
        s = (problem := _own_problem(msh, p, _profile)).solve()[1]
    else:
        V, Q = fem.functionspace(msh, ("P", p, (3,))), fem.functionspace(msh, ("P", p - 1))
        u, s, given = map(fem.Function, (V, Q, V))
        v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
        given.interpolate(_profile)
        pairs = (given, inlet), (fem.Function(V), wall)
        bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, 2, at)) for g, at in pairs]
        F = VISCOSITY * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - s * div(v) - q * div(u)
        blocks = ufl.extract_blocks(F * dx(degree=3 * p - 1))
        problem = lagrange.newton("mumps", blocks, [u, s], bcs, **LU)
        problem.solve()
    return integral(s * ds(1, subdomain_data=mesh.meshtags(msh, 2, inlet, 1))), problem


def pulse(msh: mesh.Mesh, method: str, p: int) -> Result:
    """The dissipation at the end of a pulse from rest, by BDF2. The peer splits each step."""
    if method == "cr":
        time = fem.Constant(msh, 0.0)
        solver: Any = _own_problem(msh, p, lambda x: _pulse(time.value) * _profile(x))
        *_, (_, u, _) = solver.steps((0, 0, 0), STEP, STEP * STEPS, time=time, progress=False)
    else:
        solver = Splitting(msh, p)
        for step in range(STEPS):
            solver.advance(_pulse(STEP * (step + 1)))
        u = solver.velocity()
    return VISCOSITY * integral(inner(grad(u), grad(u)) * dx(degree=2 * p + 2)), solver


class Splitting:
    """Incremental pressure correction with an extrapolated carrier, in the manner of Oasis.

    The components share one matrix, of which only the convection is assembled in each step.
    """

    def __init__(self, msh: mesh.Mesh, p: int) -> None:
        V, Q = (fem.functionspace(msh, ("P", degree)) for degree in (p, p - 1))
        (u, s), (v, q) = (map(kind, (V, Q)) for kind in (ufl.TrialFunction, ufl.TestFunction))
        (inlet, outlet, wall), own = _boundary(msh), dx(degree=3 * p - 1)
        self._carrier = [fem.Function(V) for _ in range(3)]
        held = fem.locate_dofs_topological(V, 2, np.concatenate([inlet, wall]))
        self._held = held[held < V.dofmap.index_map.size_local]
        is_wall = np.isin(self._held, fem.locate_dofs_topological(V, 2, wall))
        self._data = _profile(V.tabulate_dof_coordinates()[self._held].T) * ~is_wall
        self._convection = lagrange.compiled(dot(ufl.as_vector(self._carrier), grad(u)) * v * own)
        self._mass = lagrange.matrix_of(u * v * own, [])
        self._fixed_part = lagrange.matrix_of(VISCOSITY * inner(grad(u), grad(v)) * own, [])
        self._fixed_part.axpy(1.5 / STEP, self._mass)
        self._matrix = self._mass.copy()
        self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        at_outlet = [fem.dirichletbc(0.0, fem.locate_dofs_topological(Q, 2, outlet), Q)]
        walls = [fem.dirichletbc(0.0, held, V)]
        self._gradients = [lagrange.matrix_of(s.dx(k) * v * own, walls, 0) for k in range(3)]
        self._divergences = [lagrange.matrix_of(u.dx(k) * q * own, at_outlet, 0) for k in range(3)]
        laplacian = lagrange.matrix_of(inner(grad(s), grad(q)) * own, at_outlet)
        self._poisson = lagrange.solver_of(laplacian, Q, "mumps")
        self._momentum = self._jacobi(self._matrix, "bcgs", 1e-6)
        self._momentum.setInitialGuessNonzero(True)
        self._update = self._jacobi(lagrange.matrix_of(u * v * own, walls), "cg", 1e-3)
        self._now, self._old = ([self._mass.createVecLeft() for _ in range(3)] for _ in range(2))
        self._pressure, self._increment = laplacian.createVecs()

    @staticmethod
    def _jacobi(matrix: PETSc.Mat, kind: str, rtol: float) -> PETSc.KSP:
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix)
        ksp.setType(kind)
        ksp.pc.setType("jacobi")
        ksp.setTolerances(rtol)
        ksp.setErrorIfNotConverged(True)
        return ksp

    def velocity(self, ahead: int = 0) -> Any:
        """Return the velocity, extrapolated by some steps."""
        for w, now, old in zip(self._carrier, self._now, self._old, strict=True):
            w.x.petsc_vec.array = now.array_r + ahead * (now.array_r - old.array_r)
            w.x.scatter_forward()
        return ufl.as_vector(self._carrier)

    def advance(self, inflow: float) -> None:
        """Take a step, with some factor on the inflow at its end."""
        self.velocity(1)
        (matrix := self._matrix).zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, self._convection)
        matrix.assemble()
        matrix.axpy(1, self._fixed_part, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.zeroRowsLocal(self._held)
        self._now, self._old, source = self._old, self._now, 0 * self._pressure
        for k, (new, now) in enumerate(zip(self._now, self._old, strict=True)):
            load = self._mass @ (2 * now - 0.5 * new) / STEP - self._gradients[k] @ self._pressure
            self._carrier[k].x.petsc_vec.copy(new)
            load.array[self._held] = new.array[self._held] = inflow * self._data[k]
            self._momentum.solve(load, new)
            self._divergences[k].multAdd(new, source, source)
        self._poisson.solve(-source, self._increment)
        self._pressure.axpy(1.5 / STEP, self._increment)
        for new, gradient in zip(self._now, self._gradients, strict=True):
            self._update.solve(gradient @ self._increment, load)
            new.axpy(-1, load)
