"""The tuning law with a least-squares gain."""

import math
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import check_array_size, count, positive
from sirl_torch.core.laws import Law, LawState, Measurement, as_rate, normaliser
from sirl_torch.core.weights import ActorCritic


class LeastSquares(Law):
    """A continuous least-squares gain H^-1, solved exactly over each window.

        dW/dt = -H^-1 delta E / m^2        dH/dt = delta delta' / m^2 - forgetting (H - I / rate)

    The gain starts at `rate` and never exceeds it, however long the excitation pauses.
    `forgetting` is in 1/s; None forgets over 40 windows.

    So high a gain would run to the nearest root, stabilising or not. For the first `warm_up`
    windows, delta (but not E) therefore carries a fading discount. That is value iteration, which
    moves no root and is repelled by the wrong ones. Its steps are also kept short.

    Args:
        rate: The bound on the gain.
        forgetting: In 1/s.
        warm_up: In windows.

    Examples:
        >>> law = sirl.LeastSquares(forgetting=0.5)
    """

    def __init__(
        self, *, rate: Any = 1e6, forgetting: float | None = None, warm_up: int = 400
    ) -> None:
        self.rate, self.warm_up = as_rate(rate), count("warm_up", warm_up, least=0)
        self.forgetting = forgetting and positive("forgetting", forgetting)

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        members, size = weights.shape
        check_array_size("law", 4 * members * size**2, "use the gradient law on so many weights")
        return {
            "rate": self.rate.to(weights).expand(members),
            "information": weights.new_zeros(members, size, size),  # H - I / rate
            "age": torch.zeros(members, dtype=torch.long),  # in windows
        }

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        lost = 1 / 40 if self.forgetting is None else self.forgetting * measured.duration
        span = measured.duration * (-math.expm1(-lost) / lost if lost else 1.0)
        delta, age = measured.regressor, int(state["age"][0])
        if age < self.warm_up:
            fading = 0.5 / measured.duration * (1 - age / self.warm_up)
            _, delta = model.on(measured.windows).linearise(weights, model.task.discount + fading)
        weighted = (delta / normaliser(delta).square()).mT * (span / delta.shape[1])
        information = math.exp(-lost) * state["information"] + weighted @ delta
        floor = torch.diag_embed((1 / state["rate"])[:, None].expand_as(weights))
        step, _ = torch.linalg.solve_ex(information + floor, weighted @ measured.error[..., None])
        step = step[..., 0]
        if age < self.warm_up:  # the first few windows can ask for a wild step
            longest = 0.1 * (1 + weights.norm(dim=-1, keepdim=True))
            step = step * longest / step.norm(dim=-1, keepdim=True).maximum(longest)
        return weights - step, {
            **state,
            "information": information,
            "age": state["age"] + 1,
        }
