"""Random equations, methods and controls, for derivatives through steps."""

import warnings

import numpy as np

from dolfrac import BDF, L1, Adaptive, PiecewiseLinear, solve
from dolfrac.readings.sensors import Sensors
from dolfrac.sensitivity.controls import Controls
from dolfrac.sensitivity.jacobian import Jacobian
from dolfrac.solution import inside_of

from support import COMM
from support.controls import CASES, STEPPED_CASES, Parts, along, direction, entries

# An order of exactly 1 has only a one-sided neighbourhood for `L1`, and is tested by itself.
FAMILIES = STEPPED_CASES + [case for case in CASES if case.__name__ != "order_one"]
NOT_FOR_L1 = ("wave", "sine_gordon", "other_derivatives")


class Draw:
    """A family with random values, some of its controls, a method, sensors, times and weights."""

    def __init__(self, seed, method=None, case=None):
        self.rng = rng = np.random.default_rng(seed)
        self.case = case or FAMILIES[seed % len(FAMILIES)]
        parts = Parts()
        self.problem = self.case(parts)
        for control in parts.controls:
            entries(control)[...] *= rng.uniform(0.8, 1.1)
        is_chosen = rng.random(len(parts.controls)) < (0.6 if case is None else 1)
        is_chosen[rng.integers(len(is_chosen))] = True
        self.controls = [c for c, yes in zip(parts.controls, is_chosen, strict=True) if yes]
        end = 10 ** rng.uniform(-1.3, -0.3)
        self.times = end * rng.permutation([0, 1, *rng.uniform(0.2, 1, rng.integers(3))])
        self.sensors = rng.uniform(0.05, 0.95, (rng.integers(1, 4), 2))
        self.method = method or self._method()
        self.solution = self.solved()
        self.weights = rng.uniform(0.5, 1.5, self.solution.sample(self.sensors, self.times).shape)

    def _method(self):
        rng = self.rng
        # More than 32 steps reach the compressed part of a history.
        steps = int(rng.choice([5, 12, 45], p=[0.4, 0.4, 0.2]))
        name = self.case.__name__
        if name not in NOT_FOR_L1 and rng.random() < 0.5:
            return L1(steps, rng.choice([1, 2, 3.5]), rng.choice(["full", "compressed"]))
        return BDF(int(rng.integers(1, 3 if name in NOT_FOR_L1 else 5)), steps)

    def solved(self, method=None):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "t = .* lies inside the first step")
            return solve(self.problem, self.times, method or self.method)

    def value(self, changes, step, method=None):
        """The weighted sum of the readings, after a step of the controls."""
        starts = [entries(control).copy() for control in self.controls]
        for control, change in zip(self.controls, changes, strict=True):
            entries(control)[...] += step * change
        readings = self.solved(method).sample(self.sensors, self.times)
        for control, start in zip(self.controls, starts, strict=True):
            entries(control)[...] = start
        return np.sum(self.weights * readings)

    def slopes(self):
        """A random direction for each control, and the derivative along each."""
        changes = [direction(control, self.rng) for control in self.controls]
        gradients = self.solution.gradient(self.controls, self.sensors, self.times, self.weights)
        return changes, np.array(list(map(along, gradients, changes)))

    def taylor(self):
        """The relative distance from differences, and the order of Taylor's remainder."""
        changes, slopes = self.slopes()
        has_kinks = any(isinstance(control, PiecewiseLinear) for control in self.controls)
        step = 1e-6 if has_kinks or self.case.__name__ == "tabulated" else 2e-4
        values = {k: self.value(changes, k * step) for k in (0, 1, -1, 2, -2)}
        difference = (8 * (values[1] - values[-1]) - values[2] + values[-2]) / (12 * step)
        # A sensor in a corner cell can read nothing but the walls.
        size = np.abs(slopes).sum() or 1.0
        remainders = [values[k] - values[0] - k * step * slopes.sum() for k in (2, 1)]
        # The readings are linear in some controls, and the remainder is then rounding.
        is_rounding = abs(remainders[1]) < 1e-11 * (abs(values[0]) + size)
        order = 2.0 if is_rounding else np.log2(remainders[0] / remainders[1])
        return abs(slopes.sum() - difference) / size, order

    def dot_product(self):
        """The relative difference of ⟨Jx, y⟩ and ⟨x, Jᵀy⟩."""
        system, trajectory = inside_of(self.solution)
        controls = Controls(COMM, self.controls, mesh=self.problem.V.mesh)
        sensors = Sensors(system.discretisation, self.sensors)
        jacobian = Jacobian(system, trajectory, controls, sensors, self.times)
        x = np.random.default_rng([self.rng.integers(99), COMM.rank]).normal(size=controls.size)
        y = self.rng.normal(size=self.weights.shape).reshape(len(self.times), -1)
        terms = jacobian.forward(x[None]) * y
        transposed = COMM.allreduce(x @ jacobian.backward(y[None])[0])
        return abs(terms.sum() - transposed) / (np.abs(terms).sum() or 1.0)

    def distance_from_the_limit(self):
        """After `Adaptive`: the relative distance from differences of far tighter solves."""
        changes, slopes = self.slopes()
        step, tight = 1e-3, Adaptive(1e-9)
        values = {k: self.value(changes, k * step, tight) for k in (1, -1, 2, -2)}
        difference = (8 * (values[1] - values[-1]) - values[2] + values[-2]) / (12 * step)
        return abs(slopes.sum() - difference) / np.abs(slopes).sum()
