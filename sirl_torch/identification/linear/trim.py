"""The trim, estimated from data: the input that holds a plant at its set point.

At the set point a model of the plant reads dx/dt = drift + B u, and the trim solves

    drift + B u = 0

by least squares. `trim_of_log` takes the model from a log around the set point. `trim_of_model`
takes a nonlinear one, whose data may lie far away. Where the plant itself can be called,
`problems/trim.py` searches on that instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares
from sirl_torch.control.linear.equilibria import steady_state
from sirl_torch.control.linear.riccati import LQWeights
from sirl_torch.identification.linear.log_models import MOST_HIDDEN_SHARE, LogModels, models_of
from sirl_torch.identification.linear.rates import DerivativeFit
from sirl_torch.identification.linear.series import Series, spread
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.log import Log
from sirl_torch.sources.trajectories import Trajectories

# A drift is real if it exceeds this many standard errors, plus a share of the usual dx/dt. That
# share is larger for a nonlinear plant, since what a polynomial misses does not average out.
_DRIFT_DEVIATIONS = 4
_LINEAR_DRIFT_TOLERANCE = 1e-6
_NONLINEAR_DRIFT_TOLERANCE = 0.01
# A log's trim does not move in directions whose effect is below this share of the strongest.
_WEAKEST_INPUT_EFFECT = 1e-3
# A nonlinear model's change of the trim is taken for that model's error if it is below this share
# of the inputs' amplitude.
_MODEL_ERROR = 0.02


class TrimEstimate(NamedTuple):
    """The input that best holds a problem's set point, by the data.

    Attributes:
        trim: (m,), in the plant's own coordinates.
        is_distinct: Whether the data tell it from the problem's present trim.
        is_allowed: Whether it is finite, and within the input limits.
    """

    trim: Tensor
    is_distinct: bool
    is_allowed: bool

    @property
    def is_improvement(self) -> bool:
        """Whether it should replace the present trim."""
        return self.is_distinct and self.is_allowed


def trim_of_log(problem: Problem, data: Trajectories, *, needs_rates: bool = False) -> TrimEstimate:
    """The trim by the linear models of a log. A log that is too short raises `InputError`.

    Args:
        problem: Its disturbances, if it has any, keep their present trim.
        data: In deviations from the problem's set point and present trim.
        needs_rates: Whether the estimate counts as distinct only if the log is long enough for a
            model of dx/dt.
    """
    return trim_by_linear_models(Log(ProblemTask.of(problem), data), needs_rates=needs_rates)


def trim_by_linear_models(log: Log, *, needs_rates: bool = False) -> TrimEstimate:
    """`trim_of_log`, for a log whose task has the present trim."""
    problem = log.task.problem
    models = models_of(log)
    weights = log.task.lq_weights

    change = _change_of_trim(models, weights)
    change[problem.n_controls :] = 0
    trim = problem.trim + torch.tensor(change).to(problem.trim)

    if needs_rates and models.derivative_fit is None:
        is_distinct = False
    else:
        is_distinct = _shows_another_trim(models, weights)
    return trim_estimate(problem, trim, is_distinct=is_distinct)


def trim_of_model(
    problem: Problem,
    model: Callable[[Tensor, Tensor], Tensor],
    usual_rate: Tensor,
    amplitude: Tensor,
) -> TrimEstimate:
    """The trim by a model f(x) + g(x) u, clipped to the input limits.

    Of several inputs that would do, it takes the one nearest to the present trim.

    Args:
        problem: It gives the present trim and the limits.
        model: dx/dt, (N, n), at deviations from the set point, (N, n), and from that trim, (N, m).
        usual_rate: (n,), the unit of each state's equation.
        amplitude: (m,), how far the inputs ranged in the model's data.
    """
    # No input gives f(0), and each unit input gives a column of g(0) besides.
    n_inputs = len(amplitude)
    no_input = usual_rate.new_zeros(1, n_inputs)
    unit_inputs = torch.eye(n_inputs).to(usual_rate)
    at_set_point = usual_rate.new_zeros(1 + n_inputs, len(usual_rate))
    rates = model(at_set_point, torch.cat([no_input, unit_inputs])) / usual_rate
    drift = rates[0]
    B = (rates[1:] - drift).T

    change = least_squares(B, -drift).nan_to_num()
    is_distinct = bool((change.abs() > _MODEL_ERROR * amplitude).any())
    return trim_estimate(problem, problem.clip(problem.trim + change), is_distinct=is_distinct)


def trim_estimate(problem: Problem, trim: Tensor, *, is_distinct: bool) -> TrimEstimate:
    """The estimate of this trim, (m,), with whether the problem allows it."""
    is_allowed = bool(trim.isfinite().all()) and problem.allows(trim)
    return TrimEstimate(trim, is_distinct, is_allowed)


# What the linear models of a log say.


def _change_of_trim(models: LogModels, weights: LQWeights) -> np.ndarray:
    """The input, (m,), that best holds the set point, as a deviation from the log's present trim.

    Of several that would do, it is the one nearest to the log's mean input.
    """
    mean_input = models.series.u.mean(0)
    rates = _rates_of_whole_state(models)
    if rates is None:
        return mean_input + _beyond_mean_by_autoregression(models, weights, mean_input)
    return mean_input + _beyond_mean_by_rates(models.series, rates, weights.controls, mean_input)


def _shows_another_trim(models: LogModels, weights: LQWeights) -> bool:
    """Whether the plant drifts under the log's present trim, or was run well away from it.

    Only a model of dx/dt has the standard errors to tell. Without one, the answer is yes.
    """
    rates = _rates_of_whole_state(models)
    if rates is None:
        return True
    tolerance = _LINEAR_DRIFT_TOLERANCE if rates.degree == 1 else _NONLINEAR_DRIFT_TOLERANCE
    uncertainty = _DRIFT_DEVIATIONS * rates.std[:, 0] + tolerance * rates.speed
    drift = rates.slopes[:, 0]
    drifts = np.abs(drift) > uncertainty

    inputs = models.series.u
    off_centre = np.abs(inputs.mean(0)) > spread(inputs)
    return bool(drifts.any() or off_centre[: weights.controls].any())


def _rates_of_whole_state(models: LogModels) -> DerivativeFit | None:
    """The model of dx/dt, unless there is none or the log hides a part of the state."""
    rates = models.derivative_fit
    if rates is None or rates.hidden.max() > MOST_HIDDEN_SHARE:
        return None
    return rates


def _beyond_mean_by_rates(
    series: Series, rates: DerivativeFit, n_controls: int, mean_input: np.ndarray
) -> np.ndarray:
    """What must be added to the mean input to make dx/dt least. Disturbances stay at their mean."""
    input_scale = spread(series.u)
    input_scale[n_controls:] = 0.0
    # The log shows nothing of what a constant input does, so that one stays too.
    input_scale[np.ptp(series.u, axis=0) == 0] = 0.0

    # Each state's equation is in units of its usual dx/dt.
    drift = rates.slopes[:, 0] / rates.speed
    B = rates.slopes[:, series.n_outputs + 1 :] / rates.speed[:, None]
    drift_at_mean = drift + B @ mean_input
    scaled, *_ = np.linalg.lstsq(B * input_scale, -drift_at_mean, rcond=_WEAKEST_INPUT_EFFECT)
    return input_scale * scaled


def _beyond_mean_by_autoregression(
    models: LogModels, weights: LQWeights, mean_input: np.ndarray
) -> np.ndarray:
    """What must be added to the mean input for the state of rest that is nearest to y = 0."""
    model = models.near_set_point.predictor()
    forcing = model.drift + model.B @ mean_input
    rest = steady_state(model, weights, forcing[:, None], -model.offset[:, None])
    return rest.u[:, 0]
