"""Keeping a false torque from spinning a fluid that only a drag holds.

Where flat facets stand for a round slip wall, the pressure on them has a small torque, and a weak
drag turns that into a fast rotation. That torque is wanted under a gradient force, since it cancels
the force's own torque on the polygon. Under other forces it is the error. The torques with and
without it are both right to second order, so the flow gets the smaller.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_cr.flow import rigid_motions
from dolfinx_cr.flow.equations import Equations, Residual
from dolfinx_cr.flow.linearization import Acceleration
from dolfinx_cr.flow.mass import Motion
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.transfer import interpolate

#: The flow is found again, at most so often, while its spin is to change by this share of it.
_ROUNDS, _NOTABLE = 4, 1e-6


def _free_motions(equations: Equations) -> list[list[Motion]]:
    """Return for each piece of the mesh that can move the rigid motions that its walls allow."""
    V, pieces = equations.layout.space, equations.layout.facets.pieces
    results = []
    for piece, motions in rigid_motions.conditions_of(equations).free_motions().items():
        dofs = V.dofmap.list[: len(pieces.of_cell)][pieces.of_cell == piece].ravel()
        counts = np.bincount(dofs, minlength=parallel.local_size(V.dofmap.index_map))
        is_inside = (parallel.summed(V.dofmap.index_map, counts) > 0).repeat(V.dofmap.bs)
        arrays = [interpolate(motion, V).x.array * is_inside for motion in motions]
        owned = [array[: equations.unknowns.size] for array in arrays]
        results.append([Motion(w, equations.reconstruction.of_solution(w)) for w in owned])
    return results


class Spin:
    """Finds steady states for the present data, if need be under a load against that torque."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._pieces = (
            _free_motions(equations) if equations.has_drag and equations.is_rounded else []
        )
        #: For each piece, the torque of the given forces, and that of the load that has been added.
        self._given = [
            self._work(equations.residual(equations.with_data()), w) for w in self._pieces
        ]
        self._added = [0 * torque for torque in self._given]

    @property
    def is_free(self) -> bool:
        """Whether only the drag holds some rigid motion."""
        return bool(self._pieces)

    def _work(self, load: Motion | Residual, motions: list[Motion]) -> np.ndarray:
        own = [(load[0] * w.unknowns).sum() + (load[1] * w.flux).sum() for w in motions]
        return parallel.total(self._equations.comm, np.array(own))

    def settled(
        self, solve: Callable[[], np.ndarray], acceleration: Acceleration | None = None
    ) -> np.ndarray:
        """Return the state that `solve` finds, once the load suits it."""
        equations, state, drag = self._equations, solve(), self._equations.drag
        for motions, given, added in zip(self._pieces, self._given, self._added, strict=True):
            assert drag
            loads = list(map(drag, motions))
            friction = np.array([self._work(load, motions) for load in loads])
            for _ in range(_ROUNDS):
                # These motions cross the facets, so the residual on them is the false torque.
                false = self._work(equations.residual(state, acceleration), motions)
                change = false * (np.linalg.norm(given) < np.linalg.norm(given - false)) - added
                spin = np.linalg.solve(friction, change)
                if abs(spin @ change) <= _NOTABLE**2 * drag.energy(equations.flux(state)):
                    break
                for factor, load in zip(spin, loads, strict=True):
                    equations.add_load(Motion(factor * load.unknowns, factor * load.flux))
                added += change
                state = solve()
        return state
