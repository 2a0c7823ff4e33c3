"""Forms in the nested lists of a block system, and the two sides of an equation."""

from collections.abc import Iterator, Sequence
from typing import Any

import ufl

from dolfinx_cr.forms import marks, measures


def forms_in(F: Any) -> Iterator[ufl.Form]:
    """Yield the forms with integrals in a form or in nested lists of them."""
    if isinstance(F, Sequence) and not isinstance(F, str):
        for entry in F:
            yield from forms_in(entry)
    elif isinstance(F, ufl.Form) and not F.empty():
        yield F


def arranged(F: Any, forms: Iterator[ufl.Form]) -> Any:
    """Return the nested lists of `F` with the next forms in the places of those of `forms_in`."""
    if isinstance(F, Sequence):
        return [arranged(entry, forms) for entry in F]
    return next(forms) if isinstance(F, ufl.Form) and not F.empty() else F


def with_data_in_load(a: Any, L: Any) -> tuple[Any, Any]:
    """Return the two sides of an equation, with the terms of the Dirichlet data moved to L."""
    if isinstance(a, Sequence):
        loads = [*L, *[None] * (len(a) - len(L))]
        rows = [list(row) for row in a]
        for index, row in enumerate(rows):
            for column, form in enumerate(row):
                row[column], loads[index] = with_data_in_load(form, loads[index])
        return rows, loads
    integrals = a.integrals() if isinstance(a, ufl.Form) else ()
    data = [-integral for integral in integrals if marks.role(integral) == "data"]
    if not data:
        return a, L
    rest = ufl.Form([integral for integral in integrals if marks.role(integral) != "data"])
    load = L if isinstance(L, ufl.Form) else ufl.Form([])
    return rest, measures.on_one_mesh(measures.with_added(load, data))


#: The forms on one test space whose sum is a residual. Form k holds the trial function of space k,
#: if it holds one.
Row = Sequence[ufl.Form | None]


def by_row(a: Any, L: Sequence[Any] = ()) -> list[Row]:
    """Return for each test space the forms whose sum is a(u, v) - L(v)."""
    rows = [
        list(row) if isinstance(row, Sequence) else [row]
        for row in (a if isinstance(a, Sequence) else [a])
    ]
    for row, load in zip(rows, L, strict=False):
        row += [-form for form in forms_in(load)]
    return list(rows)


def at_solution(row: Row, solution: Sequence[ufl.Coefficient]) -> list[ufl.Form]:
    """Return the forms of a row, with the solution in the place of the trial functions."""
    results = []
    for index, entry in enumerate(row):
        for form in forms_in(entry):
            changes = {trial: solution[index] for trial in form.arguments()[1:]}
            results.append(ufl.replace(form, changes) if changes else form)
    return results
