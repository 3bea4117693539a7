"""The two kinds of game."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import nn

from sirl_torch._base.layers import copy_of
from sirl_torch.core.equation import Advantage
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.games.equation import PlayersActorCritic, PlayersAdvantage
from sirl_torch.problems.games.networks import Critics, Heads, selected
from sirl_torch.problems.games.players import costs_of_players
from sirl_torch.problems.kind import Kind, RunningCost

if TYPE_CHECKING:
    from sirl_torch.problems.task import ProblemTask


class ZeroSumGame(Kind):
    """H-infinity control: disturbances maximise the cost that the controls minimise.

    The disturbances are the last inputs, and their entries of R are -attenuation^2. With that, the
    paper's advantage holds as it is.
    """

    has_one_objective = False
    # A much heavier state cost could not be held to so low an attenuation level.
    padding_scale = 1e-3

    def worst_disturbance(self, task: ProblemTask, actor: nn.Module) -> nn.Module:
        return selected(actor, range(task.n_controls, task.n_inputs))


class NashGame(Kind):
    """Several players, each with its own inputs, cost, critic and Bellman equation."""

    has_one_objective = False

    def cost_and_advantage(self, task: ProblemTask) -> tuple[RunningCost, Advantage]:
        costs = costs_of_players(task.cost)
        return costs.each, PlayersAdvantage(costs, task.constrain)

    def actor_critic(
        self, task: ProblemTask, critic: nn.Module, actor: nn.Module
    ) -> ProblemActorCritic:
        if isinstance(critic, Critics):
            return PlayersActorCritic(task, critic, actor)
        # Each pair is copied as one, so that what critic and actor share stays shared.
        pairs = [copy_of(nn.ModuleList([critic, actor])) for _ in range(task.n_players)]
        critics, heads = zip(*pairs, strict=True)
        return PlayersActorCritic(task, Critics(critics), Heads(heads))
