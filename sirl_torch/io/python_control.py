"""python-control's systems as plants, and learned controllers as its systems.

That library is optional, so it is imported only when one of these functions is called.
"""

from typing import TYPE_CHECKING, TypedDict

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch._base.errors import InputError, require
from sirl_torch.control.controller import Controller
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.core.plant import BlackBoxPlant, LinearPlant, Plant
from sirl_torch.reporting.result import Result

if TYPE_CHECKING:
    from control import NonlinearIOSystem, StateSpace


def from_control(system: "NonlinearIOSystem") -> Plant:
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

    def dynamics(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return system.dynamics(0.0, x, u)

    return BlackBoxPlant(dynamics, system.nstates, system.ninputs, numpy=True)


class _SystemKeywords(TypedDict):
    """The keyword arguments that give a python-control system its names and its time base."""

    inputs: list[str]
    outputs: list[str]
    name: str
    dt: float | None


def to_control(
    result: Result, *, plant: "NonlinearIOSystem | None" = None, name: str = "controller"
) -> "NonlinearIOSystem":
    """The controller as a system from measurements to inputs, with its sign included.

    It is a `StateSpace` if it is linear, with no set point, trim, limits or stages of your own;
    that leaves out the feedforward of a moving reference. It is in discrete time if it has a
    period. One that tracks has a further input `NAME_reference` for each measurement.

    Args:
        result: A finished run's.
        plant: The system to be controlled. The signals then take its names, so that
            `control.interconnect` joins the two, and a state feedback reads the states back from
            its outputs.
        name: Of the new system.

    Examples:
        >>> controller = sirl.to_control(result)
    """
    require("control", "control")
    # The reading is the matrix from the system's input signals to what the controller measures.
    reading: np.ndarray
    if plant is None:
        reading = np.eye(len(result.state_names))
        inputs = list(result.state_names)
        outputs = list(result.input_names)
    else:
        reading = _measurements_from_outputs(plant, result)
        inputs = plant.output_labels
        outputs = plant.input_labels
    if result.controller.tracks:
        # The references follow the measurements, and are read in the same way.
        reading = np.kron(np.eye(2), reading)
        inputs = [*inputs, *(f"{label}_reference" for label in inputs)]

    # python-control keeps the dot for naming a system's signals from outside.
    keywords = _SystemKeywords(
        inputs=[label.replace(".", "_") for label in inputs],
        outputs=[label.replace(".", "_") for label in outputs],
        name=name,
        dt=result.period,
    )
    if result.is_linear and _stages_are_linear(result.controller):
        return _linear_system(result, reading, keywords)
    return _nonlinear_system(result, reading, keywords)


def _stages_are_linear(controller: Controller) -> bool:
    """Whether the controller is linear if its actor is."""
    constraints = (controller.limits, controller.rate_limits, controller.safety_filter)
    if any(constraint is not None for constraint in constraints):
        return False
    if controller.angles or controller.user_stages:
        return False
    return not (controller.set_point.any() or controller.trim.any())


def _linear_system(result: Result, reading: np.ndarray, keywords: _SystemKeywords) -> "StateSpace":
    """A linear controller in state space. Its state is that of its observer or integrator."""
    gain = as_array(result.K)
    memory = result.controller.maps
    if memory is None:
        n_inputs, n_states = gain.shape
        memory = LinearMemory.none(n_states, n_inputs)
    system = memory.linear(gain)

    # The columns are for [y, reference], and a controller that does not track reads only y.
    n_read = len(reading)
    B = system.B[:, :n_read] @ reading
    D = system.D[:, :n_read] @ reading
    return require("control", "control").ss(system.A, B, system.C, D, **keywords)


def _nonlinear_system(
    result: Result, reading: np.ndarray, keywords: _SystemKeywords
) -> "NonlinearIOSystem":
    """Any controller as a system that calls its `step`. Its state is the controller's memory."""
    controller = result.controller
    if controller.has_memory and result.period is None:
        # Without a period, python-control would take the next memory for a derivative.
        raise InputError("result", "its controller has memory, and no period yet; finish the run")

    def as_batch(values: np.ndarray) -> Tensor:
        return torch.tensor(np.asarray(values)).to(result.region.low)[None]

    @torch.no_grad()
    def step(memory: np.ndarray, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not controller.has_memory:
            memory = np.zeros(controller.memory_size)
        y = as_batch(reading @ signals)
        reference = controller.set_point[None]
        if controller.tracks:
            y, reference = y.chunk(2, -1)
        u, next_memory = controller.step(y, reference, as_batch(memory))
        return u[0].cpu().numpy(), next_memory[0].cpu().numpy()

    def output(t: float, memory: np.ndarray, signals: np.ndarray, params: dict) -> np.ndarray:
        u, _ = step(memory, signals)
        return u

    def update(t: float, memory: np.ndarray, signals: np.ndarray, params: dict) -> np.ndarray:
        _, next_memory = step(memory, signals)
        return next_memory

    control = require("control", "control")
    if controller.has_memory:
        return control.nlsys(update, output, states=controller.memory_size, **keywords)
    return control.nlsys(None, output, **keywords)


def _measurements_from_outputs(plant: "NonlinearIOSystem", result: Result) -> np.ndarray:
    """The matrix that gives the controller's measurements from the plant's outputs."""
    n = len(result.state_names)
    m = len(result.input_names)
    if plant.ninputs != m:
        raise InputError("plant", f"has {plant.ninputs} inputs, and the controller gives {m}")
    is_state_feedback = not result.estimates and plant.nstates == n
    if is_state_feedback:
        return _states_from_outputs(plant, result)
    if plant.noutputs != n:
        raise InputError("plant", f"must output the controller's {n} measurements")
    return np.eye(n)


def _states_from_outputs(plant: "NonlinearIOSystem", result: Result) -> np.ndarray:
    """The inverse of a linear plant's C, or I for a nonlinear plant that outputs its states."""
    n = plant.nstates
    if isinstance(plant, require("control", "control").StateSpace):
        if not plant.D.any() and np.linalg.matrix_rank(plant.C) == n:
            return np.linalg.pinv(plant.C)
    elif plant.noutputs == n:
        # The input is not zero, so that any feedthrough shows.
        u = np.ones(plant.ninputs)
        states = result.region.points(16).cpu().numpy()
        if all(np.allclose(plant.output(0.0, x, u), x) for x in states):
            return np.eye(n)
    raise InputError(
        "plant", f"its outputs do not give its {n} states; output those, with no feedthrough"
    )
