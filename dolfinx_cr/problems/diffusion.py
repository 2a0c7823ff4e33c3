"""The data of a diffusion problem, and the checks that both sources of its matrices share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.standard import field
from dolfinx_cr.engine import petsc
from dolfinx_cr.forms import penalty
from dolfinx_cr.forms.coefficients import Diffusivity, Reaction, diffusive_flux
from dolfinx_cr.forms.safe_quadrature import with_safe_quadrature
from dolfinx_cr.forms.stabilization import edge_form
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.tags import FacetChoice, marked_parts, seam_advice
from dolfinx_cr.mesh.topology import space_dimension
from dolfinx_cr.problems.watch import Watch
from dolfinx_cr.spaces.conditions import DirichletParts, as_list, update_all
from dolfinx_cr.spaces.data import Data, Value
from dolfinx_cr.spaces.facet_fields import FacetData, indicator, masked
from dolfinx_cr.spaces.layout import Layout


class Diffusion:
    """The problem -div(κ∇u) + cu = f with its boundary data.

    Attributes:
        layout: The space.
        source: f.
        bcs: The Dirichlet conditions.
        parts: The conditions, by component and edge.
        fluxes: The Neumann data.
        diffusivity: κ.
        reaction: c.
        eta: The user's penalty parameter, or None.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        f: Value,
        bcs: Any,
        neumann: Iterable[tuple[Value, FacetChoice]],
        diffusivity: Value,
        reaction: Value,
        eta: Any,
        names: tuple[str, str, str] = ("diffusivity", "Neumann", "reaction"),
    ) -> None:
        """Check the data. `names` are what messages call κ, the given fluxes and c."""
        self.layout = layout = whole_layout(V)
        self.mesh = mesh = V.mesh
        with parallel.collective_errors(mesh.comm):
            penalty.checked_eta(eta)
        self.eta = eta
        self.bcs = as_list(bcs)
        self.parts = DirichletParts(layout, self.bcs, exclusive=True)
        self.source = Data(f, mesh, "f", layout.shape, layout.degree)
        self.fluxes = [
            self._flux(*part, names[1]) for part in marked_parts(mesh, neumann, names[1])
        ]
        self.diffusivity = Diffusivity(diffusivity, mesh, layout.degree, names[0])
        self.reaction = Reaction(reaction, mesh, layout.degree, names[2])

    def _flux(self, value: Value, marked: np.ndarray, name: str) -> FacetData:
        layout, comm = self.layout, self.mesh.comm
        parallel.require(
            comm,
            layout.facets.on_boundary[marked].all(),
            f"A {name} part has facets inside the domain."
            + (seam_advice(self.mesh) or " Write a line source in UFL, with dS."),
        )
        parallel.require(
            comm,
            not self.parts.fixed.all(axis=0)[marked].any(),
            f"A {name} part overlaps a Dirichlet part. Give dirichletbc its facets: without them "
            "it takes the whole boundary.",
        )
        return FacetData(value, self.mesh, marked, f"The {name} data", layout.shape, layout.degree)

    @property
    def suits_reference_matrices(self) -> bool:
        """Whether every cell matrix is a real combination of the modal reference matrices."""
        return (
            geometry.is_affine(self.mesh)
            and space_dimension(self.mesh) == 2
            and not self.layout.is_enriched
            and not self.layout.is_standard
            and self.diffusivity.is_cellwise_constant
            and self.reaction.is_cellwise_constant
            and self.source.dtype.kind == "f"
            and petsc.is_double_precision()
        )

    def coefficients(self) -> tuple[np.ndarray, np.ndarray, float | None]:
        """Return the checked present values of κ and c in the owned cells, and of η."""
        with parallel.collective_errors(self.mesh.comm):
            eta = penalty.checked_eta(self.eta)
        return self.diffusivity.checked(), self.reaction.checked(), eta

    def floating(self, reaction: np.ndarray) -> np.ndarray:
        """Return whether each component is free up to a constant on each piece of the mesh.

        If all of the boundary has Dirichlet data, the pieces are not needed and none are listed.
        """
        edges = self.layout.facets
        if edges.is_enclosed_by(self.parts.fixed):
            return np.zeros((self.layout.size, 0), dtype=bool)
        damped = edges.pieces.sum((reaction != 0).any(axis=1)) > 0
        return np.array([~damped & ~edges.pieces.touching(fixed) for fixed in self.parts.fixed])

    def flux(self, u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Return κ∇u."""
        return diffusive_flux(self.diffusivity.expression, ufl.grad(u))

    def residual(self, u: ufl.core.expr.Expr) -> tuple[ufl.Form, Watch]:
        """Return the form with all its data, and what tells when it needs further terms."""
        v = field(ufl.TestFunction(self.layout.space))
        inside = ufl.inner(self.flux(u), ufl.grad(v)) + ufl.inner(self.reaction.expression * u, v)
        terms, origin = edge_form(
            self.layout, u, v, self.bcs, self.flux, self.eta, looks_ahead=False
        )
        form = with_safe_quadrature(inside * ufl.dx) + terms
        form -= ufl.inner(self.source.expression, v) * self.source_measure()
        if self.fluxes:
            form -= ufl.inner(self.neumann_data(), v) * self.flux_measure()
        return form, Watch([origin])

    def source_measure(self) -> ufl.Measure:
        """Return the measure with which forms integrate f."""
        extra = 0 if geometry.is_affine(self.mesh) else 2
        highest = self.layout.space.ufl_element().embedded_superdegree
        degree = self.source.quadrature_degree(highest) + extra
        return ufl.dx(domain=self.mesh, degree=degree)

    def flux_measure(self) -> ufl.Measure:
        """Return the measure with which forms integrate the given fluxes."""
        degree = simplices.facet_exactness(self.layout.degree, self.layout.facets.dimension)
        return ufl.ds(domain=self.mesh, degree=degree)

    def arrays(self) -> list[np.ndarray]:
        """Return the coordinates, and the arrays of the constants and functions in all data."""
        on_edges = [*self.fluxes, *(bc.trace for bc in self.parts.bcs)]
        given = [self.source, self.diffusivity, self.reaction, *(part.data for part in on_edges)]
        arrays = [self.mesh.geometry.x, *(array for data in given for array in data.arrays())]
        return [*arrays, self.eta.value] if isinstance(self.eta, fem.Constant) else arrays

    def update(self) -> None:
        """Evaluate all data again."""
        update_all(self.bcs)
        for data in (self.source, self.diffusivity, self.reaction):
            data.require_no_filled()
            data.update()
        for flux in self.fluxes:
            flux.update()

    def neumann_data(self) -> ufl.core.expr.Expr:
        """Return the given flux for integrals over the whole boundary, zero where there is none."""
        terms = [masked(indicator(self.mesh, h.marked), h.expression) for h in self.fluxes]
        return sum(terms, ufl.zero(*self.layout.shape))


def whole_layout(V: fem.FunctionSpace) -> Layout:
    """Return the layout of a space that has unknowns of its own."""
    layout = Layout(V)
    if len(V.component()):
        raise ValueError("V is a view into a larger space. Pass V.collapse()[0] instead.")
    return layout


def require_balance(net: np.ndarray, gross: np.ndarray, message: str) -> None:
    """Raise unless integrals vanish, up to quadrature error, beside those of absolute values."""
    excess = np.abs(net) > 1e-4 * np.abs(gross)
    if excess.any():
        raise ValueError(message.format(net=np.real_if_close(net[excess][0])))
