"""Save a function with its mesh, and load it on any number of ranks. See docs/files.md."""

import math
import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.family import (
    BASES,
    ENRICHED,
    MAX_DEGREE,
    CRElement,
    checked_integer,
    checked_shape,
    element,
)
from dolfinx_cr.elements.standard import is_standard, standard_element
from dolfinx_cr.io import limits, matching
from dolfinx_cr.io.lattice import likely_placement, order_of
from dolfinx_cr.io.read import partitioned_mesh
from dolfinx_cr.io.slabs import slab_mesh
from dolfinx_cr.io.staging import require_space, staged
from dolfinx_cr.mesh import geometry, parallel, seams
from dolfinx_cr.mesh.periodic import joined
from dolfinx_cr.mesh.tags import mesh_data
from dolfinx_cr.mesh.topology import creation_order, facets_of, space_dimension
from dolfinx_cr.spaces.data import scalar_type
from dolfinx_cr.spaces.layout import (
    Layout,
    field_shape,
    functionspace,
    local_basis,
)
from dolfinx_cr.upstream.elements import blocked_like, scalar_element

FORMAT, VERSION = "dolfinx_cr function", 4
#: The arrays that describe the mesh.
_MESH = "nodes", "coordinates"


def _describe(V: fem.FunctionSpace) -> dict[str, Any]:
    whole, scalar = V.ufl_element(), scalar_element(V.ufl_element())
    common = {
        "degree": whole.embedded_superdegree,
        "shape": np.array(field_shape(V), dtype=int),
        "symmetric": whole.is_symmetric,
        "dimension": V.mesh.topology.dim,
        "placement": geometry.coordinate_element(V.mesh).lagrange_variant.name,
    }
    if is_standard(whole):
        return common | {"family": "standard"}
    if isinstance(scalar, CRElement):
        family = "variable" if scalar.distribution else scalar.basis
        degrees = {"degree": scalar.embedded_subdegree, "bubble_degree": scalar.bubble_degree}
        return common | {"family": family} | degrees
    if whole.is_mixed:
        raise ValueError("save takes one field. Of a mixed function, save each uh.sub(i).")
    if scalar.element_family != basix.ElementFamily.P:
        raise ValueError(
            f"save takes CR and Lagrange elements, not {scalar.family_name}. Save to_dg(uh)."
        )
    family = "DG" if scalar.discontinuous else "Lagrange"
    return common | {"family": family, "variant": scalar.lagrange_variant.name}


def _element(header: dict[str, Any], dtype: np.dtype) -> Any:
    """Return the element that a header describes. For a variable degree it is the highest."""
    family, shape = header["family"], checked_shape(header["shape"].tolist())
    degree = checked_integer(header["degree"], "its degree", 0, 50)
    cell = simplices.CELLS[header["dimension"]]
    if family == "standard":
        return standard_element(checked_integer(degree, "its degree", 2, MAX_DEGREE), shape, dtype)
    if family == ENRICHED:
        scalar = element(degree, cell=cell, enriched=True, dtype=dtype)
    elif family in ("variable", *BASES):
        basis = "modal" if family == "variable" else family
        scalar = element(degree, bubble_degree=header["bubble_degree"], basis=basis, dtype=dtype)
    elif family in ("Lagrange", "DG"):
        variant = basix.LagrangeVariant[header["variant"]]
        scalar = basix.ufl.element(family, cell, degree, variant, dtype=dtype)
    else:
        raise ValueError(f"its family {family!r} is unknown, so it is damaged")
    symmetry = bool(header.get("symmetric")) or None
    return basix.ufl.blocked_element(scalar, shape, symmetry) if shape else scalar


def _space(mesh: Mesh, header: dict[str, Any], degrees: np.ndarray | None) -> fem.FunctionSpace:
    chosen = _element(header, mesh.geometry.x.dtype)
    if degrees is not None:
        chosen = blocked_like(functionspace(mesh, degrees).ufl_element(), chosen)
    return fem.functionspace(mesh, chosen)


