"""Telling when a form needs facet terms that were left out because they were zero."""

from collections.abc import Sequence

from dolfinx_cr.engine.changes import ChangeTracker
from dolfinx_cr.forms.marks import Origin


class Watch:
    """Follows the switches of some calls that have made facet terms."""

    def __init__(self, origins: Sequence[Origin]) -> None:
        self._switches = {s: is_taken for call in origins for s, is_taken in call.switches.items()}
        self._inputs = [switch.mesh.geometry.x for switch in self._switches]
        self._inputs += [
            a for s, is_taken in self._switches.items() if not is_taken for a in s.inputs
        ]
        if self._switches:
            self._changes = ChangeTracker(next(iter(self._switches)).mesh.comm)
            self._changes.record(self._inputs)

    def needs_terms(self) -> bool:
        """Let the terms follow the mesh, and return whether others are needed. Collective."""
        if not (self._switches and self._changes.have_changed(self._inputs)):
            return False
        for switch, is_taken in self._switches.items():
            if is_taken:
                switch.follow_mesh()
            elif switch.is_on():
                return True
        self._changes.accept()
        return False
