"""What a solved problem tells an estimate of the error in a goal."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_cr.problems.diffusion import Diffusion


class Dual(NamedTuple):
    """The equations at a solution, and the solver of their transposed Jacobian.

    Attributes:
        functions: The solution, one function for each space.
        rows: For each space, linear forms whose sum is the residual. Our facet terms may be
            missing.
        solve: Takes a load for each space, as the array of a function, and returns the dual
            solution. That only steers the refinement, so its matrix need only be near the true one.
        data: The source and the boundary fluxes, if the problem has been given those and no form.
    """

    functions: list[fem.Function]
    rows: list[list[ufl.Form]]
    solve: Callable[[Sequence[np.ndarray]], list[fem.Function]]
    data: Diffusion | None = None
