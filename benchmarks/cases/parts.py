"""Parts from Gmsh, with fillets, holes, thin walls and quadratic cells. Lengths are in mm.

Each has a flat face at x = 0, where it is held. The solvers were tuned on the first three.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

FOLDER = Path(__file__).parents[2] / "build" / "parts"


def _drill(occ: Any, body: list, *holes: tuple[float, ...]) -> list:
    """Cut out cylinders, each given by its base, its axis and its radius."""
    return occ.cut(body, [(3, occ.addCylinder(*hole)) for hole in holes])[0]


def _round(occ: Any, body: list, radius: float, *box: float) -> list:
    """Give a fillet to the edges that lie in a box."""
    corners = np.add(box, np.repeat([-1e-3, 1e-3], 3))
    edges = [tag for _, tag in occ.getEntitiesInBoundingBox(*corners, dim=1)]
    return occ.fillet([body[0][1]], edges, [radius])


def bracket(occ: Any) -> None:
    """An angle with a fillet, two bolt holes and an eye."""
    legs = [(3, occ.addBox(0, 0, 0, 8, 50, 60))], [(3, occ.addBox(0, 0, 0, 80, 50, 8))]
    body = _round(occ, occ.fuse(*legs)[0], 6, 8, 0, 8, 8, 50, 8)
    _drill(occ, body, (0, 13, 42, 8, 0, 0, 5), (0, 37, 42, 8, 0, 0, 5), (60, 25, 0, 0, 0, 8, 9))


def le10(occ: Any) -> None:
    """The quarter of an elliptic plate of NAFEMS LE10, at a scale of 1:50."""
    ring = occ.cut([(2, occ.addDisk(0, 0, 0, 65, 55))], [(2, occ.addDisk(0, 0, 0, 40, 20))])[0]
    quarter = occ.intersect(ring, [(2, occ.addRectangle(0, 0, 0, 70, 70))])[0]
    occ.extrude(quarter, 0, 0, 12)


def pipe_bend(occ: Any) -> None:
    """A bend of 90 degrees, whose wall is a tenth of its diameter."""
    ring = occ.cut([(2, occ.addDisk(0, 50, 0, 15, 15))], [(2, occ.addDisk(0, 50, 0, 12, 12))])[0]
    occ.rotate(ring, 0, 0, 0, 0, 1, 0, np.pi / 2)
    occ.revolve(ring, 0, 0, 0, 0, 0, 1, -np.pi / 2)


def housing(occ: Any) -> None:
    """An open box with thin walls, rounded corners and a hole in its floor."""
    outer = [(2, occ.addRectangle(-8, 0, 0, 78, 50, roundedRadius=8))]
    inner = [(2, occ.addRectangle(-5, 3, 3, 72, 44, roundedRadius=5))]
    solids = [
        [own for own in occ.extrude(face, 0, 0, 20) if own[0] == 3] for face in (outer, inner)
    ]
    body = occ.cut(solids[0], [*solids[1], (3, occ.addBox(-10, -1, -1, 10, 52, 30))])[0]
    _drill(occ, body, (40, 25, -1, 0, 0, 5, 10))


def flange(occ: Any) -> None:
    """A disk with four bolt holes, and a hollow hub that meets it in a fillet."""
    disk, hub = (
        [(3, occ.addCylinder(0, 25, 0, *axis))] for axis in [(8, 0, 0, 35), (45, 0, 0, 14)]
    )
    body = _round(occ, occ.fuse(disk, hub)[0], 4, 8, 10, -15, 8, 40, 15)
    bolts = [(0, 25 + y, z, 8, 0, 0, 4) for y, z in [(19, 19), (-19, 19), (19, -19), (-19, -19)]]
    _drill(occ, body, (0, 25, 0, 45, 0, 0, 9), *bolts)


def lever(occ: Any) -> None:
    """A block and an eye, joined by a thin web with a slot."""
    web = occ.cut([(3, occ.addBox(0, 15, 4, 70, 20, 4))], [(3, occ.addBox(25, 22, 0, 20, 6, 12))])[
        0
    ]
    ends = [(3, occ.addBox(0, 8, 0, 12, 34, 12)), (3, occ.addCylinder(70, 25, 0, 0, 0, 12, 14))]
    _drill(occ, occ.fuse(web, ends)[0], (70, 25, 0, 0, 0, 12, 8))


def bore(occ: Any) -> None:
    """The fluid in that bend. It leaves at y = 0."""
    disk = [(2, occ.addDisk(0, 50, 0, 12, 12))]
    occ.rotate(disk, 0, 0, 0, 0, 1, 0, np.pi / 2)
    occ.revolve(disk, 0, 0, 0, 0, 0, 1, -np.pi / 2)


PARTS: dict[str, Callable[[Any], None]] = {
    part.__name__: part for part in (bracket, le10, pipe_bend, housing, flange, lever, bore)
}


def _generate(name: str, cells: int, path: Path) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 1)
    PARTS[name](gmsh.model.occ)
    gmsh.model.occ.synchronize()
    volumes = [tag for _, tag in gmsh.model.getEntities(3)]
    gmsh.model.addPhysicalGroup(3, volumes)
    size = (4 * sum(gmsh.model.occ.getMass(3, tag) for tag in volumes) / cells) ** (1 / 3)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    for _ in range(6):
        gmsh.model.mesh.clear()
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(3)
        excess = len(gmsh.model.mesh.getElementsByType(4)[0]) / cells
        if 0.93 < excess < 1.07:
            break
        size *= excess**0.38
    gmsh.model.mesh.setOrder(2)
    gmsh.model.mesh.optimize("HighOrder")
    gmsh.write(str(path))
    gmsh.finalize()


def mesh_file(name: str, cells: int) -> Path:
    """Return the file of a part with about this many cells. It is made on the first call."""
    path = FOLDER / f"{name}_{cells}.msh"
    if MPI.COMM_WORLD.rank == 0 and not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        _generate(name, cells, path)
    MPI.COMM_WORLD.barrier()
    return path
