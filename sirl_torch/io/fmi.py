"""One running Functional Mock-up Unit, behind calls that are the same for FMI 2 and FMI 3.

The standard has two kinds of unit. One for *model exchange* gives dx/dt, and leaves integration to
its caller. One for *co-simulation* has a solver inside, and can only be told to advance. In both,
an *event* is an instant at which the equations may switch. fmu.py makes a plant of either kind.
"""

from __future__ import annotations

import contextlib
import shutil
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sirl_torch._base.errors import InputError, require, suggest

if TYPE_CHECKING:
    from fmpy.fmi1 import _FMU as Instance
    from fmpy.model_description import ModelVariable

# A unit that takes steps of any length is first tried with this one, in seconds.
_SHORT_STEP = 1e-5
# One event may set off another. After this many at one instant, they are taken to be endless.
_MOST_EVENTS = 100
_MOST_NAMES_IN_MESSAGE = 30


class Unit:
    """An instance of an FMU, with its states and its inputs as flat vectors.

    Args:
        path: The .fmu file.
        states: The names of the variables that make up x, or None for the usual ones.
        inputs: Likewise for u.

    Attributes:
        state_names: One for each entry of x, which is (n,).
        input_names: One for each entry of u, which is (m,).
        is_model_exchange: Whether it is run for model exchange, as it is wherever it can be.
        call_error: The exception that FMPy raises when the unit reports an error.
    """

    def __init__(
        self, path: str, states: Sequence[str] | None, inputs: Sequence[str] | None
    ) -> None:
        fmpy = require("fmpy", "fmu")
        self.call_error: type[Exception] = require("fmpy.fmi1", "fmu").FMICallException
        try:
            self._description = fmpy.read_model_description(path, validate=False)
            folder = fmpy.extract(path)
        except Exception as error:  # the archive, its XML and FMPy each raise their own
            raise InputError("path", f"{path} is not a readable FMU ({error})") from error

        # The folder must go even if no instance is ever made, so the instance is listed later.
        instances: list[Instance] = []
        weakref.finalize(self, _clean_up, instances, folder)

        version = self._description.fmiVersion
        if version.startswith("1"):
            raise InputError("path", "is of FMI 1; export it for FMI 2 or 3")
        self._is_fmi3 = version.startswith("3")
        self._choose_variables(states, inputs)

        kind = "ModelExchange" if self.is_model_exchange else "CoSimulation"
        try:
            # FMPy would stay in the unit's folder if its library failed to load.
            with contextlib.chdir("."):
                self._instance = fmpy.instantiate_fmu(folder, self._description, kind)
            instances.append(self._instance)
            self._initialise(None)
        except InputError:
            raise
        except Exception as error:
            raise InputError("path", f"cannot be run here ({error}); export it again") from error

    def _choose_variables(
        self, state_names: Sequence[str] | None, input_names: Sequence[str] | None
    ) -> None:
        """Settle which variables are x and u, and which kind of unit this is run as."""
        description = self._description
        reals = [v for v in description.modelVariables if v.type in ("Real", "Float64")]
        outputs = [variable for variable in reals if variable.causality == "output"]
        all_inputs = [variable for variable in reals if variable.causality == "input"]
        # A unit lists its derivatives, and the field `derivative` of each is the state itself.
        declared_states = [entry.variable.derivative for entry in description.derivatives]

        states = _look_up("states", state_names, reals, default=declared_states or outputs)
        inputs = _look_up("inputs", input_names, reals, default=all_inputs)
        self.state_names = _entry_names(states)
        self.input_names = _entry_names(inputs)
        self._state_references = [variable.valueReference for variable in states]
        self._input_references = [variable.valueReference for variable in inputs]

        self.is_model_exchange = description.modelExchange is not None and bool(declared_states)
        if self.is_model_exchange:
            declared_names = _entry_names(declared_states)
            if sorted(self.state_names) != sorted(declared_names):
                listed = [variable.name for variable in declared_states]
                raise InputError("states", f"must be the unit's own: {listed}")
            # This is where each entry of x lies in the unit's own state vector.
            self._state_positions = [declared_names.index(name) for name in self.state_names]

    # For both kinds

    def restart(self, x: np.ndarray | None = None) -> None:
        """Reset the unit to time 0, at the state x or else at its own start values."""
        self._instance.reset()
        self._initialise(x)

    def set_state(self, x: np.ndarray) -> None:
        self._write(self._state_references, x)

    def set_input(self, u: np.ndarray) -> None:
        self._write(self._input_references, u)

    def state(self) -> np.ndarray:
        if self._is_fmi3:
            values = self._instance.getFloat64(self._state_references, len(self.state_names))
        else:
            values = self._instance.getReal(self._state_references)
        return np.array(values)

    def _write(self, references: list[int], values: np.ndarray) -> None:
        if self._is_fmi3:
            self._instance.setFloat64(references, values.tolist())
        else:
            self._instance.setReal(references, values.tolist())

    def _initialise(self, x: np.ndarray | None) -> None:
        if not self._is_fmi3:
            self._instance.setupExperiment(startTime=0.0)
        self._instance.enterInitializationMode()
        if x is not None:
            self.set_state(x)
        self._instance.exitInitializationMode()
        self._time = 0.0
        # A unit for model exchange comes out of initialisation in event mode.
        if self.is_model_exchange:
            self._finish_events()

    # For co-simulation

    @property
    def has_events(self) -> bool:
        return bool(self._description.numberOfEventIndicators)

    def possible_steps(self) -> list[float]:
        """The steps that the unit may take, in seconds, in the order in which to try them."""
        abilities = self._description.coSimulation
        internal_step = getattr(abilities, "fixedInternalStepSize", None)
        if internal_step:
            return [float(internal_step)]

        experiment = self._description.defaultExperiment
        if experiment is None or not experiment.stepSize:
            return [_SHORT_STEP]
        stated_step = float(experiment.stepSize)
        if abilities.canHandleVariableCommunicationStepSize:
            return [_SHORT_STEP, stated_step]
        return [stated_step]

    def advance(self, step: float) -> np.ndarray:
        """Run for `step` seconds, and return the state."""
        self._instance.doStep(self._time, step)
        self._time += step
        return self.state()

    # For model exchange

    def derivative(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """dx/dt, (n,), after any event that this state and input set off."""
        n = len(x)
        state = np.empty(n)
        state[self._state_positions] = x
        self.set_input(u)
        self._instance.setContinuousStates(np.ctypeslib.as_ctypes(state), n)

        # The branches of a unit's `if` change only in event mode.
        self._instance.enterEventMode()
        may_have_jumped = self._finish_events()
        if may_have_jumped:
            self._refuse_unless_still_at(state)

        derivative = np.empty(n)
        if self._is_fmi3:
            self._instance.getContinuousStateDerivatives(np.ctypeslib.as_ctypes(derivative), n)
        else:
            self._instance.getDerivatives(np.ctypeslib.as_ctypes(derivative), n)
        return derivative[self._state_positions]

    def _finish_events(self) -> bool:
        """Handle all events and leave event mode. Return whether the state may have jumped."""
        instance = self._instance
        update = instance.updateDiscreteStates if self._is_fmi3 else instance.newDiscreteStates
        may_have_jumped = False
        for _ in range(_MOST_EVENTS):
            needs_update, _, _, state_changed, has_time_event, _ = update()
            if has_time_event:
                raise InputError(
                    "path", "has time events, so dx/dt depends on the time; remove them"
                )
            if state_changed:
                may_have_jumped = True
            if not needs_update:
                instance.enterContinuousTimeMode()
                return may_have_jumped
        raise InputError("path", "its events never settle; keep problem.region clear of them")

    def _refuse_unless_still_at(self, state: np.ndarray) -> None:
        state_now = np.empty(len(state))
        self._instance.getContinuousStates(np.ctypeslib.as_ctypes(state_now), len(state))
        if (state_now != state).any():
            raise InputError("path", "its state jumps at an event; keep problem.region clear of it")


def _clean_up(instances: list[Instance], folder: str) -> None:
    """Free the instance and delete its files. Its library stays loaded, as some crash if not."""
    for instance in instances:
        if hasattr(instance, "fmi3FreeInstance"):
            instance.fmi3FreeInstance(instance.component)
        else:
            instance.fmi2FreeInstance(instance.component)
    shutil.rmtree(folder, ignore_errors=True)


def _look_up(
    key: str,
    names: Sequence[str] | None,
    variables: list[ModelVariable],
    default: list[ModelVariable],
) -> list[ModelVariable]:
    """The variables that the user names in the argument `key`, or else `default`."""
    if names is None and default:
        return default
    by_name = {variable.name: variable for variable in variables}
    if not isinstance(names, list | tuple) or not names:
        listed = list(by_name)[:_MOST_NAMES_IN_MESSAGE]
        raise InputError(key, f"give a list of the unit's real variables, from {listed}")
    for name in names:
        if name not in by_name:
            raise InputError(
                key, f"the unit has no real variable {name!r}; {suggest(name, by_name)}"
            )
    return [by_name[name] for name in names]


def _entry_names(variables: list[ModelVariable]) -> list[str]:
    """A name for each number. An array x, which FMI 3 allows, gives x[1], x[2], ..."""
    names = []
    for variable in variables:
        if not variable.shape:
            names.append(variable.name)
            continue
        for index in np.ndindex(*variable.shape):
            subscripts = ", ".join(str(i + 1) for i in index)
            names.append(f"{variable.name}[{subscripts}]")
    return names
