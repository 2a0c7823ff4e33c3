"""The edge terms that restore the full order of CR(p, q) for q < p."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients
from ufl.core.expr import Expr

from dolfinx_cr.elements import shapes
from dolfinx_cr.elements.standard import field
from dolfinx_cr.forms import fluxes, penalty
from dolfinx_cr.forms.coefficients import Diffusivity
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.spaces.conditions import DirichletParts
from dolfinx_cr.spaces.data import Value, cell_function, components, scalar_type, tensor
from dolfinx_cr.spaces.edge_fields import indicator, masked
from dolfinx_cr.spaces.layout import Layout

#: Restricts an expression to one cell at an edge.
Side = Callable[[Expr], Expr]


class EdgeTerms:
    """Builds integrals over the interior and the Dirichlet edges of a space.

    A Dirichlet edge inside the domain counts as a boundary for each of its two cells.
    """

    def __init__(self, layout: Layout, bcs: Any) -> None:
        self.mesh = mesh = layout.space.mesh
        self._shape = layout.shape
        self._exactness = 2 * len(shapes.edge_rule(layout.degree)[0]) - 1
        parts = DirichletParts(layout, bcs)
        layout.edges.require_ghosts()
        self._has_boundary = bool(parts.bcs)
        self._has_walls = parallel.anywhere(
            mesh.comm, (parts.fixed & ~layout.edges.on_boundary).any()
        )
        self._flags, self._data = [], []
        flags: dict[tuple[int, bool], Expr] = {}
        for component in range(layout.size):
            self._flags.append(ufl.zero())
            self._data.append(ufl.zero())
            for bc, source, marked in parts.of_component(component):
                intact = not parallel.anywhere(mesh.comm, (marked != bc.trace.marked).any())
                if not (intact and (id(bc), True) in flags):
                    flags[id(bc), intact] = indicator(mesh, marked)
                flag = flags[id(bc), intact]
                self._flags[-1] += flag
                self._data[-1] += masked(flag, components(bc.trace.expression)[source])

    def _select(self, flags: list[Expr], value: Expr) -> Expr:
        pairs = zip(flags, components(value), strict=True)
        return tensor([flag * entry for flag, entry in pairs], self._shape)

    def integrate(
        self, term: Callable[..., Expr], u: Expr, v: Expr, degree: int | None = None
    ) -> ufl.Form:
        """Sum one term per cell over the interior and Dirichlet edges.

        `term(weight, side, jump_u, jump_v)` gives a cell's integrand. There `side` restricts an
        expression to the cell, and a jump is the cell's value less its neighbour's or the data.
        `degree` is that of the quadrature on interior edges, by default UFL's estimate.
        """
        # The data is integrated with the same rule as its strongly imposed moments.
        ds = ufl.ds(domain=self.mesh, degree=self._exactness)
        dS = ufl.dS(domain=self.mesh, degree=self._exactness if self._has_walls else degree)
        mismatch = self._select(self._flags, u) - tensor(self._data, self._shape)
        on_wall = mismatch, self._select(self._flags, v)
        inner = ufl.zero()
        for own, other in ("+-", "-+"):

            def side(expression: Expr, own: str = own) -> Expr:
                return expression(own)

            jumps = [w(own) - w(other) for w in (u, v)]
            if self._has_walls:
                jumps = [self._select([1 - side(f) for f in self._flags], w) for w in jumps]
                inner += term(penalty.DIRICHLET_WEIGHT, side, *map(side, on_wall))
            inner += term(penalty.INTERIOR_WEIGHT, side, *jumps)
        form = inner * dS
        if self._has_boundary:
            form += term(penalty.DIRICHLET_WEIGHT, lambda expression: expression, *on_wall) * ds
        return form


def checked_fields(layout: Layout, *fields: Expr) -> list[Expr]:
    """Return the fields of trial functions, test functions or functions of a space."""
    results = [field(w) for w in fields]
    for w in results:
        if getattr(w, "ufl_shape", None) != layout.shape:
            raise ValueError(
                f"u and v must be UFL fields of shape {layout.shape}, as the space is. "
                "Of a mixed space, pass W.sub(i) and the matching parts."
            )
    return results


def _times_normal(jump: Expr, normal: Expr) -> Expr:
    """Return jump ⊗ n, which `ufl.outer` would conjugate."""
    entries = [entry * normal[axis] for entry in components(jump) for axis in range(2)]
    return tensor(entries, (*jump.ufl_shape, 2))


def stabilization(
    V: fem.FunctionSpace,
    u: Expr,
    v: Expr,
    bcs: Iterable[fem.DirichletBC] = (),
    *,
    diffusivity: Value = 1,
    flux: Callable[[Expr], Expr] | None = None,
    eta: float | fem.Constant | None = None,
) -> ufl.Form:
    """Return the edge terms to add to a residual form.

    They are the sum over interior and Dirichlet edges of

        ∫ σ [u] [v] - {κ∇u · n} [v] - [u] {κ∇v · n},

    with u - g for [u] on Dirichlet edges. The default σ makes the form coercive on every mesh.

    Args:
        V: The CR space, or the CR part of a mixed space.
        u: The trial function, or the unknown `Function` of a nonlinear problem.
        v: The test function.
        bcs: The Dirichlet conditions of the problem.
        diffusivity: κ, a positive scalar or a symmetric positive definite tensor.
        flux: Maps a field to its flux, such as a stress, and may be nonlinear. It takes the place
            of `diffusivity`: the penalty then follows its derivative with respect to the gradient.
        eta: Sets σ = η / |F|, with no factor κ.

    Returns:
        A form to split with `ufl.system`. Where q = p it is empty, or the penalty alone if `eta`
        is given.
    """
    layout = Layout(V)
    u, v = checked_fields(layout, u, v)
    with parallel.collective_errors(V.mesh.comm):
        penalty.checked_eta(eta)
    kappa = Diffusivity(diffusivity, V.mesh, layout.degree)
    # A diffusivity that depends on the unknown has no meaningful value yet.
    if kappa.is_callable or not set(extract_coefficients(u)) & set(
        extract_coefficients(kappa.value)
    ):
        kappa.checked()
    return edge_form(layout, u, v, bcs, kappa, flux, eta)


def edge_form(
    layout: Layout,
    u: Expr,
    v: Expr,
    bcs: Any,
    kappa: Diffusivity,
    flux: Callable[[Expr], Expr] | None,
    eta: Any,
) -> ufl.Form:
    """Return `stabilization` for checked arguments."""
    mesh = layout.space.mesh
    is_classical = layout.bubble_degree == layout.degree
    if is_classical and eta is None:
        DirichletParts(layout, bcs)  # Wrong conditions are an error at every degree.
        return ufl.Form([])

    if flux is None:
        modulus = fluxes.from_inside(kappa.expression, mesh)

        def tangent(gradient: Expr) -> Expr:
            return fluxes.diffusive_flux(modulus, gradient)

        flux_u = tangent(ufl.grad(u))
    else:
        tangent = fluxes.linearized(flux, u, mesh)  # type: ignore[assignment]
        flux_u = fluxes.from_inside(flux(u), mesh)

    is_sharp = flux is None and kappa.is_cellwise_constant and geometry.is_affine(mesh)
    degree = cell_function(mesh, layout.degrees.highest) if layout.is_variable else layout.degree
    if eta is not None and not isinstance(eta, fem.Constant):
        eta = fem.Constant(mesh, np.array(eta, dtype=scalar_type(mesh)))
    normal = ufl.FacetNormal(mesh)
    # The tangent is linear, so one matrix per side gives its normal part for any jump.
    units = [tensor(list(row), layout.shape) for row in np.eye(layout.size).tolist()]
    moduli = [ufl.dot(tangent(_times_normal(unit, normal)), normal) for unit in units]

    def term(weight: float, side: Side, jump_u: Expr, jump_v: Expr) -> Expr:
        if eta is None:
            bubble_degree = layout.bubble_degree if is_sharp else 0
            scale = penalty.default_penalty(
                weight, degree, bubble_degree, geometry.area_ratio(mesh)
            )
            pairs = zip(moduli, components(jump_u), strict=True)
            force = [side(scale * column) * entry for column, entry in pairs]
            result = ufl.inner(sum(force[1:], force[0]), jump_v)
        else:
            scale = penalty.given_penalty(weight, eta, geometry.edge_length(mesh))
            result = side(scale) * ufl.inner(jump_u, jump_v)
        if not is_classical:
            flux_v = ufl.conj(tangent(ufl.conj(ufl.grad(v))))
            result -= weight * ufl.inner(side(ufl.dot(flux_u, normal)), jump_v)
            result -= weight * ufl.inner(jump_u, side(ufl.dot(flux_v, normal)))
        return result

    return EdgeTerms(layout, bcs).integrate(term, u, v)
