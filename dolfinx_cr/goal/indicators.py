"""Each cell's share of the error in a goal.

Let I(u; v) be the integrand of the residual, U the solution and Z the dual one. Let Π project on
the polynomials of one degree less in each cell. The indicator of a cell K is

    ∫_K |I(U; Z - ΠZ) - I(ΠU; Z - ΠZ)|,

the product of the local errors that the lower degree would have. It needs no norm and no units.
"""

from collections.abc import Sequence

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients

from dolfinx_cr.elements import simplices
from dolfinx_cr.forms import marks, measures
from dolfinx_cr.forms.factors import magnitude, summands
from dolfinx_cr.forms.fields import Fields
from dolfinx_cr.forms.safe_quadrature import nominal_degree
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.spaces.carrying import parts_of
from dolfinx_cr.spaces.data import cell_integrals, cell_test_function, scalar_type
from dolfinx_cr.spaces.expansions import cell_values

_OF_ONE_CELL = "cell", "exterior_facet"


class Expansion:
    """A function in the orthonormal polynomials of each owned cell.

    Attributes:
        degree: The highest p of its fields. The further functions of the enriched element are lost.
        coefficients: An array (cells, polynomials, entries).
        degrees: The degree of each entry in each cell, (cells, entries).
    """

    def __init__(self, uh: fem.Function) -> None:
        self._mesh, self._shape = (mesh := uh.function_space.mesh), uh.ufl_shape
        self.degree, dimension = nominal_degree(uh.ufl_element()), mesh.topology.dim
        exactness = self.degree + uh.ufl_element().embedded_superdegree
        points, weights = simplices.cell_rule(exactness, dimension)
        values = np.concatenate([cell_values(part, points) for part in parts_of(uh)], axis=2)
        self.coefficients = simplices.orthonormal(self.degree, points) * weights @ values
        self.degrees, self._fields = np.empty(self.coefficients.shape[::2], dtype=np.int64), []
        for field, start in Fields().of(uh).items():
            own = nominal_degree(field.space.ufl_element())
            self._fields.append(entries := slice(start, start + field.size))
            self.degrees[:, entries] = (
                field.layout.degrees.cells[: len(values), None] if field.layout else own
            )

    def highest(self, count: int = 1) -> np.ndarray:
        """Return whether each coefficient belongs to some highest degrees. The mean never does."""
        first = simplices.num_polynomials(
            np.maximum(self.degrees - count, 0), self._mesh.topology.dim
        )
        return np.arange(self.coefficients.shape[1])[:, None] >= first[:, None]

    def decay(self) -> np.ndarray:
        """Return in each cell the size of the highest degree over that of the two highest."""
        squares = np.abs(self.coefficients) ** 2
        top, upper = (
            np.array(
                [(squares * self.highest(k))[..., own].sum(axis=(1, 2)) for own in self._fields]
            )
            for k in (1, 2)
        )
        return np.sqrt(np.divide(top, upper, out=np.zeros_like(top), where=upper > 0).max(axis=0))

    def subtract(self, linear: fem.Function) -> None:
        """Subtract a function of the same shape that is linear in each cell."""
        own = Expansion(linear).coefficients
        self.coefficients[:, : own.shape[1]] -= own

    def function(self, factors: np.ndarray | int = 1) -> fem.Function:
        """Return a DG function with multiples of the coefficients."""
        variant, cell = basix.LagrangeVariant.legendre, self._mesh.basix_cell()
        element = basix.ufl.element("DG", cell, self.degree, variant, shape=self._shape or None)
        result = fem.Function(fem.functionspace(self._mesh, element), dtype=scalar_type(self._mesh))
        dofs = result.function_space.dofmap.list[: len(self.coefficients)]
        values = self.coefficients * factors
        values = values if result.dtype.kind == "c" else values.real + values.imag
        result.x.array.reshape(-1, values.shape[2])[dofs] = values
        return result


