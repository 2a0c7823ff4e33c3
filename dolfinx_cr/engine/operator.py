"""What the engine asks of a linear operator. Forms, `PoissonProblem` and flow each implement it.

All arrays hold a rank's owned unknowns. An unknown is fixed if a Dirichlet condition gives its
value, or if the space does not use it. Loads and residuals are zero at the fixed unknowns.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.condense.condensation import CellMatrices
from dolfinx_cr.engine.condense.numbering import Transfer
from dolfinx_cr.engine.errors import Unsuitable
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.norms import Map, Norm


class Traits(NamedTuple):
    """What the plan of solvers depends on. All ranks have the same.

    Attributes:
        dimension: That of the cells.
        size: The number of facet unknowns, or for a saddle point that of all velocity unknowns.
        per_facet: The mean number of unknowns on a facet.
        why_full: Why the operator cannot be condensed, or an empty string.
        why_direct: Why no iteration suits the condensed matrix, or an empty string.
        is_saddle_point: Whether the fields are a vector and a discontinuous pressure.
        has_border: Whether cells share unknowns outside the CR fields, as in a real field.
        is_mixed: Whether a form has several fields, whose units may spoil their elimination.
        has_inertia: Whether it belongs to such a flow, whose factors in 3D are those of the full
            matrix.
        is_slender: Whether the domain of a saddle point is.
        has_jumps: Whether they couple the cells to their neighbours' neighbours.
        degree: The highest degree.
        lacks_terms: Whether the cell matrices leave out the terms on interior facets.
        is_solid: Whether the one field is a vector, which may be nearly incompressible.
        may_add_jumps: Whether `cells(with_jumps=True)` is nearer to the operator than `cells()`.
        full_size: The number of rows of the full matrix, or 0 if there is none.
        full_preconditioner: A `pc_type` that suits the full matrix, or an empty string.
        most_factored: The size above which no factorization takes over from an iteration.
    """

    dimension: int
    size: int
    per_facet: float = 0
    why_full: str = ""
    why_direct: str = ""
    is_saddle_point: bool = False
    has_border: bool = False
    is_mixed: bool = False
    has_inertia: bool = False
    is_slender: bool = False
    has_jumps: bool = False
    degree: int = 0
    lacks_terms: bool = False
    is_solid: bool = False
    may_add_jumps: bool = False
    full_size: int = 0
    full_preconditioner: str = ""
    most_factored: float = np.inf


class Coupling(NamedTuple):
    """What an operator of one field has beyond its cell matrices.

    Attributes:
        multiply: The product with that.
        is_symmetric: Whether it is.
        is_exact: Whether it is all that the cell matrices lack.
        components: The number of the components, which alternate.
    """

    multiply: Map
    is_symmetric: bool
    is_exact: bool
    components: int


class Cells(NamedTuple):
    """An operator as a sum of cell matrices.

    Attributes:
        matrices: Those matrices.
        transfer: The map between the operator's arrays and those of the cells and the facets.
        dirichlet: Whether each unknown has Dirichlet data.
        shared: The arguments of a `Border`, if cells share unknowns outside the CR fields.
        can_lift: Whether all Dirichlet data belongs to CR fields, so that the cells can lift it.
        coupling: Returns the rest of the operator once the matrices have been read. It may be None.
    """

    matrices: CellMatrices
    transfer: Transfer
    dirichlet: np.ndarray
    shared: tuple[np.ndarray, np.ndarray] | None = None
    can_lift: bool = True
    coupling: Callable[[], Coupling] | None = None


class SaddlePointCells(NamedTuple):
    """An operator of a uniform degree as the cell matrices [[A, Bᵀ], [B, -C]].

    Attributes:
        velocity: A, for each component or for all together.
        blocks: Returns for a slice of the cells B with shape (cells, pressures, size), then C, and
            then the pressures' mass matrix divided by the viscosity.
        constant: The coefficients of the pressure 1.
        stiffness: For each cell about the size of the entries of A, (cells, 1).
        masses: The diagonals of those mass matrices, (cells, pressures).
        dirichlet: Whether each unknown has Dirichlet data.
        accuracy: How near these matrices are to the operator, as in `accuracy.py`.
        order: The places of the velocities, and then of the pressures cell by cell.
        row_scales: In that order, the factors by which the operator's rows exceed these.
        rows: For each function of each cell, its row among the velocities. By default, its unknown.
        coarse: A further term of the pressures' preconditioner, as `SaddlePoint` has it, or None.
        roughness: If A is that of a simpler problem, the tolerance that a solve is worth. Else 0.
    """

    velocity: list[CellMatrices]
    blocks: Callable[[slice], tuple[np.ndarray, np.ndarray, np.ndarray]]
    constant: np.ndarray
    stiffness: np.ndarray
    masses: np.ndarray
    dirichlet: np.ndarray
    accuracy: float
    order: Any = slice(None)
    row_scales: Any = 1.0
    rows: np.ndarray | None = None
    coarse: Map | None = None
    roughness: float = 0.0


class Full(NamedTuple):
    """An operator A as one sparse matrix, D A D, with rows of the identity at the fixed unknowns.

    Attributes:
        matrix: That matrix.
        scales: The diagonal of D.
        fields: The number of the scalar field of each unknown, or None if all have the same unit.
        accuracy: How near the matrix is to the operator, as in `accuracy.py`.
        ksp: The KSP that a script has set up for it, or None.
        prolongation: For the `full_preconditioner` "mg", the map from its coarse space.
    """

    matrix: PETSc.Mat
    scales: Any = 1.0
    fields: np.ndarray | None = None
    accuracy: float = 0.0
    ksp: KSP | None = None
    prolongation: PETSc.Mat | None = None


class Operator(Protocol):
    """A matrix that is known by its product, and that can take the shapes which solvers need.

    `plan` asks only for the shapes that the traits promise. All methods are collective.
    """

    def traits(self) -> Traits:
        """Return what the choice of solvers depends on."""

    def spring_ratio(self) -> float:
        """Return about the ratio of the terms on vertices and edges to the others in their rows."""
        return 0.0

    def apply(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the product with the matrix, or with its conjugate transpose.

        It is evaluated from gradients, so it lacks the round-off of an assembled matrix. It is zero
        at the fixed unknowns.
        """

    def norms(self, x: np.ndarray) -> Iterable[Norm]:
        """Return measures for the errors of a solution. It has to pass in one of them."""

    def cells(self, with_jumps: bool = False) -> Cells:
        """Return the cell matrices, or raise `NotCondensable`."""

    def saddle_point(self) -> SaddlePointCells:
        """Return the cell matrices with the pressure apart, or raise `Unsuitable`."""
        raise Unsuitable("the operator does not have that shape")

    def continuous(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the matrix of the Lagrange elements within the space, and their prolongation."""
        raise Unsuitable("the operator does not have that shape")

    def matrix(self, is_factored: bool) -> Full:
        """Return the full matrix, which is to be factored or iterated on."""
        raise Unsuitable("the operator does not have that shape")
