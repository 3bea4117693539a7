"""The controller: the one pipeline from a measurement to the input that reaches the plant."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.algebra import as_array
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream, uniform
from sirl_torch._control.safety_filter import SafetyFilter
from sirl_torch._linear.memory import Memory
from sirl_torch._networks.arrays import Framed
from sirl_torch._networks.players import members, selected
from sirl_torch._problems.limits import clipped
from sirl_torch._problems.region import wrapped
from sirl_torch._problems.task import Task

_PERIOD = "_sirl_period"  # the attribute by which a bare actor carries its hold


class Controller(Framed):
    """observe -> remember -> actor -> input limits -> safety filter -> hold.

    It works in the plant's own coordinates. Without memory it maps x, (..., n), to u, (..., m).
    With memory it maps (y, reference, memory) to (u, the next memory), from a memory of zeros;
    `estimates` then says that the network acts on an estimated state, and not on y. Whoever runs
    it holds each input for `period` seconds, or None for a law in continuous time.
    """

    trim: Tensor
    limits: Tensor | None
    view: Tensor  # these three are the maps of a `Memory`
    feedforward: Tensor
    update: Tensor

    def __init__(
        self,
        network: Any,
        set_point: Tensor,
        trim: Tensor,
        *,
        limits: Tensor | None = None,
        angles: Sequence[int] = (),
        memory: Memory | None = None,
        estimates: bool = False,
        safety_filter: SafetyFilter | None = None,
        period: float | None = None,
    ) -> None:
        super().__init__(network, set_point)
        self.angles, self.estimates = tuple(angles), estimates
        self.safety_filter, self.period = safety_filter, period
        self.register_buffer("trim", trim)
        self.register_buffer("limits", limits)
        for name in Memory._fields:
            matrix = None if memory is None else torch.tensor(getattr(memory, name)).to(set_point)
            self.register_buffer(name, matrix)

    @classmethod
    def of(
        cls,
        task: Task,
        actor: Any,
        memory: Memory | None = None,
        *,
        with_disturbances: bool = False,
        **stages: Any,
    ) -> "Controller":
        """Around an actor of the task, which also gives any disturbances."""
        problem, m = task.problem, task.n_inputs if with_disturbances else task.n_controls
        actor, limits = members(actor)[0], problem.input_limits
        free = limits is None or (not limits.is_meta and bool(limits[:m].isinf().all()))
        return cls(
            actor if m == task.n_inputs else selected(actor, range(m)),
            problem.set_point,
            problem.trim[:m],
            limits=None if limits is None or free else limits[:m],
            angles=task.region.angles,
            memory=memory and memory.of_first(m),
            safety_filter=task.safety_filter,
            **{"period": task.period, **stages},
        )

    @classmethod
    def around(
        cls, policy: Any, state: Tensor, n_inputs: int, period: float | None = None
    ) -> "Controller":
        """Any policy in the plant's own coordinates, such as a result's actor, for such states."""
        period = period or getattr(policy, _PERIOD, None)
        if not isinstance(policy, Controller):
            return cls(policy, 0 * state, state.new_zeros(n_inputs), period=period)
        if period not in (None, policy.period):
            if policy.memory_size:
                raise InputError("period", f"this controller's memory needs {policy.period} s")
            policy = copy.copy(policy)
            policy.period = period
        return policy

    def simplest(self) -> nn.Module:
        """The network alone where the other stages would change none of its outputs."""
        stages = self.limits, self.update, self.safety_filter
        if self.set_point.any() or self.trim.any() or any(s is not None for s in stages):
            return self
        if self.angles:
            x = uniform(stream(0, "turns"), 16, len(self.set_point)).to(self.set_point) * math.tau
            if not torch.allclose(self.network(x), self.feedback(x)):
                return self
        setattr(self.network, _PERIOD, self.period)
        return self.network

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name in ("weights", "basis", "coefficients", "formula"):
                return getattr(self.network, name)
            raise

    @property
    def maps(self) -> Memory | None:
        if self.update is None:
            return None
        return Memory(*(as_array(getattr(self, name)) for name in Memory._fields))

    @property
    def memory_size(self) -> int:
        return 0 if self.update is None else len(self.update)

    @property
    def tracks(self) -> bool:
        return self.view is not None and bool(self.view[:, -len(self.set_point) :].any())

    def forward(self, y: Tensor, reference: Any = None, memory: Any = None) -> Any:
        if self.update is None:
            return self.feedback(y)
        if reference is None or memory is None:
            raise InputError(
                "actor", "this controller has memory; run it as result.make_controller().step(y)"
            )
        return self.step(y, reference, memory)

    def feedback(self, y: Tensor) -> Tensor:
        """The pipeline without its memory."""
        x = self._observed(y)
        return self._constrained(self.network(x), x)

    def step(self, y: Tensor, reference: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The input and the next memory, which may be empty."""
        if self.update is None:
            return self.feedback(y), memory
        x = self._observed(y)
        signals = torch.cat([memory, x, self._observed(reference)], -1)
        u = self._constrained(signals @ self.feedforward.T + self.network(signals @ self.view.T), x)
        # The memory hears of the input that was applied, so that it cannot wind up.
        return u, torch.cat([signals, u - self.trim], -1) @ self.update.T

    def _observed(self, y: Tensor) -> Tensor:
        return wrapped(y - self.set_point, self.angles)

    def _constrained(self, wanted: Tensor, x: Tensor) -> Tensor:
        u = clipped(self.trim + wanted, self.limits)
        if self.safety_filter is None:
            return u
        return clipped(self.trim + self.safety_filter(x, u - self.trim), self.limits)
