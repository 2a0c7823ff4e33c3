"""Our conditions, and the functions in our facet terms, on the tape of dolfinx-adjoint."""

from collections.abc import Callable, Sequence
from typing import Any

import dolfinx_adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem, la
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.core.expr import Expr
from ufl.utils.sorting import sorted_by_count

from dolfinx_cr.elements import simplices
from dolfinx_cr.mesh import parallel
from dolfinx_cr.spaces.conditions import DirichletBC
from dolfinx_cr.spaces.data import COMPILER_OPTIONS, Data
from dolfinx_cr.spaces.layout import Layout
from dolfinx_cr.upstream.workarounds import wrap


class _Snapshot(dolfinx_adjoint.Function):
    """Shares the values of a plain function. Each solve puts those that it sees on the tape."""

    def _ad_will_add_as_dependency(self) -> None:
        self._variable = self.create_block_variable()  # pyadjoint refers to it only weakly.
        self._variable.save_output()


def with_taped_functions(forms: Sequence[ufl.Form], given: Sequence[ufl.Form]) -> list[ufl.Form]:
    """Return forms in which the functions that the given ones lack can go on the tape."""
    own = {w for form in given for w in form.coefficients()}
    found = dict.fromkeys(w for form in forms for w in form.coefficients() if w not in own)
    plain = [w for w in found if not isinstance(w, pyadjoint.OverloadedType)]
    if any(w.x is other.x for w in plain for other in own if hasattr(other, "block_variable")):
        raise NotImplementedError(
            "The facet terms read a function at quadrature points in a way that dolfinx-adjoint "
            "cannot follow. Make it a function of a DG space."
        )
    copies = {w: _Snapshot(w.function_space, w.x, w.name, w.dtype) for w in plain}
    return [ufl.replace(form, copies) for form in forms]


def _constants_in(data: Data) -> list[fem.Constant]:
    """Return the constants in some data that a script may change."""
    is_fixed = data.is_callable or data.is_literal
    return [] if is_fixed else sorted_by_count(extract_type(data.value, fem.Constant))


