"""What measured steps say of their plant when neither a trim nor prompt inputs are assumed.

A model for learning is held at rest at one point, and its inputs act at once. A survey says where
that point is, and by how much the logged inputs must be shifted.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.dead_time import measure_dead_time, with_inputs_delayed
from sirl_torch.identification.ode.equilibrium import (
    Point,
    drifts_at,
    nearest_equilibrium,
    sizes_of,
)
from sirl_torch.identification.ode.identifier import SparseTerms
from sirl_torch.identification.ode.model import FittedODE, error_beyond_noise, usable_steps
from sirl_torch.problems.problem import Problem

# In more states than this, an ODE has too many possible terms to be fitted unasked.
MOST_STATES = 8
# The first pass finds the terms, and the others weigh the noise. This bounds the work.
_PASSES = 3


@dataclass(frozen=True)
class Survey:
    """An ODE that need not rest anywhere, and the steps that it was fitted to.

    Attributes:
        problem: It gives the set point and the trim.
        ode: A sum of terms, in the plant's own coordinates.
        steps: With the inputs that acted in them, after any dead time.
    """

    problem: Problem
    ode: FittedODE
    steps: Steps

    @classmethod
    def of(cls, problem: Problem, steps: Steps) -> "Survey":
        """The survey of steps in the plant's own coordinates, with their inputs as logged."""
        angles = problem.region.angles
        dead_time = measure_dead_time(steps, angles).shown
        survey = cls._with_dead_time(problem, steps, dead_time)
        # The model knows the plant's curvature better than the first estimate's polynomial did.
        by_model = measure_dead_time(steps, angles, survey.ode).shown
        if np.array_equal(by_model, dead_time):
            return survey
        return cls._with_dead_time(problem, steps, by_model)

    @classmethod
    def _with_dead_time(cls, problem: Problem, steps: Steps, dead_time: np.ndarray) -> "Survey":
        steps = with_inputs_delayed(steps, dead_time)
        identifier = SparseTerms(passes=_PASSES)
        used = usable_steps(steps, identifier.most_steps)
        centre = torch.cat([problem.set_point, used.inputs.mean(0)])
        members = identifier.ensemble_with_drift(used, centre, problem.region.angles)
        ode = FittedODE(problem.n_states, problem.n_inputs, members)
        ode.usual_rate = used.usual_rate
        return cls(problem, ode, steps)

    @property
    def contradicts_trim(self) -> bool:
        """Whether the plant clearly moves at the problem's set point, under its trim."""
        return drifts_at(self.ode, self.steps, Point(self.problem.set_point, self.problem.trim))

    def equilibrium(self, near_input: Tensor) -> Point | None:
        """The point of rest nearest the set point and this input, (m,), if one is found."""
        wanted = Point(self.problem.set_point, near_input)
        return nearest_equilibrium(self.ode, wanted, sizes_of(self.steps), self.problem.n_controls)

    def held_out_error(self, state_sizes: Tensor) -> float:
        """By what share of `state_sizes` a member misses the steps that its weights never saw."""
        ode = self.ode
        used = usable_steps(self.steps, SparseTerms.most_steps)
        unseen = used.select(used.fold(0, SparseTerms.folds))
        without_first_fold = FittedODE(ode.n_states, ode.n_inputs, [ode.members[1]])
        return error_beyond_noise(without_first_fold, unseen, state_sizes)
