"""The regression step of fitted value iteration: the networks move toward their targets."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from sirl_torch._base.layers import update_spectral_norms
from sirl_torch.algorithms.optimizers.soap import Soap
from sirl_torch.nn.deep import MLPActor, MLPCritic
from sirl_torch.nn.joined import JoinedActor, JoinedCritic
from sirl_torch.problems.actor_critic import ProblemActorCritic

# These networks are known to work in single precision, which takes half the time. The targets hold
# three digits at best, so nothing is lost.
_SINGLE_PRECISION_NETWORKS = {MLPCritic, MLPActor, JoinedCritic, JoinedActor}
# The critic is evaluated on this many states at a time, so that its layers stay in the cache.
_CHUNK = 1024


class Targets(NamedTuple):
    """What critic and actor should give at some states, and the scales of their errors.

    Attributes:
        states: (rows, n).
        values: (rows,).
        inputs: (rows, m), within the limits.
        value_floor: (rows,). The error is relative above this value, and absolute below it.
        input_size: (rows, m). The error of an input is divided by it.
    """

    states: Tensor
    values: Tensor
    inputs: Tensor
    value_floor: Tensor
    input_size: Tensor

    def joined(self, other: "Targets") -> "Targets":
        """The targets of both."""
        return Targets(*(torch.cat(pair) for pair in zip(self, other, strict=True)))

    def select(self, rows: Tensor) -> "Targets":
        """The targets of these row numbers."""
        return Targets(*(field[rows] for field in self))


class Regression:
    """Supervised training of a critic and an actor, on random batches of targets.

    It works on copies of the networks. Its methods take and give tensors in the task's precision,
    whatever the precision of those copies.

    Args:
        networks: The critic and the actor to copy.
        weights: (n_weights,): where the training starts.
        generator: For the batches.
        batch: The targets in each step.
        outlier: A larger relative error counts only linearly, since no smooth network fits a kink.
    """

    def __init__(
        self,
        networks: ProblemActorCritic,
        weights: Tensor,
        generator: torch.Generator,
        *,
        batch: int = 1024,
        outlier: float = 0.1,
    ) -> None:
        self.task = networks.task
        self.generator = generator
        self.batch = batch
        self.outlier = outlier

        self._dtype_and_device = self.task.dtype_and_device
        if {type(networks.critic), type(networks.actor)} <= _SINGLE_PRECISION_NETWORKS:
            self._dtype_and_device = self._dtype_and_device.float()
        self._networks = self.task.actor_critic(*networks.networks(weights))
        self._networks.to(self._dtype_and_device)
        self._optimizer = Soap(self._networks.tuned())

    def weights(self) -> Tensor:
        """The present weights, (n_weights,)."""
        return self._networks.weights().detach()

    def value(self, x: Tensor) -> Tensor:
        """The present critic: (..., n) to (...)."""
        rows = x.to(self._dtype_and_device).reshape(-1, x.shape[-1])
        values = [self._networks.critic(chunk) for chunk in rows.split(_CHUNK)]
        return torch.cat(values).to(x).reshape(x.shape[:-1])

    def policy(self, x: Tensor) -> Tensor:
        """The present actor within the limits: (..., n) to (..., m)."""
        output = self._networks.actor(x.to(self._dtype_and_device))
        return self.task.constrain(output.to(x), x)

    @torch.enable_grad()
    def train(self, targets: Targets, steps: int, learning_rate: float) -> None:
        """Take `steps` steps of the optimiser toward the targets."""
        targets = Targets(*(field.to(self._dtype_and_device) for field in targets))
        batches = torch.randint(len(targets.states), (steps, self.batch), generator=self.generator)
        for rows in batches:
            self._optimizer.step(self._loss(targets.select(rows)), learning_rate)
            update_spectral_norms(self._networks)

    def _loss(self, targets: Targets) -> Tensor:
        """The Huber losses of the critic's and the actor's relative errors, added."""
        value = self._networks.critic(targets.states)
        output = self._networks.actor(targets.states)

        # The function asinh is linear below the floor, and logarithmic above it.
        floor = targets.value_floor
        value_error = (value / floor).asinh() - (targets.values / floor).asinh()

        # Where the target lies on a limit, any output beyond it is as good.
        clipped = self.task.clip(output.detach().to(self.task.dtype_and_device)).to(output)
        is_off_target = clipped != targets.inputs
        input_error = (output - targets.inputs) * is_off_target / targets.input_size
        return self._huber(value_error) + self._huber(input_error)

    def _huber(self, error: Tensor) -> Tensor:
        return huber_loss(error, torch.zeros_like(error), delta=self.outlier)
