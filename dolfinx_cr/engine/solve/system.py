"""An operator on its way through the policy: built for one way, and again when that way fails.

The systems of UFL forms, of `PoissonProblem` and of flow are subclasses. Each supplies its operator
in the shapes that the ways need.
"""

import abc
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from dolfinx_cr.engine.condense.condensation import NotCondensable
from dolfinx_cr.engine.solve.checked_solver import CheckedSolver
from dolfinx_cr.engine.solve.condensed_system import CondensedSystem
from dolfinx_cr.engine.solve.policy import NOT_DEFINITE, Policy, Way
from dolfinx_cr.engine.solver import SolverError, Strategy, WayFailed

Result = TypeVar("Result")


class Method(Protocol):
    """An operator with the solver of one way."""

    @property
    def solver(self) -> CheckedSolver:
        """The solver of the unknowns that are not eliminated."""

    @property
    def is_approximate(self) -> bool:
        """Whether its matrix is only near the true one, so that solutions have to be corrected."""

    def solve(
        self, load: np.ndarray, known: np.ndarray | None, tolerance: float | None
    ) -> np.ndarray:
        """Return the solution for a load and for the values of the held unknowns."""


class System(abc.ABC):
    """Solves with an operator, by the first way of a policy that works.

    Attributes:
        policy: The policy.
        way: The way of its present method.
    """

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.way = policy.way
        self._method: Method | None = None

    @abc.abstractmethod
    def _condensed(self) -> CondensedSystem:
        """Return the condensed operator, or raise `NotCondensable`."""

    def _saddle_point(self) -> Method | None:
        """Return the iteration on a saddle point, if the operator is one."""
        return None

    def _full(self) -> Method | None:
        """Return the method of the policy's way on the full matrix, if the operator has one."""
        return None

    @property
    def method(self) -> Method:
        """The method that was built last."""
        assert self._method
        return self._method

    @property
    def strategy(self) -> Strategy:
        """The way of the last solve, or before one the way that it will try first."""
        is_iterative = self._method.solver.is_iterative if self._method else self.way == Way.ITERATE
        return Strategy(self.way <= Way.FACTOR, is_iterative, self.policy.reason)

    def _build(self) -> None:
        """Make the method of the policy's way, or of the first after it that can be made.

        If the present method has a condensed operator, that serves again.
        """
        policy = self.policy
        condensed = self._method if isinstance(self._method, CondensedSystem) else None
        self._method = None
        while self._method is None:
            self.way = policy.way
            try:
                if self.way > Way.FACTOR:
                    condensed = None
                    self._method = self._full()
                elif self.way == Way.ITERATE and (saddle_point := self._saddle_point()):
                    self._method = saddle_point
                else:
                    if not condensed or condensed.operator.stiff_modes:
                        condensed = self._condensed()
                    condensed.set_up(policy)
                    self._method = condensed
            except NotCondensable as refusal:
                policy.take(Way.ITERATE_FULL, str(refusal))
            except WayFailed as failure:
                self._give_way(failure)
            else:
                if self._method is None:
                    policy.give_way(policy.reason)

    def _give_way(self, failure: WayFailed) -> None:
        """Move the policy on from this system's way, or raise the failure."""
        policy = self.policy
        if policy.way > self.way:
            return  # Another system of the same problem has failed before.
        is_error = policy.preference == "definite" and failure.reason == NOT_DEFINITE
        if is_error or not policy.may_give_way:
            raise SolverError(str(failure)) from None
        policy.give_way(failure.reason)

    def by_some_way(self, task: Callable[[], Result]) -> Result:
        """Return the result of a task that uses the method. If that fails, the next way serves."""
        while True:
            try:
                return task()
            except NotCondensable as refusal:
                self.policy.take(Way.ITERATE_FULL, str(refusal))
            except WayFailed as failure:
                self._give_way(failure)
            self._build()
