"""python-control's systems as plants, and learned controllers as its systems."""

from typing import Any

import numpy as np
import torch
from torch.nn.functional import pad

from sirl_torch._base.algebra import as_array
from sirl_torch._base.errors import InputError, require
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.core.plant import BlackBoxPlant, LinearPlant, Plant
from sirl_torch.reporting.result import Result


def from_control(system: Any) -> Plant:
    """A continuous-time `StateSpace` or `NonlinearIOSystem` as a plant. Its outputs are ignored.

    Args:
        system: With n states and m inputs.

    Examples:
        >>> import control
        >>> plant = sirl.from_control(control.ss([[1]], [[1]], [[1]], 0))
    """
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
    """The controller as a system from measurements to inputs, with its sign included.

    It is a `StateSpace` if it is linear, with no set point, trim or limits; that leaves out the
    feedforward of a moving reference. It is in discrete time
    if it has a period; one that tracks has a further input `NAME_reference` for each measurement.
    With `plant`, the signals take that system's names, so that `control.interconnect` joins the
    two, and a state feedback reads the states back from the plant's outputs.

    Args:
        result: A finished run's.
        plant: The system to be controlled.
        name: Of the new system.

    Examples:
        >>> controller = sirl.to_control(result)
    """
    control, controller = require("control", "control"), result.controller
    inputs, outputs = list(result.state_names), list(result.input_names)
    reading: np.ndarray = np.eye(len(inputs))
    if plant is not None:
        reading = _reading(plant, result, control)
        inputs, outputs = plant.output_labels, plant.input_labels
    tracks, maps = controller.tracks, controller.maps
    inputs = [*inputs, *(f"{label}_reference" for label in inputs if tracks)]
    # python-control keeps the dot for naming a system's signals from outside.
    inputs, outputs = ([label.replace(".", "_") for label in own] for own in (inputs, outputs))
    names = {"inputs": inputs, "outputs": outputs, "name": name, "dt": result.period}
    reading = np.kron(np.eye(1 + tracks), reading)
    stages = controller.limits, controller.rate_limits, controller.safety_filter
    limited = any(stage is not None for stage in stages) or bool(
        controller.angles or controller.user_stages
    )
    if result.is_linear and not (limited or result.set_point.any() or result.trim.any()):
        gain = as_array(result.K)
        A, B, C, D = (maps or LinearMemory.none(*gain.T.shape)).linear(gain)
        B, D = (part[:, : len(reading)] @ reading for part in (B, D))
        return control.ss(A, B, C, D, **names)

    @torch.no_grad()
    def act(memory: Any, signals: Any) -> list[np.ndarray]:
        def row(values: Any) -> torch.Tensor:
            return torch.tensor(np.asarray(values)).to(result.region.low)[None]

        y, *wanted = row(reading @ signals).chunk(1 + tracks, -1)
        reference = wanted[0] if tracks else result.set_point[None]
        parts = controller.step(
            y, reference, pad(row(memory), (0, controller.memory_size - len(memory)))
        )
        return [part[0].cpu().numpy() for part in parts]

    def output(t: float, memory: Any, signals: Any, params: Any) -> np.ndarray:
        return act(memory, signals)[0]

    def update(t: float, memory: Any, signals: Any, params: Any) -> np.ndarray:
        return act(memory, signals)[1]

    if not controller.has_memory:
        return control.nlsys(None, output, **names)
    return control.nlsys(update, output, states=controller.memory_size, **names)


def _reading(plant: Any, result: Result, control: Any) -> np.ndarray:
    """The matrix that gives the controller's measurements from the plant's outputs."""
    n, m = len(result.state_names), len(result.input_names)
    if plant.ninputs != m:
        raise InputError("plant", f"has {plant.ninputs} inputs, and the controller gives {m}")
    if not result.estimates and plant.nstates == n:
        if isinstance(plant, control.StateSpace):
            if not plant.D.any() and np.linalg.matrix_rank(plant.C) == n:
                return np.linalg.pinv(plant.C)
        elif plant.noutputs == n and all(
            np.allclose(plant.output(0.0, x, np.ones(m)), x)
            for x in result.region.points(16).cpu().numpy()
        ):
            return np.eye(n)
        raise InputError(
            "plant", f"its outputs do not give its {n} states; output those, with no feedthrough"
        )
    if plant.noutputs != n:
        raise InputError("plant", f"must output the controller's {n} measurements")
    return np.eye(n)
