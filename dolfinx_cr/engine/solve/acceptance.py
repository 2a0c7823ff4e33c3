"""Judging a solution field by field, so that no unit changes the verdict.

A field here is a scalar one, such as one component of a displacement.

A norm over all unknowns sees only the field with the largest numbers. Here the residual of each
field is compared with the terms in its own rows, which gives its backward error. A small residual
may still hide a wrong mode of almost no energy, so the effect of round-off is measured too.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_cr.mesh import parallel

EPS = float(np.finfo(PETSc.RealType).eps)
#: The backward error of a field above which a solution that should be exact is refused.
BACKWARD_ERROR = max(1e-9, 1e4 * EPS)
#: The relative error that round-off in a matrix may leave in a field.
SOFT_ERROR = max(1e-8, 1e4 * EPS)

#: A linear map between arrays of owned unknowns.
Operator = Callable[[np.ndarray], np.ndarray]
#: Takes the residual of the fields that fail, and the factor by which it has to fall. It returns
#: their correction, or None if it finds none.
Improver = Callable[[np.ndarray, float], np.ndarray | None]


class FieldNorms:
    """The largest absolute value of each field in an array of owned unknowns."""

    def __init__(
        self, comm: MPI.Comm, fields: np.ndarray, groups: np.ndarray | None = None
    ) -> None:
        """Take the scalar field of each unknown, and for each field the vector that holds it."""
        self.comm = comm
        self.fields = fields
        self.count = comm.allreduce(int(fields.max(initial=0)), MPI.MAX) + 1
        # The components of one vector alternate, which needs no lists.
        self._members: list[Any] = [slice(k, None, self.count) for k in range(self.count)]
        if not all((fields[own] == k).all() for k, own in enumerate(self._members)):
            self._members = [np.flatnonzero(fields == k) for k in range(self.count)]
        self._groups = np.arange(self.count) if groups is None else groups[: self.count]

    def __call__(self, array: np.ndarray) -> np.ndarray:
        """Return the norms, the same on all ranks. NaN counts as infinite."""
        sizes = np.abs(array)
        norms = np.array([sizes[own].max(initial=0) for own in self._members], dtype=np.float64)
        norms[np.isnan(norms)] = np.inf
        self.comm.Allreduce(MPI.IN_PLACE, norms, op=MPI.MAX)
        return norms

    def shared(self, sizes: np.ndarray) -> np.ndarray:
        """Return for each field the largest size among the components of its vector or tensor."""
        return np.where(self._groups[:, None] == self._groups, sizes, 0).max(axis=1)

    def of_terms(self, multiply: Operator, x: np.ndarray) -> np.ndarray:
        """Return for each field the size of the terms that a product with x sums in its rows."""
        # Random signs keep the terms from cancelling.
        signs = 1 - 2 * np.random.default_rng(self.comm.rank).integers(
            2, size=len(x), dtype=np.int8
        )
        return self(multiply(signs * x))

    def weights(self, sizes: np.ndarray) -> np.ndarray | float:
        """Return the weights under which each field of such a size has a Euclidean norm near 1."""
        if self.count == 1:
            return 1.0
        counts = parallel.total(self.comm, np.bincount(self.fields, minlength=self.count))
        sizes = sizes * np.sqrt(counts)
        return np.divide(1, sizes, out=np.zeros(self.count), where=sizes > 0)[self.fields]

    def induced_sizes(self, multiply: Operator, x: np.ndarray) -> np.ndarray | float:
        """Return for each field the size at which its terms would match the others in its rows.

        A constraint such as a pressure has no terms in its own rows, so the other rows count.
        """
        if self.count == 1:
            return 0.0
        ones = [(self.fields == field).astype(x.dtype) for field in range(self.count)]
        blocks = np.column_stack([self.of_terms(multiply, one) for one in ones])
        # A constraint also carries round-off from one component of a vector to the others.
        terms = (blocks @ (self(x) if np.diag(blocks).all() else self.shared(self(x))))[:, None]
        sizes = np.divide(terms, blocks, out=np.full_like(blocks, np.inf), where=blocks > 0)
        sizes = np.where(np.diag(blocks) > 0, np.diag(sizes), sizes.min(axis=0))
        return np.nan_to_num(sizes, posinf=0)


def is_accepted(
    norms: FieldNorms,
    multiply: Operator,
    residual_of: Operator,
    x: np.ndarray,
    limit: float,
    solve: Improver | None = None,
    sizes: np.ndarray | float = 0.0,
) -> bool:
    """Return whether each field of a solution has a small backward error, if need be once improved.

    Args:
        norms: The fields.
        multiply: The product with the matrix.
        residual_of: Returns the residual of a solution.
        x: The solution, which is improved in place.
        limit: The residual that a field may have, relative to the terms in its rows.
        solve: What improves the fields that fail.
        sizes: A lower bound for the terms of each field, which may spare a product.
    """
    limits = np.full(norms.count, limit) * sizes
    for attempts_left in reversed(range(norms.count + 2)):
        residual = residual_of(x)
        errors = norms(residual)
        if np.isinf(errors).any():
            return False
        if (errors > limits).any():
            # The limits never fall, or a field that is zero would chase its own round-off.
            limits = np.maximum(limits, limit * norms.of_terms(multiply, x))
        is_wrong = errors > limits
        if not (is_wrong.any() and solve and attempts_left):
            break
        reduction = float(np.min(limits[is_wrong] / errors[is_wrong]))
        correction = solve(residual * is_wrong[norms.fields], reduction)
        if correction is None:
            break
        x += correction
    return not is_wrong.any()


def round_off_error(
    norms: FieldNorms,
    multiply: Operator,
    invert: Operator,
    diagonal: np.ndarray,
    x: np.ndarray,
) -> float:
    """Return the relative error that round-off in a matrix may give a field, unseen by residuals.

    That round-off acts as a load of about ε D x, with the diagonal D. Its effect is large along
    modes of almost no energy, such as the constants under a weak reaction or in a stiff inclusion.

    Args:
        norms: The fields.
        multiply: The product with the matrix, with each row divided by its diagonal entry.
        invert: Solves with the matrix. A rough solve is enough if it knows the soft modes.
        diagonal: The magnitudes of the diagonal entries.
        x: A solution.
    """
    sizes = norms(x)
    # The noise brings in the soft modes that this solution lacks, but a later one may have.
    noise = np.random.default_rng(norms.comm.rank).random(len(x), dtype=np.float32)
    load = diagonal * (x + noise * (sizes / 2)[norms.fields])
    response = invert(load)
    # The response consists of the soft modes, and its Rayleigh quotient tells how soft they are.
    local = np.array([np.vdot(response, diagonal * response), np.vdot(response, load)])
    size, energy = np.abs(parallel.total(norms.comm, local))
    overall = np.nan_to_num(EPS * size / energy, nan=np.inf) if energy else 0.0
    # That quotient shows only the field with the largest numbers.
    errors = EPS * norms(response)
    if (errors > max(overall, SOFT_ERROR) * sizes).any():
        # A field that is zero holds the round-off of the fields that are coupled to it.
        sizes = np.maximum(sizes, norms.of_terms(multiply, x))
    return float(np.divide(errors, sizes, out=0 * sizes, where=sizes > 0).max(initial=overall))


def _contraction(after: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Return the factor by which each residual has fallen, or 1 if it has not."""
    return np.divide(after, before, out=1.0 * (after > 0), where=after < before)


