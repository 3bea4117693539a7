"""Online tuning laws. Shapes: B members, P plants for each, and N weights."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.checks import affordable, as_tensor, count, positive, shaped
from sirl_torch.core.weights import Model
from sirl_torch.core.windows import Windows

LawState = dict[str, Tensor]


class Measurement(NamedTuple):
    """The window that just ended. Error and regressor are zero where it is not `valid`.

    With several players, they have that many rows for each plant.

    Attributes:
        error: (members, plants): the paper's E.
        regressor: (members, plants, n_weights): the paper's delta.
        windows: The samples, (members, plants, samples, ...).
        valid: (members, plants).
        duration: Of the window, in seconds.

    Examples:
        >>> def squared_error(measured: sirl.Measurement):
        ...     return measured.error.square().mean(1)
    """

    error: Tensor  # (B, P): the paper's E
    regressor: Tensor  # (B, P, N): the paper's delta
    windows: Windows  # (B, P, K, ...)
    valid: Tensor  # (B, P)
    duration: float


def normaliser(regressor: Tensor) -> Tensor:
    """The paper's m_s = 1 + delta' delta, with the last axis kept."""
    return (regressor * regressor).sum(-1, keepdim=True) + 1.0


class Law:
    """Changes the weights at the end of each window. Subclasses write `update`.

    `start` gives the law's own state: tensors whose first axis is the member, which are saved in
    checkpoints. Its entry "rate", if there is one, is what `rates` replaces in a batch.

    Examples:
        >>> class Descent(sirl.Law):  # weights are (members, n_weights)
        ...     def update(self, model, weights, state, measured):
        ...         slope = measured.regressor * measured.error[..., None]
        ...         return weights - slope.mean(1), state
    """

    usual_windows = 4000  # the length of a run that is given no duration
    fewest_windows = 1  # into which an automatic window divides a run of deep networks
    usual_steps = 8  # in a window
    handles_every_kind = True  # and not only the paper's problem

    def start(self, model: Model, weights: Tensor) -> LawState:
        return {}

    def update(
        self, model: Model, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        raise NotImplementedError

    def model_use(self, model: Model) -> str:
        """What the law knows of the plant, or fits to it. Empty if it is model-free."""
        return ""

    def slides(self, model: Model) -> bool:
        """Whether the weights flow inside each window, by `flow`, instead of by `update`."""
        return False

    @staticmethod
    def flow(rate: Tensor, error: Tensor, regressor: Tensor) -> Tensor:
        """dW/dt from E, (..., 1), and delta, (..., N)."""
        raise NotImplementedError

    def velocity(
        self, rate: Tensor, t: Tensor, weights: Tensor, state: Tensor, error: Tensor, delta: Tensor
    ) -> Tensor:
        """For a sliding run: the rates of the weights and of the law's flowing state."""
        return self.flow(rate, error, delta)

    def fastest_decay(self, weights: Tensor, rate: Tensor | None = None) -> float:
        """Of the flow, in 1/s. The paper's decays at up to a quarter of its rate."""
        return float(as_rate(getattr(self, "rate", 1.0) if rate is None else rate).detach()) / 4


def as_rate(value: Any) -> Tensor:
    rate = shaped("rate", as_tensor("rate", value))
    positive("rate", float(rate.detach()))
    return rate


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

    def start(self, model: Model, weights: Tensor) -> LawState:
        members, size = weights.shape
        affordable("law", 4 * members * size**2, "use the gradient law on so many weights")
        return {
            "rate": self.rate.to(weights).expand(members),
            "information": weights.new_zeros(members, size, size),  # H - I / rate
            "age": torch.zeros(members, dtype=torch.long),  # in windows
        }

    def update(
        self, model: Model, weights: Tensor, state: LawState, measured: Measurement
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
