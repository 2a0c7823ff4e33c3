"""Solving with an operator: try the solvers of its plan in order, until one gives a good result."""

import copy
import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dolfinx_cr.engine.accuracy import CLOSE, NEAR, ROUGH
from dolfinx_cr.engine.errors import (
    NOT_DEFINITE,
    SINGULAR_ADVICE,
    NotCondensable,
    SolverError,
    Unsuitable,
)
from dolfinx_cr.engine.inverses.assembled import Assembled
from dolfinx_cr.engine.inverses.condensed import Condensed
from dolfinx_cr.engine.inverses.core import Inverse
from dolfinx_cr.engine.inverses.coupled import Coupled
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.norms import EPS, NOISE, Map
from dolfinx_cr.engine.operator import Operator
from dolfinx_cr.engine.options import Settings
from dolfinx_cr.engine.solve import costs
from dolfinx_cr.engine.solve.builder import Builder
from dolfinx_cr.engine.solve.check import ALLOWED_ERROR, BACKWARD_ERROR, Check
from dolfinx_cr.engine.solve.lobpcg import Cycle
from dolfinx_cr.engine.solve.plan import SMALL, WORTH_FACTORING, Recipe, Strategy, plan
from dolfinx_cr.engine.solve.refine import MAX_CORRECTIONS, refine
from dolfinx_cr.mesh import parallel
from dolfinx_cr.upstream.user_warnings import warn

#: The relative error at which corrections end.
TOLERANCE = CLOSE * NOISE
#: If round-off may change a solution by the first share, the matrix counts as singular. By the
#: second, a matrix with a penalty is of no use even for corrections.
_SINGULAR, _HOPELESS = 1e-3, 0.5
#: The tolerance of a solve with a matrix of some accuracy. More would be lost on the way.
_INNER = {NEAR: 1e-3, ROUGH: CLOSE}
#: The name of the recipe that takes the inverse of an earlier matrix, and the most corrections with
#: it, which cost about as much as new factors.
_EARLIER, _MOST_WITH_EARLIER = "earlier", 8
_MANY_SOLVES = "it serves many solves"
_NEARLY_SINGULAR = (
    "The matrix is singular, or so nearly that round-off decides a part of the solution, such as a "
    "constant or a rigid motion. The solution fits the equations, but is one of many. Fix that "
    "part by a Dirichlet condition or a real field, or set a null space."
)
#: Springs that exceed the stiffness of their cells by the first factor need corrections. From the
#: second, their round-off may make a cell rigid, which no residual shows.
_MILD_SPRING, _MOST_SPRING = 1e5, 0.1 / EPS
_STIFF_SPRING = (
    "A spring on a vertex or an edge has {:.0e} times the stiffness of a cell, so its round-off "
    "swamps that cell. Lower it: a million times is enough to hold a point or a line."
)
_UNSETTLED_ITERATION = (
    "The result of the iteration does not fit the equations, and corrections do not settle it. "
    "Lower ksp_rtol, choose another preconditioner, or leave method, ksp_type, pc_type and "
    "ksp_max_it out, so that a direct solver can take over."
)


