"""What the values of a goal on a series of meshes say about its error.

The sum S of the indicators falls as the error of the next lower degree does, but is no bound. So
the estimate scales it by how far the value has moved for each fall of S on the earlier meshes.
It is never below what the smoothness of the solution in the cells suggests.
"""

from typing import Any, NamedTuple

import numpy as np

#: The factor on S times that slope.
_SAFETY = 3.0
#: The relative noise of a value.
_NOISE = 1e-13
#: The goal has no limit if S has not fallen while the smallest cell has shrunk by the first factor,
#: nor over the last part of that by the second. A small fillet looks like a corner until then.
_SHRINKAGE, _LAST_PART = 1e6, 1e3
#: A value counts as zero if its estimate still exceeds it when S has fallen by this factor, or if
#: it has been below this share of S on four meshes.
_ZERO = 1e-6


class Level(NamedTuple):
    """One mesh.

    Attributes:
        value: That of the goal.
        total: S.
        expected: The error that the smoothness in the cells suggests.
        missed: The error of quadrature, and of the shape of the boundary.
        size: The length of the smallest cell.
        unknowns: Their number.
    """

    value: Any
    total: float
    expected: float
    missed: float
    size: float
    unknowns: int

    @property
    def is_blind(self) -> bool:
        """Whether the indicators are only round-off, as they are for a polynomial solution."""
        return bool(self.total <= _NOISE * abs(self.value))


def estimate(levels: list[Level]) -> float:
    """Return the estimated error of the last value, or inf if the evidence is too thin."""
    *earlier, last = levels
    if len(earlier) < 2:
        return np.inf
    noise, previous = _NOISE * abs(last.value), earlier[-1]
    if last.is_blind:
        return noise + max(abs(last.value - level.value) for level in earlier[-2:])
    coarser = [level for level in earlier if level.total >= 2 * last.total][-2:]
    if len(earlier) < 3 or len(coarser) < 2 or previous.total <= last.total:
        return np.inf
    slope = max(
        abs(last.value - own.value) / (own.total - last.total) for own in (*coarser, previous)
    )
    # Rules may agree by chance on one mesh, as they do where a narrow peak is about to be lost.
    least = last.expected + max(last.missed, previous.missed / 2)
    return float(noise + max(least, _SAFETY * slope * last.total))


def verdict(levels: list[Level]) -> str | None:
    """Return why further refinement would not help, if so."""
    last, totals = levels[-1], np.array([level.total for level in levels])
    if abs(last.value) <= estimate(levels) < np.inf and last.total <= _ZERO * totals.max():
        return "near_zero"
    if len(levels) > 3 and all(abs(own.value) < _ZERO * own.total for own in levels[-4:]):
        return "near_zero"
    if len(levels) > 3 and all(level.is_blind for level in levels[-3:]):
        return "stalled"
    # From the mesh with the least S on, or from an earlier one that was nearly as good.
    best = levels[int(np.argmax(totals <= 1.5 * totals.min()))]
    since = levels[levels.index(best) :]
    is_falling = len(levels) > 3 and (totals[-3:] < 0.9 * totals[-4:-1]).all()
    if is_falling or len(since) < 5:
        return None
    changes = np.abs(np.diff([level.value for level in since]))
    is_moving = changes.sum() > 1e-6 * abs(last.value)
    if is_moving and best.size > _SHRINKAGE * last.size:
        start = max(k for k, level in enumerate(levels) if level.size > _LAST_PART * last.size)
        return "no_limit" if last.total > 0.8 * totals[start:].max() else None
    return "stalled" if not is_moving and last.unknowns > 5 * best.unknowns else None
