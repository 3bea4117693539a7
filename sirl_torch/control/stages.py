"""The built-in stages of any controller. None branches on a value, so that they export."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch.control.safety_filter import SafetyFilter
from sirl_torch.control.stage import Constraint, Signals, Stage
from sirl_torch.core.region import wrapped


class LastInput(Stage):
    """It remembers the applied input, and hands it to the later stages as `last_input`."""

    def __init__(self, n_inputs: int) -> None:
        super().__init__()
        self.state_size = n_inputs

    def forward(self, signals: Signals, state: Tensor) -> tuple[Signals, Tensor]:
        return signals._replace(last_input=state), state

    def commit(self, signals: Signals, state: Tensor) -> Tensor:
        return signals.u

    def resume(self, signals: Signals) -> Tensor:
        return signals.u


class TakeOverFlag(Stage):
    """It tells the later stages, as `taking_over`, that this is the first period after `resume`."""

    state_size = 1

    def forward(self, signals: Signals, state: Tensor) -> tuple[Signals, Tensor]:
        return signals._replace(taking_over=state), torch.zeros_like(state)

    def resume(self, signals: Signals) -> Tensor:
        return torch.ones_like(signals.x[..., :1])


class Feedback(Stage):
    """The learned policy: it adds the actor's output to any feedforward input so far.

    Args:
        network: The actor.
        angles: Entries of its input to wrap, so that the state goes the short way to a reference.
    """

    def __init__(self, network: Callable[[Tensor], Tensor], angles: Sequence[int] = ()) -> None:
        super().__init__()
        self.network = network
        self.angles = tuple(angles)

    def forward(self, signals: Signals, state: Tensor) -> tuple[Signals, Tensor]:
        feedback = self.network(wrapped(signals.actor_input, self.angles))
        return signals._replace(u=signals.u + feedback), state


class BumplessTransfer(Stage):
    """On a take-over it offsets the input to equal the manual one. Its state, that offset, decays.

    Args:
        n_inputs: m.
        decay: The share of the offset that is left after each period.
    """

    def __init__(self, n_inputs: int, decay: float = 0.95) -> None:
        super().__init__()
        self.state_size = n_inputs
        self.decay = decay

    def forward(self, signals: Signals, state: Tensor) -> tuple[Signals, Tensor]:
        first_offset = signals.last_input - signals.u
        # The factor is a tensor, because ONNX would round a Python number to single precision.
        decayed_offset = state * state.new_tensor(self.decay)
        offset = torch.where(signals.taking_over > 0, first_offset, decayed_offset)
        return signals._replace(u=signals.u + offset), offset


class InputLimits(Constraint):
    """It clips each input to its [low, high] pair of `limits`, (m, 2), in deviations."""

    limits: Tensor

    def __init__(self, limits: Tensor) -> None:
        super().__init__()
        self.register_buffer("limits", limits)

    def project(self, u: Tensor, x: Tensor) -> Tensor:
        return clipped(u, self.limits)


class RateLimits(Stage):
    """It bounds the change of each input from one period to the next.

    Args:
        limits: (m,), on |du/dt|.
    """

    limits: Tensor

    def __init__(self, limits: Tensor) -> None:
        super().__init__()
        self.register_buffer("limits", limits)

    @property
    def has_memory(self) -> bool:
        return True

    def forward(self, signals: Signals, state: Tensor) -> tuple[Signals, Tensor]:
        # An unfinished run's checkpoint of format 3 has rate limits and no period, and must open.
        # So this is refused here, and not when the controller is built.
        if signals.period is None:
            raise InputError("period", "rate limits need a period: give the seconds between steps")
        largest_change = self.limits * signals.u.new_tensor(signals.period)
        low = signals.last_input - largest_change
        high = signals.last_input + largest_change
        return signals._replace(u=torch.clamp(signals.u, low, high)), state


def input_stages(
    users: Sequence[Stage], limits: Tensor | None, safety_filter: SafetyFilter | None
) -> dict[str, Stage]:
    """The stages between a wanted input and the plant, for a controller and for learning alike.

    The constraints come last, so that they hold whatever a user's stage does. A user's stage has
    its number for a key. Its name may be any text, which a state dict or an export could not hold.
    """
    stages = {f"stage_{number}": stage for number, stage in enumerate(users)}
    if limits is not None:
        stages["input_limits"] = InputLimits(limits)
    if safety_filter is not None:
        stages["safety_filter"] = safety_filter
    return stages


def clipped(u: Tensor, limits: Tensor | None) -> Tensor:
    """u, (..., m), within `limits`, (m, 2). None is no limit."""
    if limits is None:
        return u
    return torch.clamp(u, limits[:, 0], limits[:, 1])
