"""The safety filter's backup controller, and the states from which it keeps the limits.

The backup is a linear feedback u = -gain x. On a linear model, every state and input along its path
from x is linear in x. So each limit at each time gives a row c, such that c x is the share of that
limit which is then used. These rows are the faces of a polytope of admissible states. The filter
keeps the state inside it.
"""

from typing import NamedTuple, cast

import numpy as np
import torch
from scipy.linalg import expm, null_space
from scipy.optimize import minimize
from torch import Tensor

from sirl_torch._base.algebra import as_array
from sirl_torch._base.errors import InputError
from sirl_torch.control.linear.model import LinearModel
from sirl_torch.control.linear.predictor import held_step
from sirl_torch.control.linear.riccati import lyapunov, solve_riccati
from sirl_torch.control.safety_filter import LEVEL, SafetyFilter
from sirl_torch.problems.task import ProblemTask

# The backup's path is held to the limits at this many times. After zero, they are spaced
# geometrically, from a share of the fastest time constant to a multiple of the slowest.
_CHECKED_TIMES = 40
_FIRST_TIME = 0.05
_LAST_TIME = 4
# Under a held input, the path is also held to the limits at these shares of the period.
_WITHIN_PERIOD = (0.25, 0.5, 0.75)
# A face may be approached at this multiple of the backup's fastest pole.
_APPROACH_RATE = 10.0
# This many random directions are searched for the faces that can act.
_PROBING_DIRECTIONS = 4000

# The backup should use at most this share of each limit. It is below the filter's level, so that
# the region has room to spare.
_TARGET_SHARE = 0.93
# The loss is the logarithm of the backup's cost, plus penalties on using more than that share. The
# first is for starts in the region. The second is for the states of rest near the limits, where a
# controller may be started or sent.
_REGION_PENALTY = 30.0
_REST_PENALTY = 10.0
# Those states of rest lie at this share of the limit.
_REST_SHARE = 0.9
# A direction of rest counts as endless if, at the region's edge, it uses less than this share of
# every state limit.
_NEGLIGIBLE_SHARE = 1e-3
# This is the loss of weights that give no stabilising LQR.
_UNSTABLE = 1e9

# The search is over the logarithms of the LQR's weights. Nelder-Mead starts from the best of
# several random points.
_RANDOM_STARTS = 60
_START_SPREAD = 3
_MOST_EVALUATIONS = 300
_LARGEST_LOG_WEIGHT = 15
# This is added to each sampled pole, so that a pole at zero has a logarithm.
_POLE_FLOOR = 1e-9


class _Barrier(NamedTuple):
    """The filter's constraints on the input: motion [x, u] <= rate (LEVEL - faces x)."""

    faces: np.ndarray  # (F, n)
    motion: np.ndarray  # (F, n + m)
    rate: float  # in 1/s


