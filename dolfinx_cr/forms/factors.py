"""Writing an integrand as a sum of coefficients times entries of its test and trial functions."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_cr.spaces.data import components


class NotDerivable(ValueError):
    """The edge terms of a form cannot be derived from its cell integrals."""


class Symbol(NamedTuple):
    """One entry of a test function, a trial function or a function, or a derivative of it.

    Attributes:
        terminal: The whole function.
        entry: The position among its entries, counted row by row.
        axes: The direction of each derivative. It is empty for the value.
        side: "+" or "-" in an integral over interior edges, and else None.
    """

    terminal: Expr
    entry: int
    axes: tuple[int, ...] = ()
    side: str | None = None

    @property
    def value(self) -> "Symbol":
        """The same entry without derivatives."""
        return self._replace(axes=())

    @property
    def expression(self) -> Expr:
        """The symbol in UFL, without its side."""
        result = self.terminal
        for _ in self.axes:
            result = classes.Grad(result)
        index = np.unravel_index(self.entry, self.terminal.ufl_shape)
        return result[(*map(int, index), *self.axes)] if result.ufl_shape else result


#: The coefficient of each symbol. The key None holds the part that has no symbol.
Factors = dict[Symbol | None, Expr]


def arguments_of(form: ufl.Form) -> list[ufl.Argument]:
    """Return the test and trial functions of a form, in an order that all ranks share.

    UFL orders the parts of a block form by their hashes, which differ between processes.
    """
    return sorted(form.arguments(), key=lambda argument: (argument.number(), argument.part() or 0))


def differentiated(expression: Expr) -> set[Expr]:
    """Return the test functions, trial functions and functions that stand under a derivative."""
    derivatives = classes.ExprList(*extract_type(expression, classes.Derivative))
    nodes = unique_pre_traversal(derivatives)
    return {node for node in nodes if isinstance(node, classes.FormArgument)}


def undifferentiated(expression: Expr) -> set[Expr]:
    """Return the test functions, trial functions and functions that stand outside a derivative."""
    found, seen, pending = set(), set(), [expression]
    while pending:
        if id(node := pending.pop()) in seen or isinstance(node, classes.CompoundDerivative):
            continue
        seen.add(id(node))
        if isinstance(node, classes.FormArgument):
            found.add(node)
        # The direction of `ufl.derivative` stands wherever the function does.
        is_variation = isinstance(node, classes.CoefficientDerivative)
        pending += node.ufl_operands[:1] if is_variation else node.ufl_operands
    return found


def magnitude(value: Any) -> Any:
    """Return `abs` of a value. UFL would make an absolute value its own operand."""
    return value if isinstance(value, classes.Abs) else abs(value)


def summands(expression: Expr) -> list[Expr]:
    """Return the terms of a sum, or else the expression alone."""
    if not isinstance(expression, classes.Sum):
        return [expression]
    return [term for operand in expression.ufl_operands for term in summands(operand)]


def _added(parts: Iterable[Factors]) -> Factors:
    result: Factors = {}
    for part in parts:
        for symbol, coefficient in part.items():
            result[symbol] = result[symbol] + coefficient if symbol in result else coefficient
    return result


class Factorizer:
    """Finds the coefficients of some variables in expressions that are affine in them.

    The derivatives in the expressions must have been expanded. Complex conjugation of a variable
    is not recorded, since a valid form conjugates its test function and nothing else.
    """

    def __init__(self, variables: Collection[Expr]) -> None:
        self._variables = set(variables)
        # Both caches go by identity, and this one keeps the nodes alive for that.
        self._dependence: dict[int, tuple[Expr, bool]] = {}
        self._results: dict[tuple, Factors] = {}

    def __call__(self, expression: Expr, component: tuple[int, ...] = ()) -> Factors:
        """Return the nonzero coefficients in one component of an expression."""
        return self._factors(expression, component, {})

    def _depends(self, node: Expr) -> bool:
        if id(node) not in self._dependence:
            is_variable = isinstance(node, classes.FormArgument) and node in self._variables
            self._dependence[id(node)] = (
                node,
                is_variable or any(map(self._depends, node.ufl_operands)),
            )
        return self._dependence[id(node)][1]

    def _factors(self, node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Factors:
        """Return the factors of one entry of a node. `indices` maps free indices to values."""
        depends = self._depends(node)
        key = id(node), component, tuple(indices[count] for count in node.ufl_free_indices)
        if key not in self._results:
            if isinstance(node, classes.Zero):
                result: Factors = {}
            elif depends or node.ufl_free_indices:
                result = self._expand(node, component, indices)
            else:
                result = {None: node[component] if component else node}
            self._results[key] = {
                symbol: part
                for symbol, part in result.items()
                if not isinstance(part, classes.Zero)
            }
        return self._results[key]

    def _expand(self, node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Factors:
        operands = node.ufl_operands
        match node:
            case classes.FormArgument() | classes.Grad() | classes.Restricted():
                return {_symbol(node, component): ufl.as_ufl(1)}
            case classes.Variable():
                return self._factors(operands[0], component, indices)
            case classes.ListTensor():
                return self._factors(operands[component[0]], component[1:], indices)
            case classes.Indexed():
                chosen = [
                    int(index) if isinstance(index, classes.FixedIndex) else indices[index.count()]
                    for index in operands[1]
                ]
                return self._factors(operands[0], tuple(chosen), indices)
            case classes.ComponentTensor():
                counts = [index.count() for index in operands[1]]
                bound = dict(zip(counts, component, strict=True))
                return self._factors(operands[0], (), indices | bound)
            case classes.IndexSum():
                return _added(
                    self._factors(operands[0], component, indices | {node.index().count(): value})
                    for value in range(node.dimension())
                )
            case classes.Conditional() if not self._depends(operands[0]):
                true, false = (self._factors(part, component, indices) for part in operands[1:])
                return {
                    symbol: ufl.conditional(operands[0], true.get(symbol, 0), false.get(symbol, 0))
                    for symbol in true | false
                }
            case classes.Conditional():
                raise _not_linear(node)
        return _combined(node, [self._factors(part, component, indices) for part in operands])


def _combined(node: Expr, operands: list[Factors]) -> Factors:
    """Apply a scalar operator to the factors of its operands."""
    constants = [part.get(None, ufl.zero()) for part in operands]
    is_constant = [part.keys() <= {None} for part in operands]
    if isinstance(node, classes.Sum):
        return _added(operands)
    if isinstance(node, classes.Product) and any(is_constant):
        index = is_constant.index(True)
        return {symbol: constants[index] * part for symbol, part in operands[1 - index].items()}
    if isinstance(node, classes.Division) and is_constant[1]:
        return {symbol: part / constants[1] for symbol, part in operands[0].items()}
    if isinstance(node, classes.Conj | classes.Real):
        return {symbol: type(node)(part) for symbol, part in operands[0].items()}
    if all(is_constant):
        return {None: type(node)(*constants)}
    raise _not_linear(node)


def _not_linear(node: Expr) -> NotDerivable:
    return NotDerivable(
        f"The form is not linear in its test or trial function, which stands inside "
        f"{type(node).__name__}. Write a nonlinear form with a Function, and pass it as unknown."
    )


def _symbol(node: Expr, component: tuple[int, ...]) -> Symbol:
    side, order = None, 0
    while node.ufl_operands:
        if isinstance(node, classes.Restricted):
            side = node.side()
        else:
            order += 1
        node = node.ufl_operands[0]
    rank = len(component) - order
    entry = np.ravel_multi_index(component[:rank], node.ufl_shape) if rank else 0
    return Symbol(node, int(entry), component[rank:], side)


class Linearization:
    """An integrand by the symbols of its test functions, with its derivatives.

    Attributes:
        rows: For each test symbol, its coefficient by the symbols of the trial functions.
        tangents: For each test symbol, the derivative of its coefficient with respect to each
            symbol of the trial functions and of the chosen functions.
    """

    def __init__(self, integrand: Expr, functions: Sequence[Expr] = ()) -> None:
        """Take an integrand with expanded derivatives, and the functions to differentiate by."""
        arguments = extract_type(integrand, classes.Argument)
        by_test = Factorizer([a for a in arguments if a.number() == 0])
        by_trial = Factorizer([a for a in arguments if a.number() == 1])
        self.rows: dict[Symbol, Factors] = {
            test: by_trial(part) for test, part in by_test(integrand).items() if test is not None
        }
        self.tangents: dict[Symbol, dict[Symbol, Expr]] = {
            test: {trial: part for trial, part in row.items() if trial is not None}
            for test, row in self.rows.items()
        }
        for function in functions if self.rows else ():
            self._differentiate(function)

    def _differentiate(self, function: Expr) -> None:
        """Add the derivatives of the parts that hold no trial function."""
        parts = ufl.as_vector([row.get(None, 0) for row in self.rows.values()])
        step = ufl.Coefficient(function.ufl_function_space())
        derivatives = apply_derivatives(ufl.derivative(parts, function, step))
        by_step = Factorizer([step])
        for tangent, derivative in zip(
            self.tangents.values(), components(derivatives), strict=True
        ):
            for symbol, part in by_step(derivative).items():
                if symbol is not None:
                    tangent[symbol._replace(terminal=function)] = part
