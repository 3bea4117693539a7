"""Random plants, with their true dynamics in NumPy.

States and inputs are deviations from the set point and the trim, in units that make them about 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TypeVar

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

Option = TypeVar("Option")


def pick(random: Generator, options: Sequence[Option]) -> Option:
    return options[random.integers(len(options))]


def wrapped(angle: np.ndarray) -> np.ndarray:
    return (angle + np.pi) % (2 * np.pi) - np.pi


@dataclass(frozen=True)
class TruePlant:
    """dx/dt = A x + B u + terms that vanish to first order, with the cost y'Qy + u'Ru.

    Attributes:
        A: (n, n).
        B: (n, m).
        Q: (p,), the diagonal. The measurement y is the first p states.
        R: (m,), the diagonal.
        radius: (n,), of the region.
        squares: (n, n): dx/dt gains this times the squared states.
        cubes: (n, n): likewise for the cubed states.
        gravity: (n,): dx/dt gains this times sin(x1) - x1. The first state is then an angle.
        gain_change: B is multiplied by 1 + gain_change (cos(x1) - 1).
    """

    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    radius: np.ndarray
    squares: np.ndarray | None = None
    cubes: np.ndarray | None = None
    gravity: np.ndarray | None = None
    gain_change: float = 0.0

    @property
    def n_states(self) -> int:
        return len(self.A)

    @property
    def n_inputs(self) -> int:
        return len(self.R)

    @property
    def n_measured(self) -> int:
        return len(self.Q)

    @property
    def has_angle(self) -> bool:
        return self.gravity is not None

    @property
    def is_linear(self) -> bool:
        terms = (self.squares, self.cubes, self.gravity)
        return all(term is None for term in terms) and not self.gain_change

    @property
    def is_stable(self) -> bool:
        return np.linalg.eigvals(self.A).real.max() < -1e-6 * self.speed

    @property
    def speed(self) -> float:
        """In 1/s: the fastest pole, or how fast a unit input moves a state, if that is more."""
        return max(np.abs(np.linalg.eigvals(self.A)).max(), np.abs(self.B).max())

    def derivative(self, x: np.ndarray, u: np.ndarray, arrays: ModuleType = np) -> np.ndarray:
        """dx/dt. With `arrays=torch` it serves a copy of the plant that holds tensors."""
        first = x[..., :1]
        forced = u @ self.B.T
        if self.gain_change:
            forced = forced * (1 + self.gain_change * (arrays.cos(first) - 1))
        total = x @ self.A.T + forced
        if self.squares is not None:
            total = total + (x * x) @ self.squares.T
        if self.cubes is not None:
            total = total + (x * x * x) @ self.cubes.T
        if self.gravity is not None:
            total = total + self.gravity * (arrays.sin(first) - first)
        return total

    def wrap(self, x: np.ndarray) -> np.ndarray:
        """The states with any angle brought into [-pi, pi)."""
        if not self.has_angle:
            return x
        return np.concatenate([wrapped(x[..., :1]), x[..., 1:]], -1)

    def with_dynamics(self, change: Callable[[np.ndarray], np.ndarray]) -> "TruePlant":
        """A copy in which each array of the dynamics has gone through `change`."""
        arrays = {name: getattr(self, name) for name in ("A", "B", "squares", "cubes", "gravity")}
        changed = {name: change(array) for name, array in arrays.items() if array is not None}
        return replace(self, **changed)


def _with_cost(random: Generator, A: np.ndarray, B: np.ndarray) -> TruePlant:
    n, m = B.shape
    Q = 10 ** random.uniform(-0.5, 1, n)
    R = 10 ** random.uniform(-0.5, 0.3, m)
    return TruePlant(A, B, Q, R, radius=np.ones(n))


def _linear(random: Generator, most_states: int, rightmost_pole: float) -> TruePlant:
    n = random.integers(1, most_states + 1)
    m = random.integers(1, min(n, 2) + 1)
    A = random.normal(size=(n, n))
    A += (rightmost_pole - np.linalg.eigvals(A).real.max()) * np.eye(n)
    return _with_cost(random, A, random.normal(size=(n, m)))


def stable(random: Generator, most_states: int) -> TruePlant:
    return _linear(random, most_states, -random.uniform(0.2, 1))


def unstable(random: Generator, most_states: int) -> TruePlant:
    return _linear(random, most_states, random.uniform(0.05, 1))


def _with_mode(random: Generator, most_states: int, mode: np.ndarray, coupling: float) -> TruePlant:
    """A stable plant whose first state drives one more mode, which comes last."""
    base = stable(random, max(1, most_states - len(mode)))
    A = block_diag(base.A, mode)
    A[-1, 0] = coupling
    return _with_cost(random, A, np.pad(base.B, ((0, len(mode)), (0, 0))))


_INTEGRATOR = np.zeros((1, 1))
_UNDAMPED_SWING = np.array([[0.0, 1.0], [-1.0, 0.0]])


def marginal(random: Generator, most_states: int) -> TruePlant:
    return _with_mode(random, most_states, pick(random, [_INTEGRATOR, _UNDAMPED_SWING]), 1.0)


def drifting(random: Generator, most_states: int) -> TruePlant:
    """The last state is an integrator that costs nothing, so the optimum lets it drift."""
    plant = _with_mode(random, most_states, _INTEGRATOR, 1.0)
    return replace(plant, Q=np.append(plant.Q[:-1], 0.0))


def unstabilisable(random: Generator, most_states: int) -> TruePlant:
    """The last mode stays, swings or grows, whatever the input does."""
    mode = pick(random, [_INTEGRATOR, _UNDAMPED_SWING, _INTEGRATOR + 0.01, _INTEGRATOR + 1])
    return _with_mode(random, most_states, mode, 0.0)


def hidden_lags(random: Generator, most_states: int) -> TruePlant:
    """A chain of lags, of which only the last and slowest is measured."""
    poles = np.append(1, 10 ** random.uniform(0, 1.2, random.integers(1, most_states)))
    A = np.diag(-poles) + np.diag(poles[:-1], 1)
    B = np.zeros((len(poles), 1))
    B[-1] = poles[-1]
    plant = _with_cost(random, A, B)
    return replace(plant, Q=plant.Q[:1] * pick(random, [1, 30]))


def partly_measured(random: Generator, most_states: int) -> TruePlant:
    """A stable plant with one measured state for each input."""
    plant = stable(random, most_states)
    return replace(plant, Q=plant.Q[: plant.n_inputs])


def pendulum(random: Generator, most_states: int) -> TruePlant:
    """Upright or hanging, with a torque that may fade with the angle. It always has two states."""
    gravity = pick(random, [1, 1, -1]) * random.uniform(0.5, 1.5)
    A = np.array([[0, 1], [gravity, -random.uniform(0.05, 0.5)]])
    B = np.array([[0], [random.uniform(0.7, 2)]])
    return replace(
        _with_cost(random, A, B),
        radius=np.array([pick(random, [0.5, 1.0, 1.5, np.pi]), random.uniform(1, 2)]),
        gravity=np.array([0, gravity]),
        gain_change=pick(random, [0.0, 0.3]),
    )


def polynomial(random: Generator, most_states: int) -> TruePlant:
    """Squares couple the states. A state's own cube mostly holds it back, but may drive it out."""
    plant = _linear(random, min(most_states, 3), random.uniform(-1, 0.3))
    n = plant.n_states
    squares = 0.3 * random.normal(size=(n, n))
    return replace(plant, squares=squares, cubes=np.diag(random.uniform(-0.8, 0.2, n)))


def varying_gain(random: Generator, most_states: int) -> TruePlant:
    """The inputs' effect grows or fades with the first state."""
    plant = _linear(random, min(most_states, 3), random.uniform(-1, 0.5))
    return replace(plant, gain_change=pick(random, [-1, 1]) * random.uniform(0.5, 1.5))


Family = Callable[[Generator, int], TruePlant]

# A family that is listed twice is drawn twice as often.
WELL_POSED = (stable, stable, unstable, unstable, marginal)
LINEAR = (*WELL_POSED, stable, unstable, marginal, drifting, unstabilisable)
NONLINEAR = (pendulum, pendulum, polynomial, varying_gain)
ANY = (*LINEAR, *NONLINEAR, pendulum)


def draw_plant(random: Generator, family: Family, most_states: int) -> TruePlant:
    """A plant of the family, on a time scale from 0.01 s to 100 s."""
    clock = 10 ** random.uniform(-2, 2)
    return family(random, most_states).with_dynamics(lambda array: clock * array)
