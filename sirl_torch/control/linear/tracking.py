"""Integral action, by which a controller follows a reference with no offset under a constant load.

A constant load shows as a bias in the predictor's innovations. The controller estimates that bias,
and steers to the state of rest that meets the reference in spite of it. The predictor is fed the
input after its limits, so nothing winds up.
"""

import numpy as np

from sirl_torch.control.linear.design import estimator_memory
from sirl_torch.control.linear.equilibria import Equilibrium, cheapest_shifts, steady_state
from sirl_torch.control.linear.loop import LinearLoop
from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.riccati import LQWeights

# Integral action may raise the peak of the sensitivity by this factor.
_MOST_PEAK_GROWTH = 1.25
# The integral gain starts at this share of the loop's speed. It is then divided by `_SLOWDOWN`
# until the peak is low enough, at most `_MOST_SLOWDOWNS` times.
_FIRST_SPEED = 0.5
_SLOWDOWN = 1.6
_MOST_SLOWDOWNS = 12
# A loop that is unstable already has no speed to match. It gets this gain, and fails the verdict.
_GAIN_IF_UNSTABLE = 0.01
# Inputs make up for a saturated one at this share of the integral action's speed, so that a gust
# which saturates an input for a moment moves no target.
_ONSET = 0.25


def tracking_memory(
    model: Predictor, gain: np.ndarray, weights: LQWeights, *, measured: bool
) -> LinearMemory:
    """The memory that adds integral action to the feedback u = -gain z.

    The action is about as fast as the loop itself, or as much slower as keeps the loop robust. If
    the whole state is `measured`, z is y. Otherwise it is the estimate of `output_feedback`.
    """
    without_integral = LinearLoop(model, gain, estimator_memory(model, measured=measured))
    if without_integral.growth >= 0:
        return _integral_memory(model, weights, _GAIN_IF_UNSTABLE, measured=measured)

    allowed_peak = _MOST_PEAK_GROWTH * _sensitivity_peak(without_integral)
    integral_gain = _FIRST_SPEED / (1 + without_integral.response_time(weights))
    for _ in range(_MOST_SLOWDOWNS):
        memory = _integral_memory(model, weights, integral_gain, measured=measured)
        if _sensitivity_peak(LinearLoop(model, gain, memory)) <= allowed_peak:
            return memory
        integral_gain /= _SLOWDOWN
    return _integral_memory(model, weights, integral_gain, measured=measured)


def _sensitivity_peak(loop: LinearLoop) -> float:
    """The largest |1 / (1 + L)| over inputs and frequencies, or infinity for an unstable loop."""
    if loop.growth < 0:
        return float(np.abs(loop.sensitivity.values).max())
    return np.inf


def _integral_memory(
    model: Predictor, weights: LQWeights, integral_gain: float, *, measured: bool
) -> LinearMemory:
    """The memory [x, bias] of the model's predictor and of the bias in its innovations e.

        e     = y - C x
        z     = A x + K e
        x+    = z + B u
        bias+ = bias + integral_gain (e - bias)

    The target (x*, u*) is the state of rest under e = bias+ whose output is nearest the reference.
    The feedforward is u*. The actor sees how far y is from its value at the target, C x* + bias+,
    if the whole state is `measured`. Otherwise it sees how far z is from its value, x* - B u*.
    """
    p, n = model.C.shape
    m = model.B.shape[1]
    # Each of these matrices maps the signals [x, bias, y, reference] to what it is named after.
    x, bias, y, reference = np.vsplit(np.eye(n + 3 * p), [n, n + p, n + 2 * p])
    innovation = y - model.C @ x
    z = model.A @ x + model.K @ innovation
    next_bias = bias + integral_gain * (innovation - bias)

    target = steady_state(model, weights, model.K @ next_bias, reference - next_bias)
    view_change = _view_change(model, target, measured=measured)
    view = y + view_change - next_bias if measured else z + view_change

    shifts = cheapest_shifts(model, weights)
    return LinearMemory(
        view=view,
        feedforward=target.u,
        update=np.block([[z, model.B], [next_bias, np.zeros((p, m))]]),
        motion=_motion(model, weights, measured=measured),
        spare=np.vstack([_view_change(model, shifts, measured=measured), shifts.u]),
        onset=np.array([_ONSET * integral_gain]),
    )


def _view_change(model: Predictor, target: Equilibrium, *, measured: bool) -> np.ndarray:
    """What a target (x*, u*) adds to the actor's argument: -C x* to y, or B u* - x* to z."""
    if measured:
        return -model.C @ target.x
    return model.B @ target.u - target.x


def _motion(model: Predictor, weights: LQWeights, *, measured: bool) -> np.ndarray:
    """The change of [view, feedforward] for each unit by which the reference moves in a period.

    A target that moves by dx in a period obeys x* + dx = A x* + B u*. So it is a state of rest
    under the further forcing -dx.
    """
    p, n = model.C.shape
    dx = np.eye(p) if measured else steady_state(model, weights, np.zeros((n, p)), np.eye(p)).x
    target = steady_state(model, weights, -dx, np.zeros((p, p)))
    view_change = _view_change(model, target, measured=measured)
    if not measured:
        # z looks one period ahead, and by then the target has moved on.
        view_change = view_change - dx
    return np.vstack([view_change, target.u])
