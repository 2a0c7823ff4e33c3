"""Importing dolfinx-adjoint starts its tape, which must record nothing outside its own tests."""

import contextlib
import sys

import pytest

# UFL must know all kinds of operator before it first walks an expression.
with contextlib.suppress(ImportError):
    import dolfinx_external_operator  # noqa: F401


@pytest.fixture
def adjoint():
    module = pytest.importorskip("dolfinx_adjoint")
    pyadjoint = sys.modules["pyadjoint"]
    pyadjoint.set_working_tape(pyadjoint.Tape())
    pyadjoint.continue_annotation()
    yield module
    pyadjoint.pause_annotation()
