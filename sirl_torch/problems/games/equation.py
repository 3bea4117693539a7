"""The advantage: by how much the Hamiltonian at the applied input u exceeds its least value.

nu is the actor's output, and mu is nu after the input limits and the safety filter.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch.core.windows import Windows
from sirl_torch.problems.task import Task


@dataclass(frozen=True)
class Advantage:
    """(u - nu)'M(u - nu) - (mu - nu)'M(mu - nu), which without limits is (u - mu)'M(u - mu).

    M is R. A disturbance is an input whose entry of M is -attenuation^2. An input that is held
    also moves the state that the critic sees at the period's end, which adds `hold_curvature`
    to M. That depends on the plant, so it is fitted with the weights.
    """

    task: Task
    hold_curvature: Tensor | None = None

    def __call__(self, windows: Windows, output: Tensor) -> Tensor:
        M = self.task.cost.curvature
        M = M if self.hold_curvature is None else M + self.hold_curvature
        return _excess(windows.inputs, *self.policy(windows, output), M)

    def policy(self, windows: Windows, output: Tensor) -> tuple[Tensor, Tensor]:
        """nu and mu."""
        return output, self.task.constrain(output, windows.states)


def _excess(u: Tensor, nu: Tensor, mu: Tensor, M: Tensor) -> Tensor:
    return ((u - nu) @ M * (u - nu) - (mu - nu) @ M * (mu - nu)).sum(-1)


class MeasuredAdvantage(Advantage):
    """Where the plant is not affine in u, or the cost not quadratic, M differs from place to place.

    Trials measure it for each window, as a multiple of R.
    """

    def __call__(self, windows: Windows, output: Tensor) -> Tensor:
        usual = super().__call__(windows, output)
        measured = windows.input_curvature
        return usual if measured is None else measured[..., None] * usual


class PlayersAdvantage(Advantage):
    """A player's Hamiltonian also changes when the others depart from their policies.

    Their departures change its cost, which is known, and its value, which further heads of the
    actor learn. The output is (players, ..., m): the actor's own, and then the heads'.
    """

    def __call__(self, windows: Windows, output: Tensor) -> Tensor:
        costs: Any = self.task.cost
        x, u, (nu, mu) = windows.states, windows.inputs, self.policy(windows, output)
        others, each = 1 - costs.owned, []
        # For each input, the heads serve the players who do not own it, in their order.
        heads = nn.functional.one_hot(others.cumsum(0).long(), len(others)) * others[..., None]
        for i, rate in enumerate(costs.rates):
            alone = mu + costs.owned[i] * (u - mu)
            slope = 2 * costs.R.diagonal() * (output.movedim(0, -1) * heads[i]).sum(-1)
            by_others = rate(x, u) - rate(x, alone) - (slope * (u - mu)).sum(-1)
            each.append(_excess(alone, nu, mu, costs.R) + by_others)
            if self.hold_curvature is not None:
                each[-1] = each[-1] + _excess(u, nu, mu, self.hold_curvature[i])
        return torch.stack(each)

    def policy(self, windows: Windows, output: Tensor) -> tuple[Tensor, Tensor]:
        return super().policy(windows, output[0])
