"""A result's controller in the plant's units, and the regulator that it is compared with."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag, expm, solve_continuous_are, solve_discrete_are

from verdicts.cases import Case, sirl
from verdicts.plants import TruePlant


class ResultPolicy:
    """The controller that `make_controller` runs, on a batch, with readings in their disguise."""

    def __init__(self, case: Case, result: sirl.Result) -> None:
        self.case = case
        self.controller = result.controller
        self.memory_size = self.controller.memory_size if self.controller.has_memory else 0
        self.is_linear = result.is_linear

    @torch.no_grad()
    def step(
        self, x: np.ndarray, on_the_way: np.ndarray, memory: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        disguise = self.case.disguise
        reading = torch.from_numpy(disguise.reading(x[:, : self.case.plant.n_measured]))
        if not self.memory_size:
            return disguise.true_input(self.controller(reading).numpy()), memory
        u, next_memory = self.controller.step(reading, None, torch.from_numpy(memory))
        return disguise.true_input(u.numpy()), next_memory.numpy()


class Regulator(NamedTuple):
    """u = -K z with the value z'Pz, where z is the state and then the inputs on the way."""

    K: np.ndarray
    P: np.ndarray
    memory_size: int = 0
    is_linear: bool = True

    def step(
        self, x: np.ndarray, on_the_way: np.ndarray, memory: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return -np.concatenate([x, on_the_way], 1) @ self.K.T, memory


def regulator(plant: TruePlant, period: float | None = None, delay: int = 0) -> Regulator | None:
    """The LQR of the true plant at its set point, or None if Riccati's equation has no solution.

    On a linear plant with no limits, no controller of this period and dead time costs less.
    """
    Q = np.diag(np.pad(plant.Q, (0, plant.n_states - plant.n_measured)))
    R = np.diag(plant.R)
    try:
        if period is not None:
            return _sampled_regulator(plant, block_diag(Q, R), period, delay)
        P = solve_continuous_are(plant.A, plant.B, Q, R)
    except ValueError:
        return None
    return Regulator(np.linalg.solve(R, plant.B.T @ P), P)


def _sampled_regulator(
    plant: TruePlant, weights: np.ndarray, period: float, delay: int
) -> Regulator:
    n, m = plant.B.shape
    # Van Loan's exponential gives the motion of (x, u) over a period, and the cost along it.
    held = np.pad(np.hstack([plant.A, plant.B]), ((0, m), (0, 0)))
    exponential = expm(period * np.block([[-held.T, weights], [np.zeros_like(held), held]]))
    motion = exponential[n + m :, n + m :]
    cost = motion.T @ exponential[: n + m, n + m :]
    cost = (cost + cost.T) / 2

    F, G = np.hsplit(motion[:n], [n])
    Q, N = np.hsplit(cost[:n], [n])
    R = cost[n:, n:]
    P = solve_discrete_are(F, G, Q, R, s=N)
    K = np.linalg.solve(R + G.T @ P @ G, G.T @ P @ F + N.T)

    # Under dead time the same gain acts on the state to which the inputs on the way will lead.
    prediction = np.eye(n)
    for _ in range(delay):
        prediction = np.hstack([F @ prediction, G])
    return Regulator(K @ prediction, prediction.T @ P @ prediction)
