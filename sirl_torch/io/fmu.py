"""A Functional Mock-up Unit as a plant, through FMPy."""

import itertools
from collections.abc import Sequence

import numpy as np

from sirl_torch._base.checks import positive
from sirl_torch._base.errors import InputError
from sirl_torch._base.writing import PathLike
from sirl_torch.core.plant import BlackBoxPlant
from sirl_torch.io.fmi import Unit

_CHECK_EVERY = 20  # evaluations, one of which is repeated later
_SAME = 1e-3  # relative: a solver inside the unit repeats itself no better
_NUDGE = 0.05  # of each state, to see how a step answers it
_LONGEST = 0.25  # a step, over the time of the fastest motion; dx/dt is then off by 2 %


class FmuPlant(BlackBoxPlant):
    """An FMU of FMI 2 or 3. Loading one runs its code.

    A unit for model exchange gives dx/dt itself. One for co-simulation is set to a state and run
    for two short steps, so its states must be variables that can be set.

    Events may switch the equations. A unit is refused if they make the state jump, or if dx/dt
    depends on the time or the past. Where the unit reports an error, dx/dt is NaN.

    Args:
        path: The .fmu file.
        states: Variables that make up the whole state, n of them. By default the continuous states
            that the unit declares, or else its outputs.
        inputs: Variables to drive, m of them. By default all its real inputs.
        step: Seconds, for co-simulation; by default the shortest that moves the unit.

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
        unit = Unit(str(path), states, inputs)
        self.state_names, self.input_names = unit.state_names, unit.input_names
        rates = _Rates(unit, None if step is None else positive("step", step))
        super().__init__(rates, len(self.state_names), len(self.input_names), numpy=True)


class _Rates:
    """dx/dt of one state and input."""

    def __init__(self, unit: Unit, step: float | None) -> None:
        self.unit, self.step, self.restarts, self.calls = unit, 0.0, False, 0
        self._earlier: tuple[np.ndarray, ...] | None = None
        if not unit.exchange:
            self._choose_how_to_step(step)

    def __call__(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        rates, self.calls = self._at(x, u), self.calls + 1
        if self.calls % _CHECK_EVERY == 0 and np.isfinite(rates).all():
            if self._earlier is not None:
                *point, known = self._earlier
                if np.abs(self._at(*point) - known).max() > _SAME * np.abs([known, rates]).max():
                    raise InputError(
                        "path",
                        "the unit gives another dx/dt at the same state and input, as with "
                        "hysteresis, a clock or a hidden state; log it, and use data.outputs",
                    )
            self._earlier = x.copy(), u.copy(), rates
        return rates

    def _at(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        try:
            if not (np.isfinite(x).all() and np.isfinite(u).all()):
                return np.full(len(x), np.nan)
            if self.unit.exchange:
                return self.unit.derivatives(x, u)
            first, second = self._two_steps(x, u)
            return (4 * (first - x) - (second - x)) / (2 * self.step)
        except self.unit.refusal:
            self.unit.restart()  # after an error, FMI allows nothing else
            return np.full(len(x), np.nan)

    def _two_steps(self, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        unit = self.unit
        if self.restarts:
            unit.restart(x)
        else:
            # A unit notices its events only after a step.
            for _ in range(bool(unit.description.numberOfEventIndicators)):
                unit.set(x, u)
                unit.advance(self.step)
        unit.set(None if self.restarts else x, u)
        return [unit.advance(self.step) for _ in range(2)]

    def _choose_how_to_step(self, given: float | None) -> None:
        """States are set in mid-run, which is fast; or else as start values, after a reset."""
        unit, n = self.unit, len(self.unit.state_names)
        x, u = unit.state() + _NUDGE * np.arange(1, n + 1), np.full(len(unit.input_names), _NUDGE)
        for way in itertools.product([given] if given else unit.steps(), (False, True)):
            self.step, self.restarts = way
            try:
                first, second = self._two_steps(x, u)
                moved = [self._two_steps(x + change, u)[0] for change in _NUDGE * np.eye(n)]
            except unit.refusal:
                unit.restart()
                continue
            # One that moves in whole internal steps stands still in a shorter one.
            transition = (np.array(moved) - first) / _NUDGE
            if (
                (first == x).all()
                or (second == first).all()
                or (abs(transition.diagonal()) < 0.1).any()
            ):
                continue
            if np.abs(np.linalg.eigvals(transition) - 1).max() > _LONGEST:
                raise InputError(
                    "step",
                    f"{self.step:g} s is too long beside the unit's fastest motion to give dx/dt; "
                    "export it for model exchange or with a shorter step, or use experiment=log",
                )
            return
        raise InputError(
            "states",
            f"the unit does not let {unit.state_names} be set, or does not move in its step; name "
            "variables that are its state, give its step, or export it for model exchange",
        )
