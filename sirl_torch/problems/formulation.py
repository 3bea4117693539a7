"""What a user's `Problem` and a solver's `ProblemTask` both say: plant, cost, region and limits."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch.control.stages import clipped
from sirl_torch.core.cost import Cost
from sirl_torch.core.equation import Advantage
from sirl_torch.core.plant import Plant
from sirl_torch.core.region import Region
from sirl_torch.problems.games.disturbances import DisturbedCost
from sirl_torch.problems.games.players import FacedPlant, PlayerCosts


class Formulation:
    """Disturbances count as the last inputs."""

    plant: Plant | None
    cost: Cost
    region: Region
    input_limits: Tensor | None  # (m, 2)
    rate_limits: Tensor | None  # (m,)
    state_limits: Tensor | None  # (n, 2)
    attenuation: Any  # of a zero-sum game: a level, "auto" or None
    affine: bool  # whether dx/dt is affine in the input
    n_disturbances: int
    advantage: Advantage | None

    if TYPE_CHECKING:
        # A problem stores these, and a task derives them from its region and cost.
        @property
        def n_states(self) -> int: ...
        @property
        def n_inputs(self) -> int: ...
        @property
        def dtype_and_device(self) -> Tensor: ...

    def changed(self, **fields: Any) -> Self:
        """A copy with these fields."""
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    def _with_inputs(self, n_inputs: int) -> Self:
        vars(self)["n_inputs"] = n_inputs
        return self

    def over(self, region: Region) -> Self:
        return self.changed(region=region)

    @property
    def like(self) -> Tensor:
        """The released name of `dtype_and_device`."""
        return self.dtype_and_device

    @property
    def centred_region(self) -> Region:
        """The region in deviations from the set point."""
        return self.region

    @property
    def n_controls(self) -> int:
        """The inputs that are not disturbances."""
        return self.n_inputs - self.n_disturbances

    @property
    def control_cost(self) -> Cost:
        """The cost without the disturbances' part."""
        return self.cost.cost if isinstance(self.cost, DisturbedCost) else self.cost

    @property
    def n_players(self) -> int:
        return len(self.control_cost.rates) if isinstance(self.control_cost, PlayerCosts) else 1

    @property
    def is_game(self) -> bool:
        return self.attenuation is not None or self.n_players > 1

    @property
    def input_affine(self) -> bool:
        """Whether the plant is affine in the input and the cost quadratic, as in the paper."""
        return self.affine and self.cost.quadratic

    @property
    def kinds(self) -> dict[str, str]:
        """How the problem goes beyond the paper's, by the key that says so."""
        kinds = {
            "attenuation": (self.attenuation is not None, "a zero-sum game"),
            "players": (self.n_players > 1, "several players"),
            "state_limits": (self.state_limits is not None, "state limits"),
            "rate_limits": (self.rate_limits is not None, "rate limits"),
            "plant": (not self.affine, "a plant that is not affine in its input"),
            "cost": (not self.cost.quadratic, "a cost that is not quadratic in the input"),
        }
        return {key: text for key, (holds, text) in kinds.items() if holds}

    def simulator(self) -> Plant:
        if self.plant is None:
            raise InputError("plant", "this needs a plant to simulate; with logs alone, use fit")
        return self.plant

    def natural_input(self) -> Tensor:
        """For each input, the size at which it costs as much as a typical state of the region."""
        typical = self.cost.state_cost(self.centred_region.points(256)).mean()
        return (torch.where(typical > 0, typical, 1.0) / self.cost.R.diagonal()).sqrt().detach()

    def clip(self, u: Tensor, x: Tensor | None = None) -> Tensor:
        """u within its limits, which do not depend on the state x."""
        return clipped(u, self.input_limits)

    def faced_by(self, player: int, policy: Callable[[Tensor], Tensor]) -> tuple[Self, Tensor]:
        """One player's problem while the others keep to `policy`, and that player's inputs."""
        costs: Any = self.cost
        own = costs.owned[player].nonzero()[:, 0]
        plant = FacedPlant(self.simulator(), lambda x: self.clip(policy(x)), own)
        limits = None if self.input_limits is None else self.input_limits[own]
        cost = plant.cost(costs, player)
        return self.changed(plant=plant, cost=cost, input_limits=limits)._with_inputs(len(own)), own
