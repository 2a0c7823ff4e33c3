"""Cell integrals of a bilinear form as products of matrices.

For each pair of scalar components, such an integral is

    A[i, j] = Σ w_q D[q, α, β] φ_i^α(q) ψ_j^β(q)

over the points q of a rule, where α and β stand for the value and the reference derivatives. FFCx
compiles the coefficients D, and BLAS does the sums. In large elements that is several times faster
than FFCx's own loops. Where D is constant in a cell, the sum over q is made once for all cells.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_elements
from ufl.classes import Integral

from dolfinx_cr.engine.cells.quadrature import has_constant_data
from dolfinx_cr.engine.condense.fields import CellFields
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.forms import measures
from dolfinx_cr.forms.factors import Linearization, NotDerivable, Symbol
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.upstream.elements import component_of_entry

#: D for each pair of components, and then for each pair of α and β. 0 stands for the value.
Coefficients = dict[tuple[int, int], dict[tuple[int, int], Any]]


class _Block(NamedTuple):
    """The part of the cell matrices that couples two components.

    Attributes:
        rows: The positions of the functions of the test component.
        columns: The positions of the functions of the trial component.
        entries: The positions of its coefficients among those of all blocks.
        test: w_q φ_i^α(q) with shape (i, q × α), or for constant data the sums, (α × β, i × j).
        trial: ψ_j^β(q) with shape (q, β, j), or None for constant data.
    """

    rows: slice
    columns: slice
    entries: slice
    test: np.ndarray
    trial: np.ndarray | None


def _as_slice(places: np.ndarray) -> slice:
    return slice(places[0], places[-1] + 1, places[1] - places[0] if len(places) > 1 else 1)


def _coefficients(integral: Integral, fields: CellFields) -> Coefficients | None:
    """Return D, or None if the integral has second derivatives, or names no degree of a rule."""
    metadata = integral.metadata()
    has_points = metadata.get("quadrature_rule") in ("custom", "vertex") or any(
        element.has_custom_quadrature for element in extract_elements(integral)
    )
    if (
        integral.integral_type() != "cell"
        or has_points
        or metadata.get("quadrature_degree", -1) < 0
    ):
        return None
    try:
        rows = Linearization(expand_derivatives(integral.integrand())).tangents
    except NotDerivable:
        return None
    if any(len(w.axes) > 1 for test, row in rows.items() for w in (test, *row)):
        return None
    domain = integral.ufl_domain()
    inverse, volume = ufl.JacobianInverse(domain), abs(ufl.JacobianDeterminant(domain))

    def pulled_back(symbol: Symbol) -> tuple[int, dict[int, Any]]:
        """Return the component of a symbol, and its factor on each α."""
        element = symbol.terminal.ufl_element()
        component = component_of_entry(element)[symbol.entry] if fields.is_single else symbol.entry
        axes = range(domain.topological_dimension)
        factors = {1 + k: inverse[k, symbol.axes[0]] for k in axes} if symbol.axes else {0: 1}
        return int(component), factors

    # Pulling back one side at a time takes a third of the operations.
    halfway: dict[tuple[Symbol, int, int], Any] = defaultdict(int)
    for test, row in rows.items():
        for trial, part in row.items():
            column, factors = pulled_back(trial)
            for beta, factor in factors.items():
                halfway[test, column, beta] += part * factor
    result: Coefficients = defaultdict(lambda: defaultdict(int))
    for (test, column, beta), part in halfway.items():
        component, factors = pulled_back(test)
        for alpha, factor in factors.items():
            result[component, column][alpha, beta] += (volume * factor) * part
    return result


class Products:
    """One cell integral of a bilinear form, evaluated in the owned cells by matrix products."""

    def __init__(
        self,
        integral: Integral,
        coefficients: Coefficients,
        fields: CellFields,
        counts: np.ndarray,
        compiler: Compiler,
    ) -> None:
        """Compile D. `counts` tells how often the integral runs over each owned cell."""
        self._mesh, degree = fields.layout.space.mesh, fields.layout.degree
        self._counts, metadata = counts, integral.metadata()
        kind = basix.quadrature.string_to_type(metadata.get("quadrature_rule", "default"))
        points, weights = basix.make_quadrature(
            self._mesh.basix_cell(), metadata["quadrature_degree"], kind
        )
        components = *fields.on_facets, *fields.others
        tables = [component.element(degree).tabulate(1, points) for component in components]
        places = list(map(_as_slice, fields.places(degree)))
        is_constant = geometry.is_affine(self._mesh) and has_constant_data(integral.integrand())
        entries: list[Any] = []
        self._blocks = []
        for (row, column), parts in sorted(coefficients.items()):
            alphas, betas = (sorted(set(kinds)) for kinds in zip(*parts, strict=True))
            first = len(entries)
            entries += [parts.get((alpha, beta), 0) for alpha in alphas for beta in betas]
            test, trial = tables[row][alphas] * weights[:, None], tables[column][betas]
            if is_constant:
                sums = test.swapaxes(1, 2)[:, None] @ trial
                arrays: Any = sums.reshape(len(entries) - first, -1), None
            else:
                arrays = test.T.reshape(test.shape[2], -1), trial.swapaxes(0, 1).copy()
            own = slice(first, len(entries))
            self._blocks.append(_Block(places[row], places[column], own, *arrays))
        self._mesh.topology.create_entity_permutations()
        self._expression = fem.Expression(
            ufl.as_vector(entries),
            points[:1] if is_constant else points,
            comm=self._mesh.comm,
            form_compiler_options=dict(compiler["form_compiler_options"]),
            jit_options=compiler["jit_options"],
            dtype=PETSc.ScalarType,
        )

    def add(self, cells: np.ndarray, matrices: np.ndarray) -> None:
        """Add the present integrals of some cells to their matrices, (cells, rows, columns)."""
        counts = self._counts[cells]
        chosen = slice(None) if counts.all() else np.flatnonzero(counts)
        if not (count := np.count_nonzero(counts)):
            return
        values = self._expression.eval(self._mesh, cells[chosen])
        values = values.reshape(count, len(self._expression.X()), -1)
        if counts.max() > 1:
            values *= counts[chosen, None, None]
        for rows, columns, entries, test, trial in self._blocks:
            if trial is None:
                sums = values[:, 0, entries] @ test
                sums = sums.reshape(count, *matrices[0, rows, columns].shape)
            else:
                points, betas, size = trial.shape
                own = values[:, :, entries].reshape(count, points, -1, betas).transpose(1, 2, 0, 3)
                halves = own.reshape(points, -1, betas) @ trial
                sums = (test @ halves.reshape(-1, count * size)).reshape(-1, count, size)
                sums = sums.swapaxes(0, 1)
            matrices[chosen, rows, columns] += sums


def as_products(
    form: ufl.Form, fields: CellFields, compiler: Compiler
) -> tuple[Sequence[Products], ufl.Form]:
    """Return the integrals of a form that can be such products, and a form with the others."""
    facets, products, others = fields.layout.facets, [], []
    for integral in form.integrals():
        coefficients = _coefficients(integral, fields)
        if coefficients is None:
            others.append(integral)
            continue
        counts = np.bincount(
            measures.entities_of(integral, form)[:, 0], minlength=facets.owned_cells
        )
        if parallel.anywhere(facets.comm, len(counts) > facets.owned_cells):
            others.append(integral)
        elif coefficients:
            products.append(Products(integral, coefficients, fields, counts, compiler))
    return products, measures.with_tags_of(form, others)
