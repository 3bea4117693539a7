"""A simulated bench whose motor stays on until it is told otherwise, and whose parts can fail."""

import contextlib
import signal

import gymnasium
import numpy as np
import pytest
from scipy.signal import cont2discrete

import sirl_torch as sirl

TRIM = 0.5
PERIOD = 0.1
OSCILLATOR = [[0, 1], [-2, -0.4]]


class Bench(gymnasium.Env):
    """dx/dt = Ax + b (u - TRIM). `faults` maps a step's number to a function of its reading.

    Attributes:
        motor: The input that acts now. It is None after a reset or the end of an episode.
    """

    dt = PERIOD

    def __init__(self, A=OSCILLATOR, *, faults=None, length=45, bounds=(-2, 3), spread=0.3):
        A = np.array(A, float)
        B = np.eye(len(A))[:, -1:]
        self.F, self.G, *_ = cont2discrete((A, B, np.eye(len(A)), 0), PERIOD)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (len(A),), np.float64)
        self.action_space = gymnasium.spaces.Box(*bounds, (1,), np.float64)
        self.faults = faults or {}
        self.length = length
        self.spread = spread
        self.actions = []
        self.states = []
        self.motor = None

    @property
    def is_safe(self):
        return self.motor in (None, TRIM)

    def start(self):
        return self.np_random.uniform(-self.spread, self.spread, len(self.F))

    def read(self):
        return self.x.copy()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.start()
        self.age = 0
        self.motor = None
        return self.read(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.x = self.F @ self.x + self.G @ (action - TRIM)
        self.age += 1
        self.actions.append(action.item())
        self.states.append(self.x)
        is_over = self.age >= self.length
        self.motor = None if is_over else action.item()
        fault = self.faults.get(len(self.actions), lambda reading: reading)
        return fault(self.read()), 0.0, False, is_over, {}


def bench_problem(n=2, radius=2.0, **changes):
    keys = {
        "cost": sirl.QuadraticCost([1] * n, [1]),
        "region": [[-radius, radius]] * n,
        "input_limits": [[-2, 3]],
        "trim": [TRIM],
    }
    return sirl.Problem(None, **keys | changes)


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def timeout(reading):
    raise TimeoutError("no answer")


def nan(reading):
    return reading * np.nan


def ctrl_c(reading):
    signal.raise_signal(signal.SIGINT)
    return reading


@contextlib.contextmanager
def keyboard():
    """SIGINT is Ctrl-C, whatever the test runner has made of it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
