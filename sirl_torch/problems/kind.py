"""What differs between kinds of problem. Solvers ask the kind, and never which kind it is."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor, nn

from sirl_torch.core.equation import Advantage, QuadraticAdvantage
from sirl_torch.problems.actor_critic import ProblemActorCritic

if TYPE_CHECKING:
    from sirl_torch.problems.task import ProblemTask

RunningCost = Callable[[Tensor, Tensor], Tensor]


class Kind:
    """The paper's kind of problem, in which all inputs minimise one cost. The others subclass it.

    A period is no kind of its own, since it combines with each of them: see `sampled`.
    """

    # Where this holds, a Gauss-Newton step is a step of policy iteration, and of two controllers
    # the one with the lower closed-loop cost is the better.
    has_one_objective = True
    # Where this holds, the advantage has no formula, and training windows must measure it.
    advantage_is_measured = False
    # Continuation adds a definite state cost for a while, and this scales it.
    padding_scale = 1.0

    def cost_and_advantage(self, task: ProblemTask) -> tuple[RunningCost, Advantage]:
        """The two terms of the Bellman equation's integrand."""
        if task.advantage is not None:
            return task.cost, task.advantage
        return task.cost, QuadraticAdvantage(task.cost, task.constrain)

    def actor_critic(
        self, task: ProblemTask, critic: nn.Module, actor: nn.Module
    ) -> ProblemActorCritic:
        """The networks that the equation needs, made of the user's pair."""
        return ProblemActorCritic(task, critic, actor)

    def worst_disturbance(self, task: ProblemTask, actor: nn.Module) -> nn.Module | None:
        """The part of the actor that plays against the controller, if there is one."""
        return None
