"""The object that runs a controller one sample at a time, and keeps its memory."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.checks import vector
from sirl_torch._base.errors import InputError, choice
from sirl_torch._base.layers import copy_of
from sirl_torch.control.controller import Controller


class RunningController:
    """A controller in operation. Call `step` once every `period` seconds, and hold what it returns.

    A `period` of None stands for a continuous-time law: call it as often as you can.
    """

    def __init__(self, controller: Controller) -> None:
        self._controller = copy_of(controller).eval()
        self.period = controller.period
        self.reset()

    @torch.no_grad()
    def reset(self, y: Any = None, u: Any = None) -> None:
        """Forget the past. With both arguments, take over from that measurement and that input.

        The next input is then u, as far as the limits allow, and it moves over to the controller's
        own by 5 % in each step. Stages of your own act after that, so each must pass u on
        unchanged, from the state that its `resume` gives.
        """
        controller = self._controller
        set_point = controller.set_point
        if y is None and u is None:
            self._memory = controller.initial_memory()[None]
            return
        if y is None or u is None:
            missing = "y" if y is None else "u"
            raise InputError(missing, "is missing; to take over, give both y and u")
        measurement = self._measurement(y, must_be_finite=True)
        manual_input = vector("u", u, len(controller.trim)).to(set_point)
        self._memory = controller.resumed(measurement[None], manual_input[None])

    @property
    def bad_readings(self) -> int:
        """How many steps in a row, up to the latest, have repeated the last input."""
        return int(self._controller.states(self._memory)["bad_readings"])

    @torch.no_grad()
    def step(self, y: Any, reference: Any = None, *, on_bad: str = "refuse") -> np.ndarray:
        """The input for the measurement y. `reference` defaults to the set point.

        All are in the plant's own units. NaN or infinity is refused, which leaves the memory as it
        is. With `on_bad="repeat"` it repeats the last input, as the exported controllers do.
        """
        controller = self._controller
        must_be_finite = choice("on_bad", on_bad, ("refuse", "repeat")) == "refuse"
        wanted = controller.set_point
        if reference is not None:
            wanted = self._reading("reference", reference, must_be_finite)
            self._refuse_other_reference(wanted)
        measurement = self._measurement(y, must_be_finite)
        u, self._memory = controller.step(measurement[None], wanted[None], self._memory)
        return u[0].cpu().numpy()

    def _measurement(self, y: Any, must_be_finite: bool) -> Tensor:
        """One number may stand for all entries of a setting, but never for several sensors."""
        measurement = self._reading("y", y, must_be_finite)
        is_one_number = not isinstance(y, list | tuple) and getattr(y, "ndim", 0) == 0
        if is_one_number and len(measurement) > 1:
            raise InputError("y", f"got one number; give all {len(measurement)} measurements")
        return measurement

    def _reading(self, key: str, value: Any, must_be_finite: bool) -> Tensor:
        set_point = self._controller.set_point
        if not must_be_finite:
            # `vector` never lets NaN pass, and the controller takes infinity for the same fault.
            value = np.asarray(value, float)
            value = np.where(np.isnan(value), np.inf, value)
        return vector(key, value, len(set_point), finite=must_be_finite).to(set_point)

    def _refuse_other_reference(self, wanted: Tensor) -> None:
        controller = self._controller
        if controller.tracks or not wanted.isfinite().all():
            return
        if not torch.allclose(wanted, controller.set_point):
            raise InputError(
                "reference", "this controller holds one set point; learn with problem.track=true"
            )
