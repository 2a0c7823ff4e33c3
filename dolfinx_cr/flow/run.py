"""A run in time: its steps, its clock and its lines of progress."""

import math
import time as clock
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from dolfinx import fem

from dolfinx_cr.flow.equations import Equations
from dolfinx_cr.flow.forces import Forces
from dolfinx_cr.flow.stepping import START, Stepper
from dolfinx_cr.mesh import parallel

#: The most seconds between two lines of progress.
_SILENCE = 30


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
        forces: Forces,
        state: np.ndarray,
        times: tuple[float, float, float],
        time: fem.Constant | None,
        progress: bool,
    ) -> None:
        """Take the initial state, and the start, the step and the end."""
        self._equations, self._stepper, self._forces, self._time = equations, stepper, forces, time
        self.velocity, self.pressure = equations.functions()
        equations.store(state, self.velocity, self.pressure)
        stepper.record(times[0], state)
        self._steps = self._run(*times, progress and equations.comm.rank == 0)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> tuple[float, fem.Function, fem.Function]:
        return next(self._steps), self.velocity, self.pressure

    def _set_time(self, time: float) -> None:
        if self._time is not None:
            self._time.value = time

    def _run(self, start: float, step: float, end: float, prints: bool) -> Iterator[float]:
        count, reached = max(1, math.ceil((end - start) / step - 1e-3)), start
        began = printed = clock.monotonic()
        for index in range(1, count + 1):
            target = end if index == count else start + index * step
            self._forces.record(None)
            try:
                for part in START if index == 1 else (1,):
                    self._set_time(time := target - (1 - part) * (target - reached))
                    self._equations.update()
                    state, acceleration = self._stepper.advance(time)
            except Exception:
                self._set_time(reached)
                raise
            reached, now = target, clock.monotonic()
            self._equations.store(state, self.velocity, self.pressure)
            self._forces.record(state, acceleration)
            if prints and (10 * index % count < 10 or now > printed + _SILENCE):
                printed, solves = now, self._stepper.solves / index
                effort = f"{solves:.1f} solves per step, {now - began:.0f} s"
                print(f"t = {target:<8.6g} step {index} of {count}, {effort}", flush=True)
            yield target


def checked_times(comm: Any, time: Any, step: Any, end: Any) -> tuple[float, float, float]:
    """Return the start, the step and the end, or raise on every rank."""
    with parallel.collective_errors(comm):
        if not (time is None or (isinstance(time, fem.Constant) and not time.ufl_shape)):
            raise TypeError(
                f"time must be a scalar dolfinx.fem.Constant, got {type(time).__name__}."
            )
        start, step, end = (
            float(np.real(value.value if isinstance(value, fem.Constant) else value))
            for value in (0 if time is None else time, step, end)
        )
        if not 0 < step < math.inf:
            raise ValueError(f"step must be positive and finite, got {step}.")
        if not -math.inf < start < end < math.inf:
            raise ValueError(
                f"end must be finite and after the start, {start:g}, got {end}. "
                "A run starts at the value of `time`, or else at 0."
            )
        if not start + step / 8 > start or not end + step / 8 > end:
            raise ValueError(f"step is lost in the round-off of the time, got {step}. Raise it.")
    is_same = len(set(comm.allgather((start, step, end)))) == 1
    parallel.require(
        comm, is_same, "time, step or end differs between ranks. Pass the same on all."
    )
    return start, step, end
