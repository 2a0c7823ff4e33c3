"""All indicators of a goal on one mesh."""

from typing import Any, NamedTuple

import numpy as np
import ufl

from dolfinx_cr.goal import indicators
from dolfinx_cr.goal.indicators import Expansion, expected_errors
from dolfinx_cr.goal.quantities import Quantity
from dolfinx_cr.problems.dual import Dual


class Errors(NamedTuple):
    """The value of a goal, and for each owned cell its indicator and its expected error.

    The `expansions` are those of the functions whose smoothness counts.
    """

    value: Any
    indicators: np.ndarray
    expected: np.ndarray
    expansions: list[Expansion]


def goal_errors(quantity: Quantity, dual: Dual) -> Errors:
    """Return the errors of a functional or of a force."""
    mesh, given = dual.functions[0].function_space.mesh, quantity.functional
    primal, duals = (list(map(Expansion, own)) for own in (dual.functions, quantity.duals))
    if quantity.lift is not None:
        duals[0].subtract(quantity.lift)
    first = indicators.products(dual.rows, dual.functions, primal, duals)
    second = indicators.curvatures(given, dual.functions, primal) if given else 0 * first
    expected = expected_errors(first, primal[0], duals[0]) + expected_errors(
        second, *primal[:1] * 2
    )

    tested = [
        ufl.replace(form, {form.arguments()[0]: z})
        for row, z in zip(dual.rows, quantity.duals, strict=True)
        for form in row
        if indicators.has_formulas(form)
    ]
    missed = indicators.quadrature_errors(mesh, tested, primal[0].degree)
    if given:
        missed += indicators.quadrature_errors(mesh, [given], primal[0].degree)
    if dual.source:
        missed += indicators.projection_errors(dual.source, duals[0])
    # The finer rule has an error of its own, so these count twice.
    shares = first + second + 2 * missed, expected + 2 * missed
    return Errors(quantity.value, *shares, [primal[0], duals[0]])


def eigenvalue_errors(problem: Any, solution: Any, index: int) -> Errors:
    """Return the errors of an eigenvalue, whose mode is its own dual.

    Eigenvalues that are closer than their errors may still change places, so all their modes count.
    """
    values, modes = solution
    if not 0 <= index < len(values):
        raise ValueError(
            f"The goal is eigenvalue {index}, but the problem has those from 0 to "
            f"{len(values) - 1}. Raise its count."
        )
    comm, gaps = problem._spaces[0].mesh.comm, np.abs(values - values[index])
    found: list[tuple[np.ndarray, np.ndarray, Expansion]] = []
    for own in sorted(range(len(values)), key=lambda own: (gaps[own], own != index)):
        functions = modes[own] if isinstance(modes[own], list) else [modes[own]]
        parts, rows = list(map(Expansion, functions)), problem._rows(values[own], functions)
        errors = indicators.products(rows, functions, parts, parts)
        if found and gaps[own] > comm.allreduce(errors.sum() + found[0][0].sum()):
            break
        found.append((errors, expected_errors(errors, parts[0], parts[0]), parts[0]))
    shares, expected, firsts = zip(*found, strict=True)
    return Errors(values[index], np.max(shares, axis=0), np.max(expected, axis=0), list(firsts))
