"""The unknowns of one or more spaces as one array, and which of them are held."""

import functools
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from dolfinx_cr.spaces.conditions import (
    FOREIGN_CONDITION,
    DirichletBC,
    acts_on,
    constraints,
    is_plain,
)
from dolfinx_cr.spaces.slip import Slip
from dolfinx_cr.upstream.elements import NO_POINT_SUPPORTS


class Unknowns:
    """A rank's owned unknowns, space after space, which is DOLFINx's order of a block system.

    Attributes:
        spaces: The spaces.
        bcs: The Dirichlet conditions.
        comm: The ranks.
        size: The length of an array.
        starts: Where the part of each space starts.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace], bcs: list[fem.DirichletBC]) -> None:
        if not all(any(acts_on(bc, V) for V in spaces) for bc in bcs):
            raise ValueError(FOREIGN_CONDITION)
        self.spaces, self.bcs, self.comm = list(spaces), bcs, spaces[0].mesh.comm
        self._strong = [bc for bc in bcs if not isinstance(bc, Slip)]
        for bc in self._strong:
            is_in_3d = is_plain(bc) and bc.function_space.mesh.topology.dim == 3
            if is_in_3d and not self.comm.allreduce(len(bc.dof_indices()[0])):
                raise ValueError(f"A Dirichlet condition holds no unknowns.{NO_POINT_SUPPORTS}")
        sizes = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in spaces]
        self._ends = np.cumsum(sizes)
        self.starts = self._ends - sizes
        self.size, self._slices = int(self._ends[-1]), list(map(slice, self.starts, self._ends))

    def zeros(self) -> np.ndarray:
        """Return an array of zeros."""
        return np.zeros(self.size, dtype=PETSc.ScalarType)

    def split(self, array: np.ndarray) -> list[np.ndarray]:
        """Return a view of each space's part of an array."""
        return [array[part] for part in self._slices]

    def join(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return a new array with the owned parts of one array for each space."""
        sizes = np.diff(self._ends, prepend=0)
        return np.concatenate([array[:size] for array, size in zip(arrays, sizes, strict=True)])

    def assign(self, array: np.ndarray, functions: Sequence[fem.Function]) -> None:
        """Set one function for each space, with its ghosts."""
        for part, function in zip(self.split(array), functions, strict=True):
            function.x.array[: len(part)] = part
            function.x.scatter_forward()

    def with_ghosts(self, array: np.ndarray) -> list[np.ndarray]:
        """Return each space's part of an array, followed by its ghost entries."""
        arrays = []
        for V, part in zip(self.spaces, self.split(array), strict=True):
            vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, array.dtype)
            vector.array[: len(part)] = part
            vector.scatter_forward()
            arrays.append(vector.array)
        return arrays

    def vector(self, array: np.ndarray) -> PETSc.Vec:
        """Return a PETSc vector on an array."""
        return PETSc.Vec().createWithArray(array, (self.size, PETSc.DECIDE), comm=self.comm)

    def _marks(self, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
        marks = np.zeros(self.size, dtype=bool)
        for V, part in zip(self.spaces, self.split(marks), strict=True):
            for bc in (bc for bc in bcs if acts_on(bc, V)):
                dofs = bc.held()[0] if isinstance(bc, DirichletBC) else bc.dof_indices()[0]
                part[dofs[dofs < len(part)]] = True
        return marks

    @functools.cached_property
    def held(self) -> np.ndarray:
        """Whether a condition holds each unknown."""
        return self._marks(self._strong)

    @functools.cached_property
    def fixed(self) -> np.ndarray:
        """Whether each unknown is held, inactive or redundant. Finding that is collective."""
        spare = [
            bc for V in self.spaces for bc in constraints(V, self._strong)[len(self._strong) :]
        ]
        return self.held | self._marks(spare)

    def known(self) -> np.ndarray:
        """Return the values of the held unknowns, and zeros elsewhere. A later condition counts."""
        values = self.zeros()
        for V, part in zip(self.spaces, self.split(values), strict=True):
            for bc in (bc for bc in self._strong if acts_on(bc, V)):
                if isinstance(bc, DirichletBC):
                    dofs, given = bc.held()
                    part[dofs[dofs < len(part)]] = given[dofs < len(part)]
                else:
                    bc.set(part)
        return values

    def known_unless_zero(self) -> np.ndarray | None:
        """Return `known`, or None if it is zero on all ranks."""
        known = self.known()
        return known if self.comm.allreduce(known.any()) else None

    @functools.cached_property
    def field_groups(self) -> np.ndarray:
        """For each scalar field, a number that the components of one vector or tensor share."""
        sizes = [size for V in self.spaces for size in _block_sizes(V.ufl_element())]
        return np.arange(len(sizes)).repeat(sizes)

    @functools.cached_property
    def scalar_spaces(self) -> list[fem.FunctionSpace]:
        """The space of each scalar field."""
        return [part for V in self.spaces for part in _scalar_parts(V)]

    @functools.cached_property
    def fields(self) -> np.ndarray:
        """The number of each unknown's scalar field. Different fields may have different units."""
        numbers, count = np.zeros(self.size, dtype=np.int32), 0
        for V, part in zip(self.spaces, self.split(numbers), strict=True):
            for space in _scalar_parts(V):
                dofs = space.dofmap.list
                part[dofs[dofs < len(part)]] = count
                count += 1
        return numbers


def _block_sizes(element: Any) -> list[int]:
    if element.is_mixed:
        return [size for part in element.sub_elements for size in _block_sizes(part)]
    return [1 if element.is_real else element.block_size]


def _scalar_parts(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    # DOLFINx has no subspaces of a real field, so its components count as one.
    count = 0 if V.ufl_element().is_real else V.ufl_element().num_sub_elements
    return [part for k in range(count) for part in _scalar_parts(V.sub(k))] or [V]
