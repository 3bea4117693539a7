"""The three tests that every route on data gets, be the data a log or the steps of a rig.

1. Dead time: how late do the inputs act, and does this controller's loop bear that?
2. A hidden state: does the past predict motion that the present state and input do not?
3. Rest: does the trim hold the set point, and where will the loop come to rest?

`measure_on_data` makes them, and `data_verdict.py` judges them. With a fitted ODE they are made
around that model, so that the plant's curvature does not pass for any of the three.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from torch import nn

from sirl_torch._base.algebra import as_array
from sirl_torch._base.errors import InputError
from sirl_torch.checks.log_stability import gain_of_controller, holds_of, try_on_log
from sirl_torch.checks.rest import Rest, rest_on_linear_models, rest_on_ode
from sirl_torch.control.controller import Controller
from sirl_torch.control.linear.loop import LinearLoop
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.identification.linear.log_models import MOST_HIDDEN_SHARE, LogModels, models_of_data
from sirl_torch.identification.linear.rates import DerivativeFit, fit_rates
from sirl_torch.identification.linear.series import Series
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.dead_time import DeadTime, measure_dead_time, with_inputs_delayed
from sirl_torch.identification.ode.equilibrium import Point, linearised, sizes_of
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.trajectories import Trajectories

# A law in continuous time is tried as one that is held for this share of the dead time.
_HOLD_OF_CONTINUOUS_LAW = 1 / 32
# An autoregression's lag counts as dead time unless it stands out by two standard deviations, which
# is this, squared. Schwarz's penalty would count all the lags of a gentle response.
_PENALTY_FOR_A_LAG = 4.0
# The test for a hidden state takes this many steps at most, which bounds the work.
_MOST_STEPS = 40_000


@dataclass(frozen=True, kw_only=True)
class LateLoop:
    """The loop near the set point, with the dead time of the data. Its rates are in 1/s.

    Attributes:
        growth: The real part of the rightmost pole, with the dead time that the data show.
        worst_growth: The largest on any model that they allow, up to the longest dead time.
        delay_margin: The seconds of dead time that the loop bears, or 0 if it is unstable anyway.
    """

    growth: float
    worst_growth: float
    delay_margin: float


@dataclass(frozen=True, kw_only=True)
class DataTests:
    """The outcome of the three tests. None stands for what does not apply, or cannot be measured.

    Attributes:
        period: The seconds between two samples of the data.
        of_states: Whether the data claim to hold the whole state, and not just outputs.
        dead_time: The seconds after which the slowest input acts.
        longest_dead_time: The most that the data do not rule out.
        late_loop: It is None where there can be no dead time. It is also None where only the
            autoregressions describe the plant, which hold any dead time and are tested anyway.
        share_of_past: The share of a state's motion that only the past predicts.
        hidden_state: What is left of that share once the dead time is allowed for.
        bears_hidden_state: Whether the loop is stable on every autoregression of the data. It is
            tested where a fitted ODE lacks a state.
        rest: Where the loop comes to rest.
    """

    period: float
    of_states: bool
    dead_time: float = 0.0
    longest_dead_time: float = 0.0
    late_loop: LateLoop | None = None
    share_of_past: float | None = None
    hidden_state: float | None = None
    bears_hidden_state: bool | None = None
    rest: Rest | None = None

    @property
    def hides_state(self) -> bool:
        return self.hidden_state is not None and self.hidden_state > MOST_HIDDEN_SHARE

    def measures(self) -> dict[str, Any]:
        """Its entries of `Result.evidence`."""
        measures: dict[str, Any] = {
            "of_states": self.of_states,
            "delay": round(self.dead_time / self.period),
            "dead_time": self.dead_time,
            "hidden_state": self.hidden_state,
            "steady_offset": None,
        }
        if self.rest is not None:
            measures |= self.rest.measures()
        return measures


def measure_on_data(
    task: ProblemTask, data: Trajectories, controller: Controller, ode: FittedODE | None = None
) -> DataTests:
    """The three tests of a controller, as `Evidence.data` holds them.

    Args:
        task: The problem that the controller is for.
        data: In deviations from the set point and the trim, with a new episode after each break.
            Angles may be wrapped. What does not depend on the controller is measured only once
            for each such object and fit of the ODE.
        controller: In the plant's own coordinates.
        ode: A model of these data, in the plant's own coordinates, as `Surrogate` fits it.
    """
    period = float(data.steps().median())
    if not data.whole_state:
        return _on_outputs(task, data, controller, period)

    plant = _plant_of(task, data, ode)
    controls = slice(task.n_controls)
    tests = DataTests(
        period=period,
        of_states=True,
        dead_time=period * float(plant.dead_time.shown[controls].max()),
        longest_dead_time=period * float(plant.dead_time.longest[controls].max()),
        share_of_past=_hidden_share(plant.as_logged),
        hidden_state=_hidden_share(plant.aligned),
    )
    if ode is None:
        return _without_ode(tests, task, data, controller, plant)
    return _with_ode(tests, task, data, controller, plant, ode)


def shows_curvature(task: ProblemTask, data: Trajectories) -> bool:
    """Whether data of the whole state show a plant that is not linear, whatever its dead time."""
    if not data.whole_state:
        return False
    fit = _plant_of(task, data, None).aligned
    return fit is not None and fit.degree > 1


def hides_state_from(ode: FittedODE, task: ProblemTask, data: Trajectories) -> bool:
    """Whether the data show a state that their ODE lacks."""
    share = _hidden_share(_plant_of(task, data, ode).aligned)
    return share is not None and share > MOST_HIDDEN_SHARE


def _on_outputs(
    task: ProblemTask, data: Trajectories, controller: Controller, period: float
) -> DataTests:
    """Outputs are known to hide a state, and a design on them allows for their dead time."""
    models = models_of_data(data)
    dead_time = _dead_time_by_lags(models)
    rest = rest_on_linear_models(task, models, controller)
    return DataTests(period=period, of_states=False, dead_time=dead_time, rest=rest)


def _dead_time_by_lags(models: LogModels) -> float:
    """The seconds of the slowest input by an autoregression, which allows for a hidden state."""
    return models.period * int(models.near_set_point.delays(_PENALTY_FOR_A_LAG).max())


# What the data show of the plant, whichever controller is tried.


class _Plant(NamedTuple):
    """The part of the tests that does not depend on the controller.

    Attributes:
        steps: In the plant's own coordinates, with the inputs that acted in them.
        dead_time: Of each input.
        as_logged: The fit of dx/dt to the inputs as they were logged, or None for too few steps.
        aligned: That to the inputs that acted.
    """

    steps: Steps
    dead_time: DeadTime
    as_logged: DerivativeFit | None
    aligned: DerivativeFit | None


_PLANTS: WeakKeyDictionary[Trajectories, dict[nn.Module | None, _Plant]] = WeakKeyDictionary()


def _plant_of(task: ProblemTask, data: Trajectories, ode: FittedODE | None) -> _Plant:
    """It is measured once for these data. Each fit of an ODE gives that new members."""
    by_members = _PLANTS.setdefault(data, {})
    members = None if ode is None else ode.members
    if members not in by_members:
        by_members[members] = _measured_plant(task, data, ode)
    return by_members[members]


def _measured_plant(task: ProblemTask, data: Trajectories, ode: FittedODE | None) -> _Plant:
    problem = task.problem
    logged = Steps.of(data.shifted(problem.set_point, problem.trim), task.region.angles)
    dead_time = measure_dead_time(logged, task.region.angles, ode)
    steps = with_inputs_delayed(logged, dead_time.shown)
    if ode is None:
        as_logged = models_of_data(data).derivative_fit
    else:
        as_logged = _fit_of(task, logged, np.zeros_like(dead_time.shown), ode)
    aligned = _fit_of(task, logged, dead_time.shown, ode) if dead_time.shown.any() else as_logged
    return _Plant(steps, dead_time, as_logged, aligned)


def _fit_of(
    task: ProblemTask, logged: Steps, dead_time: np.ndarray, ode: FittedODE | None
) -> DerivativeFit | None:
    """The polynomial fit of dx/dt to the delayed inputs, or of the part that the ODE misses."""
    # The inputs are listed twice, so that each row has them both as they acted and as logged.
    twice = logged._replace(inputs=logged.inputs.repeat(1, 2))
    twice = with_inputs_delayed(twice, np.pad(dead_time, (0, len(dead_time)))).clear_of_stops()
    twice = Steps(*(column[:_MOST_STEPS] for column in twice))
    acting, as_logged = twice.inputs.chunk(2, -1)
    steps = twice._replace(inputs=acting)

    x = as_array(steps.before - task.problem.set_point)
    if ode is not None:
        angles = list(task.region.angles)
        x[:, angles] = np.unwrap(x[:, angles], axis=0)
    u = as_array(steps.inputs - task.problem.trim)
    seconds = as_array(steps.seconds[:, 0])
    first = steps.first.cpu().numpy().copy()
    first[0] = True
    series = Series(x, u, seconds, first, float(np.median(seconds)))
    known = None if ode is None else as_array(steps.rates - steps.residuals(ode))
    return fit_rates(series, known, as_array(as_logged - task.problem.trim)[:, dead_time > 0])


def _hidden_share(fit: DerivativeFit | None) -> float | None:
    return None if fit is None else float(fit.hidden.max())


# What they show of the loop.


def _without_ode(
    tests: DataTests, task: ProblemTask, data: Trajectories, controller: Controller, plant: _Plant
) -> DataTests:
    if plant.as_logged is None:
        # The steps are too few for any model.
        return tests
    models = models_of_data(data)
    tests = replace(tests, rest=rest_on_linear_models(task, models, controller))
    if tests.hides_state:
        return replace(tests, dead_time=_dead_time_by_lags(models))
    if plant.aligned is None or tests.longest_dead_time == 0:
        return tests
    hold = max(holds_of(models, controller.period))
    model = plant.aligned.sampled(models.period).held(hold)
    return replace(tests, late_loop=_late_loop([model], task, controller, plant, tests.period))


def _with_ode(
    tests: DataTests,
    task: ProblemTask,
    data: Trajectories,
    controller: Controller,
    plant: _Plant,
    ode: FittedODE,
) -> DataTests:
    tests = replace(tests, rest=rest_on_ode(task, ode, plant.steps, controller))
    if tests.hides_state:
        tests = replace(tests, bears_hidden_state=_is_stable_with_lags(task, data, controller))
    if tests.longest_dead_time == 0:
        return tests

    hold = controller.period or _HOLD_OF_CONTINUOUS_LAW * tests.longest_dead_time
    set_point = Point(task.problem.set_point, task.problem.trim)
    sizes = sizes_of(plant.steps)
    models = [linearised(member, set_point, sizes).held(hold) for member in ode.members]
    return replace(tests, late_loop=_late_loop(models, task, controller, plant, tests.period))


def _is_stable_with_lags(task: ProblemTask, data: Trajectories, controller: Controller) -> bool:
    """Whether the loop decays on all autoregressions of the data, which hold any hidden state."""
    gain = gain_of_controller(controller, task)
    try:
        stability, _ = try_on_log(
            models_of_data(data), task.lq_weights, gain, controller.maps, controller.period
        )
    except InputError:
        # The steps are too few for an autoregression.
        return False
    return bool(stability.stable)


def _late_loop(
    models: list[Predictor], task: ProblemTask, controller: Controller, plant: _Plant, period: float
) -> LateLoop:
    """The loop on models without dead time, of which the first is the likeliest.

    They are sampled as the controller is, and `period` is that of the data.
    """
    gain = gain_of_controller(controller, task)

    def growth(model: Predictor, dead_time: np.ndarray) -> float:
        periods = dead_time * period / model.period
        periods[task.n_controls :] = 0
        return LinearLoop(_late(model, periods), gain, controller.maps).growth

    likeliest = models[0]
    prompt = LinearLoop(likeliest, gain, controller.maps)
    return LateLoop(
        growth=growth(likeliest, plant.dead_time.shown),
        worst_growth=max(growth(model, late) for model in models for late in plant.dead_time),
        delay_margin=prompt.margins().delay_margin if prompt.growth < 0 else 0.0,
    )


def _late(model: Predictor, periods: np.ndarray) -> Predictor:
    """The model whose input j acts `periods[j]` late, interpolated between whole periods."""
    whole = np.floor(periods)
    fraction = periods - whole
    # Each input is split in two, of which the second acts one period after the first.
    split = replace(model, B=np.hstack([model.B * (1 - fraction), model.B * fraction]))
    delays = [*whole, *(math.ceil(late) for late in periods)]
    delayed = split.delayed(np.array(delays, dtype=int))
    earlier, later = np.hsplit(delayed.B, 2)
    return replace(delayed, B=earlier + later)
