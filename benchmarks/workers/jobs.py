"""One timed job on a part of `parts.py`: JOB METHOD DEGREE PART CELLS.

The method is "cr", our classes with default arguments, or a solver of `lagrange.py`.
Each job returns its quantity of interest, and the object that has solved it.
"""

import json
import sys
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from slepc4py import SLEPc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from ufl import div, dot, ds, dx, grad, inner

import dolfinx_cr as cr
from benchmarks.cases.parts import mesh_file
from benchmarks.harness import start_clock, stop_clock
from benchmarks.workers import lagrange
from benchmarks.workers.bore import flow, pulse
from benchmarks.workers.lagrange import Result, integral
from benchmarks.workers.plane import COMM, create_mesh, memory

#: Steel, in mm, s and t.
MU, LAMBDA, DENSITY, DIFFUSIVITY = 80e3, 120e3, 7.85e-9, 12.0
STEPS = 200


def at_wall(x: np.ndarray) -> np.ndarray:
    """Return which points lie on the face that is held."""
    return np.abs(x[0]) < 1e-5


def held_space(msh: mesh.Mesh, method: str, p: int, *shape: int) -> tuple[Any, list, Any, Any]:
    """Return the space, the condition at the wall, and a trial and a test function."""
    if method == "cr":
        V = cr.functionspace(msh, p, shape=shape)
        bcs = [cr.dirichletbc(0.0, V, facets=at_wall)]
    else:
        V = fem.functionspace(msh, ("Lagrange", p, shape))
        wall = mesh.locate_entities_boundary(msh, msh.topology.dim - 1, at_wall)
        dofs = fem.locate_dofs_topological(V, msh.topology.dim - 1, wall)
        bcs = [fem.dirichletbc(np.zeros(shape), dofs, V)]
    return V, bcs, ufl.TrialFunction(V), ufl.TestFunction(V)


def elastic(u: Any, v: Any) -> ufl.Form:
    """Return the stiffness of steel."""
    return (2 * MU * inner(ufl.sym(grad(u)), grad(v)) + LAMBDA * div(u) * div(v)) * dx


def flux_of(uh: fem.Function) -> float:
    """Return the norm of the flux. A mean temperature would tell little but the mesh's volume."""
    return np.sqrt(integral(inner(grad(uh), grad(uh)) * dx))


def solved(method: str, a: ufl.Form, L: ufl.Form, bcs: list, **more: Any) -> tuple[Any, Any]:
    """Return the solution of a symmetric problem, and its solver. `more` is for the peer."""
    if method == "cr":
        problem = cr.LinearProblem(a, L, bcs=bcs)
        return problem.solve(), problem
    uh = fem.Function(V := a.arguments()[0].ufl_function_space())
    ksp = lagrange.solver_of(lagrange.matrix_of(a, bcs), V, method, **more)
    lagrange.solve(ksp, uh.x.petsc_vec.copy(), lagrange.compiled(L), bcs, uh)
    return uh, ksp


def statics(msh: mesh.Mesh, method: str, p: int) -> Result:
    """The mean deflection under the part's weight."""
    _, bcs, u, v = held_space(msh, method, p, 3)
    uh, solver = solved(method, elastic(u, v), v[2] * dx, bcs)
    return integral(uh[2] * dx), solver


def line(msh: mesh.Mesh, method: str, p: int) -> Result:
    """The same, where the wall only slides, and springs along its rim carry the weight."""
    V, _, u, v = held_space(msh, method, p, 3)
    wall = mesh.locate_entities_boundary(msh, 2, at_wall)
    msh.topology.create_connectivity(2, 1)
    others = np.setdiff1d(mesh.exterior_facet_indices(msh.topology), wall)
    rim = np.intersect1d(
        mesh.compute_incident_entities(msh.topology, others, 2, 1),
        mesh.locate_entities(msh, 1, at_wall),
    )
    dr = ufl.Measure("dr", msh, subdomain_data=mesh.meshtags(msh, 1, rim, 1))
    if method == "cr":
        bcs = [cr.dirichletbc(0.0, V.sub(0), facets=wall)]
    else:
        bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 2, wall), V.sub(0))]
    uh, solver = solved(method, elastic(u, v) + 1e9 * inner(u, v) * dr(1), v[2] * dx, bcs)
    return integral(uh[2] * dx), solver


