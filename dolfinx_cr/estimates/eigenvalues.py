"""Bounds of the Dirichlet eigenvalues of the Laplacian, from approximate eigenfunctions."""

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_cr.estimates import polynomials
from dolfinx_cr.estimates.cells import Energy
from dolfinx_cr.estimates.equilibration import Equilibration
from dolfinx_cr.estimates.relaxation import ContinuousSpace
from dolfinx_cr.mesh import geometry, parallel
from dolfinx_cr.mesh.topology import facets_of
from dolfinx_cr.problems.eigen import EigenProblem
from dolfinx_cr.spaces.conditions import dirichletbc
from dolfinx_cr.spaces.layout import functionspace

#: Liu's constant: ‖v - Iv‖ ≤ C h ‖∇(v - Iv)‖ for the CR interpolant of degree 1, on any triangle.
LIU = 0.1893
#: Each bound is moved outward by this share of itself, for round-off.
MARGIN = 2e-13


def diameters(mesh: Mesh) -> np.ndarray:
    """Return the longest edge of each owned cell."""
    return np.hypot(*geometry.edge_vectors(mesh, slice(facets_of(mesh).owned_cells))).max(axis=0)


def eigenpairs(mesh: Mesh, degree: int, count: int) -> tuple[np.ndarray, list[fem.Function]]:
    """Return the lowest eigenvalues and their functions, for an odd degree."""
    V = functionspace(mesh, degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx
    return EigenProblem(*forms, bcs=[dirichletbc(0.0, V)], count=count).solve()


def rough_lower_bounds(mesh: Mesh, count: int) -> np.ndarray:
    """Return Liu's lower bounds λ_h / (1 + (Ch)² λ_h), which hold on any mesh."""
    values = eigenpairs(mesh, 1, count)[0].real * (1 - 1e-9)  # The eigensolver's tolerance.
    return values / (1 + (LIU * parallel.largest(mesh.comm, diameters(mesh))) ** 2 * values)


class TrialSpace:
    """Continuous functions s that vanish on the boundary, and fluxes σ with div σ = s.

    Attributes:
        upper: The Rayleigh-Ritz values, which are upper bounds.
        indicators: ‖∇s + λσ‖ / √λ on each owned cell, for each function.
    """

    def __init__(self, mesh: Mesh, fields: np.ndarray, values: np.ndarray, degree: int) -> None:
        """Take real eigenfunctions as `expansion` gives them, with their values."""
        edges = facets_of(mesh)
        energy = Energy.of(mesh, np.ones(edges.owned_cells), 0.0)
        space = ContinuousSpace(energy, degree + 1)
        equilibration = Equilibration(
            energy, edges.on_boundary, ContinuousSpace(energy, degree + 2)
        )
        fixed, sizes = space.on(edges.on_boundary), 2 * energy.areas
        functions, slopes, fluxes, indicators = [], [], [], []
        for field, value in zip(fields, values, strict=True):
            function = space.narrowed(
                space.gap(field, energy, np.zeros(space.size), fixed), energy, fixed
            )
            function[: len(field)] += field
            slope = polynomials.gradients(space.degree) @ function
            flux = -energy.times(slope) / value
            correction = equilibration.narrowed(
                equilibration.correction(flux, sizes * function, 0.0).field
            )
            indicators.append(np.sqrt(value * energy.of_fluxes(correction)))
            correction[:, : flux.shape[1]] += flux
            functions.append(function * np.sqrt(sizes))
            slopes.append(energy.whitened(slope))
            fluxes.append(energy.dual.whitened(np.array([-correction[1], correction[0]])))
        rows = (np.reshape(a, (len(a), a[0].size)) for a in (slopes, functions, fluxes))
        self._matrices = [parallel.total(mesh.comm, row @ row.T) for row in rows]
        self.upper = scipy.linalg.eigvalsh(*self._matrices[:2]) * (1 + MARGIN)
        self.indicators = np.array(indicators)

    def lower(self, shift: float) -> np.ndarray:
        """Return the Lehmann-Goerisch bounds, given a lower bound ρ of the next eigenvalue.

        With the Gram matrices A₀ of ∇s, A₁ of s and A₂ of σ, they are ρ - ρ / (1 - ν) for the
        negative ν of (A₀ - ρA₁) x = ν (A₀ - 2ρA₁ + ρ²A₂) x. A bound that is not found is zero.
        """
        if not shift > self.upper[-1] * (1 + 1e-6):
            return np.zeros(len(self.upper))
        stiffness, mass, fluxes = self._matrices
        left = stiffness - shift * mass
        # In this order the largest values of 1 / |ν| stand for the lowest eigenvalues.
        inverses = scipy.linalg.eigvalsh(left - shift * (mass - shift * fluxes), -left)[::-1]
        rounding = MARGIN * shift / (shift - self.upper[-1])
        return shift / (1 + inverses) * (1 - rounding)
