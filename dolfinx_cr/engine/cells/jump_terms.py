"""A form's integrals over interior edges, as couplings of each cell to its three jumps.

Let ψ have the jump L_q and no derivatives, and let J be the coefficient of a function's jump. If
the integral b vanishes between functions without a jump, then

    b(u, v) = J(v) b(u, ψ) + J(u) b(ψ, v) - J(u) J(v) b(ψ, ψ).

So kernels against the one function ψ give it all, at a fraction of the cost of the facet matrix.
"""

from typing import Any

import numpy as np
import ufl

from dolfinx_cr.elements.probes import probe_element
from dolfinx_cr.engine import form_kernels
from dolfinx_cr.engine.condense.fields import CellFields, Component
from dolfinx_cr.engine.errors import NotCondensable
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.kernels.memory import zeros
from dolfinx_cr.engine.petsc import WIDTH, as_reals, as_scalars
from dolfinx_cr.forms import marks
from dolfinx_cr.mesh import parallel


def _probes(fields: CellFields, degree: int, count: int, is_trial: bool = False) -> Any:
    """Return the element with ψ for each CR component, or with all three probes."""

    def scalar(component: Component) -> Any:
        element = component.element(degree)
        if component.field.layout:
            return probe_element(
                element.embedded_superdegree, element.bubble_degree, count, is_trial
            )
        is_broken = not component.is_continuous
        # Such a field has no ψ. Among the probes, L_1 stands for its odd traces.
        return probe_element(
            element.embedded_superdegree, int(count > 1), count, is_trial, is_broken
        )

    return fields.joined(scalar)


class JumpTerms:
    """The couplings of the cells, by the degree of their kernels.

    With c components of CR fields and n functions of all fields, a side has the rows b(u, ψ) of
    shape (c, n), then the columns b(ψ, v) of shape (n, c), and then its share of -b(ψ, ψ), of
    shape (c, c).

    Attributes:
        places: The row of each local cell among those with the same degree of kernels.
        are_exact: Whether the last couplings hold all of the integrals. They lack a part of the
            derivative of our upwinding where the wind is the unknown.
    """

    def __init__(
        self, form: ufl.Form, fields: CellFields, degrees: np.ndarray, compiler: Compiler
    ) -> None:
        """Compile the integrals, given the degree of the kernels of each local cell."""
        self._layout = layout = fields.layout
        layout.facets.require_ghosts()
        self._fields, self._degrees = fields, degrees
        self._are_ours, self.are_exact = all(map(marks.is_edge_term, form.integrals())), True
        present = parallel.total(
            layout.facets.comm, np.bincount(degrees, minlength=layout.degree + 1)
        )
        self.places, self._counts, self._forms = np.empty(len(degrees), dtype=np.int64), {}, {}
        for degree in np.flatnonzero(present).tolist():
            self._counts[degree] = int((degrees == degree).sum())
            self.places[degrees == degree] = np.arange(self._counts[degree])
            jump, basis = _probes(fields, degree, 1), fields.element(degree)
            probes = [_probes(fields, degree, 3, is_trial) for is_trial in (False, True)]
            self._forms[degree] = [
                form_kernels.compile_with(form, layout, elements, compiler)
                for elements in ([jump, basis], [basis, jump], probes)
            ]

    def width(self, degree: int) -> int:
        """Return the number of couplings of one side."""
        components = len(self._fields.on_facets)
        return components * (2 * self._fields.element(degree).dim + components)

    def couplings(self, kernels: Kernels) -> dict[int, np.ndarray]:
        """Return the present couplings of the local cells, (cells, 3 sides × width)."""
        layout, fields, result = self._layout, self._fields, {}
        for degree, count in self._counts.items():
            width = 3 * self.width(degree)
            result[degree] = as_scalars(zeros(count * width * WIDTH)).reshape(count, width)
        is_structured = True
        for degree, forms in self._forms.items():
            shape = Struct(
                "Arguments",
                jumping=len(fields.on_facets),
                components=len(fields.on_facets) + len(fields.others),
                functions=fields.element(degree).dim,
                is_blocked=fields.is_single,
            )
            for parts in zip(*(form.integrals for form in forms), strict=True):
                facets = form_kernels.entities_of(parts[0], layout)
                if len(self._forms) > 1:
                    facets = facets[self._degrees[facets[:, ::2]].max(axis=1, initial=0) == degree]
                data = [
                    form_kernels.packed(form, [part._replace(entities=facets)], layout)[0]
                    for form, part in zip(forms, parts, strict=True)
                ]
                for target, array in result.items():
                    if target > degree:
                        continue
                    order = fields.nested(degree, target)
                    sides = Struct(
                        "Sides",
                        wanted=self._degrees == target,
                        places=self.places,
                        functions=len(order),
                        order=order,
                        couplings=as_reals(array),
                    )
                    is_structured &= bool(kernels.couple_jumps(*data, len(facets), shape, sides))
        self.are_exact = not parallel.anywhere(layout.facets.comm, not is_structured)
        if not (self.are_exact or self._are_ours):
            raise NotCondensable("a term on interior edges holds no jump of a CR field")
        if layout.facets.comm.size > 1:
            for degree, array in result.items():
                self._add_ghosts(degree, array)
        return result

    def _add_ghosts(self, degree: int, array: np.ndarray) -> None:
        """Add the couplings of ghost cells to those of their owners."""
        cell_map = self._layout.facets.cell_map
        ghosts = np.flatnonzero(self._degrees[cell_map.size_local :] == degree)
        parts = [cell_map.ghosts[ghosts], array[self.places[cell_map.size_local + ghosts]]]
        cells, values = parallel.exchange(cell_map.comm, cell_map.owners[ghosts], parts)
        np.add.at(array, self.places[cells - cell_map.local_range[0]], values)
