"""Measuring solutions and residuals field by field, so that no unit changes a verdict.

A field here is a scalar one, such as one component of a displacement. A norm over all unknowns
would see only the field with the largest numbers.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_cr.mesh import parallel

EPS = float(np.finfo(PETSc.RealType).eps)
#: The relative noise that round-off may leave in a solution whose coefficients differ by many
#: orders.
NOISE = max(1e-6, 1e4 * EPS)

#: A function from one array of owned unknowns to another.
Map = Callable[[np.ndarray], np.ndarray]


class Norm(NamedTuple):
    """A Euclidean norm over all ranks, with weights that take out the units of the fields.

    Attributes:
        comm: The ranks.
        weights: The factors on the unknowns.
        row_weights: The factors that turn a residual into the least error which could cause it.
        result: The unknowns to which a tolerance is relative.
        fields: The fields, if an iteration might overlook some of them.
    """

    comm: MPI.Comm
    weights: Any = 1.0
    row_weights: Any = 0.0
    result: slice = slice(None)
    fields: "FieldNorms | None" = None

    def __call__(self, x: np.ndarray) -> float:
        """Return the norm."""
        return parallel.norm(self.comm, x * self.weights)

    def of_result(self, x: np.ndarray) -> float:
        """Return the norm of the part to which a tolerance is relative."""
        return parallel.norm(self.comm, (x * self.weights)[self.result])

    def of_residual(self, residual: np.ndarray) -> float:
        """Return about the least norm of an error that has this residual."""
        return parallel.norm(self.comm, residual * self.row_weights)

    def worst_part(self, residual: np.ndarray) -> np.ndarray:
        """Return a large residual without the fields in which it is only round-off.

        An iteration would otherwise spend its steps on the round-off of a field in large units.
        """
        if not self.fields or self.of_residual(residual) < 10 * NOISE:
            return residual
        errors = self.fields(residual * self.row_weights)
        return residual * (errors > 1e-4 * errors.max())[self.fields.fields]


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

    def of_terms(self, multiply: Map, x: np.ndarray) -> np.ndarray:
        """Return for each field the size of the terms that a product with x sums in its rows."""
        # Random signs keep the terms from cancelling.
        bits = np.random.default_rng(self.comm.rank).integers(2, size=len(x), dtype=np.int8)
        return self(multiply((1 - 2 * bits) * x))

    def weighted(self, multiply: Map, x: np.ndarray) -> Iterator[Norm]:
        """Yield a norm in which each field of x has about the size 1, and then a milder one.

        A field that should be zero holds only the round-off of the others, which never settles. In
        the second norm it counts as little as that round-off does.
        """
        roots = np.sqrt(parallel.total(self.comm, np.bincount(self.fields, minlength=self.count)))
        sizes = np.maximum(self(x), 1e-30 * self(x).max() * (self(x) == 0))
        for attempt in range(min(self.count, 2)):
            if attempt:
                sizes = np.maximum(sizes, NOISE * self._induced_sizes(multiply, x))
            scales = roots * [sizes, self.of_terms(multiply, sizes[self.fields])]
            weights = np.divide(1, scales, out=0 * scales, where=scales > 0)[:, self.fields]
            yield Norm(self.comm, weights[0], weights[1], fields=self if self.count > 1 else None)

    def _induced_sizes(self, multiply: Map, x: np.ndarray) -> np.ndarray:
        """Return for each field the size at which its terms would match the others in its rows.

        A constraint such as a pressure has no terms in its own rows, so the other rows count.
        """
        ones = [(self.fields == field).astype(x.dtype) for field in range(self.count)]
        blocks = np.column_stack([self.of_terms(multiply, one) for one in ones])
        # A constraint also carries round-off from one component of a vector to the others.
        own = self(x) if np.diag(blocks).all() else self.shared(self(x))
        for _ in range(self.count):
            terms = (blocks @ own)[:, None]
            sizes = np.divide(terms, blocks, out=np.full_like(blocks, np.inf), where=blocks > 0)
            sizes = np.where(np.diag(blocks) > 0, np.diag(sizes), sizes.min(axis=0))
            sizes = np.nan_to_num(sizes, posinf=0)
            # A field that is only round-off passes that on to those which it is coupled to.
            own = np.where(own < 1e4 * EPS * sizes, sizes, own)
        return sizes
