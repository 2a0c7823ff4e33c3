"""Spaces, constants, meshes and conditions that are built from DOLFINx's C++ objects."""

from typing import Any, Self

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh


class LiveCondition(fem.DirichletBC):
    """A condition that asks `present` whenever DOLFINx applies it."""

    def present(self) -> fem.DirichletBC:
        """Return a plain condition with the present values."""
        raise NotImplementedError

    @property
    def _cpp_object(self) -> Any:
        return self.present()._cpp_object


class MarkedCondition(fem.DirichletBC):
    """A base for plain conditions that are told apart by their class."""

    @classmethod
    def of(cls, bc: fem.DirichletBC) -> Self:
        """Return the same condition as one of this class."""
        return cls(bc._cpp_object)


def holds_space_of(V: fem.FunctionSpace, bc: fem.DirichletBC) -> bool:
    """Return whether a space contains that of a plain condition."""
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
