"""The object that runs a controller one sample at a time."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.checks import vector
from sirl_torch._base.errors import InputError, choice
from sirl_torch.control.controller import Controller


class RunningController:
    """Call `step` once every `period` seconds, and hold the input that it returns.

    A `period` of None stands for a continuous-time law: call it as often as you can.
    """

    def __init__(self, controller: Controller) -> None:
        self._controller, self.period = copy.deepcopy(controller).eval(), controller.period
        self.reset()

    @torch.no_grad()
    def reset(self, y: Any = None, u: Any = None) -> None:
        """Forget the past. With both arguments, take over from that measurement and that input.

        The next input is then u, and it moves over to the controller's own by 5 % in each step.
        """
        controller, point = self._controller, self._controller.set_point
        if (y is None) != (u is None):
            raise InputError(
                "y" if y is None else "u", "is missing; to take over, give both y and u"
            )
        if y is None:
            self._memory = point.new_zeros(1, controller.memory_size)
            return
        given = vector("y", y, len(point)), vector("u", u, len(controller.trim))
        self._memory = controller.resumed(*(part.to(point)[None] for part in given))

    @property
    def bad_readings(self) -> int:
        """How many steps in a row, up to the latest, have repeated the last input."""
        return int(self._memory[0, -1])

    @torch.no_grad()
    def step(self, y: Any, reference: Any = None, *, on_bad: str = "refuse") -> np.ndarray:
        """The input for the measurement y. `reference` defaults to the set point.

        All are in the plant's own units. NaN or infinity is refused, which leaves the memory as it
        is. With `on_bad="repeat"` it repeats the last input, as the exported controllers do.
        """
        controller, point = self._controller, self._controller.set_point
        refusing = choice("on_bad", on_bad, ("refuse", "repeat")) == "refuse"

        def read(key: str, value: Any) -> Tensor:
            if not refusing:
                value = np.asarray(value, float)
                value = np.where(np.isnan(value), np.inf, value)
            return vector(key, value, len(point), finite=refusing).to(point)

        wanted = point if reference is None else read("reference", reference)
        if not controller.tracks and wanted.isfinite().all() and not torch.allclose(wanted, point):
            raise InputError(
                "reference", "this controller holds one set point; learn with problem.track=true"
            )
        u, self._memory = controller.step(read("y", y)[None], wanted[None], self._memory)
        return u[0].cpu().numpy()
