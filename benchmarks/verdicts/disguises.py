"""Disguises: how a plant is shown to the library.

Other units, a far set point and another way to report an angle change nothing, so they must change
no verdict. Dead time and a wrong trim change the plant that the controller meets, and an unknown
trim changes what the library knows of it.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from verdicts.plants import TruePlant, pick, wrapped

PLAIN = "plain"
CHANGE_NOTHING = ("input units", "state units", "far set point", "wrapped angle", "whole turns")


@dataclass(frozen=True)
class Disguise:
    """The library sees set_point + state_units * y, and gives trim + input_units * u.

    Attributes:
        wraps: Whether the angle is reported within [-pi, pi).
        turns: Whole turns that are added to the reported angle.
        delay: The dead time, in samples.
        trim_error: (m,): by how much the given trim is wrong, in the plant's units.
    """

    name: str
    state_units: np.ndarray
    input_units: np.ndarray
    set_point: np.ndarray
    trim: np.ndarray
    trim_error: np.ndarray
    wraps: bool = False
    turns: int = 0
    delay: int = 0

    @classmethod
    def none(cls, plant: TruePlant) -> "Disguise":
        p, m = plant.n_measured, plant.n_inputs
        return cls(PLAIN, np.ones(p), np.ones(m), np.zeros(p), np.zeros(m), np.zeros(m))

    def shown_state(self, y: np.ndarray) -> np.ndarray:
        return self.set_point + self.state_units * y

    def reading(self, y: np.ndarray) -> np.ndarray:
        """What the sensors report, which differs from `shown_state` only in an angle."""
        reading = self.shown_state(y)
        reading[..., 0] += 2 * np.pi * self.turns
        if self.wraps:
            reading[..., 0] = wrapped(reading[..., 0])
        return reading

    def shown_input(self, u: np.ndarray) -> np.ndarray:
        return self.trim + self.input_units * u

    def true_input(self, shown: np.ndarray) -> np.ndarray:
        return (shown - self.trim) / self.input_units


def draw_disguise(
    random: Generator, name: str, plant: TruePlant, *, finds_trim: bool = False
) -> Disguise:
    """The disguise of this name, with random sizes.

    `finds_trim` says that the library must find the trim in noisy data.
    """
    disguise = replace(Disguise.none(plant), name=name)
    p, m = plant.n_measured, plant.n_inputs
    match name:
        case "input units":
            disguise.input_units[random.integers(m)] = _other_unit(random)
        case "state units":
            # A declared angle is in radians.
            first = 1 if plant.has_angle else 0
            disguise.state_units[random.integers(first, p)] = _other_unit(random)
        case "far set point" | "unknown trim":
            disguise.set_point[:] = 100 * random.normal(size=p)
            # A trim that is left out is taken for zero, unless the data show another. So to move
            # one that must be found in data takes knowledge away.
            if name == "unknown trim" or not finds_trim:
                disguise.trim[:] = 10 * random.normal(size=m)
        case "wrapped angle":
            # The reading jumps by a turn at the set point, or close beside it.
            disguise.set_point[0] = np.pi - pick(random, [0, 0.05, 0.2])
            return replace(disguise, wraps=True)
        case "whole turns":
            return replace(disguise, turns=pick(random, [-3, -1, 1, 2]))
        case "dead time":
            return replace(disguise, delay=pick(random, [1, 1, 2, 3, 5, 12]))
        case "wrong trim":
            size = pick(random, [0.03, 0.1, 0.3, 1])
            disguise.trim_error[random.integers(m)] = pick(random, [-1, 1]) * size
    return disguise


def _other_unit(random: Generator) -> float:
    """A factor of 10 to 1,000, either way."""
    return 10 ** (pick(random, [-1, 1]) * random.uniform(1, 3))
