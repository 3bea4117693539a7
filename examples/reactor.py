"""One controller for a range of set points, on an exothermic stirred-tank reactor.

The states are the concentration in mol/l, the temperature in K, and the wanted temperature, which
is a constant and so exogenous. The input is the coolant's temperature. Time is in minutes.
"""

import numpy as np
import torch
from scipy.integrate import solve_ivp

import sirl_torch as sirl


def reaction_rate(temperature):
    return 7.2e10 * torch.exp(-8750 / temperature)


class Reactor(sirl.Plant):
    def forward(self, x, u):
        concentration, temperature, wanted = x.unbind(-1)
        reaction = reaction_rate(temperature) * concentration
        heating = 350 - temperature + 209.2 * reaction + 2.092 * (u[..., 0] - temperature)
        return torch.stack([1 - concentration - reaction, heating, 0 * wanted], -1)


def steady_state(temperature):
    rate = float(reaction_rate(torch.tensor(temperature, dtype=torch.float64)))
    return [1 / (1 + rate), temperature, temperature]


reactor = Reactor(n_states=3, n_inputs=1)
problem = sirl.Problem(
    reactor,
    "(x2 - x3)**2 + 0.001*u1**2",
    region=[[0.3, 0.7], [338, 362], [340, 360]],
    set_point=steady_state(350.0),
    discount=0.5,
    exogenous=[2],
)
result = sirl.fit(problem, networks="chebyshev")
linear = sirl.fit(problem)
print(f"{result.verdict}: {result.reason}")


def offset(actor, wanted):
    """By how much the temperature misses, ten minutes after a step from 350 K."""

    def derivative(t, x):
        x = torch.tensor(x)
        return reactor(x, actor(x)).detach().numpy()

    start = [*steady_state(350.0)[:2], wanted]
    return solve_ivp(derivative, (0, 10), start, method="LSODA", rtol=1e-8).y[1, -1] - wanted


set_points = [340.0, 345.0, 355.0, 360.0]
offsets = np.array(
    [[offset(each.actor, wanted) for wanted in set_points] for each in (result, linear)]
)
for wanted, (ours, theirs) in zip(set_points, offsets.T, strict=True):
    print(f"{wanted:.0f} K: off by {ours:+.3f} K, and by {theirs:+.3f} K with a linear controller")

worst, worst_if_linear = abs(offsets).max(1)
assert result.verdict == "converged"
assert worst < 0.01 < worst_if_linear
# The verdict reports the worst offset, which a linear controller has at an end of the range.
assert abs(linear.evidence["tracking_error"] / worst_if_linear - 1) < 0.01