def modes(msh: mesh.Mesh, method: str, p: int) -> Result:
    """The twelfth frequency. The peer shifts and inverts."""
    V, bcs, u, v = held_space(msh, method, p, 3)
    a, m = elastic(u, v), DENSITY * inner(u, v) * dx
    if method == "cr":
        problem = cr.EigenProblem(a, m, bcs=bcs, count=12)
        return np.sqrt(problem.solve()[0][-1]), problem
    solver = SLEPc.EPS().create(COMM)
    solver.setOperators(lagrange.matrix_of(a, bcs), lagrange.matrix_of(m, bcs, 0.0))
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(12)
    solver.getST().setType("sinvert")
    solver.setTarget(0)
    lagrange.configure(solver.getST().getKSP(), V, method)
    solver.solve()
    return np.sqrt(solver.getEigenvalue(11).real), solver


class Steps:
    """Solves (a + m) u = m(`old`) + a load on the surface, under a spot that moves."""

    def __init__(self, method: str, bcs: list, a: ufl.Form, m: ufl.Form, direction: Any) -> None:
        self._method, self._bcs, v = method, bcs, a.arguments()[0]
        V = v.ufl_function_space()
        self.uh, self.old = fem.Function(V), fem.Function(V)
        self._centre = fem.Constant(V.mesh, np.zeros(V.mesh.geometry.dim))
        gap = ufl.SpatialCoordinate(V.mesh) - self._centre
        L = ufl.exp(-dot(gap, gap) / 400) * inner(direction, v) * ds(degree=6)
        if method == "cr":
            self.solver = cr.LinearProblem(a + m, L + m * self.old, bcs=bcs, u=self.uh)
            return
        guess = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,16"}
        more = guess if method == "two_level" else {}
        self.solver = lagrange.solver_of(lagrange.matrix_of(a + m, bcs), V, method, **more)
        self._mass, self._L = lagrange.matrix_of(m, []), lagrange.compiled(L)
        self._load = self.uh.x.petsc_vec.copy()

    def take(self, step: int) -> None:
        """Move the spot, and solve."""
        angle = np.pi * step / STEPS
        self._centre.value[:2] = 35 - 25 * np.cos(angle), 25 + 15 * np.sin(3 * angle)
        if self._method == "cr":
            self.solver.solve()
        else:
            self._mass.mult(self.old.x.petsc_vec, self._load)
            lagrange.solve(self.solver, self._load, self._L, self._bcs, self.uh)


def heat(msh: mesh.Mesh, method: str, p: int) -> Result:
    """The heat flux after 20 s, by Euler's implicit method."""
    _, bcs, u, v = held_space(msh, method, p)
    steps = Steps(method, bcs, DIFFUSIVITY * inner(grad(u), grad(v)) * dx, u * v / 0.1 * dx, 1)
    for step in range(STEPS):
        steps.take(step)
        steps.old.x.array[:] = steps.uh.x.array
    return flux_of(steps.uh), steps.solver


def newmark(msh: mesh.Mesh, method: str, p: int, dt: float = 1e-5) -> Result:
    """The largest mean square of the displacement, where the load comes on at once."""
    _, bcs, u, v = held_space(msh, method, p, 3)
    mass = 4 * DENSITY / dt**2 * inner(u, v) * dx
    steps = Steps(method, bcs, elastic(u, v), mass, ufl.as_vector([0, 0, 1]))
    now, predicted = steps.uh.x.array, steps.old.x.array
    speed, rate = np.zeros((2, len(now)))
    peak, largest = fem.Function(steps.uh.function_space), 0.0
    for step in range(STEPS):
        predicted[:] = now + dt * speed + dt**2 / 4 * rate
        steps.take(step)
        new = 4 / dt**2 * (now - predicted)
        speed, rate = speed + dt / 2 * (rate + new), new
        if (size := la.norm(steps.uh.x)) > largest:
            peak.x.array[:], largest = now, size
    return np.sqrt(integral(inner(peak, peak) * dx)), steps.solver


