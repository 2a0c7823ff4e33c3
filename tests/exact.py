"""Exact solutions in NumPy, and their errors by a rule that resolves singular vertices."""

import functools

import numpy as np
from dolfinx import fem, mesh
from helpers import COMM

import dolfinx_cr as cr

KELLOGG = 161.4476387975881


@functools.cache
def graded_rule():
    """Six Duffy rules, each graded toward a vertex of the reference triangle."""
    (r, wr), (t, wt) = (np.polynomial.legendre.leggauss(n) for n in (40, 14))
    r, t, corners = (r + 1) / 2, (t + 1) / 2, np.array([[0.0, 0], [1, 0], [0, 1]])
    # Barycentric coordinates keep their digits near every vertex.
    points, unit = [], np.eye(len(corners))
    for i, j in np.argwhere(unit == 0):
        rim = np.outer(1 - t, (unit[i] + unit[j]) / 2) + t[:, None] / 3
        points.append(
            np.multiply.outer(1 - r**5, unit[[i] * len(t)]) + np.multiply.outer(r**5, rim)
        )
    return np.reshape(points, (-1, 3)), np.tile(np.outer(5 * r**9 * wr, wt).ravel(), 6) / 24


def energy_error(uh, exact, gradient, diffusivity=1.0, reaction=0.0):
    """κ is a number, a matrix or a function of the centres of the cells."""
    dg, (barycentric, weights) = cr.to_dg(uh), graded_rule()
    msh = dg.function_space.mesh
    owned = msh.topology.index_map(2).size_local
    corners = msh.geometry.x[msh.geometry.dofmaps[0][:owned], :2]
    tables = dg.ufl_element().basix_element.tabulate(1, barycentric[:, 1:].copy())[..., 0]
    values = dg.x.array[dg.function_space.dofmap.list[:owned]] @ tables.swapaxes(1, 2)
    jacobians = corners[:, 1:] - corners[:, :1]
    x = (barycentric @ corners).transpose(2, 0, 1)
    error = np.einsum("cab,bcq->acq", np.linalg.inv(jacobians), values[1:]) - gradient(x)
    if callable(diffusivity):
        flux = diffusivity(corners.mean(axis=1).T)[:, None] * error
    else:
        flux = np.tensordot(diffusivity, error, np.ndim(diffusivity) // 2)
    density = (flux * error.conj()).sum(axis=0) + reaction * np.abs(values[0] - exact(x)) ** 2
    return COMM.allreduce(np.abs(np.linalg.det(jacobians)) @ density.real @ weights) ** 0.5


def wedge(power):
    """r^a sin aθ and its gradient, with the branch cut in the fourth quadrant."""

    def root(x, a):
        angle = np.arctan2(-x[0] - x[1], x[1] - x[0]) + 3 * np.pi / 4
        return np.hypot(x[0], x[1]) ** a * np.exp(1j * a * angle)

    def gradient(x):
        return power * np.array([root(x, power - 1).imag, root(x, power - 1).real])

    return lambda x: root(x, power).imag, gradient


def kellogg(centre=0.0):
    """The mesh, κ, the solution and its gradient for Kellogg's checkerboard, with exponent 0.1."""
    sigma, pi = -14.92256510455152, np.pi
    sizes = np.cos(0.1 * np.array([pi / 2 - sigma, pi / 4, sigma, pi / 4]))
    shifts = np.array([pi / 4, pi - sigma, 1.25 * pi, 1.5 * pi + sigma])

    def potential(x):
        z = x[0] - centre + 1j * (x[1] - centre)
        angle = np.angle(z) % (2 * pi)
        quadrant = np.minimum(angle // (pi / 2), 3).astype(int)
        return z, sizes[quadrant] * np.abs(z) ** 0.1 * np.exp(0.1j * (angle - shifts[quadrant]))

    def gradient(x):
        z, value = potential(x)
        return np.array([(0.1 * value / z).real, -(0.1 * value / z).imag])

    def diffusivity(x):
        return np.where((x[0] - centre) * (x[1] - centre) > 0, KELLOGG, 1.0)

    msh = mesh.create_rectangle(COMM, np.array([(-1, -1), (1, 1)]) + centre, (4, 4))
    kappa = fem.Function(fem.functionspace(msh, ("DG", 0)))
    kappa.interpolate(diffusivity)
    return msh, kappa, (lambda x: potential(x)[1].real, gradient, diffusivity)


def nist(name):
    """The source, the solution and its gradient for the peak or the wave front."""
    centre = 0.5 if name == "peak" else -0.05

    def profile(x):
        r = np.hypot(x[0] - centre, x[1] - centre)
        if name == "peak":
            u = np.exp(-1000 * r**2)
            return u, -2000 * u, (4e6 * r**2 - 2000) * u
        t = 20 * (r - 0.7)
        return np.arctan(t), 20 / (1 + t**2) / r, -800 * t / (1 + t**2) ** 2

    return (
        lambda x: -profile(x)[1] - profile(x)[2],
        lambda x: profile(x)[0],
        lambda x: profile(x)[1] * (x[:2] - centre),
    )
