"""The safety filter's backup controller, and the states from which it keeps the limits."""

from typing import Any

import numpy as np
import torch
from scipy.linalg import expm, solve_continuous_are, solve_continuous_lyapunov
from scipy.optimize import minimize

from sirl_torch._base.errors import InputError
from sirl_torch._control.controller import local_cost
from sirl_torch._control.safety_filter import LEVEL, SafetyFilter
from sirl_torch._models.linear_model import LinearModel
from sirl_torch._problems.problem import Problem

_TIMES = 40  # at which the backup's predicted path is held to the limits
_CLOSING = 10.0  # how fast a limit may be approached, over the backup's fastest pole


class _Backups:
    """LQRs of one model, in units of the region and of the natural inputs."""

    def __init__(self, model: LinearModel, problem: Problem) -> None:
        def array(tensor: torch.Tensor) -> np.ndarray:
            return tensor.detach().cpu().double().numpy()

        self.x, self.u = x, u = array(problem.region.scale), array(problem.natural_input())
        self.A, self.B = array(model.A) * x / x[:, None], array(model.B) * u / x[:, None]
        Q, R, _ = map(array, local_cost(problem))
        self.Q, self.R = Q * np.outer(x, x), R * np.outer(u, u)
        self.box = array(problem.region.bounds) / x[:, None]
        free = np.tile([-np.inf, np.inf], (len(u), 1))
        self.inputs = free if problem.input_limits is None else array(problem.input_limits)
        limits: Any = problem.state_limits
        self.limits = np.r_[array(limits) / x[:, None], self.inputs / u[:, None]]

    def gain(self, logarithms: np.ndarray) -> np.ndarray:
        """For these weights on the states, then on the inputs."""
        q, r = np.split(np.exp(logarithms.clip(-15, 15)), [len(self.x)])
        return self.B.T @ solve_continuous_are(self.A, self.B, np.diag(q), np.diag(r)) / r[:, None]

    def faces(self, gain: np.ndarray) -> np.ndarray:
        """Rows c with c x the share of a limit that the backup's path from x reaches at a time."""
        closed = self.A - self.B @ gain
        poles = np.linalg.eigvals(closed)
        first, last = 0.05 / np.abs(poles).max(), 4 / np.abs(poles.real).min()
        times = np.r_[0, np.geomspace(first, last, _TIMES - 1)]
        signals = np.r_[np.eye(len(closed)), -gain] @ expm(times[:, None, None] * closed)
        rows = (signals[:, :, None] / self.limits[..., None]).reshape(-1, len(closed))
        return rows[rows.any(1)]

    def reach(self, faces: np.ndarray) -> np.ndarray:
        """Each row's largest value over the region."""
        return (faces[..., None] * self.box).max(-1).sum(-1)

    def loss(self, logarithms: np.ndarray) -> float:
        """First that the whole region is admissible, then the cost."""
        try:
            gain = self.gain(logarithms)
        except ValueError:
            return 1e9
        closed, rate = self.A - self.B @ gain, self.Q + gain.T @ self.R @ gain
        if np.linalg.eigvals(closed).real.max() >= 0:
            return 1e9
        cost = abs(np.trace(solve_continuous_lyapunov(closed.T, -rate)))
        return float(np.log(cost) + 30 * max(0, np.log(self.reach(self.faces(gain)).max() / 0.93)))


def design_safety_filter(model: LinearModel, problem: Problem) -> SafetyFilter:
    """The backup is the cheapest LQR that a search finds to keep the limits from the region."""
    backups, random = _Backups(model, problem), np.random.default_rng(0)
    size = problem.n_states + problem.n_inputs
    start = min([np.zeros(size), *3 * random.normal(size=(60, size))], key=backups.loss)
    options = {"maxfev": 300, "initial_simplex": start + np.eye(size + 1, size)}
    found = minimize(backups.loss, start, method="Nelder-Mead", options=options)
    if found.fun >= 1e9:
        raise InputError(
            "state_limits",
            "no linear feedback stabilises a model of the region, so there is no backup for the "
            "safety filter; shrink problem.region, or set problem.safety_filter=false",
        )
    gain = backups.gain(found.x)
    faces = backups.faces(gain)
    # A face that the others hide in every direction, its own among them, never acts.
    seen = np.r_[faces, random.normal(size=(4000, len(faces.T)))] @ faces.T
    faces = faces[(seen >= LEVEL * seen.max(1, keepdims=True)).any(0)]
    fastest = np.abs(np.linalg.eigvals(backups.A - backups.B @ gain)).max()
    parts = {
        "faces": faces / backups.x,
        "drift": faces @ backups.A / backups.x,
        "effect": faces @ backups.B / backups.u,
        "gain": gain * backups.u[:, None] / backups.x,
        "limits": backups.inputs,
        "rate": np.array(_CLOSING * fastest),
    }
    return SafetyFilter(
        **{name: torch.tensor(part).to(problem.like) for name, part in parts.items()}
    )
