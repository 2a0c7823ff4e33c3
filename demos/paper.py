"""Reproduce the experiments of Bressan, Mascotto and Mosconi (arXiv:2502.12609).

Each gives a figure and a CSV table. The meshes are unstructured and come from Gmsh.
"""

import csv
import functools
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix
import basix.ufl
import numpy as np
import ufl
from common import COMM, CORNER_SEMINORM, command_line, gmsh_mesh, panels, save, solve_graded
from dolfinx import fem, mesh
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import dolfinx_cr as cr

Row = dict[str, Any]
METHODS = ("new CR", "standard CR", "SIPG")
COARSE = 0.18  # Gives about the 88 cells of the paper's fixed mesh.


@functools.cache
def square(size: float) -> mesh.Mesh:
    """Return a mesh of the unit square with cells of about this size."""

    def build(gmsh: Any) -> None:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        for name in ("MeshSizeMin", "MeshSizeMax"):
            gmsh.option.setNumber(f"Mesh.{name}", size)

    return gmsh_mesh(build).mesh


def sipg(V: fem.FunctionSpace, g: Any, eta: fem.Constant) -> ufl.Form:
    """Return the edge terms of the symmetric interior penalty method."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n, sigma = ufl.FacetNormal(V.mesh), eta / ufl.FacetArea(V.mesh)
    inside = avg(sigma) * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n))
    inside -= dot(jump(u, n), avg(grad(v)))
    return inside * dS + ((u - g) * (sigma * v - dot(grad(v), n)) - dot(grad(u), n) * v) * ds


def poisson(method: str, size: float, degree: int, eta: float, linear: bool = False) -> Row:
    """Solve for u₁ = x + y or u₂ = sin πx sin πy, and measure the relative error in the DG norm."""
    msh = square(size)
    x, penalty = ufl.SpatialCoordinate(msh), fem.Constant(msh, float(eta))
    exact = x[0] + x[1] if linear else ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    if method == "SIPG":
        modal = basix.ufl.element("DG", "triangle", degree, basix.LagrangeVariant.legendre)
        V, bcs = fem.functionspace(msh, modal), []
    else:
        # At odd degrees the new and the standard method are the same, with no edge terms.
        is_standard = method == "standard CR" and degree % 2 == 0
        V = (cr.standard_functionspace if is_standard else cr.functionspace)(msh, degree)
        bcs = [cr.dirichletbc(exact, V)]
    u, v = cr.field(ufl.TrialFunction(V)), cr.field(ufl.TestFunction(V))
    F = inner(grad(u), grad(v)) * dx + div(grad(exact)) * v * dx(degree=2 * degree + 6)
    if method == "SIPG":
        F += sipg(V, exact, penalty)
    elif method == "new CR" and degree % 2 == 0:
        F += cr.stabilization(V, u, v, bcs, eta=penalty)
    uh = cr.LinearProblem(*ufl.system(F), bcs=bcs).solve()
    unknowns = V.dofmap.index_map.size_global if method == "SIPG" else cr.num_active_dofs(V)
    error = cr.errornorm(exact, uh, "DG") / (2**0.5 if linear else np.pi / 2**0.5)
    cells = msh.topology.index_map(2).size_global
    return dict(
        method=method, p=degree, eta=eta, h=size, cells=cells, unknowns=unknowns, error=error
    )


def sizes(quick: bool) -> list[float]:
    """Return the halving cell sizes of the h-versions."""
    return [0.25 / 2**level for level in range(2 if quick else 5)]


def round_off(quick: bool) -> Iterator[Row]:
    """Solve for u₁, which lies in every space."""
    cases = [(2, 5)] if quick else [(2, 5), (4, 20)]
    for (degree, eta), method, size in itertools.product(cases, METHODS, sizes(quick)):
        yield poisson(method, size, degree, eta, linear=True)


def h_convergence(quick: bool) -> Iterator[Row]:
    """Refine the mesh for u₂."""
    for degree, method, size in itertools.product((2, 4), METHODS, sizes(quick)):
        yield poisson(method, size, degree, 20)


def p_convergence(quick: bool) -> Iterator[Row]:
    """Raise the degree for u₂."""
    for method, degree in itertools.product(METHODS, (2, 4) if quick else range(1, 11)):
        yield poisson(method, COARSE, degree, 5 * degree**2)


def eta_sweep(quick: bool) -> Iterator[Row]:
    """Vary the penalty for u₂."""
    degrees, etas = ((2, 4), (1, 64)) if quick else ((2, 4, 6, 8), 2.0 ** np.arange(-1, 7))
    for method, degree, eta in itertools.product(("new CR", "SIPG"), degrees, etas):
        yield poisson(method, COARSE, degree, eta)


def hp_lshape(quick: bool) -> Iterator[Row]:
    """Grade the L-shape for u₃."""
    for levels in range(0, 3, 2) if quick else range(11):
        uh, exact = solve_graded(levels)
        error = cr.errornorm(exact, uh, "DG") / CORNER_SEMINORM
        unknowns = cr.num_active_dofs(uh.function_space)
        yield dict(method="new CR", levels=levels, unknowns=unknowns, error=error)


def stokes(quick: bool) -> Iterator[Row]:
    """Refine the mesh for a divergence-free u₄ and the pressure x + y - 1."""
    cases = (2,) if quick else (2, 4, 6), ("broken", "consistent"), sizes(quick)[:4]
    for degree, coupling, size in itertools.product(*cases):
        msh = square(size)
        x = ufl.SpatialCoordinate(msh)
        stream = (ufl.cos(np.pi * (x[0] - 0.5)) * ufl.cos(np.pi * (x[1] - 0.5))) ** 2 / (2 * np.pi)
        u, s = ufl.as_vector([stream.dx(1), -stream.dx(0)]), x[0] + x[1] - 1
        V = cr.functionspace(msh, degree, shape=(2,))
        settings = dict(bcs=[cr.dirichletbc(0, V)], coupling=coupling, eta=20, method="direct")
        with warnings.catch_warnings(action="ignore", category=cr.StabilityWarning):
            uh, sh = cr.StokesProblem(V, -div(grad(u)) + grad(s), **settings).solve()
        errors = cr.errornorm(u, uh, "DG") / (np.pi / 2**0.5), cr.errornorm(s, sh) * 6**0.5
        for name, error in zip(("velocity", "pressure"), errors, strict=True):
            yield dict(method=f"{name}, {coupling}", p=degree, h=size, error=error)


AXES = {
    "h": (lambda row: row["h"], "log"),
    "η": (lambda row: row["eta"], "log"),
    "p": (lambda row: row["p"], "linear"),
    "unknowns": (lambda row: row["unknowns"], "log"),
    "square root of the unknowns": (lambda row: row["unknowns"] ** (1 / 2), "linear"),
    "cube root of the unknowns": (lambda row: row["unknowns"] ** (1 / 3), "linear"),
}
#: For each experiment its horizontal axes, and the columns that choose the panel and the curve.
EXPERIMENTS = {
    round_off: (["unknowns"], "p", "method"),
    h_convergence: (["h"], "p", "method"),
    p_convergence: (["p", "square root of the unknowns"], None, "method"),
    eta_sweep: (["η"], "method", "p"),
    hp_lshape: (["cube root of the unknowns"], None, "method"),
    stokes: (["h"], "p", "method"),
}


def report(rows: list[Row], path: Path, labels: list[str], panel: str | None, curve: str) -> None:
    """Write the table and the figure of one experiment."""

    def groups(members: list[Row], column: str | None) -> Iterator[tuple[str, list[Row]]]:
        for value in dict.fromkeys(row.get(column) for row in members):
            name = f"p = {value}" if column == "p" else value or ""
            yield name, [row for row in members if row.get(column) == value]

    views = list(itertools.product(labels, groups(rows, panel)))
    axes = panels(len(views))
    for ax, (label, (title, members)) in zip(axes, views, strict=True):
        position, scale = AXES[label]
        for (name, points), marker in zip(groups(members, curve), "osx+", strict=False):
            errors = [row["error"] for row in points]
            ax.plot(
                list(map(position, points)), errors, marker=marker, fillstyle="none", label=name
            )
        ax.set(title=title, xlabel=label, yscale="log", ylabel="relative error")
        if scale == "log":
            ax.set_xscale("log", base=2)
        ax.legend()
    save(axes[0], path.with_suffix(".png"))
    if COMM.rank == 0:
        with path.with_suffix(".csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)


parser = command_line(__doc__)
parser.add_argument("--quick", action="store_true", help="use few meshes and low degrees")
parser.add_argument("--only", nargs="+", choices=[run.__name__ for run in EXPERIMENTS])
options = parser.parse_args()
for run, layout in EXPERIMENTS.items():
    if options.only is None or run.__name__ in options.only:
        report(list(run(options.quick)), options.output / f"paper_{run.__name__}", *layout)
