"""An algorithm of one's own: plain fitted value iteration, which needs no stabilising start."""

import numpy as np
import torch
from scipy.linalg import solve_continuous_are

import sirl_torch as sirl


def regress(features, targets):
    return torch.linalg.pinv(features) @ targets


class FittedValueIteration(sirl.Algorithm):
    """Tries a grid of inputs from each state, and fits V and the policy to the best of them."""

    description = "V is regressed on the least of cost plus next value"
    model_use = ""  # It only runs the plant, so it is model-free.

    def __init__(self, window=0.02, sweeps=400, largest_input=6.0):
        self.window = window
        self.sweeps = sweeps
        self.largest_input = largest_input

    def unsupported(self, task, networks, source):
        if not (source.restarts and networks.linear and task.n_inputs == 1):
            return "it needs a simulator with one input, and networks over fixed bases"
        return None

    def solve(self, task, networks, source, this_round):
        # Every input of the grid is held for one window from every state: (states, inputs, ...).
        x = task.region.sample(100, this_round.generator)
        grid = self.largest_input * torch.linspace(-1, 1, 121).to(x)[:, None]
        starts = x[:, None].expand(-1, len(grid), -1)
        windows = source.held(starts, grid.expand(len(x), -1, -1), self.window, steps=2)
        costs = windows.integrate(task.cost(windows.states, windows.inputs))

        critic_basis, actor_basis = networks.bases()
        features_at_end = critic_basis(windows.states[..., -1, :])
        critic_weights = x.new_zeros(networks.sizes[0])
        for _ in range(self.sweeps):
            values, best = (costs + features_at_end @ critic_weights).min(-1)
            change = (values - critic_basis(x) @ critic_weights).norm() / values.norm()
            critic_weights = regress(critic_basis(x), values)
            actor_weights = regress(actor_basis(x), grid[best])
            weights = torch.cat([critic_weights, actor_weights.flatten()])
            yield sirl.Solution(weights, error=float(change))
        return sirl.Solution(weights, windows=source.windows(x))


if __name__ == "__main__":
    A, B = np.array([[0, 1], [1, 0]]), np.array([[0], [1]])  # The plant is unstable.
    problem = sirl.Problem(sirl.LinearPlant(A, B), region=[[-1, 1], [-1, 1]])
    result = sirl.fit(problem, networks="quadratic", algorithm=FittedValueIteration())
    print(f"{result.verdict}: {result.reason}\n{result.method}")

    # The input is held over each window, which leaves an error in the order of its length.
    riccati_gain = B.T @ solve_continuous_are(A, B, np.eye(2), np.eye(1))
    gain_error = np.linalg.norm(result.K.numpy() - riccati_gain) / np.linalg.norm(riccati_gain)
    print(f"error of the gain: {gain_error:.2%}")
    assert result.ok
    assert gain_error < 0.03
