"""The data of a diffusion problem, and the checks that both of its solvers share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr import geometry, parallel, penalty
from dolfinx_cr.bcs import DirichletParts, as_list
from dolfinx_cr.coefficients import Diffusivity, Reaction
from dolfinx_cr.data import Data, Value
from dolfinx_cr.edge_fields import EdgeData, indicator, masked
from dolfinx_cr.spaces import Layout
from dolfinx_cr.tags import Facets, marked_edges


class Diffusion:
    """The problem -div(κ∇u) + cu = f with its boundary data.

    Attributes:
        layout: The space.
        source: f.
        bcs: The Dirichlet conditions.
        parts: The same by component and edge.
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
        neumann: Iterable[tuple[Value, Facets]],
        diffusivity: Value,
        reaction: Value,
        eta: Any,
    ) -> None:
        self.layout = layout = whole_layout(V)
        self.mesh = mesh = V.mesh
        with parallel.collective_errors(mesh.comm):
            penalty.checked_eta(eta)
        self.eta = eta
        self.bcs = as_list(bcs)
        self.parts = DirichletParts(layout, self.bcs, exclusive=True)
        self.source = Data(f, mesh, "f", layout.shape, layout.degree)
        self.fluxes = [self._flux(pair) for pair in neumann]
        self.diffusivity = Diffusivity(diffusivity, mesh, layout.degree)
        self.reaction = Reaction(reaction, mesh, layout.degree)

    def _flux(self, pair: tuple[Value, Facets]) -> EdgeData:
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError("neumann must be a list of (flux, facets) pairs.")
        layout, comm = self.layout, self.mesh.comm
        marked = marked_edges(self.mesh, pair[1], "Neumann")
        parallel.require(
            comm,
            layout.edges.on_boundary[marked].all(),
            "A Neumann part has facets inside the domain. Write a line source in UFL, with dS.",
        )
        parallel.require(
            comm,
            not self.parts.fixed.all(axis=0)[marked].any(),
            "A Neumann part overlaps a Dirichlet part. Give dirichletbc its facets: without them "
            "it takes the whole boundary.",
        )
        return EdgeData(pair[0], self.mesh, marked, "The Neumann flux", layout.shape, layout.degree)

    @property
    def suits_reference_matrices(self) -> bool:
        """Whether every cell matrix is a real combination of the modal reference matrices."""
        return (
            geometry.is_affine(self.mesh)
            and self.layout.basis == "modal"
            and not self.layout.is_standard
            and self.diffusivity.is_cellwise_constant
            and self.reaction.is_cellwise_constant
            and self.source.dtype.kind == "f"
        )

    def floating(self, reaction: np.ndarray) -> np.ndarray:
        """Return whether each component is free up to a constant on each piece of the mesh."""
        edges = self.layout.edges
        damped = edges.sum_over_pieces((reaction != 0).any(axis=1)) > 0
        return np.array([~damped & ~edges.pieces_touching(fixed) for fixed in self.parts.fixed])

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


INCOMPATIBLE = (
    "The data is incompatible: without Dirichlet data or reaction, the integrals of f and of the "
    "Neumann flux must add up to zero, but they give {net:.3g}. Subtract the mean from f, add a "
    "Dirichlet condition, or refine a mesh that is too coarse to integrate the data."
)
