"""A fitted ODE as a source. It can restart anywhere, and it costs no plant time."""

from dataclasses import replace

import torch
from torch import Tensor

from sirl_torch._base.budget import Budget
from sirl_torch._base.randomness import normal
from sirl_torch.core.plant import Plant
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.problems.plants import CentredPlant
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.signals import RandomSteps
from sirl_torch.sources.simulator import Simulator

_BESIDE = 0.1  # of the region: the scatter about the states of the data
_TRUSTED = 0.3  # the most doubt at a start; further out, the networks would learn fiction


def on_model(task: ProblemTask, plant: Plant) -> ProblemTask:
    """The task with a model in the place of its plant."""
    model = CentredPlant(plant, task.problem.set_point, task.problem.trim)
    return replace(task, plant=model, budget=Budget())


class FittedSimulator(Simulator):
    """`seen` are states of the data, and `begun` those at which the plant starts by itself."""

    def __init__(self, task: ProblemTask, ode: FittedODE, seed: int) -> None:
        super().__init__(on_model(task, ode), RandomSteps(), None, seed)
        self.ode = ode
        self.seen = self.begun = task.origin[None]

    def doubt(self, x: Tensor, u: Tensor) -> Tensor:
        return self.ode.doubt(x + self.task.problem.set_point, u + self.task.problem.trim)

    def starts(self, size: int, generator: torch.Generator) -> Tensor:
        """Half lie over the region, as far as the model is trusted, and half beside the data."""

        def beside(states: Tensor) -> Tensor:
            x = states[torch.randint(len(states), (size,), generator=generator)]
            return x + _BESIDE * self.task.region.scale * normal(generator, *x.shape).to(x)

        x, known = super().starts(size, generator), beside(self.seen)
        x = torch.where(
            self.doubt(x, x.new_zeros(self.task.n_inputs))[:, None] < _TRUSTED, x, known
        )
        x[::4], x[1::4] = known[::4], beside(self.begun)[1::4]
        return x[torch.randperm(size, generator=generator)]
