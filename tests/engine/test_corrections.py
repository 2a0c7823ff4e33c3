"""The correction loop, on equations that are given as arrays."""

import numpy as np
from helpers import COMM

from dolfinx_cr.engine.accuracy import EXACT
from dolfinx_cr.engine.norms import Norm
from dolfinx_cr.engine.solve.refine import refine


def test_corrections_that_do_not_shrink_are_not_round_off():
    """So it goes with a load that a singular matrix cannot balance. The extrapolation is huge."""
    start, norm, sizes = np.ones(5), Norm(COMM), iter([1, 1 - 1e-9, *range(2, 40)])
    given = lambda _: next(sizes) * start, np.copy, EXACT, norm, lambda x: 1e-11 * norm(x)
    assert not refine(start, *given, last_step=norm(start)).is_converged
