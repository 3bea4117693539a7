"""The true plant, run one sample at a time: as a rig, as a log, and as an environment."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import gymnasium
import numpy as np

from verdicts.cases import Case, sirl
from verdicts.loop import LONGEST_STEP, runge_kutta

# An operator stops an episode when a state is this many regions from the set point.
_FALLEN = 4.0


class Rig:
    """The true plant behind its actuator, its dead time and its noisy sensors.

    It starts anywhere within `start_share` of the region. Its noise depends on the case's seed
    alone, so that every disguise meets the same.
    """

    def __init__(self, case: Case, start_share: float) -> None:
        self.case = case
        self.start_share = start_share
        self.episodes = 0
        self._random = np.random.default_rng([case.seed, 1])
        self._substeps = math.ceil(case.sampling.period * case.plant.speed / LONGEST_STEP)

    def reset(self) -> np.ndarray:
        """Begin an episode, and give the first measurement, in the plant's units."""
        plant = self.case.plant
        self.x = self.start_share * plant.radius * self._random.uniform(-1, 1, plant.n_states)
        self.episodes += 1
        self._on_the_way = deque(np.zeros((self.case.disguise.delay, plant.n_inputs)))
        return self._measurement()

    def step(self, u: np.ndarray) -> np.ndarray:
        """Hold the input for one period, and give the next measurement."""
        plant, sampling = self.case.plant, self.case.sampling
        self._on_the_way.append(self.case.limits.clip(u))
        load = sampling.load * self._random.normal(size=plant.n_inputs)
        acting = self._on_the_way.popleft() + load
        step = sampling.period / self._substeps
        for _ in range(self._substeps):
            self.x = runge_kutta(lambda x: plant.derivative(x, acting), self.x, step)
        return self._measurement()

    @property
    def has_fallen(self) -> bool:
        plant = self.case.plant
        return bool((np.abs(plant.wrap(self.x)) > _FALLEN * plant.radius).any())

    def _measurement(self) -> np.ndarray:
        p = self.case.plant.n_measured
        return self.x[:p] + self.case.sampling.noise * self._random.normal(size=p)


@dataclass(frozen=True)
class Log:
    """The rows of a log in the plant's units, with the true states that nobody logged."""

    case: Case
    episodes: np.ndarray
    states: np.ndarray
    measurements: np.ndarray
    inputs: np.ndarray

    def shown(self, columns: str) -> sirl.Trajectories:
        """The log in its disguise, with the measurements given as "states" or as "outputs"."""
        disguise = self.case.disguise
        return sirl.Trajectories(
            self.case.sampling.period * np.arange(len(self.inputs)),
            inputs=disguise.shown_input(self.inputs),
            episodes=self.episodes,
            **{columns: disguise.reading(self.measurements)},
        )


def record_log(
    rig: Rig, feedback: Callable[[np.ndarray], np.ndarray], excitation: np.ndarray, length: int
) -> Log:
    """One row for each of `excitation`, (rows, m), in episodes of at most `length` rows."""
    rows = []
    rows_left = 0
    for added in excitation:
        if rows_left == 0 or rig.has_fallen:
            y = rig.reset()
            rows_left = length
        u = rig.case.limits.clip(feedback(y) + added)
        rows.append((rig.episodes, rig.x, y, u))
        y = rig.step(u)
        rows_left -= 1
    columns = map(np.array, zip(*rows, strict=True))
    return Log(rig.case, *columns)


class RigEnvironment(gymnasium.Env):
    """A rig in its disguise, with episodes of at most `length` steps."""

    def __init__(self, rig: Rig, length: int) -> None:
        case = rig.case
        self.rig = rig
        self.length = length
        self.dt = case.sampling.period
        self.action_space = gymnasium.spaces.Box(*case.shown_input_limits, dtype=np.float64)
        shape = (case.plant.n_measured,)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, shape, np.float64)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        self._steps = 0
        return self.rig.case.disguise.reading(self.rig.reset()), {}

    def step(self, action: np.ndarray) -> tuple:
        disguise = self.rig.case.disguise
        y = self.rig.step(disguise.true_input(action))
        self._steps += 1
        return disguise.reading(y), 0.0, self.rig.has_fallen, self._steps >= self.length, {}
