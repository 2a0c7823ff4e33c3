"""Interrupts, communicators, memory and warnings, which a long script or a batch job relies on."""

import gc
import signal
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, cube, real_only, square
from ufl import dx, grad, inner

import dolfinx_cr as cr
from dolfinx_cr.engine.inverses.two_level import TwoLevel
from dolfinx_cr.mesh import memory


def problem_of(kind, V):
    """Return a function that solves, and returns a number."""
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0.0, V)]
    a, L, w = inner(grad(u), grad(v)) * dx, inner(1.0, v) * dx, fem.Function(V)
    if kind == "eigen":
        eigen = cr.EigenProblem(a, inner(u, v) * dx, bcs=bcs, count=1)
        return lambda: eigen.solve()[0][0]
    problem = {
        "linear": lambda: cr.LinearProblem(a, L, bcs=bcs),
        "full": lambda: cr.LinearProblem(a, L, bcs=bcs, petsc_options={"pc_type": "lu"}),
        "poisson": lambda: cr.PoissonProblem(V, 1.0, bcs=bcs),
        "newton": lambda: cr.NonlinearProblem(ufl.action(a, w) - L, w, bcs=bcs),
    }[kind]()
    return lambda: cr.errornorm(0, problem.solve())


@pytest.mark.parametrize("presses", [1, 2])
@pytest.mark.parametrize("kind", ["linear", "poisson", "newton"])
def test_interrupt_in_a_callback_of_petsc(monkeypatch, kind, presses):
    solve, apply, calls = problem_of(kind, cr.functionspace(square(16), 3)), TwoLevel.apply, []

    def interrupted(*arguments):
        calls.append(None)
        for _ in range(presses * (len(calls) == 3)):
            signal.raise_signal(signal.SIGINT)
        apply(*arguments)

    monkeypatch.setattr(TwoLevel, "apply", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve()
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert solve() == pytest.approx(0.041261, abs=1e-6)


def spare_communicators():
    gc.collect()
    taken = []
    try:
        while len(taken) < 2100:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.skipif(COMM.size == 1, reason="One rank frees PETSc's objects at once.")
@pytest.mark.skipif(MPI.get_vendor()[0] != "MPICH", reason="Only MPICH has so few.")
@pytest.mark.parametrize("kind", ["linear", "full", "eigen"])
def test_dropped_meshes_give_back_their_communicators(kind):
    counts = []
    for _ in range(8):
        problem_of(kind, cr.functionspace(square(2), 1))()
        counts.append(spare_communicators())
    assert counts[-1] >= counts[2]


def test_dropped_problems_give_back_their_communicators():
    V, counts = cr.functionspace(square(2), 1), []
    v, bcs = ufl.TestFunction(V), [cr.dirichletbc(0, V)]
    for _ in range(3):
        for _ in range(8):
            u = fem.Function(V)
            cr.NonlinearProblem((inner(grad(u), grad(v)) - inner(1.0, v)) * dx, u, bcs=bcs).solve()
        counts.append(spare_communicators())
    assert counts[2] >= counts[1] - 2


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/jobs/7/task", "/sys/fs/cgroup/jobs/7/memory.max"),
        ("4:memory:/jobs/7", "/sys/fs/cgroup/memory/jobs/7/memory.limit_in_bytes"),
        ("0::/", "/sys/fs/cgroup/memory.max"),
    ],
)
def test_memory_limit_of_a_batch_job_counts(monkeypatch, line, file):
    files, read = {"/proc/self/cgroup": line, file: str(2**29)}, Path.read_text
    monkeypatch.setattr(Path, "read_text", lambda path: files.get(str(path)) or read(path))
    assert memory.free_memory() == 2**29


@real_only
@pytest.mark.parametrize("limit", [2, None])
def test_mumps_reserves_about_what_it_needs(monkeypatch, limit):
    if limit:
        monkeypatch.setattr(cr.engine.options.TrialLimit, "FIRST", limit)
    V = cr.functionspace(cube(10), 1)
    u, v, bcs = ufl.TrialFunction(V), ufl.TestFunction(V), [cr.dirichletbc(0.0, V)]
    a, L = inner(grad(u), grad(v)) * dx, inner(1.0, v) * dx
    problem = cr.LinearProblem(a, L, bcs=bcs, petsc_options={"ksp_type": "preonly"})
    assert cr.errornorm(0, problem.solve()) == pytest.approx(0.025, rel=0.02)
    assert problem.solver.getPC().getFactorMatrix().getMumpsInfog(18) <= (30 if limit else 128)


def test_each_warning_points_at_its_own_line():
    V = cr.functionspace(square(4), 3)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    problem = cr.LinearProblem(inner(grad(u), grad(v)) * dx, inner(x[0] - 0.5, v) * dx)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        problem.solve()
        problem.solve()
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert np.diff([warning.lineno for warning in caught]) == 1
