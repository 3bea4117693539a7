"""A Functional Mock-up Unit as a plant, through FMPy."""

import shutil
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from sirl_torch._base.checks import positive
from sirl_torch._base.errors import InputError, require, suggest
from sirl_torch._base.writing import PathLike
from sirl_torch._problems.plants import BlackBoxPlant

_STEP = 1e-5  # seconds, for a unit that takes steps of any length


class FmuPlant(BlackBoxPlant):
    """An FMU of FMI 2 or 3. Loading one runs its code.

    A unit for model exchange gives dx/dt itself. One for co-simulation is set to a state and run
    for two short steps, so its states must be variables that can be set.

    Args:
        path: The .fmu file.
        states: Variables that make up the whole state, n of them. By default the continuous states
            that the unit declares, or else its outputs.
        inputs: Variables to drive, m of them. By default all its real inputs.
        step: Seconds, for co-simulation; a unit with a fixed solver needs a multiple of its own.

    Examples:
        >>> plant = sirl.FmuPlant("Pendulum.fmu")  # doctest: +SKIP
        >>> problem = sirl.Problem(plant, state_names=plant.state_names)  # doctest: +SKIP
    """

    def __init__(
        self,
        path: PathLike,
        *,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        step: float | None = None,
    ) -> None:
        unit = _Unit(str(path), states, inputs, None if step is None else positive("step", step))
        self.state_names, self.input_names = (
            [variable.name for variable in own] for own in (unit.states, unit.inputs)
        )
        super().__init__(unit, len(unit.states), len(unit.inputs), numpy=True)


class _Unit:
    """dx/dt of one state and input."""

    def __init__(self, path: str, states: Any, inputs: Any, step: float | None) -> None:
        fmpy = require("fmpy", "fmu")
        try:
            self.description = description = fmpy.read_model_description(path, validate=False)
            folder = fmpy.extract(path)
        except Exception as error:  # the archive, its XML and FMPy each raise their own
            raise InputError("path", f"{path} is not a readable FMU ({error})") from error
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        if description.fmiVersion.startswith("1"):
            raise InputError("path", "is of FMI 1; export it for FMI 2 or 3")
        real = [v for v in description.modelVariables if v.type in ("Real", "Float64")]
        declared = [d.variable.derivative for d in description.derivatives]
        self.exchange = description.modelExchange is not None and bool(declared)
        outputs = [v for v in real if v.causality == "output"]
        self.states = _named("states", states, real, declared or outputs)
        self.inputs = _named("inputs", inputs, real, [v for v in real if v.causality == "input"])
        if self.exchange and sorted(v.name for v in self.states) != sorted(
            v.name for v in declared
        ):
            raise InputError("states", f"must be the unit's own: {[v.name for v in declared]}")
        self.order = [declared.index(v) for v in self.states] if self.exchange else []
        try:
            kind = "ModelExchange" if self.exchange else "CoSimulation"
            self.unit = fmpy.instantiate_fmu(folder, description, kind)
        except Exception as error:
            raise InputError("path", f"cannot be run here ({error}); export it again") from error
        self.newer = description.fmiVersion.startswith("3")
        self._get = self.unit.getFloat64 if self.newer else self.unit.getReal
        self._set = self.unit.setFloat64 if self.newer else self.unit.setReal
        self.x, self.u = ([v.valueReference for v in own] for own in (self.states, self.inputs))
        self.time, self.restarts = 0.0, False
        self._begin(None)
        if not self.exchange:
            experiment = description.defaultExperiment
            free = description.coSimulation.canHandleVariableCommunicationStepSize
            fixed = getattr(experiment, "stepSize", None)
            self.step = step or (float(fixed) if fixed and not free else _STEP)
            self._choose_how_to_set()

    def _begin(self, x: Any) -> None:
        if not self.newer:
            self.unit.setupExperiment(startTime=0.0)
        self.unit.enterInitializationMode()
        if x is not None:
            self._set(self.x, x)
        self.unit.exitInitializationMode()
        self.time = 0.0
        if self.exchange:
            update = self.unit.updateDiscreteStates if self.newer else self.unit.newDiscreteStates
            while update()[0]:
                pass
            self.unit.enterContinuousTimeMode()

    def _choose_how_to_set(self) -> None:
        """In mid-run, which is fast; or else as start values, after a reset."""
        x = np.array(self._get(self.x)) + 0.1 * np.arange(1, len(self.x) + 1)
        for self.restarts in (False, True):
            try:
                first, second = self._two_steps(x, np.zeros(len(self.u)))
            except Exception:  # FMPy raises a plain one for a call that the unit refuses
                continue
            if (np.abs(2 * first - second - x) < 0.02).all():
                return
        raise InputError(
            "states",
            f"the unit does not let {[v.name for v in self.states]} be set; name variables that "
            "are its state, export it for model exchange, or log it and use experiment=log",
        )

    def _two_steps(self, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        if self.restarts:
            self.unit.reset()
            self._begin(x.tolist())
        else:
            self._set(self.x, x.tolist())
        self._set(self.u, u.tolist())
        path = []
        for _ in range(2):
            self.unit.doStep(self.time, self.step)
            self.time += self.step
            path.append(np.array(self._get(self.x)))
        return path

    def __call__(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if not (np.isfinite(x).all() and np.isfinite(u).all()):
            return np.full(len(x), np.nan)
        if not self.exchange:
            first, second = self._two_steps(x, u)
            return (4 * (first - x) - (second - x)) / (2 * self.step)
        state, rates = np.empty(len(x)), np.empty(len(x))
        state[self.order] = x
        self._set(self.u, u.tolist())
        self.unit.setContinuousStates(np.ctypeslib.as_ctypes(state), len(x))
        read = self.unit.getContinuousStateDerivatives if self.newer else self.unit.getDerivatives
        read(np.ctypeslib.as_ctypes(rates), len(x))
        return rates[self.order]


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
