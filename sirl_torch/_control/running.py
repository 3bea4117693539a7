"""The object that runs a controller one sample at a time."""

import copy
from typing import Any

import numpy as np
import torch

from sirl_torch._base.checks import vector
from sirl_torch._base.errors import InputError
from sirl_torch._control.controller import Controller


class RunningController:
    """Call `step` once every `period` seconds, and hold the input that it returns.

    A `period` of None stands for a continuous-time law: call it as often as you can.
    """

    def __init__(self, controller: Controller) -> None:
        self._controller, self.period = copy.deepcopy(controller).eval(), controller.period
        self.reset()

    def reset(self) -> None:
        """Forget the past."""
        self._memory = self._controller.trim.new_zeros(1, self._controller.memory_size)

    @torch.no_grad()
    def step(self, y: Any, reference: Any = None) -> np.ndarray:
        """The input for the measurement y. `reference` defaults to the set point.

        All are in the plant's own units. A refused sample, such as NaN, leaves the memory as it is.
        """
        controller, point = self._controller, self._controller.set_point
        seen = vector("y", y, len(point)).to(point)
        wanted = (
            point if reference is None else vector("reference", reference, len(point)).to(point)
        )
        if reference is not None and not controller.tracks and not torch.allclose(wanted, point):
            raise InputError(
                "reference", "this controller holds one set point; learn with problem.track=true"
            )
        u, self._memory = controller.step(seen[None], wanted[None], self._memory)
        return u[0].cpu().numpy()
