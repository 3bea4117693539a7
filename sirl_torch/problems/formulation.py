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
from sirl_torch.problems.games import disturbances, players

# The cost of a typical state is the mean over this many states of the region.
_TYPICAL_STATES = 256


class Formulation:
    """The fields that a problem and a task share, and what follows from them.

    Attributes:
        plant: None where there are only logs.
        cost: The running cost, a function of the deviations from the set point and the trim.
        region: The states from which a controller is wanted.
        input_limits: (m, 2), or None.
        rate_limits: The bound on each control's |du/dt|, or None.
        state_limits: (n, 2), or None.
        attenuation: The level of a zero-sum game, "auto" for the least one, or None.
        affine: Whether dx/dt is affine in the input.
        n_disturbances: How many of the m inputs are disturbances. They are the last ones.
        advantage: The user's own, or None.
        exogenous: The states that move by themselves, counted from 0.
    """

    plant: Plant | None
    cost: Cost
    region: Region
    input_limits: Tensor | None
    rate_limits: Tensor | None
    state_limits: Tensor | None
    attenuation: Any
    affine: bool
    n_disturbances: int
    advantage: Advantage | None
    exogenous: tuple[int, ...] = ()

    if TYPE_CHECKING:
        # A problem stores these, and a task derives them from its region.
        @property
        def n_states(self) -> int: ...
        @property
        def dtype_and_device(self) -> Tensor: ...

    def changed(self, **fields: Any) -> Self:
        """A copy with these fields. They are not checked."""
        other = copy.copy(self)
        for name, value in fields.items():
            setattr(other, name, value)
        return other

    def over(self, region: Region) -> Self:
        """A copy with another region."""
        return self.changed(region=region)

    @property
    def like(self) -> Tensor:
        """The released name of `dtype_and_device`."""
        return self.dtype_and_device

    @property
    def centred_region(self) -> Region:
        """The region in deviations from the set point."""
        return self.region

    def simulator(self) -> Plant:
        """The plant, for callers that cannot do without one."""
        if self.plant is None:
            raise InputError("plant", "this needs a plant to simulate; with logs alone, use fit")
        return self.plant

    @property
    def is_exogenous(self) -> Tensor:
        """Which states are exogenous, (n,)."""
        mask = [i in self.exogenous for i in range(self.n_states)]
        return torch.tensor(mask, device=self.dtype_and_device.device)

    # These describe the inputs.

    @property
    def n_inputs(self) -> int:
        """m, which counts the disturbances too."""
        return len(self.cost.R)

    @property
    def n_controls(self) -> int:
        """The number of inputs that are not disturbances."""
        return self.n_inputs - self.n_disturbances

    def natural_input(self) -> Tensor:
        """For each input, the size at which it costs as much as a typical state of the region."""
        typical_cost = self.cost.state_cost(self.centred_region.points(_TYPICAL_STATES)).mean()
        typical_cost = torch.where(typical_cost > 0, typical_cost, 1.0)
        return (typical_cost / self.cost.R.diagonal()).sqrt().detach()

    def clip(self, u: Tensor, x: Tensor | None = None) -> Tensor:
        """u within its limits, which do not depend on the state x."""
        return clipped(u, self.input_limits)

    # These say how the problem departs from the paper's.

    @property
    def input_affine(self) -> bool:
        """Whether the plant is affine in the input and the cost quadratic, as in the paper."""
        return self.affine and self.cost.quadratic

    @property
    def kinds(self) -> dict[str, str]:
        """Each departure from the paper's problem in words, under the key that causes it."""
        kinds = {}
        if self.attenuation is not None:
            kinds["attenuation"] = "a zero-sum game"
        if self.n_players > 1:
            kinds["players"] = "several players"
        if self.state_limits is not None:
            kinds["state_limits"] = "state limits"
        if self.rate_limits is not None:
            kinds["rate_limits"] = "rate limits"
        if not self.affine:
            kinds["plant"] = "a plant that is not affine in its input"
        if not self.cost.quadratic:
            kinds["cost"] = "a cost that is not quadratic in the input"
        return kinds

    # These are about games, and `games` holds their logic.

    @property
    def is_game(self) -> bool:
        """Whether there is a hostile disturbance, or more than one player."""
        return self.attenuation is not None or self.n_players > 1

    @property
    def control_cost(self) -> Cost:
        """The cost without the disturbances' part."""
        return disturbances.without_disturbances(self.cost)

    @property
    def n_players(self) -> int:
        """The number of players. A disturbance does not count as one."""
        return players.count_players(self.control_cost)

    def faced_by(self, player: int, policy: Callable[[Tensor], Tensor]) -> tuple[Self, Tensor]:
        """One player's problem while the others keep to `policy`, and that player's inputs."""
        return players.faced_by(self, player, policy)
