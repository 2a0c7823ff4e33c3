"""A test, on a solution, of whether the edge terms of a form hold the flux of its cell integrals.

It looks at the midpoints of edges, where no CR function jumps, so that the penalty has no part in
it. There the facet integrals must multiply the jump of a test function by a flux that lies between
the fluxes of the two cells, and on a Dirichlet edge by the flux of the one cell.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr

from dolfinx_cr.forms import measures
from dolfinx_cr.forms.cell_terms import CellTerms, cell_integrand
from dolfinx_cr.forms.factors import Linearization
from dolfinx_cr.forms.fields import Field, Fields, has_cr_part
from dolfinx_cr.forms.inside import DEEP, Inside
from dolfinx_cr.forms.jumps import Side, on_side
from dolfinx_cr.forms.user_terms import expanded
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.data import components, scalar_type, tensor
from dolfinx_cr.spaces.facet_fields import indicator

#: The test fails at this relative mismatch on this share of the edges. On Dirichlet edges the terms
#: also hold the error of the projected data, which is not small on a coarse mesh.
_INTERIOR_LIMIT, _DIRICHLET_LIMIT = 0.02, 0.25
#: A rank examines about this many edges of each kind at most.
_SAMPLE = 2000


class PatchTest:
    """The test for one CR field."""

    def __init__(
        self,
        forms: Sequence[ufl.Form],
        field: Field,
        fields: Fields,
        bcs: list[Any],
        compiler: Mapping[str, Any],
    ) -> None:
        """Compile the test, given the linear forms whose sum is the residual at the solution."""
        assert field.layout
        self._forms, self._field, self._fields = forms, field, fields
        self._mesh = mesh = field.space.mesh
        self._sample(DirichletParts(field.layout, bcs).fixed[field.layout.components])
        # One form gives three counts, of which this constant selects one.
        self._selector = fem.Constant(mesh, np.zeros(3, dtype=scalar_type(mesh)))
        # The form runs once, so optimizing it would take longer than it saves.
        settings = {
            **compiler,
            "jit_options": compiler["jit_options"] | {"cffi_extra_compile_args": ["-O0", "-g0"]},
            "form_compiler_options": dict(compiler["form_compiler_options"]),
        }
        self._counts = fem.form(self._counting_form(), dtype=scalar_type(mesh), **settings)

    def _sample(self, is_dirichlet: np.ndarray) -> None:
        """Choose for each entry of the field some free interior edges, and some Dirichlet edges."""
        assert self._field.layout
        edges = self._field.layout.facets
        self._tags: list[list[tuple[int, np.ndarray]]] = []
        sizes = []
        for is_interior in True, False:
            entities = edges.integration_entities(is_interior)
            wanted = is_dirichlet[:, edges.of_cell[entities[:, 0], entities[:, 1]]] != is_interior
            chosen = [entities[row][:: 1 + row.sum() // _SAMPLE] for row in wanted]
            self._tags.append([(k, rows.ravel().astype(np.int32)) for k, rows in enumerate(chosen)])
            sizes.append(sum(map(len, chosen)))
        self._sizes = parallel.total(edges.comm, np.array(sizes))

    def _factors(self, kind: str) -> dict[tuple[int, Side], Expr]:
        """Return what some facet integrals multiply each entry of the test field by, by side."""
        factors: dict[tuple[int, Side], Expr] = {}
        for form in self._forms:
            for integral in form.integrals_by_type(kind):
                flag: Any = 1
                if measures.is_tagged(integral):
                    flag = indicator(self._mesh, measures.edge_marks(integral, form, self._mesh))
                    flag = on_side(flag, "+" if kind == "interior_facet" else None)
                for test, row in Linearization(expanded(integral)).rows.items():
                    tested, entry = self._fields.locate(test)
                    if tested is self._field and not test.axes:
                        key = entry, test.side
                        factors[key] = factors.get(key, 0) + flag * row[None]
        return factors

    def _counting_form(self) -> ufl.Form:
        """Return the counts of wrong interior edges, wrong Dirichlet edges, and edges with flux."""
        mesh, size = self._mesh, self._field.size
        fluxes = CellTerms(sum(map(cell_integrand, self._forms)), self._fields).fluxes(self._field)
        flux = tensor([fluxes.get(key, ufl.zero()) for key in np.ndindex(size, 2)], (size, 2))
        functions = [w for w in extract_coefficients(flux) if has_cr_part(w.ufl_element())]
        inside = Inside(flux, mesh, functions)
        own = inside(flux)
        outflow = ufl.dot(own, ufl.FacetNormal(mesh))
        # The terms of a sliver or of a singular edge hold the flux of the cell's bulk.
        slack = _norm(own - inside(flux, DEEP, DEEP))
        slack += _norm(own - inside(_disturbed(flux, functions)))
        interior, boundary = self._factors("interior_facet"), self._factors("exterior_facet")
        dS = ufl.dS(domain=mesh, degree=1, subdomain_data=self._tags[0])
        ds = ufl.ds(domain=mesh, degree=1, subdomain_data=self._tags[1])
        weights = self._selector / geometry.facet_width(mesh)
        has_flux = _exceeds(ufl.avg(_norm(own)), 4 * ufl.avg(slack))
        form = weights[2]("+") * has_flux * dS(0)
        for entry in range(size):
            first, second = outflow[entry]("+"), -outflow[entry]("-")
            given = (interior.get((entry, "-"), 0) - interior.get((entry, "+"), 0)) / 2
            excess = abs(given - (first + second) / 2) - abs(first - second) / 2
            limit = ufl.avg(_INTERIOR_LIMIT * _norm(own) + 2 * slack)
            form += weights[0]("+") * _exceeds(excess, limit) * dS(entry)
            excess = abs(boundary.get((entry, None), 0) + outflow[entry])
            form += weights[1] * _exceeds(excess, _DIRICHLET_LIMIT * _norm(own) + slack) * ds(entry)
        return form

    def passes(self) -> bool | None:
        """Return the verdict for the present solution, or None if that has no flux to judge by."""
        counts = []
        for unit in np.eye(3):
            self._selector.value = unit
            counts.append(fem.assemble_scalar(self._counts).real)
        *wrong, with_flux = parallel.total(self._mesh.comm, np.array(counts))
        if (wrong > self._sizes * [_INTERIOR_LIMIT, _DIRICHLET_LIMIT]).any():
            return False
        return True if with_flux > 0.5 else None


def _norm(value: Expr) -> Expr:
    return sum(map(abs, components(value)))


def _exceeds(value: Expr, limit: Expr) -> Expr:
    return ufl.conditional(ufl.gt(ufl.real(value), ufl.real(limit)), 1.0, 0.0)


def _disturbed(flux: Expr, functions: list[Expr]) -> Expr:
    """Return a flux with its gradients changed by more than round-off in the penalty can mimic."""
    changes = {}
    for w in functions:
        mesh = w.function_space.mesh
        step = float(np.finfo(mesh.geometry.x.dtype).eps) ** 0.6 * geometry.area_ratio(mesh)
        changes[ufl.grad(w)] = ufl.grad(w) + ufl.outer(w, step * ufl.as_vector([1, 0.7]))
    return ufl.replace(flux, changes)
