"""Random inputs for a rig of which nothing is known yet."""

import torch
from torch import Tensor

from sirl_torch._base.randomness import normal, uniform

_SHARE = 0.3  # of the budget
_MOST = 2000  # steps; a model learns more from a controller's episodes than from further ones
_LONGEST_HOLD = 1 / 20  # of those steps


class RandomInputs:
    """Levels within `span` that are held for short and long times, since no time scale is known.

    Slow ones pump energy into the plant, and fast ones show how the input acts. `steps` is the
    part of the budget that they take.
    """

    def __init__(self, span: Tensor, budget: int, generator: torch.Generator) -> None:
        self.span, self.generator = span, generator
        self.steps = min(round(_SHARE * budget), _MOST)
        self._level, self._hold = 0 * span, 0

    def __call__(self, x: Tensor) -> Tensor:
        if self._hold <= 0:
            longest = max(2.0, _LONGEST_HOLD * self.steps)
            self._hold = round(longest ** float(uniform(self.generator, 1).abs()))
            self._level = self.span * normal(self.generator, len(self.span)).clamp(-1, 1).to(x)
        self._hold -= 1
        return self._level.expand(len(x), -1)
