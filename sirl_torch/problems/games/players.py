"""Several players, each with its own inputs and cost."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import count
from sirl_torch._base.errors import InputError
from sirl_torch.core.cost import Cost
from sirl_torch.core.plant import Plant
from sirl_torch.problems.general_cost import GeneralCost, Rate, checked_rate, input_weight


class PlayerCosts(GeneralCost):
    """As one cost, it is the players' sum. R holds each player's weight on its own inputs.

    `owned[i, j]` is 1 where input j is player i's.
    """

    owned: Tensor

    def __init__(self, rates: Sequence[Rate], owned: Tensor, R: Tensor) -> None:
        super().__init__(self._total, R, quadratic=True)
        self.rates = rates
        self.register_buffer("owned", owned)

    def each(self, x: Tensor, u: Tensor) -> Tensor:
        """(players, ...)."""
        return torch.stack([rate(x, u) for rate in self.rates])

    def _total(self, x: Tensor, u: Tensor) -> Tensor:
        return self.each(x, u).sum(0)


def player_costs(players: Any, x: Tensor, room: Tensor) -> PlayerCosts:
    """From a list of {inputs, cost}. x and `room` are as for `input_weight`."""
    m, form = len(room), "give a list of two or more {inputs: [numbers from 0], cost: formula}"
    if not isinstance(players, list | tuple) or len(players) < 2:
        raise InputError("players", form)
    owned, R, rates = x.new_zeros(len(players), m), x.new_zeros(m, m), []
    for i, player in enumerate(players):
        whole = isinstance(player, Mapping) and set(player) == {"inputs", "cost"}
        if not (whole and isinstance(player["inputs"], list | tuple) and player["inputs"]):
            raise InputError("players", f"entry {i} is {str(player)[:60]}; {form}")
        own = sorted({count("players", j, least=0, most=m - 1) for j in player["inputs"]})
        rate = checked_rate("players", player["cost"], x, m)
        weight, quadratic = input_weight("players", rate, x, room, own)
        if not quadratic:
            raise InputError(
                "players", f"make the cost of entry {i} quadratic in that player's own inputs"
            )
        idle = rate(x, x.new_zeros(len(x), m))
        if idle.min() < -1e-6 * idle.abs().max():
            raise InputError(
                "players",
                f"the cost of entry {i} is negative in places; pose a zero-sum game with "
                "problem.D or problem.k, and problem.attenuation",
            )
        owned[i, own], R[torch.tensor(own)[:, None], own] = 1.0, weight
        rates.append(rate)
    if bool((owned.sum(0) != 1).any()):
        raise InputError("players", f"give each of the inputs 0 to {m - 1} to exactly one player")
    return PlayerCosts(rates, owned, R)


class FacedPlant(Plant):
    """What one player faces: the plant, with the other inputs set by `policy`."""

    def __init__(self, plant: Plant, policy: Callable[[Tensor], Tensor], own: Tensor) -> None:
        super().__init__(plant.n_states, len(own))
        self.plant, self.policy, self.own = plant, policy, own

    def joined(self, x: Tensor, u: Tensor) -> Tensor:
        return self.policy(x).index_copy(-1, self.own, u.expand(*x.shape[:-1], -1))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.plant(x, self.joined(x, u))

    def cost(self, costs: PlayerCosts, player: int) -> Cost:
        rate, R = costs.rates[player], costs.R[self.own][:, self.own]
        return GeneralCost(lambda x, u: rate(x, self.joined(x, u)), R, quadratic=True)


def costs_of_players(cost: Cost) -> PlayerCosts:
    """The cost of a task that has several players."""
    if not isinstance(cost, PlayerCosts):
        raise TypeError("this cost has only one player")
    return cost
