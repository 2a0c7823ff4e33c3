from unittest import mock

import numpy as np
import pytest
from helpers import constant, last, rate, square

import dolfinx_cr as cr


class Pulse:
    """A flow that the space holds, with a sharp pulse at t = 1/2."""

    def __init__(self, sharpness, p=3):
        self.V = cr.functionspace(square(3), p, shape=(2,), enriched=p == 2)
        self.time, self.sharpness = constant(self.V.mesh, 0), sharpness
        bcs = [cr.dirichletbc(self.velocity, self.V)]
        self.problem = cr.NavierStokesProblem(self.V, self.force, bcs=bcs, viscosity=0.01)

    def amplitude(self):
        shift = self.sharpness * (self.time.value.real - 0.5)
        return 1 + np.exp(-(shift**2)), -2 * self.sharpness * shift * np.exp(-(shift**2))

    def velocity(self, x):
        return self.amplitude()[0] * np.array([x[1] ** 2, x[0] ** 2])

    def force(self, x):
        size, growth = self.amplitude()
        carried = 2 * size**2 * x[0] * x[1] * x[:2]
        return growth * np.array([x[1] ** 2, x[0] ** 2]) + carried - 0.02 * size

    def run(self, step, **options):
        self.time.value = 0
        return self.problem.steps(self.velocity, step, 1, time=self.time, progress=False, **options)

    def worst(self, run):
        return max(cr.errornorm(self.velocity, uh) for _, uh, _ in run)


@pytest.mark.parametrize("p", [2, 3])
def test_second_order_with_a_length_that_keeps_changing(p):
    flow, errors = Pulse(3, p), []
    for mean in 0.02, 0.01:
        solvers = flow.problem._solvers
        with mock.patch.object(solvers, "create", wraps=solvers.create) as create:
            errors.append(flow.worst(flow.run(lambda t, h=mean: h * (1 + 0.3 * np.sin(t / h)))))
        assert flow.time.value == 1
        assert 1 <= create.call_count <= 4
    assert rate(errors) == pytest.approx(2, abs=0.2)


def test_length_may_be_set_between_steps():
    flow = Pulse(1)
    length = constant(flow.V.mesh, 0.1)
    run, times = flow.run(length), []
    for t, _, _ in run:
        times.append(t)
        length.value = 0.001 if len(times) == 2 else 0.1
        if len(times) == 5:
            run.step = 0.25
    assert times == pytest.approx([0.1, 0.2, 0.201, 0.301, 0.401, 0.651, 0.901, 1])
    assert cr.errornorm(flow.velocity, run.velocity) < 1e-2


def test_tolerance_spends_its_steps_on_the_pulse():
    flow, errors = Pulse(20), []
    for tolerance in 1e-3, 1e-3 / 27:
        run = flow.run(0.01, tolerance=tolerance)
        times, worst = np.transpose([(t, cr.errornorm(flow.velocity, uh)) for t, uh, _ in run])
        errors.append(worst.max())
    lengths = np.diff(times)
    assert lengths.max() > 20 * lengths[np.searchsorted(times, 0.5)]
    assert 4 < errors[0] / errors[1] < 20
    assert errors[1] < flow.worst(flow.run(1 / len(times))) / 3


def test_tolerance_shortens_the_first_step_and_starts_from_rest():
    V = cr.functionspace(square(3), 3, shape=(2,))
    lid = cr.dirichletbc(lambda x: (4 * x[0] * (1 - x[0]) * (x[1] > 0.999), 0), V)
    problem = cr.NavierStokesProblem(V, 0, bcs=[lid], viscosity=0.1)
    run = problem.steps(0, 5, 20, tolerance=1e-3, progress=False)
    times = [t for t, _, _ in run]
    assert times[0] < 0.1
    assert len(times) < 50
    assert cr.errornorm(problem.solve()[0], run.velocity) < 1e-4


def test_bad_input():
    flow = Pulse(1)
    for tolerance in 0, 2, np.nan:
        with pytest.raises(ValueError, match="tolerance is relative"):
            flow.run(0.1, tolerance=tolerance)
    with pytest.raises(ValueError, match="step must be positive"):
        last(flow.run(lambda t: 0.25 - t))
    assert flow.time.value == 0.25
