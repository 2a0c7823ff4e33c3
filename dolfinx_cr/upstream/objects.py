"""Spaces, constants, meshes and conditions that are built from DOLFINx's C++ objects."""

import weakref
from typing import Any, Self

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, Topology

from dolfinx_cr.upstream.constants import require_no_filled

#: The meshes whose topology joins nodes that their geometry keeps apart.
JOINED_MESHES: weakref.WeakSet[Mesh] = weakref.WeakSet()


class LiveCondition(fem.DirichletBC):
    """A condition that asks `present` whenever DOLFINx applies it."""

    def present(self) -> fem.DirichletBC:
        """Return a plain condition with the present values."""
        raise NotImplementedError

    def require_no_filled(self) -> None:
        """Raise if the data reads a function that is filled in the wrong way. Collective."""

    @property
    def _cpp_object(self) -> Any:
        return self.present()._cpp_object


def require_sound_data(bc: fem.DirichletBC) -> None:
    """Raise if any condition reads a function that is filled in the wrong way. Collective."""
    if isinstance(bc, LiveCondition):
        bc.require_no_filled()
    else:
        require_no_filled([bc._cpp_object.value])


class MarkedCondition(fem.DirichletBC):
    """A base for plain conditions that are told apart by their class."""

    @classmethod
    def of(cls, bc: fem.DirichletBC) -> Self:
        """Return the same condition as one of this class."""
        return cls(bc._cpp_object)


def holds_space_of(V: fem.FunctionSpace, bc: fem.DirichletBC) -> bool:
    """Return whether a space contains the space on which a plain condition acts."""
    return bool(V._cpp_object.contains(bc.function_space))


def read_as(V: fem.FunctionSpace, element: Any) -> fem.FunctionSpace:
    """Return a space with the same unknowns, which forms read through another element."""
    return fem.FunctionSpace(V.mesh, element, V._cpp_object)


def constant_on(mesh: Mesh, constant: fem.Constant) -> fem.Constant:
    """Return a constant on this mesh that shares its value with one on another mesh."""
    result = fem.Constant(mesh, constant.value)
    result._cpp_object = constant._cpp_object
    return result


def mesh_of(domain: ufl.Mesh) -> Mesh:
    """Return a DOLFINx mesh for the domain of a UFL integral."""
    return Mesh(domain.ufl_cargo(), domain)


def with_geometry(topology: Topology, model: Mesh, nodes: np.ndarray, points: np.ndarray) -> Mesh:
    """Return a mesh with some topology, and with the kind of cells that another mesh has.

    `nodes` has the global numbers of the nodes of each local cell, and `points` their coordinates.
    """
    numbers, first, dofmap = np.unique(nodes, return_index=True, return_inverse=True)
    geometry = dolfinx.mesh.create_geometry(
        dolfinx.common.IndexMap(model.comm, len(numbers)),
        dofmap.reshape(nodes.shape).astype(np.int32),
        model.geometry.cmaps[0],
        points.reshape(nodes.size, points.shape[2])[first],
        numbers,
    )
    inner = type(model._cpp_object)(model.comm, topology._cpp_object, geometry._cpp_object)
    mesh = Mesh(inner, ufl.Mesh(model.ufl_domain().ufl_coordinate_element()))
    mesh.name = model.name
    JOINED_MESHES.add(mesh)
    return mesh


def is_joined(inner: Any) -> bool:
    """Return whether a C++ mesh belongs to a result of `with_geometry`."""
    return any(mesh._cpp_object is inner for mesh in JOINED_MESHES)
