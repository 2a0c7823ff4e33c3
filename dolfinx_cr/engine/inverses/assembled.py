"""The inverse of the full matrix: a factorization, or what the options say."""

from collections.abc import Iterable, Iterator
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.errors import solver_errors
from dolfinx_cr.engine.inverses.core import Core
from dolfinx_cr.engine.ksp import KSP, StallTest
from dolfinx_cr.engine.norms import EPS
from dolfinx_cr.engine.operator import Operator
from dolfinx_cr.engine.options import (
    Settings,
    direct_options,
    merged,
    options_for_factors,
    options_set,
)
from dolfinx_cr.engine.petsc import WIDTH


def full_options(settings: Settings, size: int) -> dict[str, Any]:
    """Return the options of a KSP for a full matrix with this many rows."""
    chosen, defaults = settings.options, dict[str, Any](ksp_atol=0)
    is_krylov = chosen.get("ksp_type", "preonly") != "preonly"
    if "pc_type" not in chosen and not (is_krylov and settings.method == "auto"):
        defaults |= direct_options("cholesky" if settings.is_definite and WIDTH == 1 else "lu")
    elif settings.is_definite:
        defaults |= {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-12}
    if chosen.get("pc_type", "lu") in ("lu", "cholesky"):
        defaults |= options_for_factors(settings.mesh, size)
    return merged(defaults, chosen)


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """Return whether a real matrix with a positive diagonal is symmetric in every row."""
    roots = matrix.getDiagonal()
    if WIDTH == 2 or not roots.min()[1] > 0:
        return False
    roots.sqrtabs()
    probe, image, other = (roots.duplicate() for _ in range(3))
    probe.array = np.random.default_rng(0).uniform(-1, 1, len(roots.array_r)) / roots.array_r
    matrix.mult(probe, image)
    matrix.multTranspose(probe, other)
    return bool(((image - other) / roots).norm(PETSc.NormType.INFINITY) <= 100 * EPS)


class Assembled:
    """A KSP on the full matrix, and the scaling of its unknowns.

    Attributes:
        is_symmetric: Whether it is a factorization of ours, of a matrix that has proved to be.
    """

    def __init__(self, operator: Operator, settings: Settings, size: int) -> None:
        options = full_options(settings._replace(options=settings.own_options), size)
        full = operator.matrix(is_factored=options.get("pc_type") in ("lu", "cholesky"))
        is_ours = not (full.ksp or any(key.startswith("pc_") for key in settings.options))
        is_lu = is_ours and options.get("pc_type") == "lu"
        self.is_symmetric = is_lu and is_symmetric(full.matrix)
        if self.is_symmetric:
            full.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            options["pc_type"] = direct_options("cholesky")["pc_type"]
        ksp = full.ksp or KSP().configure(full.matrix, settings.prefix, options)
        if full.prolongation and options.get("pc_type") == "mg":
            with solver_errors(), options_set(settings.prefix, options):
                ksp.getPC().setMGInterpolation(1, full.prolongation)
            ksp.addConvergenceTest(StallTest(size, 3))
        self.core = Core(ksp, full.matrix.getDiagonal().array, full.fields)
        self._scales, self.accuracy = full.scales, full.accuracy
        if settings.method == "shifted" or self.core.null_space:
            ksp.options = {"mat_mumps_icntl_24": 1, **ksp.options}  # It then expects zero pivots.

    def __call__(self, residual: np.ndarray, rtol: float | None, transposed: bool) -> np.ndarray:
        """Return the solution for a residual."""
        return np.asarray(self._scales * self.core(self._scales * residual, rtol, transposed))

    def solve_all(self, loads: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the solution for each load, with that load. Factors are read once for them all."""
        rows = np.array(list(loads))
        return zip(self._scales * self.core.solve_all(self._scales * rows), rows, strict=True)
