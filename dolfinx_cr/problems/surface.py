"""The test functions and integrals that turn a residual into the force on a part of the boundary.

Let φ be a constant on the Dirichlet facets of the part, and have no other unknowns. The residual
R(φ) holds the flux through the part, and what the boundary integrals make of that constant. Those
are taken out again. Over the whole boundary the result balances the load to round-off, since φ then
differs from the constant by a test function.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_cr.elements.standard import is_standard
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.vectors import compile_forms
from dolfinx_cr.forms import marks
from dolfinx_cr.forms.cell_terms import CellTerms, cell_integrand
from dolfinx_cr.forms.factors import Linearization
from dolfinx_cr.forms.fields import Field, Fields
from dolfinx_cr.forms.inside import from_inside
from dolfinx_cr.forms.jumps import on_side
from dolfinx_cr.forms.measures import on_one_mesh, with_added
from dolfinx_cr.forms.user_terms import expanded
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.tags import FacetChoice, marked_facets
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.spaces.data import components, scalar_type
from dolfinx_cr.spaces.facet_fields import indicator
from dolfinx_cr.spaces.layout import unknowns
from dolfinx_cr.upstream.elements import component_of_entry, scalar_element


class _Support:
    """The function φ of one field, for all its components at once.

    Attributes:
        dirichlet: Whether each component has Dirichlet data on each facet, (facets, components).
        parts: For each component, the places of its nonzero unknowns in a function's array, and
            their values.
        is_continuous: Whether φ has unknowns at vertices, and so reaches into the next facets.
    """

    def __init__(self, field: Field, marked: np.ndarray, constrained: np.ndarray) -> None:
        V = field.space
        facets, scalar = facets_of(V.mesh), scalar_element(V.ufl_element())
        chosen = np.flatnonzero(facets.on_boundary | marked)
        cells, local = facets.cells_and_places(facets.side[chosen])
        columns = np.array(scalar.entity_closure_dofs[-2], dtype=int)[local]
        dofs = unknowns(V, cells[:, None], columns)
        self.is_continuous = scalar.num_entity_dofs[0][0] > 0
        self.dirichlet = np.zeros((facets.count, dofs.shape[2]), dtype=bool)
        self.dirichlet[chosen] = constrained[dofs].all(axis=1) & (dofs.shape[1] > 0)

        one = np.zeros(scalar.dim)
        if columns.shape[1]:
            one = scalar.basix_element.interpolation_matrix.sum(axis=1)

        def summed(places: np.ndarray, values: np.ndarray) -> np.ndarray:
            sums = np.bincount(places.ravel(), values.ravel(), len(constrained)).astype(np.float64)
            return parallel.summed(
                V.dofmap.index_map, sums.reshape(-1, V.dofmap.index_map_bs)
            ).ravel()

        self.parts = []
        for component, is_dirichlet in enumerate(self.dirichlet[chosen].T):
            counted = is_dirichlet & (chosen < facets.index_map.size_local)
            places, values = dofs[counted, :, component], one[columns[counted]]
            # Parts that meet at a vertex share its unknown, so that their forces add up.
            totals = summed(places, values * marked[chosen[counted], None])
            counts = summed(places, np.ones(places.shape))
            nonzero = np.flatnonzero(totals)
            self.parts.append((nonzero, totals[nonzero] / counts[nonzero]))


class Surface:
    """Some facets, with the test functions and the boundary integrals that give the force on them.

    Attributes:
        supports: The function φ of each field whose functions are scalars, vectors or tensors.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        marked: np.ndarray,
        constrained: np.ndarray,
        forms: Sequence[ufl.Form],
        compiler: Compiler,
    ) -> None:
        """Build the test functions, and compile the integrals.

        Args:
            V: The test space.
            marked: Whether each local facet belongs to the surface.
            constrained: Whether a Dirichlet condition holds each owned unknown.
            forms: Linear forms on the space, whose sum has the residual's facet integrals.
            compiler: The settings for compiling forms.
        """
        self._space, self._owned = V, len(constrained)
        self._fields = Fields()
        self._starts = self._fields.of(ufl.TestFunction(V))
        self._size = sum(field.size for field in self._starts)
        self._test = fem.Function(V, dtype=scalar_type(V.mesh))
        self._test.x.array[: self._owned] = constrained
        self._test.x.scatter_forward()
        constrained = self._test.x.array != 0
        self.supports = {
            field: _Support(field, marked, constrained)
            for field in self._starts
            if not scalar_element(field.space.ufl_element()).reference_value_shape
        }
        self._test.x.array[:] = 0
        for support in self.supports.values():
            for places, values in support.parts:
                self._test.x.array[places] = values

        is_wall = np.any([s.dirichlet.any(axis=1) for s in self.supports.values()], axis=0)
        inner = marked & ~facets_of(V.mesh).on_boundary
        parallel.require(
            V.mesh.comm,
            not (inner & ~is_wall).any(),
            "A force acts on the boundary and on walls, but some of these facets lie in the fluid "
            "or the solid, and have no Dirichlet data.",
        )
        self._has_walls = parallel.anywhere(V.mesh.comm, inner.any())
        self._constants = ufl.TestFunction(fem.functionspace(V.mesh, ("DG", 0, (self._size,))))
        self._flag = indicator(V.mesh, marked)
        self._spills = self._find_spills()
        terms = (self._boundary_terms(form) for form in forms)
        self._forms = [compile_forms(form, compiler) for form in terms if not form.empty()]

    def _find_spills(self) -> dict[int, Expr]:
        """Return φ less the flag on the Dirichlet facets, for each entry of a continuous field."""
        spills = {}
        for field, support in self.supports.items():
            of_entry = (
                component_of_entry(field.space.ufl_element()) if support.is_continuous else ()
            )
            for entry, component in enumerate(of_entry, self._starts[field]):
                is_dirichlet = indicator(self._space.mesh, support.dirichlet[:, component])
                spills[entry] = is_dirichlet * (components(self._test)[entry] - self._flag)
        return spills

    def _tested(self, factor: Expr, entry: int, weight: Expr, side: str | None = None) -> Expr:
        """Return a factor times a weight, for the sum of one entry."""
        # The factor may be infinite away from the surface.
        is_used = ufl.gt(on_side(ufl.real(abs(weight)), side), 0)
        test = on_side(weight * ufl.conj(self._constants[entry]), side)
        return ufl.conditional(is_used, factor, 0) * test

    def _boundary_terms(self, form: ufl.Form) -> ufl.Form:
        """Return what R(φ) holds beside the flux through the surface, by entries of the field."""
        mesh, integrals = self._space.mesh, []

        for integral in form.integrals():
            kind, is_own = integral.integral_type(), integral.ufl_domain() == mesh.ufl_domain()
            if kind == "exterior_facet" or (
                kind == "interior_facet" and (self._has_walls or not is_own)
            ):
                total = ufl.zero()
                for test, row in Linearization(expanded(integral)).rows.items():
                    if not test.axes:
                        weight = self._flag + self._spills.get(test.entry, 0)
                        total += self._tested(row[None], test.entry, weight, test.side)
                if not isinstance(total, ufl.classes.Zero):
                    integrals.append(marks.marked(integral.reconstruct(total), "edge"))
        return on_one_mesh(with_added(ufl.Form(integrals), self._spilled_flux(form)))

    def _spilled_flux(self, form: ufl.Form) -> list[Any]:
        """Return the integral of the cells' flux where φ differs from the flag."""
        mesh, total = self._space.mesh, ufl.zero()
        if self._spills:
            cells = CellTerms(cell_integrand(form, every_field=True), self._fields)
            for field in (f for f, support in self.supports.items() if support.is_continuous):
                for (entry, axis), flux in cells.fluxes(field).items():
                    entry += self._starts[field]
                    outflow = from_inside(flux, mesh) * ufl.FacetNormal(mesh)[axis]
                    total += self._tested(outflow, entry, self._spills[entry])
        if isinstance(total, ufl.classes.Zero):
            return []
        ds = ufl.ds(domain=mesh, degree=2 * self._space.ufl_element().embedded_superdegree + 2)
        return [marks.marked(integral, "edge") for integral in (total * ds).integrals()]

    def test_function(self, field: Field, component: int) -> np.ndarray:
        """Return the owned unknowns of φ for one component."""
        places, values = self.supports[field].parts[component]
        array = np.zeros_like(self._test.x.array)
        array[places] = values
        return array[: self._owned]

    def force(self, residual: Callable[[Field, int], Any]) -> np.ndarray:
        """Return the force for each entry of the space, the same on all ranks.

        `residual(field, component)` is this rank's share of R at that `test_function`.
        """
        force = np.zeros(self._size, dtype=self._test.dtype)
        for form in self._forms:
            force += fem.assemble_vector(form).array.reshape(-1, self._size).sum(axis=0)
        for field, start in self._starts.items():
            entries = force[start : start + field.size]
            if field not in self.supports:
                entries[:] = np.nan
                continue
            # The two equal entries of a symmetric tensor share one component.
            of_entry = component_of_entry(field.space.ufl_element())
            for component in range(of_entry.max() + 1):
                same = of_entry == component
                entries[same] = (entries[same].sum() - residual(field, component)) / same.sum()
        force = parallel.total(self._space.mesh.comm, force)
        return force[: self._size // 2] if is_standard(self._space.ufl_element()) else force


def marked_surface(mesh: Any, facets: FacetChoice) -> tuple[np.ndarray, tuple[bytes, ...]]:
    """Return the marks of a user's facets, and a key for them that all ranks share."""
    marked = marked_facets(mesh, facets, "force")
    return marked, tuple(mesh.comm.allgather(hashlib.sha256(marked.tobytes()).digest()))
