"""The controller: the one pipeline from a measurement to the input that reaches the plant."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sirl_torch._base.algebra import as_array
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.control.framed import Framed
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.safety_filter import SafetyFilter
from sirl_torch.control.stages import all_finite, steady_motion, within_limits
from sirl_torch.core.region import wrapped
from sirl_torch.problems.games.networks import members, selected
from sirl_torch.problems.limits import clipped
from sirl_torch.problems.task import ProblemTask

_FADING = 0.95  # in each period, of the gap between a manual input and the controller's own
_PERIOD = "_sirl_period"  # the attribute by which a bare actor carries its hold


class Controller(Framed):
    """observe -> remember -> actor -> input limits -> safety filter -> rate limits -> hold.

    It works in the plant's own coordinates. Without memory it maps x, (..., n), to u, (..., m).
    With memory it is `step`, which any controller also has.
    `estimates` says that the network acts on an estimated state, and not on y. Whoever runs
    it holds each input for `period` seconds, or None for a law in continuous time.
    """

    trim: Tensor
    settled: Tensor
    limits: Tensor | None
    rate_limits: Tensor | None
    view: Tensor  # these six are the maps of a `LinearMemory`
    feedforward: Tensor
    update: Tensor
    motion: Tensor | None
    spare: Tensor | None
    onset: Tensor | None

    def __init__(
        self,
        network: Any,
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
    ) -> None:
        super().__init__(network, set_point)
        self.angles, self.estimates = tuple(angles), estimates
        self.safety_filter, self.period = safety_filter, period
        self.register_buffer("trim", trim)
        self.register_buffer("limits", limits)
        self.register_buffer("rate_limits", rate_limits)
        for name in LinearMemory._fields:
            matrix = getattr(memory, name, None)
            self.register_buffer(
                name, None if matrix is None else torch.tensor(matrix).to(set_point)
            )
        n, m = len(set_point), len(trim)
        settled = np.zeros((0, n + m)) if memory is None else memory.settled(n)
        self.register_buffer("settled", torch.tensor(settled).to(set_point), persistent=False)
        # The linear memory; the last reference and its last change; the last input; the gap left
        # from a manual input; how far inputs make up for one that saturates; whether a take-over
        # is pending; the bad readings in a row.
        sharing = int(self.onset is not None and limits is not None and m > 1)
        self.parts = [len(settled), *[n * (self.motion is not None)] * 2, m, m, sharing, 1, 1]

    @classmethod
    def of(
        cls,
        task: ProblemTask,
        actor: Any,
        memory: LinearMemory | None = None,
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
            rate_limits=problem.rate_limits,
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
            if policy.update is not None:
                raise InputError("period", f"this controller's memory needs {policy.period} s")
            policy = copy.copy(policy)
            policy.period = period
        return policy

    def simplest(self) -> nn.Module:
        """The network alone where the other stages would change none of its outputs."""
        stages = self.limits, self.rate_limits, self.update, self.safety_filter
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
    def maps(self) -> LinearMemory | None:
        if self.update is None:
            return None
        maps: Any = [getattr(self, name) for name in LinearMemory._fields]
        maps = [part if part is None else as_array(part) for part in maps]
        return LinearMemory(*maps)

    @property
    def memory_size(self) -> int:
        return sum(self.parts)

    @property
    def has_memory(self) -> bool:
        """Whether it needs one even while its readings are good."""
        return self.update is not None or self.rate_limits is not None

    @property
    def tracks(self) -> bool:
        return self.view is not None and bool(self.view[:, -len(self.set_point) :].any())

    def forward(self, y: Tensor, reference: Any = None, memory: Any = None) -> Any:
        if not self.has_memory:
            return self.feedback(y)
        if reference is None or memory is None:
            raise InputError(
                "actor", "this controller has memory; run it as result.make_controller().step(y)"
            )
        # A memory without its last entries, as formats 1 and 2 had it, comes back without them.
        size = memory.shape[-1]
        u, later = self.step(y, reference, pad(memory, (0, self.memory_size - size)))
        return u, later[..., :size]

    def feedback(self, y: Tensor) -> Tensor:
        """The pipeline without its memory."""
        x = self._observed(y)
        return self._constrained(self.network(x), x)

    def step(self, y: Tensor, reference: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The input and the next memory, from a first memory of zeros.

        A reading that is not finite repeats the last input, and only adds 1 to the memory's last
        entry, which a good one clears.
        """
        linear, earlier, change, last, gap, share, pending, misses = memory.split(self.parts, -1)
        x, wanted = self._observed(y), self._observed(reference)
        signals, later = torch.cat([linear, x, wanted], -1), [earlier, change]
        if self.update is None:
            u = self.network(x)
        else:
            target = signals @ torch.cat([self.view, self.feedforward]).T
            if self.motion is not None:
                later = [wanted, wrapped(wanted - earlier, self.angles) * (1 - pending)]
                target = target + steady_motion(later[1], change) @ self.motion.T
            target, share = self._shared(target, share)
            view, feedforward = target.split([len(self.view), len(self.trim)], -1)
            if self.angles and not self.estimates:  # the short way round, to the reference too
                view = wrapped(view, self.angles)
            u = feedforward + self.network(view)
        gap = torch.where(pending > 0, last - u, gap * gap.new_tensor(_FADING))
        u = self._constrained(u + gap, x)
        if self.rate_limits is not None:
            most = self.rate_limits * u.new_tensor(self.period)
            u = torch.clamp(u, self.trim + last - most, self.trim + last + most)
        if self.update is not None:
            # The memory hears of the input that was applied, so that it cannot wind up.
            linear = torch.cat([signals, u - self.trim], -1) @ self.update.T
        cleared = torch.zeros_like(misses)
        good = torch.cat([linear, *later, u - self.trim, gap, share, cleared, cleared], -1)
        sound, bad = all_finite(y, reference, good), torch.cat([memory[..., :-1], misses + 1], -1)
        memory = torch.where(sound, good, bad)
        return clipped(self.trim + memory.split(self.parts, -1)[3], self.limits), memory

    def resumed(self, y: Tensor, u: Tensor) -> Tensor:
        """The memory with which the next input is u, for a plant that rests at y under u."""
        x, last = self._observed(y), clipped(u, self.limits) - self.trim
        linear, one = torch.cat([x, last], -1) @ self.settled.T, torch.ones_like(x[..., :1])
        memory = torch.cat(
            [linear, pad(last, (2 * self.parts[1], len(self.trim) + self.parts[5])), one, 0 * one],
            -1,
        )
        return torch.where(all_finite(y, u), memory, torch.zeros_like(memory))

    def _shared(self, target: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        """The target, moved by `share` of the way into the input limits, and the next share."""
        if self.spare is None or self.onset is None or self.limits is None or not self.parts[5]:
            return target, share
        limits, u = self.limits - self.trim[:, None], target[..., -len(self.trim) :]
        beyond = (u - clipped(u, limits)).abs().sum(-1, keepdim=True) > 0
        share = share + self.onset * (beyond.to(share) - share)
        return target + share * (within_limits(target, self.spare, limits) - target), share

    def _observed(self, y: Tensor) -> Tensor:
        return wrapped(y - self.set_point, self.angles)

    def _constrained(self, wanted: Tensor, x: Tensor) -> Tensor:
        u = clipped(self.trim + wanted, self.limits)
        if self.safety_filter is None:
            return u
        return clipped(self.trim + self.safety_filter(x, u - self.trim), self.limits)
