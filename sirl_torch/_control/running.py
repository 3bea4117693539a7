"""Controllers that remember, and the object that runs any controller one sample at a time."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sirl_torch._base.checks import vector
from sirl_torch._base.errors import InputError
from sirl_torch._control.controller import Controller
from sirl_torch._linear.memory import Memory
from sirl_torch._problems.checker import tensor_options


class MemoryController(Controller):
    """(y, reference, memory) to (u, the next memory), once a period. The memory starts at zero.

    `estimates` says that the network acts on an estimated state, and not on y.
    """

    view: Tensor
    feedforward: Tensor
    update: Tensor

    def __init__(self, static: Controller, memory: Memory, *, estimates: bool) -> None:
        super().__init__(static.network, static.set_point, static.trim, static.limits)
        self.estimates = estimates
        for name, matrix in memory._asdict().items():
            self.register_buffer(name, torch.tensor(matrix).to(self.set_point))

    @property
    def maps(self) -> Memory:
        return Memory(*(getattr(self, name).cpu().double().numpy() for name in Memory._fields))

    @property
    def tracks(self) -> bool:
        return bool(self.view[:, -len(self.set_point) :].any())

    def forward(self, y: Tensor, reference: Any = None, memory: Any = None) -> Any:  # type: ignore[override]
        if reference is None or memory is None:
            raise InputError(
                "actor", "this controller has memory; run it as result.make_controller().step(y)"
            )
        signals = torch.cat([memory, y - self.set_point, reference - self.set_point], -1)
        push = signals @ self.feedforward.T + self.network(signals @ self.view.T)
        u = self.limited(self.trim + push)
        return u, torch.cat([signals, u - self.trim], -1) @ self.update.T


class RunningController:
    """Call `step` once every `period` seconds, and hold the input that it returns.

    A `period` of None stands for a continuous-time law: call it as often as you can.
    """

    def __init__(self, actor: nn.Module, size: int, period: float | None) -> None:
        self._actor, self._size, self.period = copy.deepcopy(actor).eval(), size, period
        self._like = tensor_options(actor)
        self._tracks = isinstance(actor, MemoryController) and actor.tracks
        offset = actor.set_point if isinstance(actor, Controller) else 0.0
        self._set_point = self._like.new_zeros(size) + offset
        self.reset()

    def reset(self) -> None:
        """Forget the past."""
        actor = self._actor
        size = len(actor.update) if isinstance(actor, MemoryController) else 0
        self._memory = self._like.new_zeros(1, size)

    @torch.no_grad()
    def step(self, y: Any, reference: Any = None) -> np.ndarray:
        """The input for the measurement y. `reference` defaults to the set point.

        All are in the plant's own units. A refused sample, such as NaN, leaves the memory as it is.
        """
        seen, wanted = vector("y", y, self._size).to(self._like), self._set_point
        if reference is not None:
            wanted = vector("reference", reference, self._size).to(self._like)
            if not self._tracks and not torch.allclose(wanted, self._set_point):
                raise InputError(
                    "reference",
                    "this controller holds one set point; learn with problem.track=true",
                )
        if isinstance(self._actor, MemoryController):
            u, self._memory = self._actor(seen[None], wanted[None], self._memory)
        else:
            u = self._actor(seen[None])
        return u[0].cpu().numpy()
