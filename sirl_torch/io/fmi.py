"""The calls of FMI 2 and 3, through FMPy."""

import contextlib
import shutil
import weakref
from typing import Any

import numpy as np

from sirl_torch._base.errors import InputError, require, suggest

_SHORTEST = 1e-5  # seconds, for a unit that takes steps of any length
_MOST_EVENTS = 100  # at one instant


class Unit:
    """One instance, with the chosen variables as flat vectors."""

    def __init__(self, path: str, states: Any, inputs: Any) -> None:
        fmpy = require("fmpy", "fmu")
        self.refusal = require("fmpy.fmi1", "fmu").FMICallException
        try:
            self.description = description = fmpy.read_model_description(path, validate=False)
            folder = fmpy.extract(path)
        except Exception as error:  # the archive, its XML and FMPy each raise their own
            raise InputError("path", f"{path} is not a readable FMU ({error})") from error
        instances: list[Any] = []
        weakref.finalize(self, _free, instances, folder)
        if description.fmiVersion.startswith("1"):
            raise InputError("path", "is of FMI 1; export it for FMI 2 or 3")
        self.newer = description.fmiVersion.startswith("3")
        self._choose_variables(states, inputs)
        try:
            with contextlib.chdir("."):  # FMPy stays in the unit's folder if its library fails
                kind = "ModelExchange" if self.exchange else "CoSimulation"
                self.instance = fmpy.instantiate_fmu(folder, description, kind)
            instances.append(self.instance)
            self._initialise(None)
        except InputError:
            raise
        except Exception as error:
            raise InputError("path", f"cannot be run here ({error}); export it again") from error

    def _choose_variables(self, states: Any, inputs: Any) -> None:
        description = self.description
        real = [v for v in description.modelVariables if v.type in ("Real", "Float64")]
        declared = [d.variable.derivative for d in description.derivatives]
        self.exchange = description.modelExchange is not None and bool(declared)
        outputs = [v for v in real if v.causality == "output"]
        states = _named("states", states, real, declared or outputs)
        inputs = _named("inputs", inputs, real, [v for v in real if v.causality == "input"])
        self.state_names, self.input_names, own = map(_entries, (states, inputs, declared))
        if self.exchange and sorted(self.state_names) != sorted(own):
            raise InputError("states", f"must be the unit's own: {[v.name for v in declared]}")
        self._order = [own.index(name) for name in self.state_names] if self.exchange else []
        self._x, self._u = ([v.valueReference for v in chosen] for chosen in (states, inputs))

    def steps(self) -> list[float]:
        """For co-simulation: those that the unit may take, the shortest first."""
        kind, usual = self.description.coSimulation, self.description.defaultExperiment
        if internal := getattr(kind, "fixedInternalStepSize", None):
            return [float(internal)]
        stated = [float(usual.stepSize)] if usual is not None and usual.stepSize else []
        return [_SHORTEST] * bool(
            kind.canHandleVariableCommunicationStepSize or not stated
        ) + stated

    def restart(self, x: np.ndarray | None = None) -> None:
        self.instance.reset()
        self._initialise(x)

    def _initialise(self, x: np.ndarray | None) -> None:
        if not self.newer:
            self.instance.setupExperiment(startTime=0.0)
        self.instance.enterInitializationMode()
        self.set(x, None)
        self.instance.exitInitializationMode()
        self._time = 0.0
        if self.exchange:
            self._settle()

    def set(self, x: np.ndarray | None, u: np.ndarray | None) -> None:
        write = self.instance.setFloat64 if self.newer else self.instance.setReal
        for references, values in ((self._x, x), (self._u, u)):
            if values is not None:
                write(references, values.tolist())

    def state(self) -> np.ndarray:
        if self.newer:
            return np.array(self.instance.getFloat64(self._x, len(self.state_names)))
        return np.array(self.instance.getReal(self._x))

    def advance(self, step: float) -> np.ndarray:
        self.instance.doStep(self._time, step)
        self._time += step
        return self.state()

    def derivatives(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """For model exchange."""
        instance, state, rates = self.instance, np.empty(len(x)), np.empty(len(x))
        state[self._order] = x
        self.set(None, u)
        instance.setContinuousStates(np.ctypeslib.as_ctypes(state), len(x))
        instance.enterEventMode()  # the branches of an `if` change in no other mode
        if self._settle():
            instance.getContinuousStates(np.ctypeslib.as_ctypes(rates), len(x))
            if (rates != state).any():
                raise InputError(
                    "path", "its state jumps at an event; keep problem.region clear of it"
                )
        read = instance.getContinuousStateDerivatives if self.newer else instance.getDerivatives
        read(np.ctypeslib.as_ctypes(rates), len(x))
        return rates[self._order]

    def _settle(self) -> bool:
        """Leave event mode, and say whether the states may have changed."""
        instance, changed = self.instance, False
        for _ in range(_MOST_EVENTS):
            update = instance.updateDiscreteStates if self.newer else instance.newDiscreteStates
            again, _, _, jumped, timed, _ = update()
            if timed:
                raise InputError(
                    "path", "has time events, so dx/dt depends on the time; remove them"
                )
            changed |= bool(jumped)
            if not again:
                instance.enterContinuousTimeMode()
                return changed
        raise InputError("path", "its events never settle; keep problem.region clear of them")


def _free(instances: list[Any], folder: str) -> None:
    """The library stays loaded, since some crash when they are unloaded."""
    for instance in instances:
        free = getattr(instance, "fmi3FreeInstance", None) or instance.fmi2FreeInstance
        free(instance.component)
    shutil.rmtree(folder, ignore_errors=True)


def _entries(variables: list[Any]) -> list[str]:
    """A name for each number, since a variable of FMI 3 may be an array."""
    return [
        variable.name + (str([i + 1 for i in index]) if index else "")
        for variable in variables
        for index in np.ndindex(*(variable.shape or ()))
    ]


def _named(key: str, names: Any, variables: list[Any], usual: list[Any]) -> list[Any]:
    known = {variable.name: variable for variable in variables}
    if names is None and usual:
        return usual
    if not isinstance(names, list | tuple) or not names:
        raise InputError(key, f"give a list of the unit's real variables, from {list(known)[:30]}")
    for name in names:
        if name not in known:
            raise InputError(key, f"the unit has no real variable {name!r}; {suggest(name, known)}")
    return [known[name] for name in names]
