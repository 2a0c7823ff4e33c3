"""Small mesh files for the tests."""

import numpy as np
import pytest
import ufl
from helpers import COMM, integral

import dolfinx_cr as cr

# The unit square in eight cells. Node numbers are sparse, and node 5 is unused.
NODES = {10 * (3 * j + i + 1): (i / 2, j / 2) for j in range(3) for i in range(3)} | {5: (7, 7)}
LEFT_HALF = [(10, 20, 50), (50, 40, 10), (40, 50, 80), (70, 80, 40)]
RIGHT_HALF = [(20, 30, 60), (20, 50, 60), (50, 60, 90), (90, 80, 50)]
LEFT, RIGHT = [(10, 40), (70, 40)], [(30, 60), (60, 90)]
NAMES = [(1, 1, "left"), (1, 2, "right"), (1, 3, "côtés"), (2, 11, "soft"), (2, 12, "hard")]
GROUPS = [(1, LEFT), (2, RIGHT), (3, LEFT + RIGHT), (11, LEFT_HALF), (12, RIGHT_HALF)]


def gmsh_text(groups=GROUPS, nodes=NODES, z=lambda x, y: 0, kinds=None):
    """Return a file in Gmsh's format 2.2."""
    kinds = kinds or {2: 1, 3: 2, 4: 3}
    elements = [(kinds[len(e)], 2, tag, 1, *e) for tag, entities in groups for e in entities]
    sections = {
        "PhysicalNames": [f'{dim} {tag} "{name}"' for dim, tag, name in NAMES],
        "Nodes": [f"{number} {x} {y} {z(x, y)}" for number, (x, y) in nodes.items()],
        "Elements": [" ".join(map(str, (i, *e))) for i, e in enumerate(elements, 1)],
    }
    parts = (f"${k}\n{len(v)}\n" + "\n".join(v) + f"\n$End{k}\n" for k, v in sections.items())
    return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(parts)


def put(path, content):
    """Write a file on rank 0, and wait for it."""
    COMM.barrier()
    if COMM.rank == 0:
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    COMM.barrier()
    return path


def write_tagged_square(folder):
    return put(folder / "square.msh", gmsh_text())


def write_with_gmsh(path, version=4.1, binary=False, groups=True, order=1, **options):
    """Mesh a disc of radius 1 with Gmsh itself. Its groups overlap."""
    if COMM.rank == 0:
        import gmsh

        gmsh.initialize(readConfigFiles=False, interruptible=False)
        if version > gmsh.option.getNumber("Mesh.MshFileVersion"):
            version = 4.1  # Only Gmsh 5 writes a later one.
        partitions, has_point = options.pop("partitions", 0), options.pop("embedded", False)
        settings = {"MshFileVersion": version, "Binary": binary, "MeshSizeMax": 0.4} | options
        gmsh.option.setNumber("General.Terminal", 0)
        for key, value in settings.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        point = gmsh.model.occ.addPoint(0.1, 0.2, 0) if has_point else None
        gmsh.model.occ.synchronize()
        if has_point:
            gmsh.model.mesh.embed(0, [point], 2, 1)
        if groups:
            for dim, tag, name in [(1, 4, "rim"), (1, 5, "wall"), (2, 6, "disc"), (2, 7, "all")]:
                gmsh.model.addPhysicalGroup(dim, [1], tag, name)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(order)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(str(path))
        gmsh.finalize()
    COMM.barrier()
    return path


def arrays():
    """Return the points, the cells and the tagged edges of the square, numbered from 0."""
    points = np.array([(*NODES[10 * i], 0.0) for i in range(1, 10)])
    return points, np.array(LEFT_HALF + RIGHT_HALF) // 10 - 1, np.array(LEFT + RIGHT) // 10 - 1


def assert_is_the_square(data, left="left", right="right", hard=12):
    x = ufl.SpatialCoordinate(data.mesh)
    assert data.mesh.topology.index_map(2).size_global == 8
    assert integral(x[0] * ufl.dx(subdomain_data=data.cell_tags)(hard)) == pytest.approx(3 / 8)
    tag = data.physical_groups[right].tag if isinstance(right, str) else right
    assert integral(x[0] * ufl.ds(subdomain_data=data.facet_tags)(tag)) == pytest.approx(1)
    V = cr.functionspace(data.mesh, 2)
    bcs = [cr.dirichletbc(0, V, facets=left)]
    uh = cr.PoissonProblem(V, 0, bcs=bcs, neumann=[(3, right)]).solve()
    assert cr.errornorm(3 * x[0], uh) < 1e-11
