"""The safety filter's backup controller, and the states from which it keeps the limits."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.linalg import expm, null_space
from scipy.optimize import minimize

from sirl_torch._base.algebra import as_array
from sirl_torch._base.errors import InputError
from sirl_torch.control.linear.model import LinearModel
from sirl_torch.control.linear.predictor import held_step
from sirl_torch.control.linear.riccati import lyapunov, solve_riccati
from sirl_torch.control.safety_filter import LEVEL, SafetyFilter
from sirl_torch.identification.linear.windows import measured_model
from sirl_torch.problems.limits import BarrierCost
from sirl_torch.problems.task import ProblemTask

_TIMES = 40  # at which the backup's predicted path is held to the limits
_WITHIN_PERIOD = (0.25, 0.5, 0.75)  # where a held input's path is held to them too
_CLOSING = 10.0  # how fast a limit may be approached, over the backup's fastest pole
_TARGET = 0.93  # of each limit: below the filter's level, so that the region has room to spare
# Against the logarithm of the backup's cost: that the region be admissible, and then the states
# of rest near the limits, where a controller may be started or sent.
_FOR_REGION, _FOR_REST = 30.0, 10.0
_UNSTABLE = 1e9
# Of the region: where the filter's model is measured. Those windows have no filter yet.
_UNFILTERED = 0.8


class _Backups:
    """LQRs of one model, in units of the region and of the natural inputs."""

    def __init__(self, model: LinearModel, task: ProblemTask) -> None:
        m, weights, self.period = task.n_controls, task.local_cost, task.period
        self.x, self.u = x, u = as_array(task.region.scale), as_array(task.natural_input())[:m]
        self.A = as_array(model.A) * x / x[:, None]
        self.B = as_array(model.B)[:, :m] * u / x[:, None]
        self.Q, self.R = weights.Q * np.outer(x, x), weights.R[:m, :m] * np.outer(u, u)
        # dx/dt, or the next sample, as a function of x and u.
        self.F, self.G = self.A, self.B
        if self.period is not None:
            self.F, self.G = self.after(1.0)
        self.box = as_array(task.region.bounds) / x[:, None]
        free = np.tile([-np.inf, np.inf], (m, 1))
        self.inputs = free if task.input_limits is None else as_array(task.input_limits)[:m]
        limits: Any = task.state_limits
        self.limits = np.r_[as_array(limits) / x[:, None], self.inputs / u[:, None]]
        self.rests = self._states_of_rest()

    def after(self, periods: float) -> tuple[np.ndarray, np.ndarray]:
        return held_step(self.A, self.B, periods * (self.period or 0.0))

    def shares(self, signals: np.ndarray) -> np.ndarray:
        """Rows that give [x, u], (..., n + m, k), as rows that give each limit's share."""
        return (signals[..., None, :] / self.limits[..., None]).reshape(-1, signals.shape[-1])

    def _states_of_rest(self) -> np.ndarray:
        """(n, k): in each direction of rest that a state limit ends, the state just short of it."""
        rests, n = null_space(np.c_[self.A, self.B]), len(self.A)
        rests = np.c_[rests, -rests]
        shares = self.shares(rests)
        ended = shares[: 2 * n].max(0) > 1e-3 * np.abs(rests[:n]).max(0)
        return np.c_[np.zeros(n), 0.9 * rests[:n, ended] / shares.max(0)[ended]]

    def gain(self, logarithms: np.ndarray) -> np.ndarray:
        """For these weights on the states, then on the inputs."""
        weights = np.diag(np.exp(logarithms.clip(-15, 15)))
        return solve_riccati(self.F, self.G, weights, sampled=self.period is not None)[1]

    def poles(self, gain: np.ndarray) -> np.ndarray:
        poles = np.linalg.eigvals(self.F - self.G @ gain).astype(complex)
        return poles if self.period is None else np.log(poles + 1e-9) / self.period

    def faces(self, gain: np.ndarray) -> np.ndarray:
        """Rows c with c x the share of a limit that the backup's path from x reaches at a time."""
        closed, poles = self.F - self.G @ gain, self.poles(gain)
        first, last = 0.05 / np.abs(poles).max(), 4 / np.abs(poles.real).min()
        times = np.r_[0, np.geomspace(first, last, _TIMES - 1)]
        signals = np.r_[np.eye(len(closed)), -gain][None]
        if self.period is None:
            paths = expm(times[:, None, None] * closed)
        else:
            samples = np.unique(np.ceil(times / self.period).astype(int))
            paths = np.array([np.linalg.matrix_power(closed, k) for k in samples])
            between = [np.r_[F - G @ gain, -gain] for F, G in map(self.after, _WITHIN_PERIOD)]
            signals = np.r_[signals, between]
        rows = self.shares(signals[:, None] @ paths)
        return rows[rows.any(1)]

    def loss(self, logarithms: np.ndarray) -> float:
        try:
            gain = self.gain(logarithms)
        except ValueError:
            return _UNSTABLE
        rate, faces = self.Q + gain.T @ self.R @ gain, self.faces(gain)
        value = lyapunov((self.F - self.G @ gain).T, rate, sampled=self.period is not None)
        reaches = (faces[..., None] * self.box).max(-1).sum(-1).max(), (faces @ self.rests).max()
        excess = np.log(np.maximum(reaches, _TARGET) / _TARGET)
        return float(np.log(abs(np.trace(value))) + excess @ [_FOR_REGION, _FOR_REST])


