"""A fitted ODE as a source. It can restart anywhere, and it costs no plant time."""

from dataclasses import replace

import torch
from torch import Tensor

from sirl_torch._base.budget import Budget
from sirl_torch._base.randomness import normal
from sirl_torch.core.plant import Plant
from sirl_torch.identification.ode.equilibrium import Point
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.problems.plants import CentredPlant
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.signals import RandomSteps
from sirl_torch.sources.simulator import Simulator

# Starts are scattered about the states of the data with this deviation, as a share of the region.
_SCATTER = 0.1
# Where the model's uncertainty is higher than this, the networks would learn from its errors.
_TRUSTED_UNCERTAINTY = 0.3


def on_model(task: ProblemTask, model: Plant, centre: Point | None = None) -> ProblemTask:
    """The task with a model, given in the plant's own coordinates, in the place of its plant.

    With a `centre`, that takes the place of the set point and the trim.
    """
    if centre is not None:
        task = centred_on(task, centre)
    centred = CentredPlant(model, task.problem.set_point, task.problem.trim)
    return replace(task, plant=centred, budget=Budget())


def centred_on(task: ProblemTask, centre: Point) -> ProblemTask:
    """The task in deviations from another state and input. The inputs keep their true limits."""
    problem = task.problem
    if centre.x.equal(problem.set_point) and centre.u.equal(problem.trim):
        return task
    limits = task.input_limits
    if limits is not None:
        limits = limits + (problem.trim - centre.u)[:, None]
    moved = problem.changed(set_point=centre.x).with_trim(centre.u)
    return replace(task, problem=moved, input_limits=limits)


class FittedSimulator(Simulator):
    """A simulator of a fitted ODE, whose episodes start where that model can be trusted.

    Its states and inputs are deviations from the set point and the trim, as for every source.

    Attributes:
        ode: The model. It may be refitted in place.
        data_states: (N, n), states of the data. Whoever fits the model sets them.
        plant_starts: (M, n), states at which the plant starts by itself, which are set likewise.
    """

    def __init__(self, task: ProblemTask, ode: FittedODE, seed: int) -> None:
        super().__init__(on_model(task, ode), RandomSteps(), None, seed)
        self.ode = ode
        self.data_states = task.origin[None]
        self.plant_starts = task.origin[None]

    def rest_at(self, equilibrium: Point) -> None:
        """Run the model in deviations from this point, since a learner needs rest at its origin."""
        plant = self.task.simulator()
        plant.set_point = equilibrium.x
        plant.trim = equilibrium.u

    def doubt(self, x: Tensor, u: Tensor) -> Tensor:
        """The model's `uncertainty`, (...), at deviations from the set point and the trim."""
        problem = self.task.problem
        return self.ode.uncertainty(x + problem.set_point, u + problem.trim)

    def starts(self, size: int, generator: torch.Generator) -> Tensor:
        """Starting states, (size, n), in a random order.

        A quarter lie near the data, and a quarter near the plant's own starts. The other half lie
        over the region where the model is trusted, and otherwise near the data too.
        """
        over_region = super().starts(size, generator)
        near_data = self._scattered_about(self.data_states, size, generator)
        near_plant_starts = self._scattered_about(self.plant_starts, size, generator)

        no_input = over_region.new_zeros(self.task.n_inputs)
        trusted = self.doubt(over_region, no_input) < _TRUSTED_UNCERTAINTY
        starts = torch.where(trusted[:, None], over_region, near_data)
        starts[::4] = near_data[::4]
        starts[1::4] = near_plant_starts[1::4]
        return starts[torch.randperm(size, generator=generator)]

    def _scattered_about(self, states: Tensor, size: int, generator: torch.Generator) -> Tensor:
        """`size` states, each near one that is drawn from `states`."""
        drawn = states[torch.randint(len(states), (size,), generator=generator)]
        noise = normal(generator, *drawn.shape).to(drawn)
        return drawn + _SCATTER * self.task.region.scale * noise
