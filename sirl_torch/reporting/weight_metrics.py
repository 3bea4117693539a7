"""The metrics that depend on the weights alone. No learner or verdict reads them."""

from functools import cached_property

import torch
from torch import Tensor

from sirl_torch._base.randomness import stream, uniform
from sirl_torch.checks.poles import linearised_plant
from sirl_torch.control.linear.model import LinearModel
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.optimum import Optimum
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.at_states import AtStates
from sirl_torch.reporting.errors import Errors

# These metrics are measured many times in a run, and so at only this many states.
_STATES = 256
# This many vectors of weights are measured at once, which bounds the memory of a large batch.
_ROWS_AT_ONCE = 512
# A change of the plant or the cost is looked for at this many states and inputs.
_TRIAL_POINTS = 8


class WeightMetrics:
    """The critic's least value, the loop's slowest pole, and the errors against an optimum.

    Args:
        networks: They give the task, and the meaning of a vector of weights.
        optimum: A known one, or None for no errors.
        with_pole: Whether the plant may be tried at the set point, as the verdict tries it.
    """

    def __init__(
        self, networks: ProblemActorCritic, optimum: Optimum | None, *, with_pole: bool
    ) -> None:
        self.networks = networks
        self.task = networks.task
        self._errors = None if optimum is None else Errors(networks, optimum, _STATES)
        self._plant: LinearModel | None = None
        # The gain alone does not give the poles of a controller with memory.
        if with_pole and not self.task.stages_have_memory:
            self._plant = linearised_plant(self.task)

    def __call__(self, weights: Tensor) -> dict[str, Tensor]:
        """The metrics by name, each (...), of the weights, (..., N)."""
        groups = [self._of_rows(rows) for rows in weights.flatten(0, -2).split(_ROWS_AT_ONCE)]
        return {
            name: torch.cat([group[name] for group in groups]).view(weights.shape[:-1])
            for name in groups[0]
        }

    def _of_rows(self, weights: Tensor) -> dict[str, Tensor]:
        metrics = {"diagnosis/least_value": self._on_region.value(weights).amin(-1)}
        if self._plant is not None:
            metrics["diagnosis/slowest_pole"] = self._slowest_pole(self._plant, weights)
        if self._errors is not None:
            errors = self._errors.of_weights(weights)
            metrics["error/value"] = errors.value
            metrics["error/policy"] = errors.policy
        return metrics

    @cached_property
    def _on_region(self) -> AtStates:
        x = torch.cat([self.task.origin[None], self.task.region.points(_STATES)])
        return AtStates(self.networks, x)

    @cached_property
    def _beside_set_point(self) -> AtStates:
        """A small step along each state, and then the opposite steps."""
        scale = self.task.region.scale
        # This step balances the rounding of a central difference against its truncation.
        steps = torch.finfo(scale.dtype).eps ** 0.4 * scale.diag()
        return AtStates(self.networks, torch.cat([steps, -steps]))

    def _slowest_pole(self, plant: LinearModel, weights: Tensor) -> Tensor:
        """The real part of the rightmost pole of the loop at the set point, in 1/s, (R,)."""
        task = self.task
        x = self._beside_set_point.x
        actor_output = self._beside_set_point.actor_output(weights)
        u = task.apply(actor_output, x.expand(len(weights), -1, -1))
        # A game's loop is that of the controls, with no disturbance.
        forward, backward = u[..., : task.n_controls].chunk(2, dim=1)
        gain = (backward - forward).mT / (2 * x.diagonal())
        closed_loop = plant.A - plant.B[:, : task.n_controls] @ gain
        if task.exogenous:
            # No input moves these states, and they need not come to rest.
            closed_loop = closed_loop[:, ~task.is_exogenous][:, :, ~task.is_exogenous]

        # The eigenvalue solver fails on a matrix that is not finite.
        is_finite = closed_loop.isfinite().all(-1).all(-1)
        poles = torch.linalg.eigvals(torch.where(is_finite[:, None, None], closed_loop, 0.0))
        return torch.where(is_finite, poles.real.amax(-1), torch.nan)


class ProblemWatch:
    """Tells when a task's plant or cost has changed, by their values at a few fixed points."""

    def __init__(self, task: ProblemTask) -> None:
        generator = stream(0, "changes of the problem")
        self.task = task
        self._x = task.admissible(task.region.sample(_TRIAL_POINTS, generator))
        shares = uniform(generator, _TRIAL_POINTS, task.n_inputs).to(self._x)
        self._u = task.clip(task.natural_input() * shares)
        self._last_values = self._values()

    def has_changed(self) -> bool:
        """Whether either is other than at the last call."""
        before = self._last_values
        self._last_values = self._values()
        return not before.is_meta and not before.equal(self._last_values)

    @torch.no_grad()
    def _values(self) -> Tensor:
        values = [self.task.cost(self._x, self._u).flatten()]
        if self.task.plant is not None:
            values.append(self.task.plant(self._x, self._u).flatten())
        return torch.cat(values).nan_to_num()
