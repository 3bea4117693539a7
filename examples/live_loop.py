"""A live learner on a plant that SciPy simulates, as a rig or an outside simulator would."""

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import sirl_torch as sirl

PERIOD = 0.01
A, B = np.array([[0.0, 1.0], [2.0, -0.3]]), np.array([[0.0], [1.5]])  # hidden from the learner

problem = sirl.Problem(None, sirl.QuadraticCost([1, 1], [1]), input_limits=6)
learner = sirl.LiveLearner(
    problem, period=PERIOD, bound=1.0, fallback=lambda x: -4 * x.sum(-1, keepdim=True)
)

x, peak = np.array([0.1, 0.0]), 0.0
for k in range(1500):
    measured = x * np.nan if k % 400 == 399 else x  # the sensor drops a sample now and then
    u = learner.step(k * PERIOD, measured)
    x = solve_ivp(lambda t, x, u: A @ x + B @ u, (0, PERIOD), x, args=(u,), rtol=1e-9).y[:, -1]
    peak = max(peak, abs(x).max())

gain = -learner.actor(torch.eye(2, dtype=torch.float64)).detach().numpy().T
print(f"learned gain: {gain.round(4)}")
print(f"Riccati gain: {(B.T @ solve_continuous_are(A, B, np.eye(2), 1)).round(4)}")
print(f"peak state {peak:.2f}, dropped samples {learner.dropped}")
