"""All indicators of a goal on one mesh."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl

from dolfinx_cr.goal import indicators, quadrature
from dolfinx_cr.goal.indicators import Expansion, expected_errors
from dolfinx_cr.goal.quantities import Quantity
from dolfinx_cr.problems.dual import Dual
from dolfinx_cr.spaces.data import scalar_type


class Errors(NamedTuple):
    """The value of a goal, and what each owned cell adds to its error.

    Attributes:
        value: The number.
        indicators: The errors of one degree less.
        expected: The errors that those suggest for the solution's own degree.
        missed: The errors of quadrature and of the shape of the boundary.
        expansions: The functions whose smoothness counts.
    """

    value: Any
    indicators: np.ndarray
    expected: np.ndarray
    missed: np.ndarray
    expansions: list[Expansion]


def goal_errors(quantity: Quantity, dual: Dual, gaps: np.ndarray | None) -> Errors:
    """Return the errors of a functional or of a force. `gaps` are those of `Refinements`."""
    mesh, given = dual.functions[0].function_space.mesh, [quantity.functional] * quantity.is_given
    primal, duals = (list(map(Expansion, own)) for own in (dual.functions, quantity.duals))
    weights, degree = list(quantity.duals), primal[0].degree
    if quantity.lift is not None:
        duals[0].subtract(quantity.lift)
        weights[0] = weights[0] - quantity.lift
    first = indicators.products(dual.rows, dual.functions, primal, duals)
    second = indicators.curvatures(given[0], dual.functions, primal) if given else 0 * first
    expected = expected_errors(first, primal[0], duals[0])
    expected += expected_errors(second, primal[0], primal[0])

    tested = _tested(dual.rows, weights)
    missed = sum(quadrature.of_formulas(mesh, forms, degree) for forms in (tested, given))
    if dual.data and dual.data.source.is_callable:
        missed += quadrature.of_source(dual.data.source, duals[0])
    for flux in dual.data.fluxes if dual.data else ():
        missed += quadrature.of_flux(flux, duals[0])
    if gaps is not None:
        # A shift of the boundary changes the goal as much as the volume does that it sweeps.
        missed += gaps * indicators.magnitudes(
            mesh, [*tested, *filter(None, [quantity.functional])], 2 * degree
        )
    return Errors(
        quantity.value, first + second, expected, np.asarray(missed), [primal[0], duals[0]]
    )


def _tested(rows: Sequence[Sequence[ufl.Form]], weights: Sequence[Any]) -> list[ufl.Form]:
    """Return the user's integrals of a residual, with weights for the test functions."""
    pairs = ((form, z) for row, z in zip(rows, weights, strict=True) for form in row)
    own = ((ufl.Form(indicators.own_integrals(form)), form.arguments()[0], z) for form, z in pairs)
    return [ufl.replace(form, {test: z}) for form, test, z in own if not form.empty()]


def eigenvalue_errors(problem: Any, solution: Any, index: int, gaps: np.ndarray | None) -> Errors:
    """Return the errors of an eigenvalue, whose mode is its own dual.

    Eigenvalues that are closer than their errors may still change places, so all their modes count.
    """
    values, modes = solution
    if not 0 <= index < len(values):
        raise ValueError(
            f"The goal is eigenvalue {index}, but the problem has those from 0 to "
            f"{len(values) - 1}. Raise its count."
        )
    mesh, distances = problem._spaces[0].mesh, np.abs(values - values[index])
    found: list[tuple[np.ndarray, np.ndarray, Expansion]] = []
    for own in sorted(range(len(values)), key=lambda own: (distances[own], own != index)):
        functions = modes[own] if isinstance(modes[own], list) else [modes[own]]
        parts, rows = list(map(Expansion, functions)), problem._rows(values[own], functions)
        errors = indicators.products(rows, functions, parts, parts)
        if found and distances[own] > mesh.comm.allreduce(errors.sum() + found[0][0].sum()):
            break
        if not found:
            tested, degree = _tested(rows, functions), parts[0].degree
            is_real = functions[0].dtype == scalar_type(mesh)
            missed = quadrature.of_formulas(mesh, tested * is_real, degree)
            if gaps is not None:
                missed += gaps * indicators.magnitudes(mesh, tested * is_real, 2 * degree)
        found.append((errors, expected_errors(errors, parts[0], parts[0]), parts[0]))
    shares, expected, firsts = zip(*found, strict=True)
    return Errors(
        values[index], np.max(shares, axis=0), np.max(expected, axis=0), missed, list(firsts)
    )