class Solver:
    """The solver of one matrix. A new matrix gets a new one, and so a new plan.

    Attributes:
        operator: The matrix.
        settings: Those of the problem.
        hidden_error: The relative error of the last solution that its residual may not show.
        is_singular: Whether the last solution was one of many.
    """

    def __init__(
        self,
        operator: Operator,
        settings: Settings,
        failures: dict[str, str] | None = None,
        earlier: "Solver | None" = None,
    ) -> None:
        """Make the plan. Nothing is built before it is needed.

        `failures` records why solvers have failed, by their names. The Jacobians of one nonlinear
        solve may share it, so that each leaves out what has failed on an earlier one. The factors
        of the solver of an `earlier` matrix are tried first, with corrections by the new operator.
        """
        self.operator, self.settings, self._traits = operator, settings, operator.traits()
        self._failures = {} if failures is None else failures
        self._costs = costs.Costs(settings.mesh, self._traits)
        self._builder = Builder(operator, settings, self._failures, self._costs.of_giving_up)
        self._recipes = plan(self._traits, settings.options, settings.method)
        self._inverse: Inverse | None = None
        self._reason, self._has_iteration = self.recipe.reason, self.recipe.is_iterative
        self.hidden_error, self.is_singular = 0.0, False
        self._lift: tuple[np.ndarray, np.ndarray] | None = None
        while len(self._recipes) > 1 and self.recipe.name in self._failures:
            self._reason = self._failures[self._recipes.pop(0).name]
        if earlier and earlier._is_worth_keeping() and _EARLIER not in self._failures:
            inverse: Any = copy.copy(earlier._inverse)
            inverse.accuracy = NEAR
            recipe = Recipe(_EARLIER, lambda _: inverse, earlier.recipe.is_condensed)
            self._recipes.insert(0, recipe._replace(reason=self._reason))
            self._reason = "those of an earlier Jacobian serve"

    def _is_worth_keeping(self) -> bool:
        """Return whether the inverse is a factorization that has cost many solves with it."""
        is_large = max(self._traits.size, self._traits.full_size) > 10 * SMALL
        is_exact = not (self.recipe.is_condensed and self._traits.lacks_terms)
        return bool(self._inverse and is_large and is_exact and not self._inverse.core.is_iterative)

    @property
    def recipe(self) -> Recipe:
        """The solver of the plan that is in use, or that will be tried next."""
        return self._recipes[0]

    @property
    def may_give_way(self) -> bool:
        """Whether another solver may take over from that one."""
        return len(self._recipes) > 1 and not self.recipe.is_final

    @property
    def ksp(self) -> KSP | None:
        """The KSP of the solver that is in use, or None if that is not built."""
        return self._inverse.core.ksp if self._inverse else None

    @property
    def strategy(self) -> Strategy:
        """That solver and the reason for it, as users see them."""
        is_iterative, reason = self.recipe.is_iterative, self._reason or "nothing is solved yet"
        if core := self._inverse.core if self._inverse else None:
            # A factorization may have found out more than the plan knew.
            first = self.recipe.reason or self._reason if core.is_iterative else core.reason
            is_iterative, reason = core.is_iterative, first or self._reason or core.reason
        return Strategy(self.recipe.is_condensed, is_iterative, reason)

    def prepare(self) -> Inverse:
        """Return the inverse in use. If there is none, build the first of the plan that works."""
        while self._inverse is None:
            try:
                inverse = self.recipe.build(self._builder)
            except Unsuitable as failure:
                self.give_way(failure)
                continue
            core, self._check = inverse.core, Check(inverse.core)
            if core.stall_test:
                share = self.recipe.successor
                core.stall_test.cost_of_factors = partial(self._costs.of_giving_up, share)
            if self.settings.monitor and core.is_iterative:
                core.ksp.setMonitor(self.settings.monitor)
            self.is_singular = False
            #: The number of solves, and the steps of all of them and of the last.
            self._work = np.zeros(3)
            is_mixed = self._traits.is_mixed and self.recipe.is_condensed
            self._is_verified = not (is_mixed or isinstance(inverse, Coupled))
            self._inverse = inverse
        return self._inverse

    def give_way(self, failure: Unsuitable, is_forced: bool = False) -> None:
        """Drop the present solver for the next, or raise its failure if no other may take over.

        With `is_forced`, the next takes over even from a solver that the user has asked for.
        """
        count, is_final = 1, self.recipe.is_final and not is_forced
        is_final |= failure.reason == NOT_DEFINITE and self.settings.has_own_penalty
        if isinstance(failure, NotCondensable):
            count, is_final = max(sum(recipe.is_condensed for recipe in self._recipes), 1), False
        if is_final or count == len(self._recipes):
            raise SolverError(str(failure)) from None
        self._failures |= {recipe.name: failure.reason for recipe in self._recipes[:count]}
        self._drop(failure.reason, count)

    def _drop(self, reason: str, count: int) -> None:
        self._recipes, self._reason, self._inverse = self._recipes[count:], reason, None
        vars(self).pop("_check", None)  # The memory of the factors is needed for the next.

    def _by_some_solver(self, task: Callable[[], np.ndarray]) -> np.ndarray:
        while True:
            try:
                return task()
            except Unsuitable as failure:
                self.give_way(failure)

    def solve(
        self,
        b: np.ndarray,
        x0: np.ndarray | None = None,
        rtol: float | None = None,
        transposed: bool = False,
        residual: Map | None = None,
    ) -> np.ndarray:
        """Return a solution that has passed the check or been refined, or raise `SolverError`.

        Args:
            b: The load, with zeros at the fixed unknowns.
            x0: An array with the Dirichlet values and zeros elsewhere, or None if all are zero.
            rtol: The relative error that the solution may keep, if more than round-off.
            transposed: Whether to solve with the conjugate transpose. Then x0 has to be None.
            residual: Returns b - A x, if that can be had with less round-off than its two terms.
        """
        if self._inverse and self.recipe.rivals and not self.is_singular:
            self._factor_if_cheaper()
        size = max(parallel.largest(self.settings.mesh.comm, a) for a in (b, x0) if a is not None)
        if 1e-300 < size < 1e-100 or 1e100 < size < 1e300:  # Its squares would leave the range.
            return size * self.solve(b / size, None if x0 is None else x0 / size, rtol, transposed)
        return self._by_some_solver(lambda: self._checked(b, x0, rtol, transposed, residual))

    def _factor_if_cheaper(self) -> None:
        """Change to the factors that cost least, if they would pay in twice the solves so far.

        A long run then takes at most 1.5 times as long as one that factors from the start.
        """
        count, total, last = self._work
        self._work[2] = 0
        # Solves get cheaper as their guesses improve, so none counts as dearer than the last.
        solves, each = 2 * count, float(min(total / max(count, 1), last))
        if solves * (each - costs.LEAST[1]) < 2 * costs.LEAST[0] or not self._traits.per_facet:
            return
        known, rivals = self._costs.by_name, self._rivals()
        if not (self.prepare().core.is_iterative or self.recipe.name not in known):
            each = known[self.recipe.name].solving
        # The choice among them looks further ahead, so as not to factor twice.
        rival = min(
            rivals, key=lambda own: np.dot(known[own.name], (1, solves + 100)), default=None
        )
        if rival and solves * (each - known[rival.name].solving) >= known[rival.name].factoring:
            self._change_to(rival)

    def _rivals(self) -> list[Recipe]:
        """Return the factorizations that fit in the memory, and have not failed."""
        names = self._costs.by_name.keys() - self._failures
        return [rival for rival in self.recipe.rivals if rival.name in names]

    def _change_to(self, rival: Recipe) -> None:
        """Put factors first. The present solver works, so it stays in the plan behind them."""
        others = [own for own in self._recipes if own.name != rival.name]
        self._recipes = [rival._replace(is_final=False), *others]
        self._drop(_MANY_SOLVES, 0)

    def approximate(self, residual: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the unchecked correction for a residual, to a caller that judges it itself."""
        return self._by_some_solver(lambda: self._once(residual, CLOSE, transposed))

    def estimate(self, residual: np.ndarray) -> np.ndarray:
        """Return an unchecked correction with about one right digit. Users do not see its steps."""
        with self.prepare().core.uncounted():
            return self._by_some_solver(lambda: self._once(residual, 0.1))

    def dual(self, load: np.ndarray) -> np.ndarray:
        """Return the transposed solution to about 1e-8, unchecked where the inverse is exact."""
        inverse = self.prepare()
        if inverse.accuracy or isinstance(inverse, Coupled):
            return self.solve(load, rtol=ALLOWED_ERROR, transposed=True)
        return self._by_some_solver(lambda: self._once(load, ALLOWED_ERROR, True))

    def choose_for_modes(self, load: np.ndarray, width: int) -> None:
        """Change to factors if LOBPCG would be slower without, for `width` loads like this one."""
        steps = None
        while True:
            is_iterative = self.recipe.is_iterative or self.prepare().core.is_iterative
            if is_iterative and self._traits.size <= WORTH_FACTORING[2]:
                rivals = {self._costs.by_name[own.name].factoring: own for own in self._rivals()}
                saved = costs.saved_by_mode(steps or 0) * width * self.recipe.step
                if min(rivals, default=np.inf) < saved:
                    self._change_to(rivals[min(rivals)])
                    steps = None
            if steps is not None:
                return
            try:  # This makes the factors, or shows how slow the iteration is.
                self._once(load, CLOSE)
                steps = self.prepare().core.ksp.getIterationNumber()
            except Unsuitable as failure:
                self.give_way(failure)

    def cycle(self) -> Cycle | None:
        """Return a cycle of the preconditioner or the factors, if the matrix suits LOBPCG."""
        inverse = self.prepare()
        if isinstance(inverse, Coupled):
            return partial(map, inverse.cycle) if inverse.may_be_definite else None
        if not (isinstance(inverse, Condensed | Assembled) and inverse.is_symmetric):
            return None
        if not inverse.core.is_iterative:
            # A problem that is factored from the start gets its modes to round-off.
            return inverse.solve_all if self._has_iteration and not inverse.accuracy else None
        if isinstance(inverse, Assembled) or inverse.accuracy or inverse.core.ksp.getType() != "cg":
            return None
        return partial(map, inverse.cycle)

    def _once(
        self,
        b: np.ndarray,
        rtol: float | None,
        transposed: bool = False,
        x0: np.ndarray | None = None,
    ) -> np.ndarray:
        """Apply the inverse once."""
        inverse = self.prepare()
        if x0 is None:
            x = inverse(b, rtol, transposed)
        elif isinstance(inverse, Condensed) and inverse.can_lift:
            x = inverse(b, rtol, transposed, x0)
        else:
            x = x0 + inverse(b - self.lifted(x0), rtol, transposed)
        steps = inverse.core.ksp.getIterationNumber() * self.recipe.step + costs.GUESS
        self._work[1:] += steps + costs.PRODUCT * (inverse.accuracy == NEAR)
        # Corrections cannot remove an error that each of them makes again.
        is_penalized = isinstance(inverse, Condensed) and inverse.is_penalized and not transposed
        if is_penalized and self.settings.method != "shifted" and self._check.error() > _HOPELESS:
            raise NotCondensable("round-off in its penalty spoils the condensed one")
        return x

    def lifted(self, x0: np.ndarray) -> np.ndarray:
        """Return the product with Dirichlet values. In time steps they often keep their shape."""
        comm, (last, product) = self.settings.mesh.comm, self._lift or (0 * x0, 0 * x0)
        sums = parallel.total(comm, np.array([np.vdot(last, x0), np.vdot(last, last)]))
        factor = sums[0] / (sums[1] or 1)
        is_new = np.abs(x0 - factor * last) > 100 * EPS * np.abs(x0)
        if not parallel.anywhere(comm, is_new.any()):
            return factor * product
        self._lift = x0.copy(), self.operator.apply(x0)
        return self._lift[1]

    def _checked(
        self,
        b: np.ndarray,
        x0: np.ndarray | None,
        rtol: float | None,
        transposed: bool,
        residual: Map | None,
    ) -> np.ndarray:
        """Solve with the present inverse, and refine unless that is exact and passes the check."""
        has_springs = self._springs > _MILD_SPRING
        inverse, has_tolerance = self.prepare(), self.settings.has_tolerance
        core = inverse.core
        first_rtol = max(rtol or 0, _INNER[inverse.accuracy]) if inverse.accuracy >= NEAR else rtol
        x = self._once(b, None if has_tolerance else first_rtol, transposed, x0)
        self._work[0] += 1
        # The tolerance of an iteration that the user has chosen is the accuracy that they want.
        is_chosen = has_tolerance or not (core.is_ours or inverse.accuracy)
        goal = max(rtol or 0, core.tolerance if is_chosen else 0)
        self.hidden_error = 0.0
        if goal == np.inf:
            return x
        error = np.inf if inverse.accuracy or transposed else self._error(b, x)
        if has_springs:
            # The elimination of a cell's interior may cancel a spring, and leave its round-off.
            error = max(error, 2 * ALLOWED_ERROR)
        self.hidden_error = min(error, rtol or 0)
        if error <= max(goal, ALLOWED_ERROR):
            return x

        # If only round-off is in doubt and x fits the load, then x is one of many solutions.
        has_solution = error < np.inf and self._check.fits_load()
        try:
            if not (has_solution and self.is_singular):
                is_trusted = goal > NOISE or not _SINGULAR < error < np.inf
                return self._refined(b, x, max(goal, TOLERANCE), transposed, residual, is_trusted)
        except Unsuitable as failure:
            if self.spring_advice:
                raise Unsuitable(failure.reason, self.spring_advice) from None
            has_alternative = error <= _SINGULAR and (core.is_iterative or self.may_give_way)
            if has_alternative or not has_solution:
                raise
            self.is_singular = error > _SINGULAR
        if self.settings.method != "shifted":
            warn(_NEARLY_SINGULAR)
        return x

    @functools.cached_property
    def _springs(self) -> float:
        """The stiffness of the springs over that of their cells. Too much raises `SolverError`."""
        if (ratio := self.operator.spring_ratio()) > _MOST_SPRING:
            raise SolverError(_STIFF_SPRING.format(ratio))
        return ratio

    @property
    def spring_advice(self) -> str:
        """What to say of a failure, if springs are stiff enough to have caused it."""
        return _STIFF_SPRING.format(self._springs) * (self._springs > _MILD_SPRING**2)

    def _error(self, b: np.ndarray, x: np.ndarray) -> float:
        """Return the relative error that the solution of an exact inverse may have.

        Cells are eliminated without pivoting, which the units of several fields may make unsafe. So
        such an inverse has to leave a small residual in the whole operator, until that has been
        seen for a solution in which no field is zero. The same holds for `Coupled`, which has the
        terms on faces in a shape of its own, unless its solution is to be rough anyway.
        """
        error = self._check.error()
        limit = max(BACKWARD_ERROR, 1e3 * self.prepare().core.tolerance)
        if not self._is_verified and error < np.inf and (self._traits.is_mixed or limit < NOISE):
            norm = next(iter(self.operator.norms(x)))
            if not norm.of_residual(b - self.operator.apply(x)) <= limit * norm(x):
                return np.inf
            self._is_verified = not norm.fields or bool(norm.fields(x).all())
        return error

    def _refined(
        self,
        b: np.ndarray,
        x: np.ndarray,
        goal: float,
        transposed: bool,
        own: Map | None,
        is_trusted: bool,
    ) -> np.ndarray:
        """Correct a solution by the residual of the operator, or raise `Unsuitable`.

        Unless the inverse `is_trusted`, the matrix may be singular, and corrections may settle on
        any of its solutions. So they have to reach the same one from a second start.
        """
        core, accuracy = self.prepare().core, self.prepare().accuracy

        def residual_of(x: np.ndarray) -> np.ndarray:
            if own:
                return core.in_range(own(x))
            return core.in_range(b - self.operator.apply(x, transposed))

        def correction(residual: np.ndarray) -> np.ndarray:
            residual = norm.worst_part(residual) if core.is_iterative else residual
            return self._once(residual, _INNER.get(accuracy, CLOSE), transposed)

        def tolerance(x: np.ndarray) -> float:
            return goal * norm.of_result(x)

        is_earlier = self.recipe.name == _EARLIER
        most = _MOST_WITH_EARLIER if is_earlier else MAX_CORRECTIONS if accuracy == NEAR else np.inf
        with core.uncounted():
            for norm in self.operator.norms(x):
                given = residual_of, correction, accuracy, norm, tolerance, norm(x) * is_trusted
                outcome = refine(x, *given, most=most)
                # The solution of a singular system with data that does not fit runs away.
                if not (outcome.is_converged and norm(outcome.x) <= 0.1 / NOISE * norm(x)):
                    continue
                if is_trusted:
                    return outcome.x
                noise = np.random.default_rng(norm.comm.rank).random(len(x), dtype=np.float32)
                other = refine(x + correction(residual_of(x * noise)), *given, most=most).x
                if norm(other - outcome.x) <= 100 * NOISE * norm(outcome.x):
                    return outcome.x
        if is_earlier:
            raise Unsuitable(self.recipe.reason)
        if accuracy == NEAR:
            raise NotCondensable("its terms on interior facets are too strong to leave out")
        if core.is_iterative:
            raise Unsuitable("corrections by the iteration do not settle", _UNSETTLED_ITERATION)
        message = f"Corrections do not settle the solution. {SINGULAR_ADVICE}"
        raise Unsuitable("corrections by the condensed one do not settle", message)
