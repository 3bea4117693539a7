"""python-control's systems as plants, and learned controllers as its systems."""

from typing import Any

import numpy as np
import torch

from sirl_torch._base.errors import InputError, require
from sirl_torch._networks.linear import is_linear
from sirl_torch._problems.plants import BlackBoxPlant, LinearPlant, Plant
from sirl_torch._verbs.result import Result


def from_control(system: Any) -> Plant:
    """A continuous-time `StateSpace` or `NonlinearIOSystem` as a plant. Its outputs are ignored."""
    control = require("control", "control")
    if not isinstance(system, control.NonlinearIOSystem) or not system.nstates:
        raise InputError("system", "give a system with states, from control.ss or control.nlsys")
    if not system.isctime():
        raise InputError("system", "is in discrete time; give the continuous-time system")
    if isinstance(system, control.StateSpace):
        return LinearPlant(system.A, system.B)
    return BlackBoxPlant(
        lambda x, u: system.dynamics(0.0, x, u), system.nstates, system.ninputs, numpy=True
    )


def to_control(result: Result, *, plant: Any = None, name: str = "controller") -> Any:
    """The controller as a static system from states to inputs, with its sign included.

    It is a `StateSpace` if it is linear. With `plant`, a system whose outputs are its states, the
    signals take that system's names, so that `control.interconnect` joins the two.
    """
    control = require("control", "control")
    inputs, outputs = list(result.state_names), list(result.input_names)
    if plant is not None:
        if (plant.noutputs, plant.ninputs) != (len(inputs), len(outputs)):
            raise InputError("plant", f"must output its {len(inputs)} states, and take the inputs")
        inputs, outputs = plant.output_labels, plant.input_labels
    names, actor = {"inputs": inputs, "outputs": outputs, "name": name}, result.actor
    if is_linear(actor):
        return control.ss([], [], [], -result.K.cpu().numpy(), **names)

    @torch.no_grad()
    def output(t: float, _: Any, x: Any, params: Any) -> np.ndarray:
        return actor(torch.tensor(np.asarray(x)).to(result.region.low)[None])[0].cpu().numpy()

    return control.nlsys(None, output, **names)