class _BackupProblem:
    """A linear model with its cost and limits, in units of the region and of the natural inputs.

    Attributes:
        A, B: The model dx/dt = A x + B u, without the disturbances.
        F, G: The model that the backup is designed on. With a period it is x+ = F x + G u, and
            otherwise it is A and B.
        Q, R: The weights of the task's cost.
        region: (n, 2), the lower and upper bounds of the region.
        input_limits: (m, 2), in the plant's units.
        limits: (n + m, 2), those of [x, u]. They are infinite where there is none.
        rests: (n, k), states of rest near the limits.
    """

    def __init__(self, model: LinearModel, task: ProblemTask) -> None:
        m = task.n_controls
        weights = task.local_cost
        state_units = as_array(task.region.scale)
        input_units = as_array(task.natural_input())[:m]
        self.state_units = state_units
        self.input_units = input_units
        self.period = task.period

        self.A = as_array(model.A) * state_units / state_units[:, None]
        self.B = as_array(model.B)[:, :m] * input_units / state_units[:, None]
        if self.period is None:
            self.F, self.G = self.A, self.B
        else:
            self.F, self.G = held_step(self.A, self.B, self.period)
        self.Q = weights.Q * np.outer(state_units, state_units)
        self.R = weights.R[:m, :m] * np.outer(input_units, input_units)

        self.region = as_array(task.region.bounds) / state_units[:, None]
        if task.input_limits is None:
            self.input_limits = np.tile([-np.inf, np.inf], (m, 1))
        else:
            self.input_limits = as_array(task.input_limits)[:m]
        state_limits = as_array(cast(Tensor, task.state_limits))
        self.limits = np.vstack(
            [state_limits / state_units[:, None], self.input_limits / input_units[:, None]]
        )
        self.rests = self._rests_near_limits()

    def gain(self, log_weights: np.ndarray) -> np.ndarray:
        """The LQR gain for the diagonal cost exp(log_weights) on [x, u]."""
        weights = np.exp(log_weights.clip(-_LARGEST_LOG_WEIGHT, _LARGEST_LOG_WEIGHT))
        return solve_riccati(self.F, self.G, np.diag(weights), sampled=self.period is not None).K

    def loss(self, log_weights: np.ndarray) -> float:
        """The logarithm of the task's cost under that gain, plus the penalties for the limits."""
        try:
            gain = self.gain(log_weights)
        except ValueError:
            return _UNSTABLE
        closed_loop = self.F - self.G @ gain
        cost_rate = self.Q + gain.T @ self.R @ gain
        value = lyapunov(closed_loop.T, cost_rate, sampled=self.period is not None)

        faces = self.faces(gain)
        # Over a box, c x is largest where each entry of x is at the bound that suits it.
        share_from_region = (faces[..., None] * self.region).max(-1).sum(-1).max()
        share_from_rests = (faces @ self.rests).max()
        shares = np.maximum([share_from_region, share_from_rests], _TARGET_SHARE)
        penalty = np.log(shares / _TARGET_SHARE) @ [_REGION_PENALTY, _REST_PENALTY]
        return float(np.log(abs(np.trace(value))) + penalty)

    def poles(self, gain: np.ndarray) -> np.ndarray:
        """The poles of the closed loop, in 1/s."""
        poles = np.linalg.eigvals(self.F - self.G @ gain).astype(complex)
        if self.period is None:
            return poles
        return np.log(poles + _POLE_FLOOR) / self.period

    def faces(self, gain: np.ndarray) -> np.ndarray:
        """Rows c, (F, n), where c x is the share of a limit that the path from x uses at a time."""
        closed_loop = self.F - self.G @ gain
        poles = self.poles(gain)
        first_time = _FIRST_TIME / np.abs(poles).max()
        last_time = _LAST_TIME / np.abs(poles.real).min()
        times = np.hstack([0, np.geomspace(first_time, last_time, _CHECKED_TIMES - 1)])

        # A transition maps the first state to the state at one of the times. A readout maps that
        # to [x, u], at the same time or within the period that follows.
        readouts = [np.vstack([np.eye(len(closed_loop)), -gain])]
        if self.period is None:
            transitions = expm(times[:, None, None] * closed_loop)
        else:
            samples = np.unique(np.ceil(times / self.period).astype(int))
            transitions = np.array([np.linalg.matrix_power(closed_loop, k) for k in samples])
            for F, G in self._partial_steps(self.period):
                readouts.append(np.vstack([F - G @ gain, -gain]))
        every_pair = np.array(readouts)[:, None] @ transitions
        return _nonzero_rows(self._shares_of_limits(every_pair))

    def barrier(self, gain: np.ndarray, faces: np.ndarray) -> _Barrier:
        """The constraints that let the state approach each face no faster than exponentially."""
        rate = _APPROACH_RATE * np.abs(self.poles(gain)).max()
        if self.period is None:
            return _Barrier(faces, faces @ np.hstack([self.A, self.B]), rate)

        # A held input is judged by the mean motion up to the next sample. By then, the exponential
        # has closed the share 1 - exp(-rate period) of the distance.
        n, m = self.B.shape
        rate = -np.expm1(-rate * self.period) / self.period
        motion = faces @ np.hstack([self.F - np.eye(n), self.G]) / self.period

        # On the way, the state must keep its limits. With the rate on both sides, each of these
        # constraints comes to state_faces (F x + G u) <= LEVEL.
        state_faces = _nonzero_rows(self._shares_of_limits(np.eye(n + m, n)))
        for F, G in self._partial_steps(self.period):
            state_change = np.hstack([F - np.eye(n), G])
            faces = np.vstack([faces, state_faces])
            motion = np.vstack([motion, rate * state_faces @ state_change])
        return _Barrier(faces, motion, rate)

    def _partial_steps(self, period: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """F and G that give the state F x + G u at each of the checked times within a period."""
        return [held_step(self.A, self.B, share * period) for share in _WITHIN_PERIOD]

    def _shares_of_limits(self, signals: np.ndarray) -> np.ndarray:
        """The rows of `signals`, (..., n + m, k), each over its lower and then its upper limit.

        The signals are [x, u]. The result has k columns, and rows of zeros for infinite limits.
        """
        shares = signals[..., None, :] / self.limits[..., None]
        return shares.reshape(-1, signals.shape[-1])

    def _rests_near_limits(self) -> np.ndarray:
        """The origin, and a state near the end of each direction of rest that a state limit ends.

        The states are the columns. The directions of rest are the [x, u] with A x + B u = 0.
        """
        n = len(self.A)
        basis = null_space(np.hstack([self.A, self.B]))
        directions = np.hstack([basis, -basis])
        states = directions[:n]
        shares = self._shares_of_limits(directions)
        share_of_state_limits = shares[: 2 * n].max(0)
        is_ended = share_of_state_limits > _NEGLIGIBLE_SHARE * np.abs(states).max(0)
        near_limits = _REST_SHARE * states[:, is_ended] / shares.max(0)[is_ended]
        return np.hstack([np.zeros((n, 1)), near_limits])


def design_safety_filter(model: LinearModel, task: ProblemTask) -> SafetyFilter:
    """The safety filter for a task with state limits, from a linear model of its region.

    Its backup is the cheapest LQR that a search finds to keep the limits from all of the region.
    """
    problem = _BackupProblem(model, task)
    random = np.random.default_rng(0)
    gain = _search_for_backup(problem, random)
    faces = _without_hidden_faces(problem.faces(gain), random)
    barrier = problem.barrier(gain, faces)

    def as_tensor(values: np.ndarray) -> Tensor:
        return torch.tensor(values).to(task.dtype_and_device)

    # The filter works in the plant's units.
    drift, effect = np.hsplit(barrier.motion, [task.n_states])
    return SafetyFilter(
        faces=as_tensor(barrier.faces / problem.state_units),
        drift=as_tensor(drift / problem.state_units),
        effect=as_tensor(effect / problem.input_units),
        gain=as_tensor(gain * problem.input_units[:, None] / problem.state_units),
        limits=as_tensor(problem.input_limits),
        rate=as_tensor(np.array(barrier.rate)),
    )


def _search_for_backup(problem: _BackupProblem, random: np.random.Generator) -> np.ndarray:
    """The gain, (m, n), of the least loss that a search over the LQR's weights finds."""
    n_weights = len(problem.limits)
    random_starts = _START_SPREAD * random.normal(size=(_RANDOM_STARTS, n_weights))
    start = min([np.zeros(n_weights), *random_starts], key=problem.loss)
    simplex = start + np.eye(n_weights + 1, n_weights)
    options = {"maxfev": _MOST_EVALUATIONS, "initial_simplex": simplex}
    best = minimize(problem.loss, start, method="Nelder-Mead", options=options)
    if best.fun >= _UNSTABLE:
        raise InputError(
            "state_limits",
            "no linear feedback stabilises a model of the region, so there is no backup for the "
            "safety filter; shrink problem.region, or set problem.safety_filter=false",
        )
    return problem.gain(best.x)


def _without_hidden_faces(faces: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The faces that are the nearest, or almost so, in some direction. The others never act.

    The directions that are tried are the faces' normals and random ones.
    """
    random_directions = random.normal(size=(_PROBING_DIRECTIONS, faces.shape[1]))
    shares = np.vstack([faces, random_directions]) @ faces.T
    is_almost_nearest = shares >= LEVEL * shares.max(1, keepdims=True)
    return faces[is_almost_nearest.any(0)]


def _nonzero_rows(matrix: np.ndarray) -> np.ndarray:
    return matrix[matrix.any(1)]