def save(path: str | os.PathLike[str], uh: fem.Function) -> None:
    """Save a function with its mesh to an HDF5 file, so that `load` can restore it exactly.

    For a file that ParaView opens, use `write`.

    Args:
        path: The file. If writing fails, one that was there stays whole.
        uh: A function of a CR or Lagrange space. Of a mixed function, save each `wh.sub(i)` to a
            file of its own.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        cr.save("state.h5", cr.interpolate(2.0, cr.functionspace(square, 4)))
        print(f"{cr.errornorm(0, cr.load('state.h5')):.6f}")  # 2.000000
    """
    if not isinstance(uh, fem.Function):
        raise TypeError(
            "Pass the path first, and then a Function. Each function needs a file of its own."
        )
    V, mesh = uh.function_space, uh.function_space.mesh
    header = _describe(V) | {"format": FORMAT, "version": VERSION, "name": uh.name}
    axes, (shifts, is_seam) = space_dimension(mesh), seams.seam_of(mesh)
    owned = slice(facets_of(mesh).owned_cells)
    nodes = mesh.geometry.dofmaps[0][owned]
    dofs, signs = local_basis(V)
    arrays = {
        "nodes": np.asarray(mesh.geometry.input_global_indices)[nodes],
        "coordinates": mesh.geometry.x[nodes, :axes],
        "coefficients": uh.x.array[dofs] * signs.astype(uh.dtype),
    }
    if header["family"] == "variable":
        arrays["degrees"] = Layout(V).degrees.cells[owned]
    if len(shifts):
        header["shifts"] = shifts
        arrays["seam"] = is_seam.astype(np.uint8)
    comm, count = mesh.comm, facets_of(mesh).cell_map.size_global
    arrays = dict(
        zip(arrays, parallel.to_slabs(comm, creation_order(mesh), [*arrays.values()]), strict=True)
    )
    with staged(path, comm) as scratch:
        # HDF5 need not have been built for MPI, so rank 0 writes one rank's slab at a time.
        for rank in range(comm.size):
            if comm.rank == rank > 0:
                comm.send(arrays, 0)
            part = comm.recv(source=rank) if comm.rank == 0 < rank else arrays
            with parallel.collective_errors(comm):
                if comm.rank == 0:
                    _write(scratch, header, part, parallel.slab(count, comm, rank), count)