def strain(msh: mesh.Mesh, method: str, p: int, lam: float = 1.5) -> Result:
    """The mean stretch of a neo-Hookean part that is pulled by its weight, in two load steps."""
    V, bcs, _, v = held_space(msh, method, p, 3)
    uh, weight = fem.Function(V), fem.Constant(msh, 0.0)
    F = ufl.Identity(3) + grad(uh)
    stress = F + (fem.Constant(msh, lam) * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T
    F = (inner(stress, grad(v)) - weight * v[0]) * dx(degree=2 * p)
    is_ours = method == "cr"
    problem = (
        cr.NonlinearProblem(F, uh, bcs=bcs) if is_ours else lagrange.newton(method, F, uh, bcs)
    )
    for weight.value in 5e-4, 1e-3:
        problem.solve()
    return integral(uh[0] * dx), problem


def rubber(msh: mesh.Mesh, method: str, p: int) -> Result:
    """The same at λ/μ = 1000, by the displacement alone."""
    return strain(msh, method, p, 1000.0)


def thin(msh: mesh.Mesh, method: str, p: int) -> Result:
    """The mean temperature of a part that is squeezed to a hundredth of its height."""
    msh.geometry.x[:, 2] /= 100
    _, bcs, u, v = held_space(msh, method, p)
    uh, solver = solved(method, inner(grad(u), grad(v)) * dx, v * dx, bcs)
    return integral(uh * dx), solver


def helmholtz(msh: mesh.Mesh, method: str, p: int, k: float = 10 / 80) -> Result:
    """The mean square of a standing wave."""
    _, bcs, u, v = held_space(msh, method, p)
    a, x = (inner(grad(u), grad(v)) - k**2 * u * v) * dx, ufl.SpatialCoordinate(msh)
    more = {"ksp_type": "gmres", "ksp_norm_type": "preconditioned", "ksp_gmres_restart": 100}
    uh, solver = solved(method, a, x[1] * v * dx, bcs, **(more if method == "two_level" else {}))
    return np.sqrt(integral(uh**2 * dx)), solver


def real(msh: mesh.Mesh, method: str, p: int) -> Result:
    """The flux where a source keeps the mean temperature at 1. The peer takes two solves."""
    V, bcs, u, v = held_space(msh, method, p)
    a, x = inner(grad(u), grad(v)) * dx, ufl.SpatialCoordinate(msh)
    if method == "cr":
        R = fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell(), ()))
        s, r = ufl.TrialFunction(R), ufl.TestFunction(R)
        forms = [[a, -s * v * dx], [-u * r * dx, None]], [x[1] * v * ds, -r * dx]
        problem = cr.LinearProblem(*forms, bcs=bcs)
        return flux_of(problem.solve()[0]), problem
    (uh, ksp), unit = solved(method, a, x[1] * v * ds, bcs), fem.Function(V)
    lagrange.solve(ksp, unit.x.petsc_vec.copy(), lagrange.compiled(v * dx), bcs, unit)
    uh.x.array[:] += integral((1 - uh) * dx) / integral(unit * dx) * unit.x.array
    return flux_of(uh), ksp


JOBS: dict[str, Callable[[mesh.Mesh, str, int], Result]] = {
    job.__name__: job
    for job in (
        statics,
        line,
        modes,
        heat,
        newmark,
        strain,
        rubber,
        thin,
        helmholtz,
        real,
        flow,
        pulse,
    )
}


def mesh_of(part: str, cells: int) -> mesh.Mesh:
    """Return the mesh of a part, or for "square" one of triangles with sides of 60 mm."""
    if part == "square":
        msh = create_mesh(round((cells / 2) ** 0.5))
        msh.geometry.x[:] *= 60
    else:
        msh = cr.read_mesh(mesh_file(part, cells)).mesh
    msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
    return msh


def main(job: str, method: str, degree: int, part: str, cells: int) -> None:
    """Compile the forms on a coarse mesh, and then measure."""
    for count in 1_000, cells:
        msh = mesh_of(part, count)
        start = start_clock(count == cells, COMM)
        quantity, solver = JOBS[job](msh, method, degree)
        seconds = COMM.allreduce(stop_clock(start), op=MPI.MAX)
    result = {"seconds": seconds, "quantity": float(quantity), **memory()}
    if COMM.rank == 0:
        print(getattr(solver, "strategy", ""), json.dumps(result), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:3], int(sys.argv[3]), sys.argv[4], int(sys.argv[5]))
