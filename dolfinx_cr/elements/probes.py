"""Tables that take the place of basis functions in an edge integral, to pick out its parts.

Their traces and their derivatives are independent of each other, so they exist on edges only.
"""

import functools

import numpy as np
from scipy.special import eval_legendre

from dolfinx_cr.elements import shapes, simplices
from dolfinx_cr.upstream.elements import TabulatedElement


def _table(
    bubble_degree: int, is_trial: bool, is_broken: bool, derivatives: int, points: np.ndarray
) -> np.ndarray:
    coordinates = simplices.barycentric(points)
    first, second = shapes.EDGE_VERTICES[np.abs(coordinates).max(axis=1).argmin()]
    along = coordinates[second] - coordinates[first]
    table = np.zeros(((derivatives + 1) * (derivatives + 2) // 2, len(points), 3))
    table[0, :, 0] = eval_legendre(bubble_degree, along) if bubble_degree else 0
    table[0, :, 1] = 1.3 + np.cos((2.7 + 0.8 * is_trial) * along)
    phase = 2.3 + 0.9 * along + 1.7 * is_trial
    table[:, :, 2] = 1.1 + np.sin(np.arange(len(table))[:, None] * phase)
    table[0, :, 2] = is_broken * (0.7 + np.sin(phase))
    return table


@functools.cache
def probe_element(
    degree: int, bubble_degree: int, count: int, is_trial: bool = False, is_broken: bool = False
) -> TabulatedElement:
    """Return the first `count` of three tables, which UFL takes to have the given degree.

    They are L_q with no derivatives, a generic even trace with none, and generic derivatives with
    no trace. The generic ones of a trial function differ from those of a test function, since a
    term that is skew in the two would vanish between equal tables.

    With q = 0 the first table is zero. With `is_broken` the last one has a generic trace too, as a
    discontinuous function has on one side of an edge.
    """

    def table(derivatives: int, points: np.ndarray) -> np.ndarray:
        return _table(bubble_degree, is_trial, is_broken, derivatives, points)[:, :, :count]

    name = f"CR probes({bubble_degree}), {1 + is_trial}{', broken' * is_broken}"
    return TabulatedElement(name, count, degree, table, np.float64)