def _write(
    path: Path, header: dict[str, Any], arrays: dict[str, Any], rows: slice, count: int
) -> None:
    import h5py

    if rows.start == 0:
        # The last chunk of each array takes its whole size.
        sizes = (count * array[0].nbytes for array in arrays.values())
        require_space(path.parent, sum(size + min(size, 2**18) + size // 100 for size in sizes))
    with h5py.File(path, "r+" if rows.start else "w") as file:
        for key, array in arrays.items():
            if rows.start == 0:
                # Chunks of whole rows let a rank read and check its slab alone.
                chunks = max(1, min(count, 2**18 // array[0].nbytes)), *array.shape[1:]
                shape = count, *array.shape[1:]
                file.create_dataset(key, shape, array.dtype, chunks=chunks, fletcher32=True)
            file[key][rows] = array
        if rows.start == 0:
            file.attrs.update(header)


def _require_shapes(header: dict[str, Any], arrays: dict[str, Any], ranks: int) -> None:
    """Raise unless the unread arrays fit each other, the header and the limits."""
    cells, nodes = arrays["nodes"].shape if arrays["nodes"].ndim == 2 else (0, 0)
    limits.require_room(sum(array.nbytes for array in arrays.values()), cells, ranks)
    # An element for a damaged shape could be of any size.
    entries = math.prod(header["shape"].tolist())
    if cells == 0 or not 0 < entries <= 2 * math.prod(arrays["coefficients"].shape[2:]):
        raise ValueError("its arrays do not fit its header, so it is damaged")
    order_of(nodes, header["dimension"])
    is_3d = header["version"] > 2 and arrays["coordinates"].shape[2:] == (3,)
    axes = 3 if is_3d else header["dimension"]
    whole = _element(header, np.dtype(np.float64))
    size = (whole.sub_elements[0] if whole.is_mixed else whole).block_size
    expected = {
        "nodes": ((cells, nodes), "iu"),
        "coordinates": ((cells, nodes, axes), "f"),
        "coefficients": ((cells, whole.dim // size, size), "fc"),
        "degrees": ((cells,), "iu"),
        "seam": ((cells, header["dimension"] + 1), "u"),
    }
    shifts = np.asarray(header.get("shifts", np.ones((1, axes))))
    if shifts.dtype.kind != "f" or shifts.shape[1:] != (axes,) or not np.isfinite(shifts).all():
        raise ValueError("its shifts do not fit its coordinates, so it is damaged")
    for key, array in arrays.items():
        if array.shape != expected[key][0] or array.dtype.kind not in expected[key][1]:
            raise ValueError(
                f"its array {key!r} is {array.dtype} of shape {array.shape}, where the rest calls "
                f"for shape {expected[key][0]}, so it is damaged"
            )


def _read(path: Path, comm: MPI.Comm) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header, and this rank's slab of each array."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            header = dict(file.attrs)
            if str(header.get("format")) != FORMAT:
                raise ValueError("it was not written by dolfinx_cr.save")
            if header["version"] > VERSION:
                raise ValueError(f"it has format {header['version']}. Upgrade dolfinx_cr")
            header["dimension"] = checked_integer(header.get("dimension", 2), "its dimension", 2, 3)
            keys = ["nodes", "coordinates", "coefficients"]
            keys += ["degrees"] * (header["family"] == "variable")
            keys += ["seam"] * ("shifts" in header)
            datasets = {key: limits.dataset(file, key, comm.size) for key in keys}
            _require_shapes(header, datasets, comm.size)
            rows = parallel.slab(len(datasets["nodes"]), comm)
            arrays = {
                key: array[rows].astype(array.dtype.newbyteorder("="))
                for key, array in datasets.items()
            }
    except PermissionError:
        raise
    except (OSError, RuntimeError) as error:
        raise ValueError("it is damaged, or was not written by dolfinx_cr.save") from error
    if header["version"] > 1:
        basix.LagrangeVariant[header["placement"]]  # An unknown name raises.
    return header | {"name": str(header["name"])}, arrays


def _saved_mesh(comm: MPI.Comm, path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> Mesh:
    dimension = header["dimension"]
    points, cells, faults = slab_mesh(comm, arrays["nodes"], arrays["coordinates"], dimension)
    with parallel.collective_errors(comm), limits.reading(path, "saved function"):
        if faults:
            raise ValueError(faults[0])
    placement = header.get("placement")
    if placement is None and comm.rank == 0:  # Format 1 does not name it.
        nodes = np.arange(cells.size).reshape(cells.shape)
        placement = likely_placement(arrays["coordinates"].reshape(-1, 2), nodes, dimension)
    mesh = partitioned_mesh(comm, points, cells, comm.bcast(placement), dimension)
    if "seam" not in arrays:
        return mesh
    is_seam = parallel.fetch(comm, arrays["seam"], creation_order(mesh)) > 0
    with limits.reading(path, "saved function"):
        return joined(mesh_data(mesh), header["shifts"], is_seam).mesh


def load(
    path: str | os.PathLike[str], mesh: Mesh | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> fem.Function:
    """Load a function that `save` wrote, on any number of ranks.

    Each rank reads only its own share of the file.

    Args:
        path: The file.
        mesh: The mesh to put the function on. It must have the same cells as the saved mesh, in any
            order, so it may have been read or refined again on another number of ranks. By default
            a new mesh, without tags, is built from the file.
        comm: The ranks that share the new mesh, if `mesh` is not given.

    Example:
        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        cr.save("state.h5", cr.interpolate(lambda x: x[0] * x[1], cr.functionspace(square, 4)))
        uh = cr.load("state.h5", square)
        print(f"{cr.evaluate(uh, [(0.5, 0.2)])[0]:.6f}")  # 0.100000
    """
    comm = comm if mesh is None else mesh.comm
    with parallel.collective_errors(comm), limits.reading(Path(path), "saved function"):
        header, arrays = _read(Path(path), comm)
    if "degrees" in arrays:
        highest = parallel.largest(comm, arrays["degrees"])
        with parallel.collective_errors(comm), limits.reading(Path(path), "saved function"):
            if highest != header["degree"] or (arrays["degrees"] < 1).any():
                raise ValueError("its degrees do not fit its header, so it is damaged")
    mesh = _saved_mesh(comm, Path(path), header, arrays) if mesh is None else mesh
    edges, maps = facets_of(mesh), geometry.coordinate_element(mesh)
    present = mesh.geometry.x[
        mesh.geometry.dofmaps[0][: edges.owned_cells], : space_dimension(mesh)
    ]
    count, *shape = arrays["coordinates"].shape
    count = comm.allreduce(count)
    differs = (
        f"The mesh differs from the one in {path}: its {edges.cell_map.size_global:,} cells are "
        f"not the {count:,} saved ones. Leave it out to get the saved mesh."
    )
    parallel.require(
        comm,
        (edges.cell_map.size_global, *present.shape[1:]) == (count, *shape)
        and mesh.topology.dim == header["dimension"]
        and (maps.degree < 3 or header.get("placement") in (None, maps.lagrange_variant.name)),
        differs,
    )
    match = matching.matched_cells(mesh, present, arrays["coordinates"])
    if match is None:
        raise ValueError(differs)
    rows, corners = match
    arrays = {key: parallel.fetch(comm, arrays[key], rows) for key in arrays if key not in _MESH}
    # Facet i lies opposite vertex i.
    is_seam = "seam" in arrays and np.take_along_axis(arrays["seam"], corners, axis=1) > 0
    parallel.require(
        comm,
        (seams.seam_of(mesh)[1] == is_seam).all(),
        f"The mesh differs from the one in {path} in which sides are periodic. Join the same ones, "
        "with periodic_mesh or read_mesh(periodic=True).",
    )
    if np.iscomplexobj(arrays["coefficients"]) and scalar_type(mesh).kind != "c":
        raise TypeError(f"{path} holds a complex function. Use the complex build of DOLFINx.")
    V = _space(mesh, header, arrays.get("degrees"))
    uh = fem.Function(V, name=header["name"], dtype=scalar_type(mesh))
    dofs, signs = local_basis(V)
    uh.x.array[dofs] = matching.reoriented(V, arrays["coefficients"], corners) * signs
    uh.x.scatter_forward()
    return uh
