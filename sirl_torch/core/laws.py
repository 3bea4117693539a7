"""Online tuning laws. Shapes: B members, P plants for each, and N weights."""

from typing import Any, NamedTuple

from torch import Tensor

from sirl_torch._base.checks import as_tensor, positive, shaped
from sirl_torch.core.weights import ActorCritic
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

    def start(self, model: ActorCritic, weights: Tensor) -> LawState:
        return {}

    def update(
        self, model: ActorCritic, weights: Tensor, state: LawState, measured: Measurement
    ) -> tuple[Tensor, LawState]:
        raise NotImplementedError

    def model_use(self, model: ActorCritic) -> str:
        """What the law knows of the plant, or fits to it. Empty if it is model-free."""
        return ""

    def slides(self, model: ActorCritic) -> bool:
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
