"""Random inputs for a rig of which nothing is known yet."""

import torch
from torch import Tensor

from sirl_torch._base.randomness import normal, uniform
from sirl_torch.problems.problem import Problem

# Random inputs take this share of the budget of steps.
_SHARE_OF_BUDGET = 0.3
# They take no more steps than this. Beyond it, a model learns more from a controller's episodes.
_MOST_STEPS = 2000
# A level is held for at most this share of those steps.
_LONGEST_HOLD = 1 / 20


def input_span(problem: Problem) -> Tensor:
    """Half the range of each input, (m,), or its natural size where the range is infinite.

    An `amplitude` is a share of this.
    """
    half = half_range(problem)
    return torch.where(half.isfinite(), half, problem.natural_input())


def half_range(problem: Problem) -> Tensor:
    """Half the distance between each input's limits, (m,). It is infinite without them."""
    if problem.input_limits is None:
        return torch.full_like(problem.trim, torch.inf)
    return problem.input_limits.diff(dim=-1)[:, 0] / 2


class RandomInputs:
    """A policy that ignores the state, and holds random levels for random times.

    No time scale of the plant is known, so the logarithm of the holding time is uniform. Long
    holds pump energy into the plant, and short ones show how the input acts.

    Args:
        span: (m,), the largest size of each input.
        budget: The steps that the whole run may take on the rig.
        generator: The source of the levels and the holding times.

    Attributes:
        steps: The part of the budget that is meant for random inputs.
    """

    def __init__(self, span: Tensor, budget: int, generator: torch.Generator) -> None:
        self.span = span
        self.generator = generator
        self.steps = min(round(_SHARE_OF_BUDGET * budget), _MOST_STEPS)
        self._level = torch.zeros_like(span)
        self._steps_left = 0

    def __call__(self, x: Tensor) -> Tensor:
        """The input of the next step, (B, m). It is the same for all states x, (B, n)."""
        if self._steps_left <= 0:
            longest_hold = max(2.0, _LONGEST_HOLD * self.steps)
            exponent = float(uniform(self.generator, 1).abs())
            self._steps_left = round(longest_hold**exponent)
            unit_level = normal(self.generator, len(self.span)).clamp(-1, 1)
            self._level = self.span * unit_level.to(x)
        self._steps_left -= 1
        return self._level.expand(len(x), -1)
