"""Forces and fluxes on parts of the boundary, from the residual of the latest solution."""

import functools
from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine.changes import ChangeTracker
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import Loads
from dolfinx_cr.forms.form_lists import Row, at_solution
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.problems.surface import Surface, marked_surface
from dolfinx_cr.spaces.layout import field_shape
from dolfinx_cr.upstream.elements import component_of_entry


class Balance(Protocol):
    """The equations of a problem, as far as forces need them."""

    unknowns: Unknowns

    def residual(self) -> Any:
        """Return the residual of the solution, in the shape that the surfaces take."""

    def surface(self, index: int, marked: np.ndarray) -> Callable[[Any], np.ndarray]:
        """Return what turns that into the force on some facets, for all entries of one space."""


class FormBalance:
    """The `Balance` of a problem that is given by forms."""

    def __init__(
        self,
        rows: Sequence[Row],
        solution: Sequence[fem.Function],
        compiler: Compiler,
        unknowns: Unknowns,
    ) -> None:
        """Take for each test space the forms whose sum is the residual, and its solution."""
        self._rows = [at_solution(row, solution) for row in rows]
        self.unknowns, self._compiler = unknowns, compiler
        # The forms of a row may have different tags, so each is compiled on its own.
        self._loads = [Loads(forms, unknowns, compiler) for forms in zip_longest(*self._rows)]

    def residual(self) -> np.ndarray:
        """Return the assembled residual."""
        return functools.reduce(np.add, (loads.assemble() for loads in self._loads))

    def surface(self, index: int, marked: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return what turns that into the force on some facets, for all entries of one space."""
        V, split = self.unknowns.spaces[index], self.unknowns.split
        own = Surface(
            V, marked, split(self.unknowns.held)[index], self._rows[index], self._compiler
        )
        return lambda whole: own.force(lambda *part: own.test_function(*part) @ split(whole)[index])


class Forces:
    """Keeps the data of a solve, which a script may change before it asks for a force."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._inputs = ChangeTracker(comm)
        self._balance: Balance | None = None
        self._surfaces: dict[tuple[Any, ...], Callable[[Any], np.ndarray]] = {}

    def forget(self) -> None:
        """Note that there is no solution."""
        self._inputs.forget()

    def record(self, arrays: Iterable[np.ndarray], balance: Callable[[], Balance]) -> None:
        """Take the arrays that the residual reads, and what returns its equations when needed."""
        self._inputs.record(arrays)
        self._make_balance, self._residual = balance, None

    def __call__(
        self, facets: FacetChoice, space: fem.FunctionSpace | None = None, is_blocked: bool = False
    ) -> Any:
        """Return the force on some facets for one space, or for each."""
        if not self._inputs.has_accepted:
            raise RuntimeError("There is no solution yet. Ask for a force after solving.")
        if self._residual is None:
            with self._inputs.restored():
                if (balance := self._make_balance()) is not self._balance:
                    self._balance, self._surfaces = balance, {}
                self._residual = balance.residual()
        assert self._balance
        spaces = self._balance.unknowns.spaces
        if space is None:
            if any(V.mesh is not spaces[0].mesh for V in spaces):
                raise ValueError("The fields lie on several meshes. Name one: force(facets, V).")
            forces = [self._force(facets, index, V, V) for index, V in enumerate(spaces)]
            return forces if is_blocked else forces[0]
        for index, V in enumerate(spaces):
            if isinstance(space, fem.FunctionSpace) and V.contains(space):
                return self._force(facets, index, V, space)
        raise ValueError("space must be a space of the problem, or a .sub(i) of one.")

    def _force(self, facets: FacetChoice, index: int, V: fem.FunctionSpace, part: Any) -> Any:
        assert self._balance
        marked, key = marked_surface(V.mesh, facets)
        if (index, key) not in self._surfaces:
            self._surfaces[index, key] = self._balance.surface(index, marked)
        with self._inputs.restored():
            return _part_of(self._surfaces[index, key](self._residual), V, part)


def _part_of(entries: np.ndarray, V: fem.FunctionSpace, part: fem.FunctionSpace) -> Any:
    """Pick the entries of one part of a space from all entries, and give them that part's shape."""
    for index in part.component()[len(V.component()) :]:
        if V.ufl_element().is_mixed:
            entries = entries[sum(V.sub(k).value_size for k in range(index)) :]
        else:
            entries = entries[np.argmax(component_of_entry(V.ufl_element()) == index) :]
        V = V.sub(index)
    shape = field_shape(V)
    return entries[: int(np.prod(shape))].reshape(shape)[()]
