"""The regression step of fitted value iteration: the networks move toward their targets."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from sirl_torch.algorithms.optimizers.soap import Soap
from sirl_torch.nn.deep import MLPActor, MLPCritic
from sirl_torch.nn.joined import JoinedActor, JoinedCritic
from sirl_torch.problems.actor_critic import ProblemActorCritic

_BUILT_IN = {MLPCritic, MLPActor, JoinedCritic, JoinedActor}
_BATCH = 1024
_CHUNK = 1024  # states at a time, so that the layers stay in the processor's cache
_OUTLIER = 0.1  # a larger relative error counts linearly, since no smooth network fits a kink


class Targets(NamedTuple):
    """Errors are counted relative to the value plus `value_floor`, and to `input_size`."""

    states: Tensor  # (N, n)
    values: Tensor  # (N,)
    inputs: Tensor  # (N, m), within the limits
    value_floor: Tensor  # (N,)
    input_size: Tensor  # (N, m)

    def joined(self, other: "Targets") -> "Targets":
        return Targets(*map(torch.cat, zip(self, other, strict=True)))


class Regression:
    """It trains copies of the model's networks."""

    def __init__(
        self, model: ProblemActorCritic, weights: Tensor, generator: torch.Generator
    ) -> None:
        self.task, self.generator = model.task, generator
        self._own = model.task.actor_critic(*model.networks(weights))
        # The targets hold three digits at best, and single precision takes half the time.
        built_in = {type(model.critic), type(model.actor)} <= _BUILT_IN
        self._like = self.task.dtype_and_device.float() if built_in else self.task.dtype_and_device
        self._own.to(self._like)
        self._optimizer = Soap(self._own.tuned())

    def weights(self) -> Tensor:
        return self._own.weights().detach()

    def value(self, x: Tensor) -> Tensor:
        parts = x.to(self._like).reshape(-1, x.shape[-1]).split(_CHUNK)
        return torch.cat([self._own.critic(part) for part in parts]).to(x).reshape(x.shape[:-1])

    def policy(self, x: Tensor) -> Tensor:
        return self.task.constrain(self._own.actor(x.to(self._like)).to(x), x)

    @torch.enable_grad()
    def train(self, targets: Targets, steps: int, rate: float) -> None:
        targets = Targets(*(part.to(self._like) for part in targets))
        for rows in torch.randint(len(targets.states), (steps, _BATCH), generator=self.generator):
            self._optimizer.step(self._loss(Targets(*(part[rows] for part in targets))), rate)

    def _loss(self, targets: Targets) -> Tensor:
        x, floor = targets.states, targets.value_floor
        value, output = self._own.critic(x), self._own.actor(x)
        misses = (value / floor).asinh() - (targets.values / floor).asinh()
        # Where the target lies on a limit, any output beyond it is as good.
        applied = self.task.clip(output.detach().to(self.task.dtype_and_device)).to(output)
        wrong = (output - targets.inputs) * (applied != targets.inputs) / targets.input_size
        losses = [huber_loss(e, torch.zeros_like(e), delta=_OUTLIER) for e in (misses, wrong)]
        return losses[0] + losses[1]
