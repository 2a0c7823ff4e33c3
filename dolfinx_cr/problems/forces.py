"""Forces and fluxes on parts of the boundary, for a problem that is given by forms."""

import functools
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.engine.changes import ChangeTracker, arrays_of
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import Loads
from dolfinx_cr.forms.form_lists import Row, at_solution, forms_in
from dolfinx_cr.mesh.tags import FacetChoice
from dolfinx_cr.problems.surface import Surface, marked_surface
from dolfinx_cr.spaces.layout import field_shape
from dolfinx_cr.upstream.elements import component_of_entry

NO_SOLUTION = "There is no solution yet. Ask for a force after solving."


class Forces:
    """Computes forces from the latest solution of a problem that is given by forms."""

    def __init__(
        self,
        rows: Sequence[Row],
        solution: Sequence[fem.Function],
        compiler: Compiler,
    ) -> None:
        """Take for each test space the forms whose sum is the residual, and its solution."""
        self._given, self._solution, self._compiler = rows, solution, compiler
        self._arrays = [*arrays_of(forms_in(rows)), *(w.x.array for w in solution)]
        self._inputs = ChangeTracker(solution[0].function_space.mesh.comm)
        self._unknowns: Unknowns | None = None
        self._surfaces: dict[tuple[Any, ...], Surface] = {}

    def forget(self) -> None:
        """Note that there is no solution."""
        self._inputs.forget()

    def record(self, layout: Unknowns) -> None:
        """Keep the present solution and data, which a script may change before it asks."""
        if layout is not self._unknowns:
            self._unknowns, self._surfaces = layout, {}
        self._inputs.record(self._arrays)
        self._residual: list[np.ndarray] | None = None

    @functools.cached_property
    def _rows(self) -> list[list[ufl.Form]]:
        return [at_solution(row, self._solution) for row in self._given]

    @functools.cached_property
    def _loads(self) -> list[Loads]:
        # The forms of a row may have different tags, so each is compiled on its own.
        assert self._unknowns
        return [Loads(forms, self._unknowns, self._compiler) for forms in zip_longest(*self._rows)]

    def __call__(
        self, facets: FacetChoice, space: fem.FunctionSpace | None, is_blocked: bool
    ) -> Any:
        """Return the force on some facets for one space, or for each."""
        if not (self._inputs.has_accepted and self._unknowns):
            raise RuntimeError(NO_SOLUTION)
        spaces = self._unknowns.spaces
        if space is None:
            if any(V.mesh is not spaces[0].mesh for V in spaces):
                raise ValueError("The fields lie on several meshes. Name one: force(facets, V).")
            forces = [self._force(facets, index, V) for index, V in enumerate(spaces)]
            return forces if is_blocked else forces[0]
        for index, V in enumerate(spaces):
            if isinstance(space, fem.FunctionSpace) and V.contains(space):
                return self._force(facets, index, space)
        raise ValueError("space must be a space of the problem, or a .sub(i) of one.")

    def _force(self, facets: FacetChoice, index: int, space: fem.FunctionSpace) -> Any:
        assert self._unknowns
        V = self._unknowns.spaces[index]
        marked, key = marked_surface(V.mesh, facets)
        if (index, key) not in self._surfaces:
            constrained = self._unknowns.split(self._unknowns.held)[index]
            surface = Surface(V, marked, constrained, self._rows[index], self._compiler)
            self._surfaces[index, key] = surface
        surface = self._surfaces[index, key]
        with self._inputs.restored():
            if self._residual is None:
                self._residual = self._unknowns.split(
                    np.sum([loads.assemble() for loads in self._loads], axis=0)
                )
            residual = self._residual[index]
            force = surface.force(lambda *part: surface.test_function(*part) @ residual)
        return _part_of(force, V, space)


def _part_of(entries: np.ndarray, V: fem.FunctionSpace, part: fem.FunctionSpace) -> Any:
    """Pick the entries of one part of a space from all entries, and give them that part's shape."""
    for index in part.component()[len(V.component()) :]:
        if V.ufl_element().is_mixed:
            sizes = [
                ufl.FunctionSpace(V.ufl_domain(), e).value_size
                for e in V.ufl_element().sub_elements
            ]
            entries = entries[sum(sizes[:index]) :]
        else:
            entries = entries[np.argmax(component_of_entry(V.ufl_element()) == index) :]
        V = V.sub(index)
    shape = field_shape(V)
    return entries[: int(np.prod(shape))].reshape(shape)[()]
