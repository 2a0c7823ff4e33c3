"""A form's integrals over interior edges, as couplings of each cell to its three jumps.

Let ψ have the jump L_q and no derivatives, and let J be the coefficient of a function's jump. If
the integral b vanishes between functions without a jump, then

    b(u, v) = J(v) b(u, ψ) + J(u) b(ψ, v) - J(u) J(v) b(ψ, ψ).

So kernels against the one function ψ give it all, at a fraction of the cost of the facet matrix.
"""

import numpy as np
import ufl

from dolfinx_cr.elements import shapes
from dolfinx_cr.elements.probes import probe_element
from dolfinx_cr.elements.shapes import num_functions
from dolfinx_cr.engine import form_kernels
from dolfinx_cr.engine.condensation import NotCondensable
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.kernels import Kernels, Struct
from dolfinx_cr.engine.kernels.memory import zeros
from dolfinx_cr.engine.petsc import WIDTH, as_reals, as_scalars
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.layout import Layout


class JumpTerms:
    """The couplings of the cells, by the degree of their kernels.

    With c components and n functions, a side has the rows b(u, ψ) of shape (c, n, c), then the
    columns b(ψ, v) of shape (n, c, c), and then its share of -b(ψ, ψ), of shape (c, c).

    Attributes:
        places: The row of each local cell among those with the same degree of kernels.
    """

    def __init__(
        self, form: ufl.Form, layout: Layout, degrees: np.ndarray, compiler: Compiler
    ) -> None:
        """Compile the integrals, given the degree of the kernels of each local cell."""
        layout.edges.require_ghosts()
        self._layout, self._degrees = layout, degrees
        present = parallel.total(
            layout.edges.comm, np.bincount(degrees, minlength=layout.degree + 1)
        )
        self.places, self._counts, self._forms = np.empty(len(degrees), dtype=np.int64), {}, {}
        for degree in np.flatnonzero(present).tolist():
            self._counts[degree] = int((degrees == degree).sum())
            self.places[degrees == degree] = np.arange(self._counts[degree])
            jump, probes = (probe_element(degree, layout.bubble_degree, n) for n in (1, 3))
            trial_probes = probe_element(degree, layout.bubble_degree, 3, is_trial=True)
            basis = form_kernels.modal_element(layout, degree)
            self._forms[degree] = [
                form_kernels.compile_with(form, layout, scalars, compiler)
                for scalars in ([jump, basis], [basis, jump], [probes, trial_probes])
            ]

    def width(self, degree: int) -> int:
        """Return the number of couplings of one side."""
        return self._layout.size**2 * (2 * num_functions(degree) + 1)

    def couplings(self, kernels: Kernels) -> dict[int, np.ndarray]:
        """Return the present couplings of the local cells, (cells, 3 sides × width)."""
        layout, result = self._layout, {}
        for degree, count in self._counts.items():
            width = 3 * self.width(degree)
            result[degree] = as_scalars(zeros(count * width * WIDTH)).reshape(count, width)
        is_structured = True
        for degree, forms in self._forms.items():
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
                    on_edges, inside = shapes.hierarchy(degree, target, target)
                    sides = Struct(
                        "Sides",
                        wanted=self._degrees == target,
                        places=self.places,
                        functions=num_functions(target),
                        order=np.concatenate([on_edges, inside]),
                        couplings=as_reals(array),
                    )
                    sizes = len(facets), layout.size, num_functions(degree)
                    is_structured &= bool(kernels.couple_jumps(*data, *sizes, sides))
        if parallel.anywhere(layout.edges.comm, not is_structured):
            raise NotCondensable(
                "a term on interior edges holds no jump of the trial or test function"
            )
        if layout.edges.comm.size > 1:
            for degree, array in result.items():
                self._add_ghosts(degree, array)
        return result

    def _add_ghosts(self, degree: int, array: np.ndarray) -> None:
        """Add the couplings of ghost cells to those of their owners."""
        cell_map = self._layout.edges.cell_map
        ghosts = np.flatnonzero(self._degrees[cell_map.size_local :] == degree)
        parts = [cell_map.ghosts[ghosts], array[self.places[cell_map.size_local + ghosts]]]
        cells, values = parallel.exchange(cell_map.comm, cell_map.owners[ghosts], parts)
        np.add.at(array, self.places[cells - cell_map.local_range[0]], values)
