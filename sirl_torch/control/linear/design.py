"""Optimal feedback for a sampled model, with the memory that it needs."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, expm, logm, null_space

from sirl_torch.control.linear.memory import LinearMemory
from sirl_torch.control.linear.predictor import Predictor
from sirl_torch.control.linear.riccati import LQWeights, solve_riccati, symmetric

_SLIGHT = 1e-6  # the inputs' weight in a target, which only chooses among equally good ones
_ONSET = 0.25  # of the integral action's speed, so that a gust that saturates moves no target
_SPARE_EFFORT = 1e-4  # likewise when one saturates; single precision could not carry less
SAME_PERIOD = 0.02  # of a log's period: a clock is not known better


@dataclass(frozen=True)
class Design:
    """u = -K z with the value z'Pz, where z is what `memory` shows to the gain."""

    P: np.ndarray
    K: np.ndarray
    memory: LinearMemory | None = None


def _discounted_lqr(model: Predictor, stage: np.ndarray, discount: float) -> tuple[np.ndarray, ...]:
    """P and K, for the cost [x, u]' stage [x, u] in each period."""
    fading = np.exp(-discount * model.period / 2)
    return solve_riccati(fading * model.A, fading * model.B, stage, sampled=True)


def step_generator(model: Predictor) -> np.ndarray:
    """[[A, B], [0, 0]] of the continuous plant that a model of states samples."""
    n, m = model.B.shape
    return logm(np.block([[model.A, model.B], [np.eye(m, n + m, n)]])).real / model.period


def over_period(
    model: Predictor, weights: LQWeights, period: float
) -> tuple[Predictor, np.ndarray]:
    """A model of states over `period`, and the cost of [x, u] in it, counted at the samples."""
    (n, m), parts = model.B.shape, max(1, int(np.ceil(period / model.period - SAME_PERIOD)))
    step = np.block([[model.A, model.B], [np.eye(m, n + m, n)]])
    if abs(period / parts / model.period - 1) > 0.002:
        step = expm(step_generator(model) * period / parts)
    rate, power = weights.rate, np.eye(n + m)
    stage = np.zeros_like(rate)
    for part in range(parts):
        fading = np.exp(-weights.discount * period * part / parts)
        stage, power = stage + fading * period / parts * power.T @ rate @ power, step @ power
    return Predictor.of_states(power[:n, :n], power[:n, n:], period), stage


def state_feedback(model: Predictor, weights: LQWeights, period: float) -> Design:
    """The LQR of a model of states, held for `period`."""
    P, K = _discounted_lqr(*over_period(model, weights, period), weights.discount)
    return Design(P, K)


def output_feedback(model: Predictor, weights: LQWeights) -> Design:
    """LQG. Its z = A x + K e is where the state is heading, given the sample just read."""
    stage = model.period * block_diag(model.C.T @ weights.Q @ model.C, weights.R)
    P = _discounted_lqr(model, stage, weights.discount)[0]
    P = P * np.exp(-weights.discount * model.period)
    K = np.linalg.solve(model.period * weights.R + model.B.T @ P @ model.B, model.B.T @ P)
    return Design(symmetric(P - P @ model.B @ K), K, memory_of(model, weights, measured=False))


def _states_of_rest(model: Predictor, weights: LQWeights) -> tuple[np.ndarray, ...]:
    """The map from a push to one [x, u] at rest, the directions left free, and a root of Q."""
    balance = np.c_[np.eye(model.order) - model.A, -model.B]
    # Rows and columns are brought to a like size, since the states' units may be far apart.
    entries, size = (
        np.abs(np.c_[model.A, model.B]) + np.eye(*balance.shape),
        np.ones(len(balance.T)),
    )
    for _ in range(20):
        rows = np.linalg.norm(entries / size, axis=1, keepdims=True)
        size = np.linalg.norm(entries / rows, axis=0)
        size[size == 0] = 1.0
    scaled, (levels, axes) = balance / rows / size, np.linalg.eigh(weights.Q)
    inverse, free = np.linalg.pinv(scaled) / rows.T, null_space(scaled)
    return inverse / size[:, None], free / size[:, None], levels.clip(0)[:, None] ** 0.5 * axes.T


def _spare(model: Predictor, weights: LQWeights) -> list[np.ndarray]:
    """For each input, x and u of the change of rest that moves it at the least cost in Q."""
    _, free, root = _states_of_rest(model, weights)
    x, u = np.split(free, [model.order])
    harm, effort = (root @ model.C @ x).T @ (root @ model.C @ x), u.T @ weights.R @ u
    own = (
        u[: weights.controls].T
        @ weights.R[: weights.controls, : weights.controls]
        @ u[: weights.controls]
    )
    metric = harm / (np.trace(harm) or 1.0) + _SPARE_EFFORT * effort / (np.trace(own) or 1.0)
    return np.split(free @ np.linalg.pinv(metric) @ u.T, [model.order])


def steady_state(
    model: Predictor, weights: LQWeights, push: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """x and u at rest under x+ = A x + B u + push, with C x nearest to `wanted` by Q.

    Where several inputs would do, it takes the cheapest. Each column is one case.
    """
    n, (inverse, free, root) = model.order, _states_of_rest(model, weights)
    rest, wishes = (
        inverse @ push,
        block_diag(root @ model.C, _SLIGHT * np.linalg.cholesky(weights.R).T),
    )
    target = np.pad(root @ wanted, ((0, len(weights.R)), (0, 0)))
    rest = rest + free @ np.linalg.lstsq(wishes @ free, target - wishes @ rest, rcond=1e-14)[0]
    return rest[:n], rest[n:]


def memory_of(
    model: Predictor, weights: LQWeights, *, measured: bool, integral: float = 0.0
) -> LinearMemory:
    """The predictor as a controller's memory. With `measured`, the gain sees y itself.

    With `integral`, that share of each prediction error goes into an estimate of a constant load,
    and the controller steers to the state of rest that meets the reference under that load. The
    predictor is fed the input after its limits, so nothing winds up.
    """
    (p, n), m = model.C.shape, model.B.shape[1]
    sizes = [n, p * bool(integral), p, p]
    x, load, y, reference = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    error = y - model.C @ x
    heading = model.A @ x + model.K @ error
    view, feedforward, update = y if measured else heading, np.zeros((m, sum(sizes))), heading
    driven = np.pad(model.B, ((0, sizes[1]), (0, 0)))
    if not integral:
        return LinearMemory(view, feedforward, np.c_[update, driven])

    def steering(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The change of [view, feedforward] for this change of the target."""
        return np.r_[-model.C @ x if measured else model.B @ u - x, u]

    load = load + integral * (error - load)
    target = steering(*steady_state(model, weights, model.K @ load, reference - load))
    view, feedforward = view + target[:-m] - (load if measured else 0), target[-m:]
    # A target that moves by dx in a period is at rest under a further push of -dx.
    dx = np.eye(p) if measured else steady_state(model, weights, np.zeros((n, p)), np.eye(p))[0]
    motion = steering(*steady_state(model, weights, -dx, np.zeros((p, p))))
    motion[:-m] -= 0 if measured else dx
    spare = steering(*_spare(model, weights))
    update, onset = np.c_[np.r_[heading, load], driven], np.array([_ONSET * integral])
    return LinearMemory(view, feedforward, update, motion, spare, onset)
