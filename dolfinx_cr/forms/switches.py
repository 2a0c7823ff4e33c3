"""Factors that turn facet terms on where the cells and the data need them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from dolfinx_cr.elements import simplices
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.data import Data, cell_function


class Switch:
    """The factor max(0, 1 - 1 / r), where the ratio r tells how badly a term is needed.

    r is a number for each cell, which follows from the mesh, times a quotient of the form's data.
    The factor is a UFL expression, so it follows that data under any solver.
    """

    def __init__(
        self,
        mesh: Mesh,
        of_cells: Callable[[], np.ndarray],
        numerator: Any = 1,
        denominator: Any = 1,
    ) -> None:
        """`of_cells` is collective, and returns the present numbers of the owned cells."""
        self.mesh, self._of_cells = mesh, of_cells
        self._quotient = ufl.as_ufl(numerator), ufl.as_ufl(denominator)
        #: The constants and functions that the quotient reads.
        self.data = extract_type(
            ufl.classes.ExprList(*self._quotient), (fem.Constant, fem.Function)
        )

    @property
    def inputs(self) -> list[np.ndarray]:
        """The arrays of the constants and functions that the quotient reads."""
        return [w.value if isinstance(w, fem.Constant) else w.x.array for w in self.data]

    @functools.cached_property
    def _cells(self) -> fem.Function:
        return cell_function(self.mesh, self._of_cells())

    @property
    def factor(self) -> Expr:
        """The factor in UFL. The first use is collective."""
        needed = ufl.real(self._cells) * self._quotient[0]
        present = self._quotient[1]
        is_needed = ufl.gt(ufl.real(needed), ufl.real(present))
        return ufl.conditional(is_needed, 1 - present / needed, 0)

    @functools.cached_property
    def _data(self) -> Data:
        return Data(self._quotient[0] / self._quotient[1], self.mesh, "The ratio", (), 0)

    def _largest_quotients(self) -> Any:
        """Return about the largest quotient in each owned cell."""
        try:
            if all(isinstance(part, ufl.classes.ConstantValue) for part in self._quotient):
                return abs(complex(self._quotient[0]) / complex(self._quotient[1]))
            exactness = 1 if self._data.is_cellwise_constant else 2
            points = simplices.cell_rule(exactness, self.mesh.topology.dim)[0]
            return functools.reduce(np.maximum, np.abs(self._data.at_points(points)).T)
        except (ValueError, ZeroDivisionError):
            return np.inf  # The quotient is not finite, or its data lives on another mesh.

    def follow_mesh(self) -> np.ndarray:
        """Take the numbers of the cells as they are now, and return them. This is collective."""
        numbers = self._of_cells()
        if "_cells" in vars(self):
            self._cells.x.array[self._cells.function_space.dofmap.list[: len(numbers), 0]] = numbers
            self._cells.x.scatter_forward()
        return numbers

    @np.errstate(invalid="ignore", over="ignore")
    def is_on(self) -> bool:
        """Return whether the factor is above zero anywhere at present. This is collective."""
        ratios = self.follow_mesh() * self._largest_quotients()
        return parallel.anywhere(self.mesh.comm, (ratios > 1).any())
