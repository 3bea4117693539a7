"""The controller: the list of stages from a measurement to the input that reaches the plant."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import AcceptsArrays
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.control import loading
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.safety_filter import SafetyFilter
from sirl_torch.control.stage import ZERO, Pipeline, Signals, Stage, distinct_names
from sirl_torch.control.stage_check import checked_stages
from sirl_torch.control.stages import (
    BumplessTransfer,
    Feedback,
    LastInput,
    RateLimits,
    TakeOverFlag,
    clipped,
    input_stages,
)
from sirl_torch.control.tracking_stages import tracking_stages
from sirl_torch.core.region import wrapped

# Firmware and stored programs rely on this order of the built-in states in the exported memory.
# The states of a user's stages follow, then the take-over flag, and last the count of bad readings.
_FIRST_STATES = ("linear_filter", "reference_motion", "last_input", "transfer", "input_sharing")
# A result's bare actor carries its period under this attribute.
_PERIOD_ATTRIBUTE = "_sirl_period"
# A controller answers for these attributes of its actor.
_OF_THE_ACTOR = ("weights", "basis", "coefficients", "formula")
# The built-in stages are made from these attributes, and are made again if one is assigned.
_SETTINGS_OF_STAGES = ("trim", "limits", "rate_limits", "angles", "maps", "estimates")


class Controller(AcceptsArrays):
    """A list of stages around an actor, in the plant's own coordinates.

    In the order in which they run, and where the problem calls for them, the stages are: an
    observer or integral action, the actor, bumpless transfer, your own, input limits, the safety
    filter and rate limits. `print(controller.stages)` lists them. Rollouts,
    `Result.make_controller` and every export run this one module.

    Its *memory* is one vector that holds the states of all stages. A controller that needs none
    maps x, (..., n), to u, (..., m). One that `has_memory` is run by `step`, from
    `initial_memory()`.

    Args:
        network: The actor, on deviations from the set point.
        set_point: A tensor, (n,).
        trim: A tensor, (m,): the input at the set point.
        limits: (m, 2), on the input.
        rate_limits: (m,), on |du/dt|. With no `period`, `step` then raises.
        angles: The states, counted from 0, that repeat every 2 pi.
        memory: The matrices of an observer or of integral action, which are kept as `maps`. They
            are not the memory that `step` takes.
        estimates: Whether the actor acts on a state that `maps` estimate, and not on y.
        safety_filter: For state limits.
        period: Seconds for which each input is held. None is a law in continuous time. A stage with
            memory then advances once in each call of `step`.
        stages: Your own. Each is tried once, so that a mistake in it shows here.

    Examples:
        >>> controller = result.controller
        >>> isinstance(controller, sirl.Controller), controller([1, 0]).round(6).tolist()
        (True, [-1.0])
        >>> list(controller.states(controller.initial_memory()))
        ['last_input', 'transfer', 'take_over', 'bad_readings']

        This one is built by hand. It is u = -2 y, with a change of at most 0.5 in each step.

        >>> zero, rate = torch.zeros(1), torch.tensor([5.0])
        >>> slewed = sirl.Controller(lambda x: -2 * x, zero, zero, rate_limits=rate, period=0.1)
        >>> memory = slewed.initial_memory()
        >>> for y in ([1.0], [1.0]):
        ...     u, memory = slewed.step(y, None, memory)
        ...     print(u.tolist())
        [-0.5]
        [-1.0]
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
        # These are copies, so that `load_state_dict` cannot change the problem that they are from.
        self.register_buffer("set_point", set_point.clone())
        self.register_buffer("trim", trim.clone())
        self.register_buffer("limits", None if limits is None else limits.clone())
        self.register_buffer("rate_limits", None if rate_limits is None else rate_limits.clone())
        self.angles = tuple(angles)
        self.maps = memory
        self.estimates = estimates
        self.period = period
        self._list_stages(network, self._checked(stages), safety_filter)
        self.register_state_dict_post_hook(loading.note_settings)
        self.register_load_state_dict_pre_hook(loading.refuse_other_settings)
        self.register_load_state_dict_post_hook(loading.read_maps_back)

    def _checked(self, stages: Sequence[Stage]) -> tuple[Stage, ...]:
        set_point = self.set_point
        return checked_stages(stages, len(set_point), len(self.trim), set_point, self.period)

    def _list_stages(
        self, network: Any, user_stages: Sequence[Stage], safety_filter: SafetyFilter | None
    ) -> None:
        n_inputs = len(self.trim)
        centred_limits = None if self.limits is None else self.limits - self.trim[:, None]
        # An estimated state has no angles, and a plain measurement is wrapped already.
        shifts_measurement = self.maps is not None and not self.estimates
        listed: dict[str, Stage] = {
            "last_input": LastInput(n_inputs),
            "take_over": TakeOverFlag(),
            **tracking_stages(self.maps, self.set_point, self.angles, centred_limits),
            "actor": Feedback(network, self.angles if shifts_measurement else ()),
            "transfer": BumplessTransfer(n_inputs),
            **input_stages(user_stages, centred_limits, safety_filter),
        }
        if self.rate_limits is not None:
            listed["rate_limits"] = RateLimits(self.rate_limits)
        self._user_keys = [key for key, stage in listed.items() if stage in user_stages]
        self.stages = Pipeline(listed, memory_order=[*_FIRST_STATES, *self._user_keys, "take_over"])
        self._place_of_last_input = self.stages.place_of("last_input")
        # The count of bad readings is the memory's last entry, and belongs to no stage.
        self.memory_size = self.stages.memory_size + 1

    # Running it.

    def forward(self, y: Tensor, reference: Any = None, memory: Any = None) -> Any:
        """u for a controller without memory, and otherwise what `step` gives."""
        if not self.has_memory:
            return self.feedback(y)
        if memory is None:
            raise InputError(
                "memory",
                "is missing, and this controller has memory; start from its initial_memory(), and "
                "call u, memory = step(y, reference, memory). If it came from a result, "
                "result.make_controller().step(y) keeps the memory for you",
            )
        memory = self._as_tensor("memory", memory)
        if self.maps is None or memory.shape[-1:] != (len(self.maps.update),):
            return self.step(y, reference, memory)

        # In the releases that wrote checkpoints of formats 1 and 2, the memory was the linear
        # filter's state alone. A program from then gives that, and gets that back.
        old_size = memory.shape[-1]
        u, next_memory = self.step(y, reference, pad(memory, (0, self.memory_size - old_size)))
        return u, next_memory[..., :old_size]

    def feedback(self, y: Tensor) -> Tensor:
        """The static part of the law: the input for y, with every stage that has memory left out.

        If the controller `has_memory`, this is not the input that it applies. No observer, integral
        action, rate limit or filter of yours acts here. Run such a controller by `step`.
        """
        x = self._deviation(y)
        signals = self.stages(Signals(x, u=ZERO, actor_input=x))
        return self._applied(signals.u)

    def initial_memory(self) -> Tensor:
        """The memory of a controller with no past: zeros, (memory_size,)."""
        return self.set_point.new_zeros(self.memory_size)

    def step(self, y: Any, reference: Any, memory: Any) -> tuple[Tensor, Tensor]:
        """One period: the input, (..., m), and the next memory, both as tensors.

        A reading that is not finite repeats the last input. It changes nothing in the memory but
        the count of bad readings, which a good one clears.

        Args:
            y: (..., n): the measurement, as a tensor, an array or a list.
            reference: Likewise. None stands for the set point.
            memory: (..., memory_size): from the step before, `initial_memory` or `resumed`.
        """
        y, reference, memory = self._step_arguments(y, reference, memory)
        states, bad_readings = memory.split([self.memory_size - 1, 1], -1)
        x = self._deviation(y)
        signals = Signals(
            x, u=ZERO, reference=self._deviation(reference), actor_input=x, period=self.period
        )
        _, next_states = self.stages.step(signals, states)

        if_good = torch.cat([next_states, torch.zeros_like(bad_readings)], -1)
        if_bad = torch.cat([states, bad_readings + 1], -1)
        next_memory = torch.where(all_finite(y, reference, next_states), if_good, if_bad)
        return self._applied(next_memory[..., self._place_of_last_input]), next_memory

    def resumed(self, y: Any, u: Any) -> Tensor:
        """The memory with which to take over a plant that rests at y, (..., n), under u, (..., m).

        The next input is then u, as far as the limits allow. Stages of your own act after the
        transfer, so each must pass u on unchanged, from the state that its `resume` gives.
        """
        y = self._as_vectors("y", y, len(self.set_point))
        u = self._as_vectors("u", u, len(self.trim))
        applied = clipped(u, self.limits) - self.trim
        signals = Signals(self._deviation(y), applied, period=self.period)
        memory = pad(self.stages.resume(signals), (0, 1))
        return torch.where(all_finite(y, u), memory, torch.zeros_like(memory))

    def states(self, memory: Tensor) -> dict[str, Tensor]:
        """A memory as the state of each stage, by name. Yours are under their `name`."""
        memory = self._as_vectors("memory", memory, self.memory_size)
        of_stages, bad_readings = memory.split([self.memory_size - 1, 1], -1)
        by_key = self.stages.states(of_stages)
        names = distinct_names(dict(zip(self._user_keys, self.user_stages, strict=True)))
        by_name = {names.get(key, key): state for key, state in by_key.items()}
        return {**by_name, "bad_readings": bad_readings}

    def _step_arguments(self, y: Any, reference: Any, memory: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of `step` as tensors with the same leading axes."""
        set_point = self.set_point
        n = set_point.shape[0]
        y = self._as_vectors("y", y, n)
        reference = set_point if reference is None else self._as_vectors("reference", reference, n)
        memory = self._as_vectors("memory", memory, self.memory_size)

        leading = y.shape[:-1]
        if reference.shape[:-1] != leading:
            reference = _for_each_measurement("reference", reference, leading)
        if memory.shape[:-1] != leading:
            memory = _for_each_measurement("memory", memory, leading)
        return y, reference, memory

    def _as_vectors(self, key: str, value: Any, size: int) -> Tensor:
        """The value as a tensor of shape (..., size)."""
        tensor = self._as_tensor(key, value)
        if tensor.shape[-1:] != (size,):
            raise InputError(
                key, f"has the shape {tuple(tensor.shape)}; give (..., {size}){_advice_on(key)}"
            )
        return tensor

    def _as_tensor(self, key: str, value: Any) -> Tensor:
        """A tensor as it is, and anything else in this dtype. NaN passes, as a bad reading."""
        if isinstance(value, Tensor):
            return value
        try:
            # Unlike a plain conversion, this one refuses None, text and complex numbers.
            numbers = np.asarray(value).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(key, f"got {value!r}; give numbers{_advice_on(key)}") from None
        return torch.from_numpy(numbers).to(self.set_point)

    def _deviation(self, y: Tensor) -> Tensor:
        return wrapped(y - self.set_point, self.angles)

    def _applied(self, deviation: Tensor) -> Tensor:
        # Adding the trim may round an input past its limit, so it is clipped once more.
        return clipped(self.trim + deviation, self.limits)

    # What it is made of.

    @property
    def network(self) -> Any:
        """The actor: an `nn.Module`, or a plain function inside a rollout."""
        return self.stages.by_key["actor"].network

    @property
    def safety_filter(self) -> SafetyFilter | None:
        stage = self.stages.by_key.get("safety_filter")
        return stage if isinstance(stage, SafetyFilter) else None

    @property
    def user_stages(self) -> tuple[Stage, ...]:
        return tuple(self.stages.by_key[key] for key in self._user_keys)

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
            self.stages.by_key["actor"].network = value
        elif name in _OF_THE_ACTOR:
            setattr(self.network, name, value)
        elif name == "safety_filter":
            self._list_stages(self.network, self.user_stages, value)
        elif name == "user_stages":
            self._list_stages(self.network, self._checked(value), self.safety_filter)
        else:
            super().__setattr__(name, value)
            if name in _SETTINGS_OF_STAGES and "stages" in self._modules:
                self._list_stages(self.network, self.user_stages, self.safety_filter)

    # Other forms of it.

    def at_period(self, period: float, maps: LinearMemory | None) -> "Controller":
        """The same controller for another period. The matrices `maps` must suit that period.

        Your stages are used as they are. One that works from `signals.period` keeps its time
        constants. One with fixed numbers for each step becomes faster or slower with the period.
        """
        return Controller(
            self.network,
            self.set_point,
            self.trim,
            limits=self.limits,
            rate_limits=self.rate_limits,
            angles=self.angles,
            memory=maps,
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


def _advice_on(key: str) -> str:
    """The end of an error about this argument."""
    return ", as initial_memory() and step do" if key == "memory" else ""


def _for_each_measurement(key: str, vectors: Tensor, leading: torch.Size) -> Tensor:
    """The vectors, repeated to have the measurements' leading axes."""
    try:
        return vectors.expand(*leading, -1)
    except RuntimeError:
        raise InputError(
            key,
            f"has the leading axes {tuple(vectors.shape[:-1])}, and y has {tuple(leading)}; "
            "give one vector, or one for each measurement",
        ) from None


def all_finite(*signals: Tensor) -> Tensor:
    """Whether all entries of all the signals are finite, (..., 1), by operations that export."""
    return (torch.cat(signals, -1).abs() < math.inf).all(-1, keepdim=True)
