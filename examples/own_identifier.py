"""An identifier of one's own: a neural ODE, trained through the solver on a log of a spring."""

import numpy as np
import torch
from scipy.linalg import solve_continuous_are
from torchdiffeq import odeint

import sirl_torch as sirl


class Network(torch.nn.Module):
    """dx/dt as a linear map of (x, u), plus one hidden layer."""

    def __init__(self, n_states, n_inputs, width=12):
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        size = n_states + n_inputs
        self.hidden = torch.nn.Parameter(0.5 * torch.randn(size, width, generator=generator))
        self.bias = torch.nn.Parameter(torch.randn(width, generator=generator))
        self.output = torch.nn.Parameter(torch.zeros(size + width, n_states))

    def forward(self, x, u):
        point = torch.cat([x, u], -1)
        return torch.cat([point, torch.tanh(point @ self.hidden + self.bias)], -1) @ self.output


class NeuralODE(sirl.Identifier):
    """Integrates the network over each measured step, and makes it end where the plant did."""

    def fit(self, data, task):
        network = Network(task.n_states, task.n_inputs).to(data.before)
        optimizer = torch.optim.LBFGS(
            network.parameters(), max_iter=200, history_size=30, line_search_fn="strong_wolfe"
        )

        # Time is counted in steps, so that one call integrates them all from 0 to 1.
        def field(t, x):
            return data.seconds * network(x, data.inputs)

        def loss():
            optimizer.zero_grad()
            after = odeint(field, data.before, data.before.new_tensor([0, 1]), method="rk4")[-1]
            errors = data.weights * (after - data.after) / (data.seconds * data.usual_rate)
            value = errors.square().mean().log()
            value.backward()
            return value.detach()

        optimizer.step(loss)
        return network


# The learner sees only the log of this stiffening spring.
spring = sirl.FormulaPlant(["x2", "-x1 - 0.5*x1**3 - 0.5*x2"], [["0"], ["1"]])
cost, region = sirl.QuadraticCost([1, 1], [1]), [[-1, 1], [-1, 1]]
truth = sirl.Problem(spring, cost, region)
log = sirl.collect(truth, episodes=150, seed=0)

problem = sirl.Problem(None, cost, region, trim=[0])
result = sirl.fit(problem, log, networks="polynomial", model=NeuralODE(), rounds=1, seed=0)
print(f"{result.verdict}: {result.reason}")

# The model is held against the true spring, and the gain against that of its linearisation.
x = truth.region.points(200)
u = result.actor(x)
rate_error = (result.model(x, u) - spring(x, u)).norm() / spring(x, u).norm()
A, B = np.array([[0, 1], [-1, -0.5]]), np.array([[0], [1]])
riccati_gain = B.T @ solve_continuous_are(A, B, np.eye(2), np.eye(1))
gain_error = np.linalg.norm(result.K.numpy() - riccati_gain) / np.linalg.norm(riccati_gain)
print(f"error of dx/dt: {rate_error:.2%}; of the gain at the origin: {gain_error:.2%}")
assert result.ok
assert rate_error < 0.02
assert gain_error < 0.05
