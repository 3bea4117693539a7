"""The controller: the list of stages from a measurement to the input that reaches the plant."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import AcceptsArrays
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.safety_filter import SafetyFilter
from sirl_torch.control.stage import ZERO, Pipeline, Signals, Stage
from sirl_torch.control.stages import (
    BumplessTransfer,
    Feedback,
    LastInput,
    RateLimits,
    TakeOverFlag,
    clipped,
    input_stages,
)
from sirl_torch.control.tracking_stages import InputSharing, LinearFilter, ReferenceMotion
from sirl_torch.core.region import wrapped

# Firmware and stored programs rely on this order of the built-in states in the exported memory.
# The states of a user's stages follow, then the take-over flag, and last the count of bad readings.
_FIRST_STATES = ("linear_filter", "reference_motion", "last_input", "transfer", "input_sharing")
# A result's bare actor carries its period under this attribute.
_PERIOD_ATTRIBUTE = "_sirl_period"
# A controller answers for these attributes of its actor.
_OF_THE_ACTOR = ("weights", "basis", "coefficients", "formula")


class Controller(AcceptsArrays):
    """A list of stages around an actor, in the plant's own coordinates.

    In the order in which they run, and where the problem calls for them, the stages are: an
    observer or integral action, the actor, bumpless transfer, your own, input limits, the safety
    filter and rate limits. `print(controller.stages)` lists them. Rollouts,
    `Result.make_controller` and every export run this one module.

    Without memory it maps x, (..., n), to u, (..., m). With memory it is run by `step`.

    Args:
        network: The actor, on deviations from the set point.
        set_point: (n,).
        trim: (m,): the input at the set point.
        limits: (m, 2), on the input.
        rate_limits: (m,), on |du/dt|.
        angles: The states, counted from 0, that repeat every 2 pi.
        memory: The matrices of an observer or of integral action.
        estimates: Whether the actor acts on a state that `memory` estimates, and not on y.
        safety_filter: For state limits.
        period: Seconds for which each input is held. None is a law in continuous time.
        stages: Your own.

    Examples:
        >>> controller = result.controller
        >>> isinstance(controller, sirl.Controller), controller([1, 0]).round(6).tolist()
        (True, [-1.0])
        >>> list(controller.states(torch.zeros(controller.memory_size)))
        ['last_input', 'transfer', 'take_over', 'bad_readings']
    """

    set_point: Tensor
    trim: Tensor
    limits: Tensor | None
    rate_limits: Tensor | None

    def __init__(
        self,
        network: Callable[[Tensor], Tensor],
        set_point: Tensor,
        trim: Tensor,
        *,
        limits: Tensor | None = None,
        rate_limits: Tensor | None = None,
        angles: Sequence[int] = (),
        memory: LinearMemory | None = None,
        estimates: bool = False,
        safety_filter: SafetyFilter | None = None,
        period: float | None = None,
        stages: Sequence[Stage] = (),
    ) -> None:
        super().__init__()
        self.register_buffer("set_point", set_point)
        self.register_buffer("trim", trim)
        self.register_buffer("limits", limits)
        self.register_buffer("rate_limits", rate_limits)
        self.angles = tuple(angles)
        self.maps = memory
        self.estimates = estimates
        self.period = period
        self.user_stages = tuple(stages)

        n_inputs = len(trim)
        centred_limits = None if limits is None else limits - trim[:, None]
        # An estimated state has no angles, and a plain measurement is wrapped already.
        shifts_measurement = memory is not None and not estimates
        listed: dict[str, Stage] = {
            "last_input": LastInput(n_inputs),
            "take_over": TakeOverFlag(),
            **self._tracking_stages(centred_limits),
            "actor": Feedback(network, angles if shifts_measurement else ()),
            "transfer": BumplessTransfer(n_inputs),
            **input_stages(stages, centred_limits, safety_filter),
        }
        if rate_limits is not None and period is not None:
            listed["rate_limits"] = RateLimits(rate_limits, period)
        of_user = [name for name, stage in listed.items() if stage in self.user_stages]
        self.stages = Pipeline(listed, memory_order=[*_FIRST_STATES, *of_user, "take_over"])

    def _tracking_stages(self, limits: Tensor | None) -> dict[str, Stage]:
        memory = self.maps
        if memory is None:
            return {}
        stages: dict[str, Stage] = {"linear_filter": LinearFilter(memory, self.set_point)}
        if memory.motion is not None:
            stages["reference_motion"] = ReferenceMotion(memory.motion, self.set_point, self.angles)
        if memory.spare is None or memory.onset is None:
            return stages
        if limits is not None and len(limits) > 1:
            stages["input_sharing"] = InputSharing(memory.spare, memory.onset, limits)
        return stages

    # Running it.

    def forward(self, y: Tensor, reference: Any = None, memory: Any = None) -> Any:
        """u for a controller without memory, and otherwise what `step` gives."""
        if not self.has_memory:
            return self.feedback(y)
        if reference is None or memory is None:
            raise InputError(
                "actor", "this controller has memory; run it as result.make_controller().step(y)"
            )
        # Programs for formats 1 and 2 keep a memory without its last entries, and get that back.
        size = memory.shape[-1]
        u, next_memory = self.step(y, reference, pad(memory, (0, self.memory_size - size)))
        return u, next_memory[..., :size]

    def feedback(self, y: Tensor) -> Tensor:
        """The input for the measurement y, from the stages that have no memory."""
        x = self._deviation(y)
        signals = self.stages(Signals(x, u=ZERO, actor_input=x))
        return self._applied(signals.u)

    def step(self, y: Tensor, reference: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """One period: the input and the next memory, (..., memory_size). The first memory is zeros.

        A reading that is not finite repeats the last input. It changes nothing in the memory but
        the count of bad readings, which a good one clears.
        """
        states, bad_readings = memory.split([self.stages.memory_size, 1], -1)
        x = self._deviation(y)
        signals = Signals(x, u=ZERO, reference=self._deviation(reference), actor_input=x)
        _, next_states = self.stages.step(signals, states)

        if_good = torch.cat([next_states, torch.zeros_like(bad_readings)], -1)
        if_bad = torch.cat([states, bad_readings + 1], -1)
        next_memory = torch.where(all_finite(y, reference, next_states), if_good, if_bad)
        return self._applied(self.states(next_memory)["last_input"]), next_memory

    def resumed(self, y: Tensor, u: Tensor) -> Tensor:
        """The memory with which the next input is u, for a plant that rests at y under u."""
        signals = Signals(self._deviation(y), clipped(u, self.limits) - self.trim)
        memory = pad(self.stages.resume(signals), (0, 1))
        return torch.where(all_finite(y, u), memory, torch.zeros_like(memory))

    def states(self, memory: Tensor) -> dict[str, Tensor]:
        """A memory as the state of each stage, by name."""
        of_stages, bad_readings = memory.split([self.stages.memory_size, 1], -1)
        return {**self.stages.states(of_stages), "bad_readings": bad_readings}

    def _deviation(self, y: Tensor) -> Tensor:
        return wrapped(y - self.set_point, self.angles)

    def _applied(self, deviation: Tensor) -> Tensor:
        # Adding the trim may round an input past its limit, so it is clipped once more.
        return clipped(self.trim + deviation, self.limits)

    # What it is made of.

    @property
    def network(self) -> Any:
        """The actor: an `nn.Module`, or a plain function inside a rollout."""
        return self.stages.by_name["actor"].network

    @property
    def safety_filter(self) -> SafetyFilter | None:
        stage = self.stages.by_name.get("safety_filter")
        return stage if isinstance(stage, SafetyFilter) else None

    @property
    def memory_size(self) -> int:
        return self.stages.memory_size + 1

    @property
    def has_memory(self) -> bool:
        """Whether it needs its memory even while its readings are good."""
        if self.maps is not None or self.rate_limits is not None:
            return True
        return any(stage.has_memory for stage in self.user_stages)

    @property
    def tracks(self) -> bool:
        """Whether it follows a reference."""
        if self.maps is None:
            return False
        columns_of_reference = self.maps.view[:, -len(self.set_point) :]
        return bool(columns_of_reference.any())

    def __getattr__(self, name: str) -> Any:
        if name in _OF_THE_ACTOR:
            return getattr(self.network, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "network":
            self.stages.by_name["actor"].network = value
        else:
            super().__setattr__(name, value)

    # Other forms of it.

    def at_period(self, period: float, memory: LinearMemory | None) -> "Controller":
        """The same controller for another period. `memory` must suit that period."""
        return Controller(
            self.network,
            self.set_point,
            self.trim,
            limits=self.limits,
            rate_limits=self.rate_limits,
            angles=self.angles,
            memory=memory,
            estimates=self.estimates,
            safety_filter=self.safety_filter,
            period=period,
            stages=self.user_stages,
        )

    @classmethod
    def around(
        cls,
        policy: Callable[[Tensor], Tensor],
        state: Tensor,
        n_inputs: int,
        period: float | None = None,
    ) -> "Controller":
        """Any policy in the plant's own coordinates, such as a result's actor, as a controller.

        `state`, (n,), is any state of the plant. Without a `period`, the policy keeps its own.
        """
        if period is None:
            period = getattr(policy, _PERIOD_ATTRIBUTE, None)
        if not isinstance(policy, Controller):
            return cls(policy, torch.zeros_like(state), state.new_zeros(n_inputs), period=period)
        if period is None or period == policy.period:
            return policy
        if policy.maps is not None:
            raise InputError("period", f"this controller's memory needs {policy.period} s")
        return policy.at_period(period, None)

    def simplest(self) -> nn.Module:
        """The actor alone where the other stages would change none of its outputs, or else this."""
        is_shifted = self.set_point.any() or self.trim.any()
        is_constrained = self.limits is not None or self.safety_filter is not None
        if is_shifted or is_constrained or self.has_memory or self.user_stages:
            return self
        if self.angles and not self._actor_is_periodic():
            return self
        setattr(self.network, _PERIOD_ATTRIBUTE, self.period)
        return self.network

    def _actor_is_periodic(self) -> bool:
        """Whether wrapping the angles makes no difference to it, on some random states."""
        unit = uniform(stream(0, "turns"), 16, len(self.set_point))
        x = unit.to(self.set_point) * math.tau
        return torch.allclose(self.network(x), self.feedback(x))


def all_finite(*signals: Tensor) -> Tensor:
    """Whether all entries of all the signals are finite, (..., 1), by operations that export."""
    return (torch.cat(signals, -1).abs() < math.inf).all(-1, keepdim=True)
