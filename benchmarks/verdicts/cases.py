"""A case: a plant with its limits, its sensors and a disguise; and the `Problem` that says so."""

from dataclasses import dataclass

import numpy as np
import torch
from common import library
from numpy.random import Generator
from torch import Tensor

from verdicts.disguises import Disguise
from verdicts.plants import TruePlant, pick

sirl = library()

# A state limit lies at most this many regions out.
_FURTHEST_LIMIT = 1.8


@dataclass(frozen=True)
class Limits:
    """The true limits, in the plant's units. Where there is none, it is infinite.

    Attributes:
        inputs: (2, m): the lowest inputs, and the highest.
        states: (n,), on |x|.
        rates: (m,), on |du/dt|.
    """

    kind: str
    inputs: np.ndarray
    states: np.ndarray
    rates: np.ndarray

    @classmethod
    def none(cls, plant: TruePlant) -> "Limits":
        unlimited = np.full(plant.n_inputs, np.inf)
        states = np.full(plant.n_states, np.inf)
        return cls("none", np.stack([-unlimited, unlimited]), states, unlimited)

    def clip(self, u: np.ndarray) -> np.ndarray:
        low, high = self.inputs
        return np.minimum(np.maximum(u, low), high)


def draw_limits(random: Generator, kind: str, plant: TruePlant) -> Limits:
    """Limits of this kind that mostly bind somewhere in the region."""
    free = Limits.none(plant)
    inputs, states, rates = free.inputs, free.states, free.rates
    # An input of this size costs as much as a corner of the region.
    corner_cost = plant.Q @ plant.radius[: plant.n_measured] ** 2
    size = np.sqrt(corner_cost / plant.R)
    if kind in ("input", "lopsided", "state and input"):
        bound = size * random.uniform(0.3, 1.5, plant.n_inputs)
        inputs = np.stack([-bound, bound])
    if kind == "lopsided":
        inputs[random.integers(2)] *= random.uniform(0.2, 0.5)
    if kind in ("state", "state and input"):
        # The limit lies far enough out that the library does not cut the region.
        limited = random.integers(plant.n_states)
        # The truth wraps an angle, so it could not see one pass a limit beyond half a turn.
        if plant.has_angle and limited == 0 and _FURTHEST_LIMIT * plant.radius[0] > np.pi:
            limited = 1
        states[limited] = plant.radius[limited] * random.uniform(1.15, _FURTHEST_LIMIT)
    if kind == "rate":
        rates = size * plant.speed * random.uniform(0.3, 3)
    return Limits(kind, inputs, states, rates)


@dataclass(frozen=True)
class Sampling:
    """How a log or a rig is sampled.

    Attributes:
        period: In seconds.
        noise: The standard deviation of each reading's error.
        load: That of a white disturbance which adds to each input.
    """

    period: float
    noise: float = 0.0
    load: float = 0.0


def draw_sampling(random: Generator, plant: TruePlant, *, coarse: bool, noisy: bool) -> Sampling:
    """Fine or `coarse` samples. Unless they must be `noisy`, a third of them are exact."""
    motion = random.uniform(0.3, 2.5) if coarse else 10 ** random.uniform(-1.4, -0.6)
    period = motion / plant.speed
    if not noisy and random.random() < 1 / 3:
        return Sampling(period)
    noise = pick(random, [3e-4, 1e-3, 1e-3, 1e-2, 0.05])
    return Sampling(period, noise, load=pick(random, [0.02, 0.05, 0.1, 0.3]))


@dataclass(frozen=True)
class Case:
    """All that a run is about.

    Attributes:
        timing: "continuous", "period", or "track", which has a period too.
        gives_trim: Whether the user states the trim, or leaves it to be found.
        seed: For the library, and for the noise.
    """

    plant: TruePlant
    limits: Limits
    sampling: Sampling
    disguise: Disguise
    timing: str = "continuous"
    gives_trim: bool = True
    seed: int = 0

    @property
    def period(self) -> float | None:
        """The period that the user asks for."""
        return None if self.timing == "continuous" else self.sampling.period

    @property
    def shown_input_limits(self) -> np.ndarray:
        """(2, m)."""
        return self.disguise.shown_input(self.limits.inputs)

    def amplitude(self, size: float) -> np.ndarray:
        """An amplitude of each input, (m,), in the user's units."""
        return size * self.disguise.input_units

    def simulated_problem(self) -> sirl.Problem:
        plant, disguise = self.plant, self.disguise
        if not plant.is_linear or disguise.set_point.any():
            return self._problem(ShownPlant(plant, disguise), plant.radius)
        rows = disguise.state_units[:, None]
        A = rows * plant.A / disguise.state_units
        B = rows * plant.B / disguise.input_units
        return self._problem(sirl.LinearPlant(A, B), plant.radius)

    def measured_problem(self, *, with_region: bool = False) -> sirl.Problem:
        """The problem with no plant. An angle is declared in a region, so it always has one."""
        needs_region = with_region or self.plant.has_angle
        return self._problem(None, self.plant.radius if needs_region else None)

    def _problem(self, simulator: sirl.Plant | None, radius: np.ndarray | None) -> sirl.Problem:
        plant, limits, disguise = self.plant, self.limits, self.disguise
        Q = plant.Q / disguise.state_units**2
        R = plant.R / disguise.input_units**2
        stated = {"set_point": disguise.set_point, "track": self.timing == "track"}
        if radius is not None:
            angles = [0] if plant.has_angle else []
            stated["region"] = sirl.Region(self._shown_box(radius), angles=angles)
        if self.gives_trim or disguise.trim_error.any():
            stated["trim"] = disguise.shown_input(disguise.trim_error)
        if np.isfinite(limits.inputs).any():
            stated["input_limits"] = self.shown_input_limits.T
        if np.isfinite(limits.states).any():
            stated["state_limits"] = self._shown_box(limits.states)
        if np.isfinite(limits.rates).any():
            stated["rate_limits"] = limits.rates * disguise.input_units
        return sirl.Problem(simulator, sirl.QuadraticCost(Q, R), **stated)

    def _shown_box(self, radius: np.ndarray) -> np.ndarray:
        measured = radius[: self.plant.n_measured]
        return self.disguise.shown_state(np.stack([-measured, measured])).T


class ShownPlant(sirl.Plant):
    """The true plant in its disguise, as the library's simulator."""

    def __init__(self, plant: TruePlant, disguise: Disguise) -> None:
        super().__init__(plant.n_states, plant.n_inputs)
        self.true_plant = plant.with_dynamics(torch.tensor)
        for name in ("set_point", "trim", "state_units", "input_units"):
            self.register_buffer(name, torch.tensor(getattr(disguise, name)))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        true_x = (x - self.set_point) / self.state_units
        true_u = (u - self.trim) / self.input_units
        return self.state_units * self.true_plant.derivative(true_x, true_u, torch)