def design_safety_filter(model: LinearModel, task: ProblemTask) -> SafetyFilter:
    """The backup is the cheapest LQR that a search finds to keep the limits from the region."""
    backups, random = _Backups(model, task), np.random.default_rng(0)
    n, size = task.n_states, task.n_states + task.n_controls
    start = min([np.zeros(size), *3 * random.normal(size=(60, size))], key=backups.loss)
    options = {"maxfev": 300, "initial_simplex": start + np.eye(size + 1, size)}
    found = minimize(backups.loss, start, method="Nelder-Mead", options=options)
    if found.fun >= _UNSTABLE:
        raise InputError(
            "state_limits",
            "no linear feedback stabilises a model of the region, so there is no backup for the "
            "safety filter; shrink problem.region, or set problem.safety_filter=false",
        )
    gain = backups.gain(found.x)
    faces = backups.faces(gain)
    # A face that the others hide in every direction, its own among them, never acts.
    seen = np.r_[faces, random.normal(size=(4000, n))] @ faces.T
    faces = faces[(seen >= LEVEL * seen.max(1, keepdims=True)).any(0)]
    rate = _CLOSING * np.abs(backups.poles(gain)).max()
    motion = faces @ np.c_[backups.A, backups.B]
    if task.period is not None:
        # A held input is judged by where it takes the state at the next sample, and on the way.
        rate = -np.expm1(-rate * task.period) / task.period
        motion = faces @ np.c_[backups.F - np.eye(n), backups.G] / task.period
        limits = backups.shares(np.eye(size, n))
        limits = limits[limits.any(1)]
        for F, G in map(backups.after, _WITHIN_PERIOD):
            faces, motion = (
                np.r_[faces, limits],
                np.r_[motion, rate * limits @ np.c_[F - np.eye(n), G]],
            )
    parts = {
        "faces": faces / backups.x,
        "drift": motion[:, :n] / backups.x,
        "effect": motion[:, n:] / backups.u,
        "gain": gain * backups.u[:, None] / backups.x,
        "limits": backups.inputs,
        "rate": np.array(rate),
    }
    return SafetyFilter(
        **{name: torch.tensor(part).to(task.dtype_and_device) for name, part in parts.items()}
    )


def with_state_limits(task: ProblemTask) -> ProblemTask:
    """The task with the barrier in its cost, and with its safety filter."""
    if task.state_limits is None:
        return task
    problem, safety_filter = task.problem, None
    if problem.safety_filter:
        if task.input_limits is not None and not task.input_limits.all():
            raise InputError("input_limits", "a safety filter needs room on both sides of the trim")
        safety_filter = design_safety_filter(measured_model(task, _UNFILTERED), task)
    problem = problem.changed(cost=BarrierCost(task.control_cost, task.state_limits, task.region))
    task = replace(task, problem=problem, cost=problem.cost, safety_filter=safety_filter)
    return task if task.attenuation is None else task.at_level(task.attenuation)