class _ConditionBlock(pyadjoint.Block):
    """The map from the functions in a condition's data to the values of its unknowns."""

    def __init__(self, bc: "TapedCondition", is_counted: np.ndarray) -> None:
        """`is_counted` marks the unknowns that this rank owns and no later condition holds."""
        super().__init__()
        self._bc, self._is_counted, self._recorded = bc, is_counted, bc.held()[1].copy()
        self._layout = Layout(bc.space)
        data = bc.trace.data
        found = () if data.is_callable else extract_coefficients(data.value)
        self._functions = [w for w in found if isinstance(w, pyadjoint.OverloadedType)]
        # The rest of the data may have changed by the time that the tape is read.
        copies = {w: w.copy() for w in found if w not in self._functions}
        for constant in _constants_in(data) if self._functions else ():
            copies[constant] = fem.Constant(data.mesh, constant.value.copy())
        self._value = ufl.replace(data.value, copies) if self._functions else None
        if self._functions and self._layout.is_standard:
            raise NotImplementedError(
                "Dirichlet data of a standard space cannot go on the tape. Use functionspace."
            )
        for w in self._functions:
            has_changed = not np.array_equal(w.block_variable.saved_output.x.array, w.x.array)
            if parallel.anywhere(data.mesh.comm, has_changed):
                variable = w.create_block_variable()  # The script has written to its array.
                variable.save_output()
            self.add_dependency(w)
        facets = self._layout.facets
        self._points, self._projection = simplices.facet_rule(self._layout.degree, facets.dimension)
        self._sides = facets.side[bc.facets]

    def _data(self, inputs: Sequence[fem.Function]) -> Any:
        changes = dict(zip(self._functions, inputs, strict=True))
        return ufl.replace(self._value, changes)

    def _values(self, samples: np.ndarray) -> np.ndarray:
        """Return the unknowns for the data at the points of the facets."""
        layout = self._layout
        samples = samples.reshape(len(samples), len(self._points), len(layout.components))
        moments = layout.by_component(self._projection @ samples)
        return layout.facet_coefficients(moments, layout.degrees.facets[self._bc.facets]).ravel()

    def recompute_component(self, inputs: Any, *others: Any) -> np.ndarray:
        if not inputs:
            return self._recorded
        layout = self._layout
        data = Data(self._data(inputs), layout.space.mesh, "The data", layout.shape, layout.degree)
        return self._values(data.facet_sampler(self._points)(self._sides))

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> la.Vector:
        mesh, V = self._layout.space.mesh, inputs[idx].function_space
        slope = ufl.derivative(self._data(inputs), inputs[idx], ufl.TrialFunction(V))
        options = {"comm": mesh.comm, "form_compiler_options": dict(COMPILER_OPTIONS)}
        cells, places = self._layout.facets.cells_and_places(self._sides)
        samples = fem.Expression(slope, self._points, **options).eval(mesh, np.c_[cells, places])
        weights = adj_inputs[0].array[self._bc.held()[0]] * self._is_counted
        size = V.dofmap.bs
        dofs = V.dofmap.list[cells].repeat(size, axis=1) * size
        dofs += np.arange(dofs.shape[1], dtype=dofs.dtype) % size
        result = dolfinx_adjoint.Function(V).x
        for column, own in zip(np.moveaxis(samples, -1, 0), dofs.T, strict=True):
            products = self._values(column) * weights
            np.add.at(result.array, own.repeat(len(products) // max(len(own), 1)), products)
        result.scatter_reverse(la.InsertMode.add)
        result.scatter_forward()
        return result


class TapedCondition(DirichletBC, pyadjoint.OverloadedType):
    """A condition whose data goes on the tape at each solve of dolfinx-adjoint's problems."""

    def __init__(self, *arguments: Any) -> None:
        #: A tape holds no constants, so the facet terms read a function in the place of each.
        self._stand_ins: dict[fem.Constant, fem.Function] = {}
        DirichletBC.__init__(self, *arguments)
        pyadjoint.OverloadedType.__init__(self)
        for constant in _constants_in(self.trace.data):
            space = fem.functionspace(self.space.mesh, ("DG", 0, constant.ufl_shape))
            self._stand_ins[constant] = fem.Function(space, dtype=constant.dtype)
        self._store()

    def expression(self, component: int) -> Expr:
        """Return one component of the data, for facet integrals."""
        return ufl.replace(super().expression(component), self._stand_ins)

    def record(self, later: Sequence[fem.DirichletBC]) -> None:
        """Put the present data on the tape, given the conditions that take precedence."""
        self.present()
        unknowns, dofmap = self.held()[0], self.space.dofmap
        is_counted = unknowns < dofmap.index_map.size_local * dofmap.index_map_bs
        for bc in (bc for bc in later if isinstance(bc, DirichletBC)):
            if self.space.contains(bc.space) or bc.space.contains(self.space):
                is_counted &= ~np.isin(unknowns, bc.held()[0])
        block = _ConditionBlock(self, is_counted)
        pyadjoint.get_working_tape().add_block(block)
        block.add_output(self.create_block_variable())

    def update(self) -> None:
        """Leave the values of the tape, and evaluate the data again."""
        #: The values with which the tape is solving again.
        self.replayed: np.ndarray | None = None
        super().update()

    def _store(self) -> None:
        super()._store()
        for constant, function in self._stand_ins.items():
            function.x.array.reshape(-1, constant.value.size)[:] = constant.value.ravel()
        if self.replayed is not None and not pyadjoint.annotate_tape():
            self._latest = self.replayed

    def _ad_create_checkpoint(self) -> np.ndarray:
        return self._latest.copy()

    def _ad_restore_at_checkpoint(self, checkpoint: np.ndarray) -> "TapedCondition":
        self.replayed = self._latest = checkpoint
        return self


def _solve(original: Callable[..., Any], problem: Any, annotate: bool = True) -> Any:
    bcs = list(problem.bcs or ())
    for index, bc in enumerate(bcs):
        if isinstance(bc, TapedCondition):
            bc.update()
            if annotate and pyadjoint.annotate_tape():
                bc.record(bcs[index + 1 :])
    return original(problem, annotate)


wrap(dolfinx_adjoint.LinearProblem, "solve", _solve)
wrap(dolfinx_adjoint.NonlinearProblem, "solve", _solve)