class NewtonProgress:
    """Follows the iterates of Newton's method, and tells when every field has converged."""

    #: Two exponents of ε. A backward error below the first power is round-off. One below the second
    #: is round-off too, if the residual has stopped falling.
    _ROUND_OFF = 0.8, 0.5
    #: A step still matters in some rows if it changes their terms by this share.
    _UNSETTLED = 1e-4

    def __init__(self, norms: FieldNorms, start: np.ndarray) -> None:
        """Take the first guess."""
        self._norms = norms
        self._start = start
        self._residuals: list[np.ndarray] = []
        self._step: np.ndarray | None = None

    def record_residual(self, residual: np.ndarray) -> None:
        """Take the residual of a new iterate."""
        self._residuals.append(self._norms(residual))

    def record_step(self, step: np.ndarray) -> None:
        """Keep a whole Newton step, as it is before a line search shortens it."""
        self._step = step

    def is_step_small(self, x: np.ndarray) -> bool:
        """Return whether the last step was small beside the iterate, in the largest field."""
        limit = np.sqrt(np.finfo(x.dtype).eps) * self._norms(x).max()
        return self._step is not None and bool(self._norms(self._step).max() <= limit)

    def has_converged(self, x: np.ndarray, tolerance: float, multiply: Operator) -> bool:
        """Return whether each field has a small error, or a residual that is round-off.

        Args:
            x: The iterate whose residual was recorded last.
            tolerance: The error that a field may have, relative to its change in this solve. A
                constant offset, as that of a temperature in kelvin, is no part of the change.
            multiply: The product with the Jacobian.
        """
        if self._step is None or len(self._residuals) < 2:
            return True
        before, residual = self._residuals[-2:]
        steps, changes = self._norms(self._step), self._norms(x - self._start)
        # The next step would be shorter than the last one by the factor of the residuals. But a
        # residual that another field caused, as a pressure that the guess lacked, tells nothing.
        caused = before.copy()
        for field in np.flatnonzero(steps > 0.01 * changes) if self._norms.count > 1 else ():
            own = self._norms.of_terms(multiply, self._step * (self._norms.fields == field))[field]
            caused[field] = min(before[field], own or np.inf)
        is_accurate = steps * _contraction(residual, caused) <= tolerance * changes
        if is_accurate.all():
            return True
        eps, terms = float(np.finfo(x.dtype).eps), self._norms.of_terms(multiply, x)
        tight, loose = eps ** np.array(self._ROUND_OFF)
        # A large offset, as in a pressure, makes a true residual look like round-off in the rows
        # that it enters. The other rows then show that the step is not small.
        is_moving = self._norms.of_terms(multiply, self._step) > self._UNSETTLED * terms
        is_hidden = is_moving.any() & ~is_moving
        tight, loose = np.where(is_hidden, 10 * eps, tight), np.where(is_hidden, 100 * eps, loose)
        # A component that is zero has no terms of its own, but the round-off of the others.
        stalled = np.maximum(loose * terms, 10 * eps * self._norms.shared(terms))
        limits = np.where(_contraction(residual, before) > 0.5, stalled, tight * terms)
        return bool((is_accurate | (residual <= limits)).all())