def own_integrals(form: ufl.Form) -> list[ufl.classes.Integral]:
    """Return the user's integrals over cells and over the boundary, each with its tags."""
    own = [i for i in form.integrals() if i.integral_type() in _OF_ONE_CELL]
    return list(
        measures.with_tags_of(form, [i for i in own if not marks.is_edge_term(i)]).integrals()
    )


def by_cell(mesh: Mesh, integrals: Sequence[ufl.classes.Integral]) -> np.ndarray:
    """Return the shares of the owned cells in the sum of some integrals without a test function."""
    if not integrals:
        return np.zeros(facets_of(mesh).owned_cells)
    test = ufl.conj(cell_test_function(mesh))
    forms = [ufl.Form([i.reconstruct(i.integrand() * test)]) for i in integrals]
    return cell_integrals(measures.summed(forms), mesh)


def products(
    rows: Sequence[Sequence[ufl.Form]],
    functions: Sequence[fem.Function],
    primal: Sequence[Expansion],
    dual: Sequence[Expansion],
) -> np.ndarray:
    """Return the indicators, for the rows of a residual at some functions."""
    mesh, rule = (
        functions[0].function_space.mesh,
        {"quadrature_degree": 2 * max(u.degree for u in primal)},
    )
    high = {w: u.function() for w, u in zip(functions, primal, strict=True)}
    low = {w: u.function(~u.highest()) for w, u in zip(functions, primal, strict=True)}
    integrals = []
    for row, z in zip(rows, dual, strict=True):
        weight = z.function(z.highest())
        for form in row:
            tested = {form.arguments()[0]: weight}
            for integral in own_integrals(form):
                terms = summands(expand_derivatives(integral.integrand()))
                if own := [term for term in terms if high.keys() & extract_coefficients(term)]:
                    a, b = (ufl.replace(sum(own), tested | level) for level in (high, low))
                    integrals.append(integral.reconstruct(abs(a - b), metadata=rule))
    return by_cell(mesh, integrals).real


def curvatures(
    functional: ufl.Form, functions: Sequence[fem.Function], primal: Sequence[Expansion]
) -> np.ndarray:
    """Return the second differences of a goal's integrand, for the steps U - ΠU.

    They are all of the error where the derivative vanishes, as that of an energy does.
    """
    mesh, pairs = functions[0].function_space.mesh, list(zip(functions, primal, strict=True))
    slopes = (expand_derivatives(ufl.derivative(functional, w)) for w in functions)
    if all({*functions}.isdisjoint(slope.coefficients()) for slope in slopes):
        return by_cell(mesh, [])
    levels = [{w: u.function(1 + k * u.highest()) for w, u in pairs} for k in (-1, 0, 1)]
    rule, integrals = {"quadrature_degree": 2 * max(u.degree for u in primal)}, []
    for integral in own_integrals(functional):
        a, b, c = (ufl.replace(expand_derivatives(integral.integrand()), own) for own in levels)
        integrals.append(integral.reconstruct(abs((a + c) / 2 - b), metadata=rule))
    # A step may leave the range in which the goal is defined.
    return np.nan_to_num(by_cell(mesh, integrals).real, posinf=0)


def magnitudes(mesh: Mesh, functionals: Sequence[ufl.Form], degree: int) -> np.ndarray:
    """Return the integrals of the absolute values of the integrands."""
    own = (integral for form in functionals for integral in own_integrals(form))
    rule = {"quadrature_degree": degree}
    return by_cell(mesh, [i.reconstruct(magnitude(i.integrand()), metadata=rule) for i in own]).real


def expected_errors(products: np.ndarray, primal: Expansion, dual: Expansion) -> np.ndarray:
    """Return about the most that the indicators leave at the solution's own degree.

    Where both solutions are smooth, their next degree is as much smaller again as their highest is
    than the one before. In a singular cell the error is a share of the indicator that grows with p.
    """
    return products * np.minimum(10 * primal.decay() * dual.decay(), primal.degrees.max(axis=1) / 6)
