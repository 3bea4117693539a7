"""By how much a controller's cost may exceed the least, on the linear models that a log allows."""

import math

import numpy as np

from sirl_torch.control.linear.design import (
    Design,
    between_samples,
    output_feedback,
    over_period,
    state_feedback,
)
from sirl_torch.control.linear.loop import LinearLoop
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.riccati import LQWeights, growth_rate, lyapunov
from sirl_torch.identification.linear.log_models import LogModels
from sirl_torch.identification.linear.rates import DerivativeFit
from sirl_torch.identification.linear.series import spread

# An output feedback is compared with the LQG controllers of this many models. Twice their mean
# excess stands for the worst.
_MODELS_FOR_NOISE = 4
# The cost of a wrong trim is the worst on this many models, whose scatter is widened so much.
_MODELS_FOR_TRIM = 60
_WIDENING_FOR_TRIM = 1.2
# A state feedback is compared with the LQR of this many models.
_MODELS_FOR_STATE_FEEDBACK = 12


def excess_of_output_feedback(
    models: LogModels, weights: LQWeights, design: Design, samples: int, *, tracks: bool
) -> float:
    """The relative excess of a design's cost over that of each drawn model's own LQG controller.

    It has two parts: the cost of the noise, and that of resting off the set point.

    Args:
        models: Those of the log.
        weights: The quadratic cost.
        design: The gain and its observer.
        samples: For how many of the log's samples an input is held.
        tracks: Whether integral action will remove any offset.
    """
    random = np.random.default_rng(0)
    excesses = []
    least_cost = math.inf
    for drawn in models.near_set_point.plausible(_MODELS_FOR_NOISE, 1.0, random):
        try:
            model = models.kalman_predictor(drawn, samples)
            best = output_feedback(model, weights)
        except ValueError:
            return math.inf
        least_cost = LinearLoop(model, best.K, best.memory).noise_cost(weights)
        cost = LinearLoop(model, design.K, design.memory).noise_cost(weights)
        excesses.append(_excess(cost, least_cost))
    of_noise = 2 * float(np.mean(excesses))
    if tracks or max(excesses) == math.inf:
        return of_noise

    offset_costs = [
        LinearLoop(drawn.held(samples), design.K, design.memory).offset_cost(weights)
        for drawn in models.near_set_point.plausible(_MODELS_FOR_TRIM, _WIDENING_FOR_TRIM, random)
    ]
    return float(of_noise + max(offset_costs) / least_cost)


def excess_of_state_feedback(
    models: LogModels, weights: LQWeights, gain: np.ndarray, period: float
) -> float:
    """The relative excess of a gain's cost over that of each drawn model's own LQR, at worst.

    Both are held for `period`. The cost is that from two sets of starts: the log's usual states,
    and those that a usual input leaves after one sample.
    """
    if models.derivative_fit is None:
        return math.inf
    usual_states = np.diag(spread(models.series.y))
    usual_inputs = spread(models.series.u)

    excesses = []
    for model in _models_of_states(models, models.derivative_fit):
        try:
            finer = between_samples(model)
            held_model, period_cost = over_period(finer, weights, period)
            best = state_feedback(finer, weights, period)
        except ValueError:
            return math.inf

        # A discount is the same as a decay of every signal at half its rate.
        decay = math.exp(-weights.discount * period / 2)
        closed_loop = (held_model.A - held_model.B @ gain) * decay
        if growth_rate(closed_loop, period) >= 0:
            return math.inf
        state_and_input = np.vstack([np.eye(model.order), -gain])
        P = lyapunov(closed_loop.T, state_and_input.T @ period_cost @ state_and_input)

        # Each column is one start.
        for starts in (usual_states, model.B * usual_inputs):
            cost = np.trace(starts.T @ P @ starts)
            least_cost = np.trace(starts.T @ best.P @ starts)
            excesses.append(_excess(cost, least_cost))
    return max(excesses)


def _models_of_states(models: LogModels, fit: DerivativeFit) -> list[Predictor]:
    """Models from sample to sample that the log allows."""
    random = np.random.default_rng(0)
    drawn = [
        fit.plausible(random).sampled(models.period) for _ in range(_MODELS_FOR_STATE_FEEDBACK)
    ]
    # Coarse samples make weak instruments. Where one lag is enough, least squares needs none.
    if models.near_set_point.lags == 1:
        drawn.append(models.near_set_point.predictor())
    return drawn


def _excess(cost: float, least_cost: float) -> float:
    """By what share the cost exceeds the least. It is infinite where the least is no measure."""
    if not 0 < least_cost < math.inf:
        return math.inf
    return max(0.0, float(cost / least_cost - 1))
