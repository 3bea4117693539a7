"""The paper's Case 1, from `sirl_torch.core` alone."""

import torch

from sirl_torch import core


class Benchmark(core.Plant):
    """The paper's plant. Learning simulates it, and never reads f or g."""

    def drift(self, x):
        x1, x2 = x.unbind(-1)
        gain = torch.cos(2 * x1) + 2
        return torch.stack([x2 - x1, -x1 / 2 - x2 * (1 - gain**2) / 2], -1)

    def input_gain(self, x):
        gain = torch.cos(2 * x[..., 0]) + 2
        return torch.stack([torch.zeros_like(gain), gain], -1).unsqueeze(-1)


plant = Benchmark(n_states=2, n_inputs=1)
task = core.Task(plant, core.QuadraticCost(Q=[1, 1], R=[1]), core.Region.cube(2))

critic_basis = core.Polynomial(2, exponents=[[2, 0], [1, 1], [0, 2]])
actor_basis = core.Formulas(2, ["x1*cos(2*x1)", "x1", "x2*cos(2*x1)", "x2"])
networks = core.ActorCritic(
    task,
    core.Critic(critic_basis, weights=[1, 1, 1]),
    core.Actor(actor_basis, weights=[0.5, -0.5, -0.5, -0.5]),
)

law = core.Gradient(rate=1000)
exploration = core.Sinusoids(amplitude=1, count=100, max_frequency=50, stop=90)
with torch.no_grad():
    record = core.run(networks, law, exploration, window=0.025, duration=100)
critic, actor = networks.networks(record.weights[-1])
print(critic.formula(), actor.formula(), sep="\n")

# The optimum of this problem is known, so the errors can be measured on a grid over the region.
axis = torch.linspace(-1, 1, 65, dtype=torch.float64)
x = torch.cartesian_prod(axis, axis)
x1, x2 = x.unbind(-1)
optimal_value = x1**2 / 2 + x2**2
optimal_policy = -(torch.cos(2 * x1) + 2) * x2
value_error = (critic(x) - optimal_value).abs().max().item()
policy_error = (actor(x)[:, 0] - optimal_policy).abs().max().item()
print(f"value error: {value_error:.1e}, policy error: {policy_error:.1e}")
assert value_error <= 3e-4
assert policy_error <= 3e-4
