"""An advantage of one's own: the smooth penalty for limited inputs of Abu-Khalaf and Lewis.

In place of u'Ru, the input costs W(u) = 2 lambda R * integral from 0 to u of atanh(v / lambda) dv.
The optimal policy is then mu = -lambda tanh(g' grad V / (2 lambda R)), which stays within lambda.
"""

import torch

import sirl_torch as sirl

LIMIT = 0.5  # lambda
R = 1.0


def penalty(u):
    """W(u), in a closed form that is finite on the limits too."""
    z = u / LIMIT
    return LIMIT**2 * R * (torch.xlogy(1 + z, 1 + z) + torch.xlogy(1 - z, 1 - z)).sum(-1)


class TanhPenalty(sirl.Advantage):
    """H(u) - H(mu). At the best input g' grad V = -W'(mu), so neither g nor V is needed."""

    def __call__(self, windows, actor_output):
        u, mu = windows.inputs, actor_output
        slope = 2 * LIMIT * R * torch.atanh(mu / LIMIT)
        return penalty(u) - penalty(mu) - (slope * (u - mu)).sum(-1)


class TanhActor(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = torch.nn.Linear(2, 1, bias=False)
        torch.nn.init.zeros_(self.linear.weight)

    def forward(self, x):
        return LIMIT * torch.tanh(self.linear(x))


def cost(x, u):
    """Its state cost is worked back from the HJB equation, so that V = x1^2 + x2^2 is optimal."""
    x1, x2 = x.unbind(-1)
    log_cosh = torch.log(torch.cosh(x2 / (LIMIT * R)))
    return 2 * x1**2 + 2 * x2**4 + 2 * LIMIT**2 * R * log_cosh + penalty(u)


plant = sirl.FormulaPlant(f=["x2 - x1", "-x1 - x2**3"], g=[["0"], ["1"]])
problem = sirl.Problem(plant, cost, input_limits=LIMIT, advantage=TanhPenalty())
critic = sirl.Critic(sirl.Polynomial(2, 2, min_degree=2))
result = sirl.fit(problem, networks=(critic, TanhActor()))

x = problem.region.points(1000)
optimal_policy = -LIMIT * torch.tanh(x[:, 1:] / (LIMIT * R))
error = (result.actor(x) - optimal_policy).abs().max()
print(f"{result.verdict}: {result.reason}")
print(f"policy error against the closed form: {error:.1e}")
assert result.verdict == "converged"
assert error < 1e-4
