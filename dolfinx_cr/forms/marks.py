"""Notes on integrals that tell which call made them.

A note rides on the metadata of an integral. So it survives `ufl.system`, `ufl.replace`,
`ufl.derivative` and sums of forms, and the compiler never sees it.
"""

import dataclasses
from typing import Any, Literal

import ufl

#: "edge" marks an edge term, "data" one with the Dirichlet data of a trial function, and "slip" one
#: on a slip wall. "given" marks a user's integral that the edge terms account for, and "broken" one
#: that is to have none. The last two mark a user's integrals that have been rewritten.
Role = Literal["edge", "data", "slip", "given", "broken", "off Dirichlet edges", "vertex mean"]


@dataclasses.dataclass(eq=False)
class Origin:
    """One call that made edge terms.

    Attributes:
        bcs: The Dirichlet conditions that it was given.
        unknowns: The unknown functions that it was given.
        jumps: The `Jumps` of each field that got terms for its flux.
        is_derived: Whether the terms come from the user's cell integrals, by `stabilized`.
        has_data: Whether some of them are linear terms with the Dirichlet data.
    """

    bcs: list[Any]
    unknowns: list[Any]
    jumps: list[Any] = dataclasses.field(default_factory=list)
    is_derived: bool = False
    has_data: bool = False


class _Metadata(dict):
    role: Role | None = None
    origin: Origin | None = None
    is_checked: bool = False


def _noted(integral: ufl.classes.Integral, **notes: Any) -> ufl.classes.Integral:
    metadata = _Metadata(integral.metadata())
    vars(metadata).update(getattr(integral.metadata(), "__dict__", {}), **notes)
    return integral.reconstruct(metadata=metadata)


def marked(
    integral: ufl.classes.Integral, role: Role, origin: Origin | None = None
) -> ufl.classes.Integral:
    """Return the same integral with a note."""
    return _noted(integral, role=role, origin=origin)


def unmarked(integral: ufl.classes.Integral) -> ufl.classes.Integral:
    """Return the same integral without a role."""
    return _noted(integral, role=None, origin=None)


def with_checked_rule(integral: ufl.classes.Integral, rule: dict[str, Any]) -> ufl.classes.Integral:
    """Return an integral with the metadata of a quadrature rule that is known to be safe for it."""
    result = _noted(integral, is_checked=True)
    result.metadata().update(rule)
    return result


def is_checked(integral: ufl.classes.Integral) -> bool:
    """Return whether an integral has such a rule."""
    return getattr(integral.metadata(), "is_checked", False)


def role(integral: ufl.classes.Integral) -> Role | None:
    """Return the role in the note of an integral, if it has one."""
    return getattr(integral.metadata(), "role", None)


def origin(integral: ufl.classes.Integral) -> Origin | None:
    """Return the call in the note of an integral, if it has one."""
    return getattr(integral.metadata(), "origin", None)


def is_edge_term(integral: ufl.classes.Integral) -> bool:
    """Return whether an integral is one of our edge terms."""
    return role(integral) in ("edge", "data", "slip")


def origins(forms: list[ufl.Form]) -> list[Origin]:
    """Return the calls that made the edge terms of some forms, but for those on slip walls."""
    found = (origin(i) for form in forms for i in form.integrals() if role(i) in ("edge", "data"))
    return [call for call in dict.fromkeys(found) if call is not None]
