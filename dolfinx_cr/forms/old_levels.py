"""The mismatch of an old time level with the Dirichlet data of its own time.

A time step is stable only if all its levels get the same edge terms, but a form holds the data of
the new time alone. So each condition remembers its latest values. A function belongs to one of
them if it has the same strongly imposed moments, which means that the difference d is a multiple of
L_q. That can be tested at each point of the edge: d L_q' - d' L_q vanishes.
"""

import numpy as np
import ufl
from numpy.polynomial import legendre
from ufl.core.expr import Expr

from dolfinx_cr.spaces.conditions import DirichletBC
from dolfinx_cr.spaces.facet_fields import FacetField
from dolfinx_cr.spaces.layout import Layout


class OldLevels:
    """Builds u - g on the Dirichlet edges, for the old time levels in one CR space."""

    def __init__(self, layout: Layout) -> None:
        mesh, degree = layout.space.mesh, layout.bubble_degree
        mode = FacetField(mesh, degree)
        slope = mode.copy()
        coefficients = np.eye(degree + 1)[-1]
        mode.assign(slice(None), coefficients)
        slope.assign(slice(None), np.append(legendre.legder(coefficients), 0))
        self._mode = mode.expression
        self._slope = slope.expression
        self._tangent = mode.tangent
        precision = np.finfo(mesh.geometry.x.dtype)
        self._tolerance = degree**2 * float(precision.eps) ** 0.55
        self._huge = float(precision.max) / 4

    def mismatch(self, value: Expr, bc: DirichletBC, component: int) -> Expr:
        """Return the value less the data to which it belongs, or zero if it belongs to none.

        Zero data is always tried as well, for the velocity of a support that does not move.
        """
        gradient = ufl.grad(value)
        slope = ufl.dot(gradient, self._tangent)
        size = sum(abs(entry) for entry in gradient) * sum(abs(entry) for entry in self._tangent)
        limit = self._tolerance * (abs(value) + size)
        result, smallest = ufl.zero(), ufl.as_ufl(self._huge)
        for data, data_slope in [(0, 0), *bc.recent_values(component)]:
            difference = value - data
            defect = difference * self._slope - (slope - data_slope) * self._mode
            belongs = ufl.le(ufl.real(abs(defect)), ufl.real(limit))
            # Data that differ in their moment against L_q alone both pass. The nearer one counts.
            is_best = ufl.And(belongs, ufl.lt(ufl.real(abs(difference)), ufl.real(smallest)))
            result = ufl.conditional(is_best, difference, result)
            smallest = ufl.conditional(is_best, abs(difference), smallest)
        return result
