"""Several CR fields with one element, as the components of one vector field.

A mixed or block form is then a form on one CR space, whose unknowns have another order.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements.family import blocked
from dolfinx_cr.engine.condensation import NotCondensable
from dolfinx_cr.engine.form_matrices import MAX_COMPONENTS
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import is_zero
from dolfinx_cr.forms.fields import Field, Fields, has_cr_part
from dolfinx_cr.forms.measures import has_clashing_tags
from dolfinx_cr.spaces.data import components, tensor
from dolfinx_cr.spaces.layout import unknowns
from dolfinx_cr.upstream.elements import scalar_element


def _require_one_element(fields: Sequence[Field]) -> Any:
    """Return the scalar element that some fields share, or raise `NotCondensable`."""
    layouts = [field.layout for field in fields if field.layout]
    if len(layouts) < len(fields):
        raise NotCondensable("not all of its fields are CR fields")
    if any(layout.space.mesh is not layouts[0].space.mesh for layout in layouts):
        raise NotCondensable("it spans several meshes")
    first, *others = (scalar_element(layout.space.ufl_element()) for layout in layouts)
    if any(other != first or other.distribution is not first.distribution for other in others):
        raise NotCondensable("its fields differ in degree or basis")
    if any(layout.size < len(layout.components) for layout in layouts):
        raise NotCondensable("one of its fields is a symmetric tensor")
    if sum(layout.size for layout in layouts) > MAX_COMPONENTS:
        raise NotCondensable(f"it has over {MAX_COMPONENTS} components")
    return first


class Stacking:
    """The vector space of a mixed or block system, with the system's form on it.

    Attributes:
        space: That space.
        form: That form.
        order: For each owned unknown of the space, its place in an array of the system.
    """

    def __init__(self, blocks: Sequence[Sequence[Any]], system: Unknowns) -> None:
        """Build all three, or raise `NotCondensable`."""
        if not all(has_cr_part(V.ufl_element()) for V in system.spaces):
            raise NotCondensable("not all of its fields are CR fields")
        finder = Fields()
        fields = [list(finder.of(ufl.TestFunction(V))) for V in system.spaces]
        scalar = _require_one_element([field for own in fields for field in own])
        self._spaces = system.spaces
        self._starts = np.cumsum([0, *(sum(field.size for field in own) for own in fields)])
        count = int(self._starts[-1])
        self.space = fem.functionspace(system.spaces[0].mesh, blocked(scalar, (count,)))
        self.form = self._stacked(blocks)

        # Each unknown is a basis function of some cell, which has the same number in all spaces.
        dofs = self.space.dofmap.list
        places = np.empty(dofs.max(initial=-1) + 1, dtype=np.int64)
        places[dofs.ravel()] = np.arange(dofs.size)
        cells, functions = np.divmod(places[: self.space.dofmap.index_map.size_local], scalar.dim)
        offsets = np.cumsum([0, *map(len, system.split(system.zeros()))])
        parts = [
            offset + unknowns(field.space, cells, functions)
            for offset, own in zip(offsets, fields, strict=False)
            for field in own
        ]
        self.order = np.hstack(parts).ravel()

    def _stacked(self, blocks: Sequence[Sequence[Any]]) -> ufl.Form:
        whole = [components(w(self.space)) for w in (ufl.TestFunction, ufl.TrialFunction)]
        integrals = []
        for row, forms in enumerate(blocks):
            for column, form in ((k, form) for k, form in enumerate(forms) if not is_zero(form)):
                changes = {}
                for argument, index in zip(form.arguments(), (row, column), strict=True):
                    if argument.ufl_function_space() != self._spaces[index]:
                        raise NotCondensable("the spaces of u and v differ")
                    entries = whole[argument.number()][self._starts[index] :]
                    size = int(np.prod(argument.ufl_shape))
                    changes[argument] = tensor(entries[:size], argument.ufl_shape)
                integrals += ufl.replace(form, changes).integrals()
        if has_clashing_tags(integrals):
            raise NotCondensable("its blocks have different tags")
        return ufl.Form(integrals)
