"""Material coefficients, which must have a sign."""

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from dolfinx_cr.elements import simplices
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.data import Data, Value


class Diffusivity(Data):
    """A positive scalar, or a symmetric positive definite tensor."""

    def __init__(
        self,
        value: Value,
        mesh: Mesh,
        degree: int,
        name: str = "diffusivity",
    ) -> None:
        super().__init__(value, mesh, name, None, degree)

    def checked(self) -> np.ndarray:
        """Return the values in the owned cells, (cells, points, *shape), or raise on all ranks."""
        values = _samples(self)
        if self.shape:
            skew = np.abs(values - values.swapaxes(-1, -2)).max(axis=(-1, -2))
            size = np.abs(np.trace(values, axis1=-1, axis2=-2))
            tolerance = 100 * np.finfo(self.dtype).eps
            parallel.require(
                self.mesh.comm,
                (skew <= tolerance * size).all(),
                f"A tensor {self.name} must be symmetric. Write a skew part as advection in UFL.",
            )
        parallel.require(
            self.mesh.comm,
            self._positive(values).all(),
            f"{self.name} must be positive{' definite' if self.shape else ''} everywhere. "
            "Check that every cell has been given a value.",
        )
        return values

    def _positive(self, values: np.ndarray) -> np.ndarray:
        real = values.real
        if not self.shape:
            return real > 0
        determinant = real[..., 0, 0] * real[..., 1, 1] - real[..., 0, 1] * real[..., 1, 0]
        is_positive = (real[..., 0, 0] > 0) & (determinant > 0)
        return is_positive if self.shape == (2, 2) else is_positive & (np.linalg.det(real) > 0)

    def _limited(self, coefficients: np.ndarray) -> np.ndarray:
        # The projection of a jump inside a cell overshoots. Where that costs the sign, the mean
        # takes its place.
        size = self.dimension
        boundary = simplices.on_facets(simplices.lattice_points(2 * self.degree, size - 1))[:, 0]
        points = np.concatenate([*boundary, simplices.cell_rule(2 * self.degree, size)[0]])
        values = simplices.orthonormal(self.degree, points).T @ coefficients
        positive = self._positive(values.reshape(*values.shape[:2], *self.shape))
        coefficients[~positive.all(axis=1), 1:] = 0
        return coefficients


class Reaction(Data):
    """A scalar that is zero or positive."""

    def __init__(self, value: Value, mesh: Mesh, degree: int, name: str = "reaction") -> None:
        super().__init__(value, mesh, name, (), degree)

    def checked(self) -> np.ndarray:
        """Return the values in the owned cells, (cells, points), or raise on all ranks."""
        values = _samples(self)
        parallel.require(
            self.mesh.comm,
            (values.real >= 0).all(),
            f"{self.name} must be zero or positive. A term of the other sign makes the problem "
            "indefinite, so write that in UFL and solve it with LinearProblem.",
        )
        return values


def diffusive_flux(diffusivity: Expr, gradient: Expr) -> Expr:
    """Return κ times a gradient, applied to each component of a vector field."""
    return ufl.dot(gradient, diffusivity.T) if diffusivity.ufl_shape else diffusivity * gradient


def _samples(data: Data) -> np.ndarray:
    return data.at_points(
        simplices.cell_rule(1 if data.is_cellwise_constant else 6, data.dimension)[0]
    )
