"""A closed loop on the true plant: where it rests, whether it is stable, and rollouts of it.

The loop's state z holds the plant's state, the latest inputs with the oldest first, and the
controller's memory. Arrays of such states are (batch, size).
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from verdicts.cases import Case

# A step of the integrator is at most this share of the fastest time constant.
LONGEST_STEP = 0.3
# Derivatives are central differences over this share of each variable's size.
_DIFFERENCE = 1e-5
# A mode that decays more slowly than this share of the plant's speed counts as on the axis, since
# the differences are not exact.
_SLOWEST_DECAY = 1e-6
# Distances are in units of the region. From `_SETTLED` the linearised loop takes over; from
# `_NEAR` too, if it has predicted the last stretch to `_AS_LINEAR` of that distance.
_SETTLED = 0.01
_NEAR = 0.3
_AS_LINEAR = 1e-3
_ESCAPED = 1e3
_JUST_INSIDE = 0.99
_STEPS_IN_STRETCH = 25
_MOST_STRETCHES = 60
# A controller may count its first steps, until it has seen enough references.
_STEPS_TO_START_UP = 4
# A state is at rest if it moves by less than this distance.
_AT_REST = 1e-9
_MOST_NEWTON_STEPS = 12
# A start that is still out at the end is on its way back if its last quarter stayed within this
# share of the distance in the quarter before.
_SHRINKING = 0.95


class Policy(Protocol):
    """A controller in the plant's units."""

    memory_size: int
    is_linear: bool

    def step(
        self, x: np.ndarray, on_the_way: np.ndarray, memory: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The input and the next memory. `on_the_way` are the inputs within the dead time."""


def runge_kutta(field: Callable[[np.ndarray], np.ndarray], x: np.ndarray, h: float) -> np.ndarray:
    """One step of the classical method. It calls `field` at the start, twice half way, and last."""
    k1 = field(x)
    k2 = field(x + h / 2 * k1)
    k3 = field(x + h / 2 * k2)
    k4 = field(x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def jacobian(
    function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Of a batched function, with respect to variables in units of their `sizes`."""
    offsets = _DIFFERENCE * np.diag(sizes)
    above, below = np.split(function(point + np.concatenate([offsets, -offsets])), 2)
    return (above - below).T / (2 * _DIFFERENCE)


class Step(NamedTuple):
    """The next states; samples whose squares sum to the step's cost; and who passed a limit."""

    z: np.ndarray
    weighted: np.ndarray
    passed_limit: np.ndarray


class Loop:
    """The true plant under a policy, at a `period` or else continuously.

    The `starts`, (batch, n), show how fast it moves. A `fineness` above 1 shortens the steps.
    """

    def __init__(
        self, case: Case, policy: Policy, period: float | None, starts: np.ndarray, fineness: int
    ) -> None:
        self.plant, self.limits = case.plant, case.limits
        self.policy = policy
        self.period = period
        self.delay = case.disguise.delay
        self.fineness = fineness
        self.starts = np.pad(starts, ((0, 0), (0, self._n_stored + policy.memory_size)))

        longest = LONGEST_STEP / self._fastest_motion(starts) / fineness
        self.seconds = period or longest
        self._substeps = math.ceil(self.seconds / longest)

    @property
    def _n_stored(self) -> int:
        """The input before those that are on the way is kept too, for a rate limit."""
        if self.period is None:
            return 0
        return (self.delay + 1) * self.plant.n_inputs

    @property
    def is_linear(self) -> bool:
        return self.plant.is_linear and self.policy.is_linear and self.limits.kind == "none"

    def with_short_steps(self) -> "Loop":
        """The same loop, integrated so finely that an undamped swing does not seem to decay."""
        finer = copy.copy(self)
        finer._substeps *= 4
        return finer

    def _continuous_input(self, x: np.ndarray) -> np.ndarray:
        nothing = x[:, :0]
        u, _ = self.policy.step(x, nothing, nothing)
        return self.limits.clip(u)

    def _fastest_motion(self, starts: np.ndarray) -> float:
        """In 1/s: the largest eigenvalue at the set point and at some of the starts."""
        plant = self.plant

        def field(x: np.ndarray) -> np.ndarray:
            if self.period is None:
                return plant.derivative(x, self._continuous_input(x))
            return plant.derivative(x, np.zeros(plant.n_inputs))

        stride = max(1, len(starts) // 12)
        # A start on the edge may lie where an angle wraps. The policy's jump there is no motion.
        states = [np.zeros(plant.n_states), *_JUST_INSIDE * starts[::stride]]
        slopes = np.array([jacobian(field, x, np.ones(plant.n_states)) for x in states])
        return max(plant.speed, np.abs(np.linalg.eigvals(np.nan_to_num(slopes))).max())

    def step(self, z: np.ndarray) -> Step:
        """One period, or one step of the integrator in continuous time."""
        n, m = self.plant.n_states, self.plant.n_inputs
        x, stored, memory = np.split(z, [n, n + self._n_stored], 1)
        if self.period is None:
            x, weighted, passed_limit = self._integrate(x, self._continuous_input)
        else:
            on_the_way = stored[:, m:]
            wanted, memory = self.policy.step(x, on_the_way, memory)
            last = stored[:, -m:]
            most_change = self.limits.rates * self.period
            u = self.limits.clip(np.clip(wanted, last - most_change, last + most_change))
            stored = np.concatenate([on_the_way, u], 1)
            acting = stored[:, :m]
            x, weighted, passed_limit = self._integrate(x, lambda x: acting)
        return Step(np.concatenate([self.plant.wrap(x), stored, memory], 1), weighted, passed_limit)

    def _integrate(
        self, x: np.ndarray, input_at: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        plant = self.plant
        samples = []

        def field(x: np.ndarray) -> np.ndarray:
            u = input_at(x)
            samples.append(np.concatenate([plant.wrap(x)[:, : plant.n_measured], u], 1))
            return plant.derivative(x, u)

        h = self.seconds / self._substeps
        passed_limit = np.zeros(len(x), bool)
        for _ in range(self._substeps):
            x = runge_kutta(field, x, h)
            passed_limit |= (np.abs(x) > self.limits.states).any(1)
        quadrature = np.tile([h / 6, h / 3, h / 3, h / 6], self._substeps)
        weights = np.outer(quadrature, np.concatenate([plant.Q, plant.R])).flatten()
        return x, np.concatenate(samples, 1) * np.sqrt(weights), passed_limit


class Rest:
    """The state in which a loop rests, near the set point, and the loop linearised there.

    Attributes:
        sizes: Of each entry of z. It is zero for a part of the memory that never moves.
        transition: The linearised step, on the `deviation`.
    """

    def __init__(self, loop: Loop, scale: np.ndarray) -> None:
        self.loop = loop
        self.sizes = self._sizes(scale)
        self._moving = self.sizes > 0

        self.z = np.zeros(len(self.sizes))
        for _ in range(_STEPS_TO_START_UP):
            self.z = self._next(self.z)
        self.z[: len(scale)] = 0
        self._find_by_newton()

    def _sizes(self, scale: np.ndarray) -> np.ndarray:
        """The units of a controller's memory are unknown, so a few steps must show them."""
        z = self.loop.starts
        largest = np.zeros(z.shape[1])
        # A reading may have to pass through the whole memory to reach its last entry.
        for _ in range(self.loop.policy.memory_size + 1):
            z = self.loop.step(z).z
            largest = np.maximum(largest, np.median(np.nan_to_num(np.abs(z)), 0))
        largest[: len(scale)] = scale
        inputs = slice(len(scale), len(largest) - self.loop.policy.memory_size)
        largest[inputs] = largest[inputs].max(initial=1.0)
        return largest

    def _next(self, z: np.ndarray) -> np.ndarray:
        return self.loop.step(z[None]).z[0]

    def _linearised(self, loop: Loop) -> np.ndarray:
        slopes = jacobian(lambda z: self.deviation(loop.step(z).z), self.z, self.sizes)
        return slopes[:, self._moving]

    def _find_by_newton(self) -> None:
        self.is_found = False
        for _ in range(_MOST_NEWTON_STEPS):
            self.transition = self._linearised(self.loop)
            drift = self.deviation(self._next(self.z))
            if not np.isfinite(self.transition).all():
                return
            if np.abs(drift).max() < _AT_REST:
                self.is_found = True
                return
            correction, *_ = np.linalg.lstsq(np.eye(len(drift)) - self.transition, drift)
            self.z[self._moving] += correction * self.sizes[self._moving]

    def deviation(self, z: np.ndarray) -> np.ndarray:
        """From the rest, in units of the sizes."""
        return (z - self.z)[..., self._moving] / self.sizes[self._moving]

    @property
    def is_stable(self) -> bool:
        if not self.is_found:
            return False
        least_decay = _SLOWEST_DECAY * self.loop.plant.speed * self.loop.seconds
        poles = np.linalg.eigvals(self._linearised(self.loop.with_short_steps()))
        return bool(np.abs(poles).max() < 1 - least_decay)

    def cost_to_go(self, z: np.ndarray) -> np.ndarray:
        """Of the linearised loop, which must be stable."""
        slopes = jacobian(lambda z: self.loop.step(z).weighted, self.z, self.sizes)[:, self._moving]
        value = solve_discrete_lyapunov(self.transition.T, slopes.T @ slopes, method="bilinear")
        deviation = self.deviation(z)
        return np.sum(deviation @ value * deviation, 1)


@dataclass(frozen=True)
class Rollouts:
    """What became of each start. One that is neither `returned` nor `lost` was still coming back.

    The `cost` is that of the way to the loop's own rest, so that an offset leaves it finite.
    """

    returned: np.ndarray
    lost: np.ndarray
    passed_limit: np.ndarray
    cost: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        return self.returned & ~self.passed_limit


def roll_out(rest: Rest) -> Rollouts:
    """Run a stable loop from its starts, until each has settled or escaped."""
    loop = rest.loop
    z = loop.starts.copy()
    cost = np.zeros(len(z))
    passed_limit = np.zeros(len(z), bool)
    returned = np.full(len(z), loop.is_linear)
    escaped = np.zeros(len(z), bool)
    weighted_at_rest = loop.step(rest.z[None]).weighted
    over_stretch = np.linalg.matrix_power(rest.transition, _STEPS_IN_STRETCH)
    distances = []

    # A finer run is also a longer one.
    for _ in range(_MOST_STRETCHES * loop.fineness**2):
        out = ~returned & ~escaped
        if not out.any():
            break
        predicted = rest.deviation(z) @ over_stretch.T
        running = z[out]
        for _ in range(_STEPS_IN_STRETCH):
            running, weighted, passed = loop.step(running)
            cost[out] += np.sum((weighted - weighted_at_rest) ** 2, 1)
            passed_limit[out] |= passed
        motion = np.abs(rest.deviation(running) - rest.deviation(z[out])).max(1)
        z[out] = running

        distance = np.abs(rest.deviation(z)).max(1)
        misprediction = np.abs(rest.deviation(z) - predicted).max(1)
        as_linear = (distance < _NEAR) & (misprediction < _AS_LINEAR * distance)
        returned |= out & ((distance < _SETTLED) | as_linear)
        # A start that has come to rest elsewhere is as lost as one that has left.
        escaped[out] |= motion < _AT_REST
        escaped = (escaped | ~(distance < _ESCAPED)) & ~returned
        distances.append(distance)

    cost[returned] += rest.cost_to_go(z[returned])
    lost = escaped.copy()
    if (~returned & ~escaped).any():
        *_, third_quarter, last_quarter = np.array_split(np.array(distances), 4)
        lost |= ~returned & (last_quarter.max(0) > _SHRINKING * third_quarter.max(0))
    return Rollouts(returned, lost, passed_limit, cost)
