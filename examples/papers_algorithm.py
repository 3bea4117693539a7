"""The paper's algorithm by hand: integrate one window, then take one step of its tuning law."""

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torchdiffeq import odeint

import sirl_torch as sirl

T, ALPHA, DURATION = 0.025, 300.0, 50.0
problem = sirl.make_problem("benchmark")
critic = sirl.Critic(sirl.Polynomial(2, 2, min_degree=2), weights=[1, 1, 1])
terms = sirl.Formulas(2, ["x1*cos(2*x1)", "x1", "x2*cos(2*x1)", "x2"])
actor = sirl.Actor(terms, weights=[0.5, -0.5, -0.5, -0.5])
frequencies = torch.linspace(0.3, 50, 100, dtype=torch.float64) ** 1.1 / 1.5


def exploration(t):
    return torch.sin(frequencies * t + frequencies**2).sum()


loop = sirl.ClosedLoop(problem, critic, actor, exploration, regressor=True)
weights, x = [critic.weights, actor.weights], [0.0, 0.0]
with torch.no_grad():
    for k in range(round(DURATION / T)):
        times = T * torch.linspace(k, k + 1, 4, dtype=torch.float64)
        y = odeint(loop, loop.start(x), times, method="rk4")
        E, delta, x = loop.residual(y[0], y[-1]), loop.regressor(y[0], y[-1]), loop.states(y[-1])
        step = -T * ALPHA * delta * E / (1 + delta @ delta) ** 2
        vector_to_parameters(parameters_to_vector(weights) + step, weights)

result = sirl.assess(problem, critic, actor)
print(result)
print(f"relative policy error: {result.relative_policy_error:.4f}")
