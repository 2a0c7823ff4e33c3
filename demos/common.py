"""What the demos share: the command line, printing, meshing, the L-shape and the cavity."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_cr as cr

COMM = MPI.COMM_WORLD
#: The H1 seminorm of `corner_solution` on the L-shape.
CORNER_SEMINORM = 1.8362267**0.5


def command_line(description: str | None) -> argparse.ArgumentParser:
    """Return a parser that has the option --output."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("results"), help="the folder to write")
    return parser


def say(text: str) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(text, flush=True)


def panels(count: int, rows: int = 1, height: float = 3.9) -> list[Any]:
    """Return the axes of a new figure, row by row."""
    figure = Figure(figsize=(4.8 * count / rows, height * rows), layout="constrained")
    return list(figure.subplots(rows, count // rows, squeeze=False).flat)


def save(ax: Any, path: Path) -> None:
    """Save the figure of some axes, from rank 0."""
    if COMM.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        ax.figure.savefig(path, dpi=110, bbox_inches="tight")
    say(f"wrote {path}")


def integral(form: ufl.Form) -> float:
    """Return the real part of an integral over all ranks."""
    return COMM.allreduce(fem.assemble_scalar(fem.form(form))).real


def gmsh_mesh(build: Callable[[Any], None], order: int = 1, dimension: int = 2) -> Any:
    """Mesh the model that `build(gmsh)` makes, and return it as `read_mesh` does."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise SystemExit(f"This demo needs Gmsh ({error}). See docs/installation.md.") from error
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mesh.msh"
        if COMM.rank == 0:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
            build(gmsh)
            gmsh.model.mesh.generate(dimension)
            gmsh.model.mesh.setOrder(order)
            gmsh.write(str(path))
            gmsh.finalize()
        return cr.read_mesh(path)


def corner_solution(msh: mesh.Mesh) -> Any:
    """Return r^(2/3) sin(2θ/3), with the branch cut of θ in the missing quadrant."""
    x = ufl.SpatialCoordinate(msh)
    angle = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * np.pi / 4
    return ufl.dot(x, x) ** (1 / 3) * ufl.sin(2 * angle / 3)


def solve_graded(levels: int, **degrees: Any) -> tuple[fem.Function, Any]:
    """Solve for `corner_solution` on a graded L-shape with degrees by layer. Return both."""
    msh = cr.lshape_mesh(levels)
    V = cr.functionspace(msh, cr.layer_degrees(msh, [(0, 0)], **degrees))
    exact = corner_solution(msh)
    return cr.PoissonProblem(V, 0.0, bcs=[cr.dirichletbc(exact, V)]).solve(), exact


def cavity_space(divisions: int, degree: int) -> tuple[fem.FunctionSpace, list[Any]]:
    """Return the velocity space and the conditions of a square whose lid slides to the right."""
    square = mesh.create_unit_square(COMM, divisions, divisions, diagonal=mesh.DiagonalType.crossed)
    # The velocity jumps at the ends of the lid, so the mesh is graded toward them.
    V = cr.functionspace(cr.graded_mesh(square, [(0, 1), (1, 1)], 5), degree, shape=(2,))
    lid = cr.dirichletbc((1, 0), V, facets=lambda x: np.isclose(x[1], 1))
    return V, [cr.dirichletbc((0, 0), V), lid]  # On the facets that both name, the later counts.


def draw_cavity(
    uh: fem.Function, sh: fem.Function, psi: fem.Function, levels: list[float], path: Path
) -> None:
    """Draw the velocity, the stream function and the pressure of a flow in that square."""
    axes = panels(3)
    cr.plot(uh, ax=axes[0], title="velocity", clim=(0, 1))
    cr.plot(psi, ax=axes[1], title="stream function", contours=levels)
    cr.plot(sh, ax=axes[2], title="pressure", contours=15)
    save(axes[0], path)
