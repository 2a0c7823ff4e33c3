"""Data that lives on facets, as coefficients in `facet_polynomials` and in UFL.

DOLFINx accepts one set of facet tags per form, and that set belongs to the user. So our forms
carry facet data as the normal components of H(div) functions, under a plain `ds` or `dS`.
"""

import copy
import functools
import math

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.polynomial import legendre
from ufl.algorithms.analysis import extract_coefficients

from dolfinx_cr.elements import simplices
from dolfinx_cr.elements.trace import trace_element
from dolfinx_cr.mesh import parallel
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.spaces.data import Data, Value, batches, scalar_type, tensor

_INDICATOR = "indicator of facets"


class FacetField:
    """A scalar polynomial on each facet."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self._function, self._dofs = self._create(mesh, degree)
        unit, _ = self._create(mesh, 0)
        unit.x.array[:] = 1
        self._normal = ufl.FacetNormal(mesh)
        # Dividing by this cancels the Piola factor and the sign of the normal.
        self._unit = ufl.dot(unit, self._normal)

    @property
    def tangent(self) -> ufl.core.expr.Expr:
        """In the plane, the derivative of x by the Legendre polynomials' parameter in [-1, 1]."""
        return -ufl.perp(self._normal) / (2 * self._unit)

    @property
    def expression(self) -> ufl.core.expr.Expr:
        """Its value in facet integrals, the same from both sides."""
        return ufl.dot(self._function, self._normal) / self._unit

    @property
    def density(self) -> ufl.core.expr.Expr:
        """Its value over the facet's stretch, with the sign of the global orientation."""
        return ufl.dot(self._function, self._normal)

    def copy(self) -> "FacetField":
        """Return a field with the same degree and values. That is cheaper than a new one."""
        result = copy.copy(self)
        result._function = self._function.copy()
        return result

    @staticmethod
    def _create(mesh: Mesh, degree: int) -> tuple[fem.Function, np.ndarray]:
        element = trace_element(degree, mesh.topology.dim, mesh.geometry.x.dtype)
        space = fem.functionspace(mesh, element)
        dofs = space.dofmap.list.reshape(-1, element.num_entity_dofs[-2][0])[facets_of(mesh).side]
        return fem.Function(space, dtype=scalar_type(mesh)), dofs

    def assign(self, facets: np.ndarray | slice, coefficients: np.ndarray | float) -> None:
        """Set the coefficients of some facets, (facets, polynomials)."""
        self._function.x.array[self._dofs[facets]] = coefficients


def indicator(mesh: Mesh, marked: np.ndarray) -> ufl.core.expr.Expr:
    """Return a factor for facet integrals that is 1 on the marked facets and 0 on the others."""
    flags = FacetField(mesh, 0)
    flags.assign(marked, 1.0)
    flags._function.name = _INDICATOR
    return ufl.conditional(ufl.gt(ufl.real(flags.expression), 0.5), 1.0, 0.0)


def without_marks(expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return an expression in which each `indicator` is zero everywhere."""
    found = [w for w in extract_coefficients(expression) if getattr(w, "name", "") == _INDICATOR]
    return ufl.replace(
        expression, {w: fem.Function(w.function_space, dtype=w.dtype) for w in found}
    )


def masked(flag: ufl.core.expr.Expr, value: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the value where an indicator is 1, and zero elsewhere even if the value is NaN."""
    return ufl.conditional(ufl.gt(flag, 0.5), value, ufl.zero(*value.ufl_shape))


class FacetData:
    """A user's data on some of the facets.

    Attributes:
        data: The data.
        marked: Whether each local facet is among them.
        indices: The indices of the facets.
        moments: Its coefficients in the global orientation, (facets, polynomials, components).
    """

    def __init__(
        self,
        value: Value,
        mesh: Mesh,
        marked: np.ndarray,
        name: str,
        shape: tuple[int, ...],
        degree: int,
    ) -> None:
        self.data = Data(value, mesh, name, shape, degree)
        self.marked = marked
        self.indices = np.flatnonzero(marked).astype(np.int32)
        points, self._projection = simplices.facet_rule(degree, mesh.topology.dim)
        self._sample = self.data.facet_sampler(points)
        self._fields: list[FacetField] = []
        self.update()

    def update(self) -> None:
        """Evaluate the data again. Errors reach all ranks."""
        self.data.require_no_filled()
        with parallel.collective_errors(self.data.mesh.comm):
            self.evaluate()

    def evaluate(self) -> None:
        """Evaluate the data again, without communication."""
        sides, entries = facets_of(self.data.mesh).side[self.indices], math.prod(self.data.shape)
        polynomials, points = self._projection.shape
        moments = np.empty(
            (len(sides), polynomials, entries), np.result_type(self.data.dtype, float)
        )
        for batch in batches(sides, points):
            values = self._sample(sides[batch]).reshape(-1, points, entries)
            moments[batch] = self._projection @ values
        self.moments = moments
        for component, trace in enumerate(self._fields):
            trace.assign(self.indices, self.moments[:, :, component])

    def sampled(self, parameters: np.ndarray) -> np.ndarray:
        """Return the values at symmetric parameters, (facets, parameters, entries). Collective."""
        sample = self.data.facet_sampler(parameters)
        with parallel.collective_errors(self.data.mesh.comm):
            values = sample(facets_of(self.data.mesh).side[self.indices])
        return values.reshape(*values.shape[:2], int(np.prod(self.data.shape)))

    @functools.cached_property
    def expression(self) -> ufl.core.expr.Expr:
        """The data for facet integrals. A callable becomes its projection on each facet."""
        if not self.data.is_callable:
            return self.data.value
        for component in range(self.moments.shape[2]):
            self._fields.append(FacetField(self.data.mesh, self.data.degree))
            self._fields[-1].assign(self.indices, self.moments[:, :, component])
        return tensor([trace.expression for trace in self._fields], self.data.shape)


class FacetHistory:
    """The latest different values of some polynomials on each of some facets.

    Attributes:
        expressions: For each component, pairs of a value and its derivative along the facet.
    """

    #: The present value and two earlier ones serve a scheme of two steps.
    DEPTH = 3

    def __init__(self, mesh: Mesh, indices: np.ndarray, coefficients: np.ndarray) -> None:
        """Start from the Legendre coefficients of some facets, (facets, degree + 1, components)."""
        self._indices = indices
        self._values = np.array([coefficients] * self.DEPTH)
        model = FacetField(mesh, coefficients.shape[1] - 1)
        self._fields = [
            [(model.copy(), model.copy()) for _ in range(self.DEPTH)]
            for _ in range(coefficients.shape[2])
        ]
        self.expressions = [
            [(value.expression, slope.expression) for value, slope in pairs]
            for pairs in self._fields
        ]
        self.record(coefficients)

    def record(self, coefficients: np.ndarray) -> None:
        """Take the present coefficients. A facet on which they differ forgets its oldest ones."""
        changed = (coefficients != self._values[0]).any(axis=(1, 2))
        self._values[1:, changed] = self._values[:-1, changed]
        self._values[0] = coefficients
        slopes = np.zeros_like(self._values)
        slopes[:, :, :-1] = legendre.legder(self._values, axis=2)
        for component, pairs in enumerate(self._fields):
            for age, (value, slope) in enumerate(pairs):
                value.assign(self._indices, self._values[age, :, :, component])
                slope.assign(self._indices, slopes[age, :, :, component])
