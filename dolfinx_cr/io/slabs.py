"""A mesh from arrays over all cells, of which each rank holds a slab of consecutive rows."""

from mpi4py import MPI

import numpy as np

from dolfinx_cr.io.contents import Contents, cleaned, row_labels, sides_of
from dolfinx_cr.mesh import parallel


def slab_mesh(
    comm: MPI.Comm, nodes: np.ndarray, coordinates: np.ndarray, dimension: int
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return this rank's share of the points, its cells in their global numbers, and any faults.

    The `nodes` of a slab of cells may have any numbers. They keep their order.
    """
    labels, first, cells = np.unique(nodes.astype(np.int64), return_index=True, return_inverse=True)
    points, faults = coordinates.reshape(-1, coordinates.shape[2])[first].astype(np.float64), []
    try:
        if len(cells) and len(
            cleaned(Contents(points, cells, {}, {}, dimension=dimension)).cells
        ) < len(cells):
            faults.append("some of its cells come twice")
    except ValueError as error:
        faults.append(str(error))
    is_consistent = np.array_equal(points[cells], coordinates)

    low, high = (
        -comm.allreduce(-int(labels.min(initial=0)), op=MPI.MAX),
        int(parallel.largest(comm, labels)),
    )
    owners = np.minimum((labels - float(low)) / (high - low + 1) * comm.size, comm.size - 1).astype(
        int
    )
    asked, given, askers = parallel.exchange(
        comm, owners, [labels, points, np.full(len(labels), comm.rank)]
    )
    _, first, numbers = np.unique(asked, return_index=True, return_inverse=True)
    points = given[first]
    if not (is_consistent and np.array_equal(points[numbers], given)):
        faults.append("its nodes do not fit their coordinates, so it is damaged")
    # Labels rise with their owners, so the answers come back in the order of the labels.
    (numbers,) = parallel.exchange(comm, askers, [numbers + (comm.exscan(len(points)) or 0)])
    cells = numbers[cells]

    sides = sides_of(cells[:, : dimension + 1])
    (sides,) = parallel.exchange(comm, sides[:, 0] % comm.size, [sides])
    if len(sides) and np.bincount(row_labels(sides)).max() > 2:
        faults.append("more than two cells share a facet, so it is damaged")
    return points, cells, faults
