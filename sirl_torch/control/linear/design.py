"""Optimal feedback for a sampled model: the LQR of its states, and the LQG of its outputs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm, logm

from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.riccati import LQWeights, RiccatiSolution, solve_riccati, symmetric

# Periods that differ by this share of a log's period are the same, as no clock is known better.
SAME_PERIOD = 0.02
# A model is sampled anew when the step that is needed differs from its period by this share.
_RESAMPLE_BEYOND = 0.002
# The cost between two samples is summed over this many parts of the step.
_PARTS_OF_A_STEP = 32


@dataclass(frozen=True)
class Design:
    """The feedback u = -K z and its value z'Pz.

    z is the state or, where there is a memory, the estimate that its `view` gives.
    """

    P: np.ndarray  # (n, n)
    K: np.ndarray  # (m, n)
    memory: LinearMemory | None = None


class SampledProblem(NamedTuple):
    """A model over one period of a controller, and that period's cost [x, u]' stage_cost [x, u]."""

    model: Predictor
    stage_cost: np.ndarray  # (n + m, n + m)


def state_feedback(model: Predictor, weights: LQWeights, period: float) -> Design:
    """The LQR of a model of states, for an input that is held for `period`."""
    slow, stage_cost = over_period(model, weights, period)
    P, K = _discounted_lqr(slow, stage_cost, weights.discount)
    return Design(P, K)


def output_feedback(model: Predictor, weights: LQWeights) -> Design:
    """The LQG controller of a model of outputs, at the model's period.

    It acts on z = A x + K e, the next state that is expected under no input, given the sample just
    read. With S for the discounted value of the next state, u minimises

        period u'Ru + (z + B u)' S (z + B u).
    """
    stage_cost = model.period * block_diag(model.C.T @ weights.Q @ model.C, weights.R)
    P = _discounted_lqr(model, stage_cost, weights.discount).P
    S = P * np.exp(-weights.discount * model.period)
    gain = np.linalg.solve(model.period * weights.R + model.B.T @ S @ model.B, model.B.T @ S)
    value = symmetric(S - S @ model.B @ gain)
    return Design(value, gain, estimator_memory(model, measured=False))


def estimator_memory(model: Predictor, *, measured: bool) -> LinearMemory:
    """The model's predictor as a controller's memory x, with no integral action.

        z  = A x + K (y - C x)
        x+ = z + B u

    The actor sees z or, if the whole state is `measured`, y itself. The reference is not used.
    """
    p, n = model.C.shape
    m = model.B.shape[1]
    # Each of these matrices maps the signals [x, y, reference] to what it is named after.
    x, y, _reference = np.vsplit(np.eye(n + 2 * p), [n, n + p])
    innovation = y - model.C @ x
    z = model.A @ x + model.K @ innovation
    return LinearMemory(
        view=y if measured else z,
        feedforward=np.zeros((m, n + 2 * p)),
        update=np.hstack([z, model.B]),
    )


def over_period(model: Predictor, weights: LQWeights, period: float) -> SampledProblem:
    """A model of states over `period`, and the cost of that period.

    The period is cut into equal steps h, which are about as long as the model's at most. With M for
    the map of [x, u] over one step, the cost is counted at the start of each:

        stage_cost = sum over k of  exp(-discount k h) h (M^k)' [[Q, N], [N', R]] M^k
    """
    n, m = model.B.shape
    n_steps = max(1, int(np.ceil(period / model.period - SAME_PERIOD)))
    if abs(period / n_steps / model.period - 1) > _RESAMPLE_BEYOND:
        step = expm(continuous_generator(model) * period / n_steps)
    else:
        step = _held_input_step(model)

    cost_rate = weights.rate
    stage_cost = np.zeros_like(cost_rate)
    transition = np.eye(n + m)
    for k in range(n_steps):
        discount_factor = np.exp(-weights.discount * period * k / n_steps)
        weight = discount_factor * period / n_steps
        stage_cost = stage_cost + weight * transition.T @ cost_rate @ transition
        transition = step @ transition
    slow = Predictor.of_states(transition[:n, :n], transition[:n, n:], period)
    return SampledProblem(slow, stage_cost)


def between_samples(model: Predictor) -> Predictor:
    """A model of states over a part of its step, or itself if no continuous plant gives it.

    The cost runs on between the samples, and coarse ones alone would miss much of it.
    """
    # A pole on the negative real axis has no real logarithm.
    poles = np.linalg.eigvals(model.A)
    if ((poles.imag == 0) & (poles.real <= 0)).any():
        return model
    part = model.period / _PARTS_OF_A_STEP
    step = expm(continuous_generator(model) * part)[: model.order]
    return Predictor.of_states(step[:, : model.order], step[:, model.order :], part)


def continuous_generator(model: Predictor) -> np.ndarray:
    """[[A, B], [0, 0]] of the continuous plant dx/dt = A x + B u that a model of states samples."""
    return logm(_held_input_step(model)).real / model.period


def _held_input_step(model: Predictor) -> np.ndarray:
    """[[A, B], [0, I]], which maps [x, u] from one sample to the next while the input is held."""
    n, m = model.B.shape
    return np.block([[model.A, model.B], [np.zeros((m, n)), np.eye(m)]])


def _discounted_lqr(model: Predictor, stage_cost: np.ndarray, discount: float) -> RiccatiSolution:
    """The sampled LQR, with the discount moved into the model as a decay of the state."""
    decay = np.exp(-discount * model.period / 2)
    return solve_riccati(decay * model.A, decay * model.B, stage_cost, sampled=True)
