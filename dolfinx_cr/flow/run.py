"""A run in time: the lengths of its steps, its clock and its lines of progress."""

import math
import time as clock
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeAlias

import numpy as np
from dolfinx import fem

from dolfinx_cr.engine.errors import SolverError
from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.forces import FlowForces
from dolfinx_cr.flow.stepping import START, Step, Stepper
from dolfinx_cr.mesh import parallel

#: A number, a `Constant`, or a function of the time at which the step starts.
StepLength: TypeAlias = float | fem.Constant | Callable[[float], float]

#: The most seconds between two lines of progress.
_SILENCE = 30
#: How often the first step, and how often any other, may be tried again with a shorter length.
_RETRIES = 4, 12


def _number(value: Any) -> float:
    return float(np.real(value.value if isinstance(value, fem.Constant) else value))


class Schedule:
    """The times of a run, as the user gave them.

    Attributes:
        start: The time at which it starts.
        end: The time at which the run stops.
        rule: What gives the length of the next step.
        tolerance: The relative error that a step may make, or None.
    """

    def __init__(self, comm: Any, time: Any, step: StepLength, end: Any, tolerance: Any) -> None:
        """Check the arguments of `steps`, or raise on every rank."""
        self._comm, self.rule = comm, step
        with parallel.collective_errors(comm):
            if not (time is None or (isinstance(time, fem.Constant) and not time.ufl_shape)):
                raise TypeError(
                    f"time must be a scalar dolfinx.fem.Constant, got {type(time).__name__}."
                )
            self.start, self.end = _number(0 if time is None else time), _number(end)
            if not -math.inf < self.start < self.end < math.inf:
                raise ValueError(
                    f"end must be finite and after the start, {self.start:g}, got {self.end}. "
                    "A run starts at the value of `time`, or else at 0."
                )
            self.tolerance = None if tolerance is None else _number(tolerance)
            if self.tolerance is not None and not 1e-12 <= self.tolerance < 1:
                raise ValueError(f"tolerance is relative, from 1e-12 to below 1; got {tolerance}.")
        self.length(self.start)

    def length(self, time: float) -> float:
        """Return the length of the step from some time, or raise on every rank."""
        with parallel.collective_errors(self._comm):
            is_function = callable(self.rule) and not isinstance(self.rule, fem.Constant)
            step = _number(self.rule(time) if is_function else self.rule)  # type: ignore[operator]
            if not 0 < step < math.inf:
                raise ValueError(f"step must be positive and finite, got {step}.")
            if not time + step / 8 > time or not self.end + step / 8 > self.end:
                raise ValueError(
                    f"step is lost in the round-off of the time, got {step}. Raise it."
                )
        if len(set(self._comm.allgather((time, step, self.end, self.tolerance)))) > 1:
            raise ValueError("time, step or end differs between ranks. Pass the same on all.")
        return step


class Run:
    """An iterator over (time, velocity, pressure) after each step.

    Attributes:
        velocity: The function that every step overwrites. At first it holds the initial velocity.
        pressure: Likewise. At first it is zero.
    """

    def __init__(
        self,
        equations: Equations,
        stepper: Stepper,
        forces: FlowForces,
        state: np.ndarray,
        schedule: Schedule,
        time: fem.Constant | None,
        progress: bool,
    ) -> None:
        """Take the initial state."""
        self._equations, self._stepper, self._forces, self._time = equations, stepper, forces, time
        self._schedule, self._reached, self._largest = schedule, schedule.start, 0.0
        self.velocity, self.pressure = equations.functions()
        equations.store(state, self.velocity, self.pressure)
        self._initial = schedule.start, state, equations.flux(state)
        stepper.start(*self._initial, min(self.step, schedule.end - schedule.start))
        # Steps of one length are counted from where that began, so that round-off does not add up.
        self._stretch = schedule.start, math.nan, 0
        self._is_fixed = schedule.tolerance is None and np.isscalar(schedule.rule)
        self._steps = self._run(progress and equations.comm.rank == 0)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> tuple[float, fem.Function, fem.Function]:
        return next(self._steps), self.velocity, self.pressure

    @property
    def step(self) -> float:
        """The length of the next step. It may be set between steps."""
        return self._schedule.length(self._reached)

    @step.setter
    def step(self, value: StepLength) -> None:
        self._schedule.rule, self._is_fixed = value, False

    def _set_time(self, time: float) -> None:
        if self._time is not None:
            self._time.value = time

    def _attempt(self, length: float) -> Step:
        """Compute the next step. The first is made of shorter ones."""
        (origin, earlier, count), end = self._stretch, self._schedule.end
        origin, count = (origin, count + 1) if length == earlier else (self._reached, 1)
        self._stretch, target = (origin, length, count), origin + count * length
        target = end if target > end - 1e-3 * length else target
        is_first, step = self._reached == self._schedule.start, None
        if is_first:
            self._stepper.start(*self._initial, target - self._reached)
        for part in START if is_first else (1,):
            if step:
                self._stepper.accept(step)
            self._set_time(time := target - (1 - part) * (target - self._reached))
            self._equations.update()
            step = self._stepper.attempt(time)
        assert step
        return step

    def _controlled(self, tolerance: float) -> Step:
        """Compute a step whose error is within the tolerance, and choose the length of the next."""
        is_first = self._reached == self._schedule.start
        for retries in range(_RETRIES[not is_first], -1, -1):
            length, failure = self.step, None
            try:
                step = self._attempt(length)
                error, size = self._stepper.local_error(step)
                factor = (tolerance * max(size, self._largest) / error) ** (1 / 3) if error else 3.0
            except SolverError as cause:
                factor, failure = 0.0, cause
            # A flow that starts from rest or with a jolt looks alike on all short scales of time.
            if factor >= 1 or (is_first and not (retries or failure)):
                self._largest = max(size, self._largest)
                # A length that stays needs no new factorization.
                self.step = length * (min(0.9 * factor, 2) if factor > 1.4 else 1)
                return step
            self.step = min(length, self._schedule.end - self._reached) * max(0.85 * factor, 0.2)
        raise failure or SolverError(
            f"No step from t = {self._reached:.6g} meets the tolerance, down to a length of "
            f"{length:.3g}. If the data jumps there, end the run at the jump and start another."
        )

    def _run(self, prints: bool) -> Iterator[float]:
        start, end, tolerance = self._schedule.start, self._schedule.end, self._schedule.tolerance
        began = printed = clock.monotonic()
        index = tenths = 0
        while self._reached < end:
            self._forces.forget()
            try:
                step = (
                    self._attempt(self.step) if tolerance is None else self._controlled(tolerance)
                )
            except Exception:
                self._set_time(self._reached)
                raise
            state, length = self._stepper.accept(step), self._stretch[1]
            self._equations.store(state, self.velocity, self.pressure)
            self._forces.take(self._equations, state, step.acceleration)
            self._reached, index, now = step.time, index + 1, clock.monotonic()
            tenths, before = int(10 * (step.time - start) / (end - start) + 1e-9), tenths
            if prints and (tenths > before or now > printed + _SILENCE):
                count = max(1, math.ceil((end - start) / length - 1e-3))
                place = f"of {count}" if self._is_fixed else f"of length {length:.3g}"
                effort = f"{self._stepper.solves / index:.1f} solves per step, {now - began:.0f} s"
                print(f"t = {step.time:<8.6g} step {index} {place}, {effort}", flush=True)
                printed = now
            yield step.time
