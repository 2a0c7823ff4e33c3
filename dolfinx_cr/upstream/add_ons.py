"""What the add-ons of DOLFINx need. None is imported here, so each counts once a script has it."""

import functools
import sys
from collections.abc import Callable
from typing import Any

from dolfinx_cr.upstream.elements import scalar_element
from dolfinx_cr.upstream.workarounds import wrap

_BY_POINTS = (
    "needs unknowns that are values at points: the default basis of an odd degree on triangles."
)
_REMEDIES = {
    "slip": "needs the default basis, and on triangles an odd degree. Use dolfinx_cr.slip.",
    "periodic": f"{_BY_POINTS} Use dolfinx_cr.periodic_mesh.",
    "contact": f"{_BY_POINTS} Choose that, or Lagrange elements.",
    "general": f"{_BY_POINTS} Choose that, or Lagrange elements.",
}


def has_tape() -> bool:
    """Return whether the script has imported dolfinx-adjoint. A tape that is paused may go on."""
    return "dolfinx_adjoint" in sys.modules


def _constrain(kind: str, original: Callable[..., Any], self: Any, *args: Any, **named: Any) -> Any:
    given = (w for w in (*args, *named.values()) if hasattr(w, "dofmap"))
    scalar = scalar_element(next(given, self.V).ufl_element())
    if basis := getattr(scalar, "basis", None):
        # A constraint would leave the lowest mode of a jump free, with no terms for it.
        is_whole = scalar.bubble_degree == scalar.embedded_subdegree
        if not (is_whole and (basis == "nodal" or (basis, kind) == ("enriched", "slip"))):
            raise NotImplementedError(f"A {kind} constraint of dolfinx_mpc {_REMEDIES[kind]}")
    return original(self, *args, **named)


@functools.cache
def _guard(constraints: type) -> None:
    for name in dir(constraints):
        if name.startswith("create_") and (kind := name.split("_")[1]) in _REMEDIES:
            wrap(constraints, name, functools.partial(_constrain, kind))


def guard_add_ons() -> None:
    """Make dolfinx_mpc refuse the CR spaces that it cannot constrain."""
    if module := sys.modules.get("dolfinx_mpc"):
        _guard(module.MultiPointConstraint)
