"""A law with a Lyapunov term in x, which stabilises an unstable plant while it learns.

Where the policy lets J = x'x / 2 rise, the term moves the weights down the gradient of dJ/dt. That
idea is from Dierks and Jagannathan (2010). It needs a model, and the law says so.
"""

import numpy as np
import torch
from scipy.linalg import solve_continuous_are

import sirl_torch as sirl

A = np.array([[0.5, 1.0], [-1.0, 0.5]])
B = np.eye(2)
plant = sirl.LinearPlant(A, B)


class WithLyapunovTerm(sirl.TuningFlow):
    def __init__(self, rate, push):
        super().__init__()
        self.rate = rate
        self.push = push

    def model_use(self, model):
        return "its Lyapunov term reads the plant's equations"

    def forward(self, t, weights, error, regressor, *, x, networks):
        size = 1 + regressor.square().sum(-1, keepdim=True)
        descent = -self.rate * regressor * error / size**2

        rise = (x * plant(x, networks.policy(x))).sum(-1, keepdim=True)
        slope_of_rise = ((x @ plant.B).unsqueeze(-1) * networks.dpolicy_dw(x)).sum(-2)
        normalised = slope_of_rise / (1 + x.square().sum(-1, keepdim=True))
        return descent - self.push * torch.where(rise > 0, normalised, 0.0)


without, with_term = sirl.learn_batch(
    sirl.Problem(plant),
    laws=[WithLyapunovTerm(rate=100.0, push=push) for push in (0.0, 20.0)],
    exploration=sirl.Sinusoids(amplitude=0.3, max_frequency=8),
    initial_states=[[1.0, 0.0]],
    window=0.1,
    duration=60,
)
print(f"without the term: {without.verdict}, and the state reached {without.peak_state:.3g}")
print(f"with it: {with_term.verdict}, and the state reached {with_term.peak_state:.3g}")
riccati_gain = B.T @ solve_continuous_are(A, B, np.eye(2), np.eye(2))
assert not without.ok
assert with_term.verdict == "converged"
assert np.allclose(with_term.K, riccati_gain, atol=1e-3)
