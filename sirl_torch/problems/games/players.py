"""Several players, each with its own inputs and cost.

Their solution is a Nash equilibrium: each player's policy is optimal for the problem that it faces
while the others keep to theirs.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from sirl_torch._base.checks import count
from sirl_torch._base.errors import InputError
from sirl_torch.core.cost import Cost
from sirl_torch.core.plant import Plant
from sirl_torch.problems.general_cost import (
    GeneralCost,
    checked_running_cost,
    is_negative_in_places,
    measure_input_weight,
)
from sirl_torch.problems.kind import RunningCost

if TYPE_CHECKING:
    from sirl_torch.problems.formulation import Formulation

ProblemOrTask = TypeVar("ProblemOrTask", bound="Formulation")

_HOW_TO_GIVE = "give a list of two or more {inputs: [numbers from 0], cost: formula}"


class PlayerCosts(GeneralCost):
    """The running costs of all players. Called as one cost, it gives their sum.

    Args:
        rates: Each player's running cost, a function of x and of all the inputs.
        owned: (players, m): 1 where the input is that player's, and 0 elsewhere.
        R: (m, m): each player's weight on its own inputs, and zero between players.
    """

    owned: Tensor

    def __init__(self, rates: Sequence[RunningCost], owned: Tensor, R: Tensor) -> None:
        super().__init__(self._total, R, quadratic=True)
        self.rates = rates
        self.register_buffer("owned", owned)

    def each(self, x: Tensor, u: Tensor) -> Tensor:
        """Each player's running cost, (players, ...)."""
        return torch.stack([running_cost(x, u) for running_cost in self.rates])

    def _total(self, x: Tensor, u: Tensor) -> Tensor:
        return self.each(x, u).sum(0)


def count_players(cost: Cost) -> int:
    """The number of players whose cost this is."""
    return len(cost.rates) if isinstance(cost, PlayerCosts) else 1


def costs_of_players(cost: Cost) -> PlayerCosts:
    """The cost of a task that has several players."""
    if not isinstance(cost, PlayerCosts):
        raise TypeError("this cost has only one player")
    return cost


# A user's list of players becomes one cost.


def checked_players(players: object, x: Tensor, input_room: Tensor) -> PlayerCosts:
    """The costs of a list of {"inputs": ..., "cost": ...}, in which each input has one owner.

    Args:
        players: As the user gave them.
        x: (N, n): states of the region, at which the costs are tried.
        input_room: (m,): how far each input may go from the trim.
    """
    if not isinstance(players, list | tuple) or len(players) < 2:
        raise InputError("players", _HOW_TO_GIVE)
    n_inputs = len(input_room)
    owned = x.new_zeros(len(players), n_inputs)
    R = x.new_zeros(n_inputs, n_inputs)
    running_costs = []
    for number, player in enumerate(players):
        inputs = _checked_inputs(number, player, n_inputs)
        running_cost = checked_running_cost("players", player["cost"], x, n_inputs)
        weight = _checked_weight(number, running_cost, x, input_room, inputs)
        owned[number, inputs] = 1.0
        R[torch.tensor(inputs)[:, None], inputs] = weight
        running_costs.append(running_cost)
    if (owned.sum(0) != 1).any():
        raise InputError(
            "players", f"give each of the inputs 0 to {n_inputs - 1} to exactly one player"
        )
    return PlayerCosts(running_costs, owned, R)


def _checked_inputs(number: int, player: Any, n_inputs: int) -> list[int]:
    """The sorted numbers of one player's inputs."""
    has_both_keys = isinstance(player, Mapping) and set(player) == {"inputs", "cost"}
    if not has_both_keys or not isinstance(player["inputs"], list | tuple) or not player["inputs"]:
        raise InputError("players", f"entry {number} is {str(player)[:60]}; {_HOW_TO_GIVE}")
    return sorted({count("players", j, least=0, most=n_inputs - 1) for j in player["inputs"]})


def _checked_weight(
    number: int, running_cost: RunningCost, x: Tensor, input_room: Tensor, inputs: list[int]
) -> Tensor:
    """One player's R on its own inputs. Its best reply has a closed form only if there is one."""
    weight = measure_input_weight("players", running_cost, x, input_room, inputs)
    if not weight.is_exact:
        raise InputError(
            "players", f"make the cost of entry {number} quadratic in that player's own inputs"
        )
    state_costs = running_cost(x, x.new_zeros(len(x), len(input_room)))
    if is_negative_in_places(state_costs):
        raise InputError(
            "players",
            f"the cost of entry {number} is negative in places; pose a zero-sum game with "
            "problem.D or problem.k, and problem.attenuation",
        )
    return weight.R


# With the others' policies fixed, one player faces a problem of the paper's kind.


class FacedPlant(Plant):
    """The plant as one player sees it: it sets the `inputs`, and `policy` sets all others."""

    def __init__(self, plant: Plant, policy: Callable[[Tensor], Tensor], inputs: Tensor) -> None:
        super().__init__(plant.n_states, len(inputs))
        self.plant = plant
        self.policy = policy
        self.inputs = inputs

    def all_inputs(self, x: Tensor, u: Tensor) -> Tensor:
        """The policy at x, (..., m), with this player's entries replaced by u."""
        return self.policy(x).index_copy(-1, self.inputs, u.expand(*x.shape[:-1], -1))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.plant(x, self.all_inputs(x, u))


def faced_by(
    game: ProblemOrTask, player: int, policy: Callable[[Tensor], Tensor]
) -> tuple[ProblemOrTask, Tensor]:
    """One player's problem while the others keep to `policy`, and the numbers of its inputs."""
    costs = costs_of_players(game.cost)
    inputs = costs.owned[player].nonzero()[:, 0]

    def limited_policy(x: Tensor) -> Tensor:
        return game.clip(policy(x))

    plant = FacedPlant(game.simulator(), limited_policy, inputs)

    def running_cost(x: Tensor, u: Tensor) -> Tensor:
        return costs.rates[player](x, plant.all_inputs(x, u))

    cost = GeneralCost(running_cost, costs.R[inputs][:, inputs], quadratic=True)
    limits = None if game.input_limits is None else game.input_limits[inputs]
    return game.changed(plant=plant, cost=cost, input_limits=limits), inputs


def problem_of_each(
    problem: ProblemOrTask, policy: Callable[[Tensor], Tensor]
) -> list[tuple[ProblemOrTask, Tensor]]:
    """`faced_by` for every player. A lone player faces the whole problem, and has all inputs."""
    if problem.n_players == 1:
        return [(problem, torch.arange(problem.n_inputs))]
    return [faced_by(problem, player, policy) for player in range(problem.n_players)]
