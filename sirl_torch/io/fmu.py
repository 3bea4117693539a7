"""A Functional Mock-up Unit as a plant: dx/dt from either kind of unit that fmi.py runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sirl_torch._base.checks import positive
from sirl_torch._base.errors import InputError
from sirl_torch._base.writing import PathLike
from sirl_torch.core.plant import BlackBoxPlant
from sirl_torch.io.fmi import Unit

# From a state, (n,), and an input, (m,), to dx/dt, (n,).
Derivative = Callable[[np.ndarray, np.ndarray], np.ndarray]

# One evaluation in this many is repeated later, to see whether the unit has a memory.
_REPEAT_EVERY = 20
# The two must agree to this share of their size. A solver inside a unit repeats itself no better.
_REPEAT_TOLERANCE = 1e-3

# A unit for co-simulation is tried with changes of this size in its states and inputs.
_PERTURBATION = 0.05
# A state counts as set if at least this share of a change in it is left after one step.
_LEAST_SHARE_LEFT = 0.1
# A step may last this share of the fastest motion's time constant. dx/dt is then off by 2 %.
_LONGEST_STEP = 0.25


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
        self.state_names = unit.state_names
        self.input_names = unit.input_names
        if step is not None:
            step = positive("step", step)

        derivative: Derivative
        if unit.is_model_exchange:
            derivative = unit.derivative
        else:
            derivative = _choose_stepping(unit, step).derivative
        dynamics = _CheckedDynamics(unit, derivative)
        super().__init__(dynamics, len(self.state_names), len(self.input_names), numpy=True)


class _Evaluation(NamedTuple):
    """A state and an input, and the dx/dt that the unit gave there."""

    x: np.ndarray
    u: np.ndarray
    derivative: np.ndarray


class _CheckedDynamics:
    """A unit's dx/dt = f(x, u), which now and then checks that it depends on x and u alone."""

    def __init__(self, unit: Unit, derivative: Derivative) -> None:
        self._unit = unit
        self._derivative = derivative
        self._n_calls = 0
        self._to_repeat: _Evaluation | None = None

    def __call__(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        derivative = self._derivative_or_nan(x, u)
        self._n_calls += 1
        if self._n_calls % _REPEAT_EVERY == 0 and np.isfinite(derivative).all():
            if self._to_repeat is not None:
                self._refuse_unless_repeatable(self._to_repeat, derivative)
            self._to_repeat = _Evaluation(x.copy(), u.copy(), derivative)
        return derivative

    def _derivative_or_nan(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if not (np.isfinite(x).all() and np.isfinite(u).all()):
            return np.full(len(x), np.nan)
        try:
            return self._derivative(x, u)
        except self._unit.call_error:
            # After an error, FMI allows nothing but a reset.
            self._unit.restart()
            return np.full(len(x), np.nan)

    def _refuse_unless_repeatable(self, earlier: _Evaluation, latest: np.ndarray) -> None:
        """Evaluate an earlier point again. The `latest` dx/dt only helps to set the scale."""
        repeated = self._derivative_or_nan(earlier.x, earlier.u)
        difference = np.abs(repeated - earlier.derivative).max()
        scale = np.abs([earlier.derivative, latest]).max()
        if difference > _REPEAT_TOLERANCE * scale:
            raise InputError(
                "path",
                "the unit gives another dx/dt at the same state and input, as with "
                "hysteresis, a clock or a hidden state; log it, and use data.outputs",
            )


@dataclass(frozen=True)
class _Stepping:
    """A way to get dx/dt from a unit for co-simulation: set its state, and run two steps.

    Attributes:
        unit: The unit.
        step: Its step h, in seconds.
        restarts: Whether the state is set as start values, after a reset. Setting it in mid-run is
            faster, but not every unit allows that.
    """

    unit: Unit
    step: float
    restarts: bool

    def derivative(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The one-sided difference of second order, (4 (x(h) - x) - (x(2h) - x)) / 2h."""
        after_one, after_two = self._two_steps(x, u)
        return (4 * (after_one - x) - (after_two - x)) / (2 * self.step)

    def transition_matrix(self, x: np.ndarray, u: np.ndarray) -> np.ndarray | None:
        """The change in x(h) for a change in each entry of x, a row for each, (n, n).

        It is None if the unit cannot be run in this way.
        """
        try:
            after_one, after_two = self._two_steps(x, u)
            rows = []
            for change in _PERTURBATION * np.eye(len(x)):
                perturbed, _ = self._two_steps(x + change, u)
                rows.append((perturbed - after_one) / _PERTURBATION)
        except self.unit.call_error:
            self.unit.restart()
            return None
        transition = np.array(rows)

        # A unit that moves in whole internal steps stands still in a shorter one.
        stands_still = (after_one == x).all() or (after_two == after_one).all()
        ignores_a_state = (np.abs(transition.diagonal()) < _LEAST_SHARE_LEFT).any()
        if stands_still or ignores_a_state:
            return None
        return transition

    def _two_steps(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x(h) and x(2h), from x(0) = x under the input u."""
        unit = self.unit
        if self.restarts:
            unit.restart(x)
        else:
            if unit.has_events:
                # A unit notices its events only after a step, so it takes one that does not count.
                unit.set_state(x)
                unit.set_input(u)
                unit.advance(self.step)
            unit.set_state(x)
        unit.set_input(u)

        after_one = unit.advance(self.step)
        after_two = unit.advance(self.step)
        return after_one, after_two


def _choose_stepping(unit: Unit, given_step: float | None) -> _Stepping:
    """The first way of stepping in which the unit takes the state that it is given, and moves."""
    # The trial is off the unit's start values, at which it may well be at rest.
    x = unit.state() + _PERTURBATION * np.arange(1, len(unit.state_names) + 1)
    u = np.full(len(unit.input_names), _PERTURBATION)

    steps = unit.possible_steps() if given_step is None else [given_step]
    for step in steps:
        for restarts in (False, True):
            stepping = _Stepping(unit, step, restarts)
            transition = stepping.transition_matrix(x, u)
            if transition is not None:
                _refuse_long_step(step, transition)
                return stepping
    raise InputError(
        "states",
        f"the unit does not let {unit.state_names} be set, or does not move in its step; name "
        "variables that are its state, give its step, or export it for model exchange",
    )


def _refuse_long_step(step: float, transition: np.ndarray) -> None:
    # A motion e^(s t) gives the transition matrix the eigenvalue e^(s h), which is about 1 + s h.
    step_over_time_constant = np.abs(np.linalg.eigvals(transition) - 1).max()
    if step_over_time_constant > _LONGEST_STEP:
        raise InputError(
            "step",
            f"{step:g} s is too long beside the unit's fastest motion to give dx/dt; "
            "export it for model exchange or with a shorter step, or use experiment=log",
        )
