"""Notes on integrals that tell which call made them.

A note rides on the metadata of an integral. So it survives `ufl.system`, `ufl.replace`,
`ufl.derivative` and sums of forms, and the compiler never sees it.
"""

import dataclasses
from typing import Any, Literal

import ufl

#: The roles of our facet terms. "edge" marks those of `edge_terms.py`, and "eta" a penalty that the
#: user has chosen. "data" marks any term with the Dirichlet data of a trial function. The others
#: are named after their modules.
TERMS = "edge", "eta", "data", "penalty", "upwind", "bent", "slip"
#: The further roles are those of a user's integrals. "given" marks one that the terms account for,
#: and "broken" one that is to have none. The last two mark integrals that have been rewritten.
Role = Literal[
    "edge",
    "eta",
    "data",
    "penalty",
    "upwind",
    "bent",
    "slip",
    "given",
    "broken",
    "off Dirichlet edges",
    "vertex mean",
]


@dataclasses.dataclass(eq=False)
class Origin:
    """One call that made edge terms.

    Attributes:
        bcs: The Dirichlet conditions that it was given.
        unknowns: The unknown functions that it was given.
        is_derived: Whether the terms come from the user's cell integrals, by `stabilized`.
        looks_ahead: Whether to add terms that are zero now, but that other data would switch on.
        expects_change: Whether to add those that other values of the unknowns would switch on.
        has_trial: Whether the forms had a trial function.
        is_buckling: Whether solids get the penalty of a prestress, although the form has none.
        may_be_sharp: Whether a constant C on straight cells gets the smallest safe penalty.
        with_eta: The spaces for which the user has chosen the penalty.
        jumps: The `Jumps` of each field that got terms.
        switches: Each `Switch` that was considered, and whether its terms were added.
        has_data: Whether some of the terms are linear ones with the Dirichlet data.
    """

    bcs: list[Any]
    unknowns: list[Any]
    is_derived: bool = False
    looks_ahead: bool = False
    expects_change: bool = False
    has_trial: bool = True
    is_buckling: bool = False
    may_be_sharp: bool = True
    with_eta: list[Any] = dataclasses.field(default_factory=list)
    jumps: dict[Any, Any] = dataclasses.field(default_factory=dict)
    switches: dict[Any, bool] = dataclasses.field(default_factory=dict)
    has_data: bool = False

    @property
    def may_be_idle(self) -> bool:
        """Whether terms have been added for data to come, which may never need them."""
        return self.looks_ahead and any(switch.data for switch in self.switches)

    def wants(self, switch: Any) -> bool:
        """Return whether the terms of a switch are to be added. This is collective."""
        is_expected = self.expects_change and not switch.data.isdisjoint(self.unknowns)
        return bool(is_expected or (self.looks_ahead and switch.data) or switch.is_on())

    def takes(self, switch: Any) -> bool:
        """Return the same, and note it."""
        self.switches[switch] = self.wants(switch)
        return self.switches[switch]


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
    return role(integral) in TERMS


def origins(forms: list[ufl.Form]) -> list[Origin]:
    """Return the calls that made the edge terms of some forms, but for those on slip walls."""
    found = (origin(i) for form in forms for i in form.integrals() if role(i) != "slip")
    return [call for call in dict.fromkeys(found) if call is not None]
