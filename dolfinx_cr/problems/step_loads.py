"""The load of a problem that is solved many times, with its mass terms as matrices.

The enriched element needs long rules of quadrature. So the term of an old time level costs as much
as several steps of the iteration, and far more than a product with its matrix. Terms with the
gradient of a function stay forms, since a matrix would add round-off to them.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_cr.engine.changes import ChangeTracker, arrays_of
from dolfinx_cr.engine.form_kernels import Compiler
from dolfinx_cr.engine.petsc import WIDTH
from dolfinx_cr.engine.unknowns import Unknowns
from dolfinx_cr.engine.vectors import Loads, compile_forms, is_zero
from dolfinx_cr.forms import marks
from dolfinx_cr.forms.factors import Factorizer, NotDerivable, summands
from dolfinx_cr.forms.measures import with_tags_of

#: The matrices cost about as much as this many loads, so they are made after as many.
_WORTHWHILE = 12


def _split(form: Any, V: fem.FunctionSpace) -> tuple[Any, dict[fem.Function, ufl.Form]]:
    """Return the rest of a linear form, and the bilinear form of each function of its space."""
    levels = [] if is_zero(form) else [w for w in form.coefficients() if w.function_space == V]
    if not levels or WIDTH == 2:  # A complex form may hold the conjugate of a function.
        return form, {}
    factors, trial = Factorizer(levels), ufl.TrialFunction(V)
    parts: dict[Any, list] = defaultdict(list)
    for integral in form.integrals():
        if integral.integral_type() != "cell" or not marks.is_checked(integral):
            parts[None].append(integral)  # Only the enriched element has rules that are checked.
            continue
        sums: dict[Any, Any] = defaultdict(int)
        for term in summands(expand_derivatives(integral.integrand())):
            try:
                found = factors(term)
            except NotDerivable:
                found = {None: term}
            for symbol, part in found.items():
                if symbol is None or symbol.axes:
                    sums[None] += part * (symbol.expression if symbol else 1)
                else:
                    sums[symbol.terminal] += part * symbol._replace(terminal=trial).expression
        for w, total in sums.items():
            parts[w].append(integral.reconstruct(total))
    forms = {w: with_tags_of(form, integrals) for w, integrals in parts.items()}
    return forms.pop(None, None), forms


class StepLoads:
    """Assembles as `Loads` does. The matrices serve while their own data stays the same."""

    def __init__(self, forms: Sequence[Any], unknowns: Unknowns, compiler: Compiler) -> None:
        self._forms, self._unknowns, self._compiler = forms, unknowns, compiler
        self._plain, self._changes = Loads(forms, unknowns, compiler), ChangeTracker(unknowns.comm)
        #: The loads since the data of the mass terms has changed, and that data once it is known.
        self._count = 0
        self._arrays: list[np.ndarray] | None = None

    def assemble(self) -> np.ndarray:
        """Return the present values."""
        self._count += 1
        if self._arrays is None and self._count >= _WORTHWHILE:
            spaces = self._unknowns.spaces
            self._rests, self._masses = zip(*map(_split, self._forms, spaces), strict=True)
            self._arrays = arrays_of(form for own in self._masses for form in own.values())
            self._changes.record(self._arrays)
            self._products: tuple[Loads, list] | None = None
        if self._arrays and self._changes.have_changed(self._arrays):
            self._changes.accept()
            self._count, self._products = 0, None
        if self._count < _WORTHWHILE or not self._arrays:
            return self._plain.assemble()
        if self._products is None:
            matrices = [[(self._matrix(m), w) for w, m in own.items()] for own in self._masses]
            self._products = Loads(self._rests, self._unknowns, self._compiler), matrices
        rest, matrices = self._products
        return rest.assemble([sum(M @ w.x.array for M, w in own) for own in matrices])

    def _matrix(self, form: ufl.Form) -> Any:
        """Return what this rank's cells contribute, with the rows of ghosts."""
        assembled = fem.assemble_matrix(compile_forms(form, self._compiler))
        matrix = assembled.to_scipy(ghosted=True).tocsr(copy=True)
        matrix.resize((matrix.shape[0],) * 2)  # The other columns are for entries of other ranks.
        matrix.eliminate_zeros()
        return matrix
