"""The tuning law with a least-squares gain."""

import math
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import check_array_size, count, positive
from sirl_torch.core.laws import Law, LawState, Measurement, as_rate, normaliser
from sirl_torch.core.weights import ActorCritic

# Where no forgetting is given, the information fades by the factor e over this many windows.
_WINDOWS_REMEMBERED = 40
# The discount of the warm-up starts at this many over the window's length, and falls to zero.
_FIRST_DISCOUNT_TIMES_WINDOW = 0.5
# The first few windows can ask for a wild step, so in the warm-up none exceeds this share of
# 1 + |W|.
_LONGEST_EARLY_STEP = 0.1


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

    unlogged_entries = (*Law.unlogged_entries, "information", "age")

    def __init__(
        self, *, rate: Any = 1e6, forgetting: float | None = None, warm_up: int = 400
    ) -> None:
        self.rate = as_rate(rate)
        self.warm_up = count("warm_up", warm_up, least=0)
        # Zero is allowed too, and forgets nothing.
        self.forgetting = positive("forgetting", forgetting) if forgetting else forgetting

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        """The state is the rate, the "information" H - I / rate, and the "age" in windows."""
        n_runs, n_weights = weights.shape
        # An update holds about four matrices of the information's size.
        size = 4 * n_runs * n_weights**2
        check_array_size("law", size, "use the gradient law on so many weights")
        return {
            "rate": self.rate.to(weights).expand(n_runs),
            "information": weights.new_zeros(n_runs, n_weights, n_weights),
            "age": torch.zeros(n_runs, dtype=torch.long),
        }

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        """The two equations above, solved over one window with delta held."""
        age = int(state["age"][0])
        is_warming_up = age < self.warm_up
        delta = measured.regressor
        if is_warming_up:
            discount = _FIRST_DISCOUNT_TIMES_WINDOW / measured.duration * (1 - age / self.warm_up)
            residual = model.on(measured.windows)
            _, delta = residual.linearise(weights, model.task.discount + discount)

        # The old information fades, and the window adds its own, as a mean over the plants.
        share_kept, effective_seconds = self._fading(measured.duration)
        n_plants = delta.shape[1]
        weighted = (delta / normaliser(delta).square()).mT * (effective_seconds / n_plants)
        information = share_kept * state["information"] + weighted @ delta

        # The weights step by the new gain H^-1.
        least_information = torch.diag_embed((1 / state["rate"])[:, None].expand_as(weights))
        gradient = weighted @ measured.error[..., None]
        column, _ = torch.linalg.solve_ex(information + least_information, gradient)
        step = column[..., 0]
        if is_warming_up:
            longest = _LONGEST_EARLY_STEP * (1 + weights.norm(dim=-1, keepdim=True))
            step = step * longest / step.norm(dim=-1, keepdim=True).maximum(longest)
        return weights - step, {**state, "information": information, "age": state["age"] + 1}

    def _fading(self, window: float) -> tuple[float, float]:
        """exp(-forgetting t) at the end of a window, and its integral over the window."""
        if self.forgetting == 0:
            return 1.0, window
        exponent = 1 / _WINDOWS_REMEMBERED if self.forgetting is None else self.forgetting * window
        return math.exp(-exponent), window * (-math.expm1(-exponent) / exponent)
