"""Save a function with its mesh, and load it on any number of ranks. See docs/files.md."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import cell_perm_array
from dolfinx.mesh import CellType, Mesh

from dolfinx_cr.elements.family import BASES, CRElement, element
from dolfinx_cr.elements.standard import is_standard
from dolfinx_cr.io.read import ghosted_mesh
from dolfinx_cr.io.sampling import gathered
from dolfinx_cr.io.staging import staged
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import edges_of
from dolfinx_cr.spaces.data import scalar_type
from dolfinx_cr.spaces.layout import (
    Layout,
    field_shape,
    functionspace,
    local_basis,
    standard_functionspace,
)
from dolfinx_cr.upstream.elements import scalar_element

FORMAT, VERSION = "dolfinx_cr function", 1


def _describe(V: fem.FunctionSpace) -> dict[str, Any]:
    whole, scalar = V.ufl_element(), scalar_element(V.ufl_element())
    common = {"degree": whole.embedded_superdegree, "shape": np.array(field_shape(V), dtype=int)}
    if is_standard(whole):
        return common | {"family": "standard"}
    if isinstance(scalar, CRElement):
        family = "variable" if scalar.distribution else scalar.basis
        return common | {"family": family, "bubble_degree": scalar.bubble_degree}
    if whole.is_mixed or whole.is_symmetric or scalar.element_family != basix.ElementFamily.P:
        raise ValueError(
            "save takes one CR or Lagrange field. Of a mixed one, save each uh.sub(i)."
        )
    family = "DG" if scalar.discontinuous else "Lagrange"
    return common | {"family": family, "variant": scalar.lagrange_variant.name}


def _space(mesh: Mesh, header: dict[str, Any], degrees: np.ndarray) -> fem.FunctionSpace:
    family, degree = header["family"], int(header["degree"])
    shape = tuple(header["shape"].tolist()) or None
    if family == "standard":
        return standard_functionspace(mesh, degree, shape=shape)
    if family == "variable":
        return functionspace(mesh, degrees, shape=shape)
    common = {"shape": shape, "dtype": mesh.geometry.x.dtype}
    if family in BASES:
        chosen = element(degree, bubble_degree=header["bubble_degree"], basis=family, **common)
    else:
        variant = basix.LagrangeVariant[header["variant"]]
        chosen = basix.ufl.element(family, "triangle", degree, variant, **common)
    return fem.functionspace(mesh, chosen)


def save(path: str | os.PathLike[str], uh: fem.Function) -> None:
    """Save a function with its mesh and its degrees to an HDF5 file, for `load`.

    Args:
        path: The file. If writing fails, one that was there stays whole.
        uh: A function of a CR or Lagrange space.
    """
    import h5py

    if not isinstance(uh, fem.Function):
        raise TypeError("Pass the path first, and then a Function.")
    V, mesh = uh.function_space, uh.function_space.mesh
    header = _describe(V) | {"format": FORMAT, "version": VERSION, "name": uh.name}
    owned = slice(edges_of(mesh).owned_cells)
    nodes = mesh.geometry.dofmaps[0][owned]
    dofs, signs = local_basis(V)
    arrays = {
        "nodes": np.asarray(mesh.geometry.input_global_indices)[nodes],
        "coordinates": mesh.geometry.x[nodes, :2],
        "coefficients": uh.x.array[dofs] * signs.astype(uh.dtype),
    }
    if header["family"] == "variable":
        arrays["degrees"] = Layout(V).degrees.cells[owned]
    order = np.argsort(gathered(mesh, mesh.topology.original_cell_index[owned]))
    arrays = {key: gathered(mesh, array)[order] for key, array in arrays.items()}
    with staged(path, mesh.comm) as scratch, parallel.collective_errors(mesh.comm):
        if mesh.comm.rank == 0:
            with h5py.File(scratch, "w") as file:
                file.attrs.update(header)
                for key, array in arrays.items():
                    file.create_dataset(key, data=array, fletcher32=True)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    import h5py

    if not path.is_file():
        raise FileNotFoundError(f"The file {path} does not exist.")
    try:
        with h5py.File(path, "r") as file:
            header = dict(file.attrs)
            if header.get("format") != FORMAT:
                raise ValueError(f"{path} was not written by dolfinx_cr.save.")
            if header["version"] > VERSION:
                raise ValueError(f"{path} has format {header['version']}. Upgrade dolfinx_cr.")
            return header, {key: file[key][()] for key in file}
    except OSError as error:
        raise ValueError(f"{path} is damaged, or was not written by dolfinx_cr.save.") from error


def load(
    path: str | os.PathLike[str], mesh: Mesh | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> fem.Function:
    """Load a function that `save` wrote, on any number of ranks.

    Args:
        path: The file.
        mesh: The mesh to put it on, made from the same input as the saved one. By default a new
            mesh, without tags, is built from the file.
        comm: The ranks that share a new mesh.
    """
    comm = comm if mesh is None else mesh.comm
    with parallel.collective_errors(comm):
        header, arrays = _read(Path(path))
    coordinates = arrays["coordinates"]
    if mesh is None:
        _, first, cells = np.unique(arrays["nodes"], return_index=True, return_inverse=True)
        order = np.argsort(cell_perm_array(CellType.triangle, cells.shape[1]))
        mesh = ghosted_mesh(comm, coordinates.reshape(-1, 2)[first], cells[:, order])
    edges = edges_of(mesh)
    rows = mesh.topology.original_cell_index[: edges.owned_cells]
    present = mesh.geometry.x[mesh.geometry.dofmaps[0][: edges.owned_cells], :2]
    parallel.require(
        comm,
        (edges.cell_map.size_global, *present.shape[1:]) == coordinates.shape
        and np.allclose(present, coordinates[rows], rtol=0, atol=1e-12 * np.abs(coordinates).max()),
        f"The mesh differs from the one in {path}. Leave it out to get the saved mesh.",
    )
    if np.iscomplexobj(arrays["coefficients"]) and scalar_type(mesh).kind != "c":
        raise TypeError(f"{path} holds a complex function. Use the complex build of DOLFINx.")
    V = _space(mesh, header, arrays["degrees"][rows] if "degrees" in arrays else rows)
    uh = fem.Function(V, name=header["name"], dtype=scalar_type(mesh))
    dofs, signs = local_basis(V)
    uh.x.array[dofs] = arrays["coefficients"][rows] * signs
    uh.x.scatter_forward()
    return uh
