"""Guards against two faults of DOLFINx 0.11 that stock elements never meet.

Both concern elements whose basis functions change sign when an edge is reversed, inside blocked or
mixed elements. Each wrapper passes every other call through unchanged.

1. `Function.eval` transforms the scalar basis as if it were blocked, and writes past its buffer.
2. Matrix assembly misplaces the column signs of such a part of a mixed trial space unless it comes
   first (FEniCS/dolfinx issue 4294).
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, jit

from dolfinx_cr.elements.family import CRElement
from dolfinx_cr.elements.standard import scalar_element
from dolfinx_cr.spaces.transfer import to_dg


def _changes_sign(element: Any) -> bool:
    scalar = scalar_element(element)
    return isinstance(scalar, CRElement) and scalar.embedded_superdegree > 2


def _is_unsafe_to_evaluate(function: fem.Function) -> bool:
    element = function.ufl_element()
    return element.block_size > 1 and _changes_sign(element)


def _parts(element: Any, offset: int = 0) -> Iterator[tuple[Any, int]]:
    """Yield the parts of a mixed element, each with the position of its first function."""
    if not element.is_mixed:
        yield element, offset
        return
    for part in element.sub_elements:
        yield from _parts(part, offset)
        offset += part.dim


def _require_safe_assembly(form: ufl.Form) -> None:
    test, trial = (argument.ufl_element() for argument in form.arguments())
    for part, offset in _parts(trial):
        # For a scalar part, Basix's rounding of the row length hides the fault in tall matrices.
        room = 0 if part.block_size > 1 else max(test.dim - part.embedded_superdegree, 0)
        if _changes_sign(part) and offset > room:
            raise NotImplementedError(
                "DOLFINx 0.11 assembles a wrong matrix for this mixed trial space, where a CR "
                "element of degree 3 or more follows another element. Put a vector CR element "
                "first in mixed_element, list its components as scalar elements, or use separate "
                "spaces in a ufl.MixedFunctionSpace."
            )


def install() -> None:
    """Wrap the functions of DOLFINx that have the faults."""
    evaluate, transfer = fem.Function.eval, fem.Function.interpolate_nonmatching
    compile_form = jit.ffcx_jit

    @functools.wraps(evaluate)
    def safe_evaluate(
        self: Any, x: Any, cells: Any, u: Any = None, *args: Any, **named: Any
    ) -> Any:
        if not _is_unsafe_to_evaluate(self):
            return evaluate(self, x, cells, u, *args, **named)
        parts = map(self.sub, range(self.function_space.num_sub_spaces))
        values = np.concatenate([evaluate(w, x, cells, None, *args, **named) for w in parts], -1)
        if u is not None:
            u[...] = values
        return values

    @functools.wraps(transfer)
    def safe_transfer(self: Any, u0: Any, *args: Any, **named: Any) -> None:
        transfer(self, to_dg(u0) if _is_unsafe_to_evaluate(u0) else u0, *args, **named)

    @functools.wraps(compile_form)
    def safe_compile(comm: Any, ufl_object: Any, *args: Any, **named: Any) -> Any:
        if isinstance(ufl_object, ufl.Form) and len(ufl_object.arguments()) == 2:
            _require_safe_assembly(ufl_object)
        return compile_form(comm, ufl_object, *args, **named)

    fem.Function.eval, fem.Function.interpolate_nonmatching = safe_evaluate, safe_transfer
    jit.ffcx_jit = safe_compile
