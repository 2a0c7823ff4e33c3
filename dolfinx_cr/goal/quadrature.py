"""The errors of quadrature in each cell. Data that jumps or peaks inside cells shows only here.

The rule in use is compared with two finer ones. One of those reaches the rim of the cell, so it
sees a jump that cuts off a sliver.
"""

import functools
from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import has_type

from dolfinx_cr.elements import simplices
from dolfinx_cr.goal.indicators import Expansion, by_cell, own_integrals
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.refinement import Refinements
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.spaces.data import Data
from dolfinx_cr.spaces.facet_fields import FacetData

Rule = tuple[np.ndarray, np.ndarray]


@functools.cache
def _finer_rules(given: int, degree: int, dimension: int) -> list[Rule]:
    """Return those two, for a rule of some exactness and an element of some degree."""
    highest = 2 * degree + 4 if dimension > 1 else 2 * max(given, 2 * degree)
    kind = basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
    rim = np.asarray(basix.create_lattice(simplices.CELLS[dimension], highest, *kind))
    # Data may jump on the facets, or be infinite there.
    rim = rim + 1e-3 * (1 / (dimension + 1) - rim)
    points, weights = simplices.cell_rule(max(given + 5, 2 * degree + 7), dimension)
    # These weights integrate the interpolant, whose first orthonormal polynomial is a constant.
    table = simplices.orthonormal(highest, rim)
    return [(points, weights), (rim, np.linalg.solve(table, np.eye(len(rim))[0] / table[0, 0]))]


def _as_metadata(integral: ufl.classes.Integral, degree: int) -> list[dict[str, Any]]:
    """Return two finer rules for an integral. On facets, FFCx takes no rule by its points."""
    given = integral.metadata().get("quadrature_degree", 0)
    dimension = integral.ufl_domain().topological_dimension
    finer = {"quadrature_degree": max(given + 5, 2 * degree + 7)}
    if integral.integral_type() == "cell":
        points, weights = _finer_rules(given, degree, dimension)[1]
        rim = {"quadrature_points": points, "quadrature_weights": weights}
        return [finer, {"quadrature_rule": "custom", **rim}]
    finest = {"quadrature_degree": finer["quadrature_degree"] + 8}
    return [finer, {**finest, "quadrature_rule": "GLL" if dimension == 2 else "default"}]


def of_formulas(mesh: Mesh, functionals: Sequence[ufl.Form], degree: int) -> np.ndarray:
    """Return the errors in those of a user's integrals that hold the coordinates."""
    differences: tuple[list, list] = [], []
    for integral in (i for form in functionals for i in own_integrals(form)):
        is_open = integral.metadata().get("quadrature_rule") not in ("custom", "vertex")
        if is_open and has_type(integral.integrand(), ufl.SpatialCoordinate):
            for own, rule in zip(differences, _as_metadata(integral, degree), strict=True):
                own += [integral, integral.reconstruct(-integral.integrand(), metadata=rule)]
    # A formula may be infinite at a vertex.
    return np.nan_to_num(np.abs([by_cell(mesh, own) for own in differences]), posinf=0).max(axis=0)


def _spread(given: int, degree: int, dimension: int, integrate: Any) -> np.ndarray:
    """Return the largest distance of the integrals by the finer rules from those by a given one."""
    rules = [simplices.cell_rule(given, dimension), *_finer_rules(given, degree, dimension)]
    first, *others = (integrate(*rule) for rule in rules)
    return np.abs(np.subtract(others, first)).max(axis=0)


def of_source(source: Data, z: Expansion) -> np.ndarray:
    """Return the errors for a Python function, whose rule follows the degree of each cell."""
    mesh, errors, size = source.mesh, np.zeros(len(z.degrees)), int(np.prod(source.shape))

    def integrate(cells: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        duals = simplices.orthonormal(z.degree, points).T @ z.coefficients[cells, :, :size]
        with parallel.collective_errors(mesh.comm):
            values = source.cell_sampler(points)(cells).reshape(duals.shape)
        return (
            (values * duals).sum(axis=2) * geometry.volume_factors(mesh, points, cells)
        ) @ weights

    for degree in sorted(set(mesh.comm.allreduce(np.unique(z.degrees).tolist()))):
        cells = np.flatnonzero(z.degrees[:, 0] == degree).astype(np.int32)
        given, dimension = source.quadrature_degree(degree), mesh.topology.dim
        errors[cells] = _spread(given, degree, dimension, functools.partial(integrate, cells))
    return errors


def of_flux(flux: FacetData, z: Expansion) -> np.ndarray:
    """Return the errors for Neumann data or a traction, weighted with the dual solution's size."""
    mesh, facets = flux.data.mesh, facets_of(flux.data.mesh)
    sides = facets.side[flux.indices]
    cells, is_owned = sides // facets.per_cell, facets.is_owned(sides)

    def integrate(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights @ flux.sampled(points)[is_owned]

    given = simplices.facet_exactness(z.degree, facets.dimension)
    errors = np.linalg.norm(_spread(given, z.degree, facets.dimension - 1, integrate), axis=1)
    cells, centre = cells[is_owned], simplices.lattice_points(0, facets.dimension)
    sizes = (
        np.linalg.norm(z.coefficients[cells], axis=(1, 2)) * simplices.orthonormal(0, centre)[0, 0]
    )
    areas = geometry.facet_factors(mesh, sides[is_owned])
    return np.bincount(cells, errors * sizes * areas, facets.owned_cells)


class Sightings:
    """Remembers errors of quadrature that vanish at once, as a narrow peak does between points.

    The cells in which they were seen are split further for some steps, until the peak shows again.
    """

    #: The share of such errors that is left when they count as vanished, and the number of steps.
    _VANISHED, _STEPS = 1e-3, 6

    def __init__(self) -> None:
        self._densities, self._total, self._age = np.zeros(0), 0.0, 0

    def recalled(self, errors: np.ndarray, steps: Refinements, allowed: float) -> np.ndarray:
        """Return the errors on the last mesh of some steps, or earlier ones that still matter."""
        sizes, total = (
            geometry.cell_sizes(steps.data.mesh),
            steps.first.comm.allreduce(errors.sum()),
        )
        if max(total / self._VANISHED, allowed) < self._total and self._age < self._STEPS:
            self._densities, self._age = steps.cell_values(self._densities), self._age + 1
            return errors + self._densities * sizes
        self._densities, self._total, self._age = errors / sizes, total, 0
        return errors
