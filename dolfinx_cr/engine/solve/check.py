"""The cheap test that decides whether the solution of an exact inverse has to be refined.

It has two parts, since neither shows every error. The residual of each field is compared with the
terms in its own rows, which gives its backward error. A small residual may still hide a wrong mode
of almost no energy, so the effect of round-off in the matrix is measured too.

Both work on the matrix of the inverse's KSP. A product with that costs a fraction of one with the
operator, which would have to be compiled first.
"""

import numpy as np

from dolfinx_cr.engine.inverses.core import Core
from dolfinx_cr.engine.norms import EPS, FieldNorms
from dolfinx_cr.mesh import parallel

#: The backward error of a field above which a solution that should be exact is refined.
BACKWARD_ERROR = max(1e-9, 1e4 * EPS)
#: The relative error that round-off in a matrix may leave in a field, by an estimate that may be
#: 25 times too low on a regular mesh.
ALLOWED_ERROR = max(3e-9, 1e4 * EPS)
#: A field counts as zero if that estimate exceeds this share of it.
_MOSTLY_NOISE = 1e-4


class Check:
    """Examines the last solution of a KSP."""

    def __init__(self, core: Core) -> None:
        self._core, self._norms = core, FieldNorms(core.ksp.comm.tompi4py(), core.fields)
        # A residual that is divided by the diagonal has the units of the solution, also where the
        # coefficients differ by many orders. The rows of a constraint have to stay as they are.
        self._has_diagonal = self._norms((core.diagonal == 0).view(np.int8)) == 0
        self._row_sizes = core.diagonal
        if not self._has_diagonal.all():
            self._row_sizes = np.where(self._has_diagonal[core.fields], core.diagonal, 1)
        self._is_measured, self._error = np.zeros(self._norms.count, dtype=bool), 0.0

    def error(self) -> float:
        """Return the relative error that round-off may have left, or inf for a large residual."""
        core = self._core
        if core.is_iterative:
            # The norm of another preconditioner may differ much from ours, so there only a gross
            # failure counts.
            limit = 100 * core.tolerance if core.is_ours else max(core.tolerance, EPS) ** 0.5
            if not self._has_small_residual(limit):
                return np.inf
        if core.null_space:  # That has less energy than any mode, so only the residual can tell.
            return 0.0 if core.is_iterative or self.fits_load() else np.inf
        # The round-off of a matrix is the same in all solves, so it is measured once in each field.
        if not self._is_measured.all():
            is_new = (self._norms(core.x.array_r) > 0) & ~self._is_measured
            if is_new.any():
                is_solved = core.is_iterative or self._has_small_residual(BACKWARD_ERROR)
                self._error = max(self._error, self._round_off() if is_solved else np.inf)
                self._is_measured |= is_new
        if core.velocities is not None:
            # An iteration's error is relative to all unknowns, which a large pressure dominates.
            parts = np.split(core.x.array_r, [core.velocities])
            velocity, pressure = (parallel.largest(self._norms.comm, part) for part in parts)
            if pressure > 10 * velocity:
                hidden = core.tolerance * pressure / max(velocity, EPS * pressure)
                return max(self._error, min(hidden, 1e-4), 2 * ALLOWED_ERROR)
        return self._error

    def fits_load(self) -> bool:
        """Return whether the residual is small beside the right-hand side.

        A factorization reports success on a matrix that only round-off keeps from being singular.
        This tells whether such a system has a solution.
        """
        return parallel.norm(self._norms.comm, self._residual()) <= 1e-6 * self._core.rhs.norm()

    def _residual(self) -> np.ndarray:
        return self._core.in_range(
            self._core.rhs.array_r - self._core.multiply(self._core.x.array_r)
        )

    def _terms(self) -> np.ndarray:
        """Return for each field the size of the terms in its rows, in the units of the solution."""
        core = self._core
        return self._norms.of_terms(lambda x: core.multiply(x) / self._row_sizes, core.x.array_r)

    def _has_small_residual(self, limit: float) -> bool:
        errors = self._norms(self._residual() / self._row_sizes)
        # The diagonal term is a lower bound for the terms, which as a rule spares a product.
        is_small = errors <= limit * self._norms(self._core.x.array_r) * self._has_diagonal
        return bool(is_small.all() or (is_small | (errors <= limit * self._terms())).all())

    def _round_off(self) -> float:
        """Return the relative error that round-off may give a field, unseen by residuals.

        It acts as a load of about ε D x, with the diagonal D. Its effect is large along modes of
        almost no energy, such as the constants under a weak reaction or in a stiff inclusion.
        """
        core, norms, x = self._core, self._norms, self._core.x.array_r
        sizes = norms(x)
        # The noise brings in the modes that this solution lacks, but a later one may have.
        noise = np.random.default_rng(norms.comm.rank).random(len(x), dtype=np.float32)
        load = core.diagonal * (x + noise * (sizes / 2)[norms.fields])
        response = core.precondition(load)
        # The response consists of such modes, and its Rayleigh quotient tells their energy.
        local = np.array([np.vdot(response, core.diagonal * response), np.vdot(response, load)])
        size, energy = np.abs(parallel.total(norms.comm, local))
        overall = np.nan_to_num(core.round_off * size / energy, nan=np.inf) if energy else 0.0
        # That quotient shows only the field with the largest numbers.
        errors = core.round_off * norms(response)
        if (is_zero := errors > max(overall, _MOSTLY_NOISE) * sizes).any():
            # A field that is zero holds the round-off of the fields that are coupled to it.
            sizes = np.maximum(sizes, is_zero * self._terms())
        return float(np.divide(errors, sizes, out=0 * sizes, where=sizes > 0).max(initial=overall))
