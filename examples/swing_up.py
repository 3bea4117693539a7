"""Learn to swing a pendulum up, and draw it doing so.

python examples/swing_up.py swing_up.png
"""

import sys

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import sirl_torch as sirl

problem = sirl.make_problem("pendulum_swing_up")
result = sirl.fit(problem, networks="mlp", rounds=2)
print(result)


@torch.no_grad()
def closed_loop(t, x):
    x = torch.from_numpy(x)
    return problem.plant(x, result.actor(x)).numpy()


times = np.linspace(0, 2, 201)
x = solve_ivp(closed_loop, times[[0, -1]], [-3.1, 0.0], t_eval=times, rtol=1e-6).y.T
figure = Figure(figsize=(8, 2.8), layout="constrained")
frames, curves = figure.subplots(2, sharex=True, height_ratios=[1, 1.3])
for time, angle in zip(times[::10], x[::10, 0], strict=True):
    tip = time + 0.09 * np.sin(angle), 0.09 * np.cos(angle)
    frames.plot([time, tip[0]], [0, tip[1]], "o-", color="C0", markevery=[1])
frames.set(aspect="equal", ylim=(-0.12, 0.12))
frames.axis("off")
curves.plot(
    times, x[:, 0] - 2 * np.pi * round(x[-1, 0] / (2 * np.pi)), label="angle from upright (rad)"
)
curves.plot(times, result.actor(x), color="C1", label="torque")
curves.set_xlabel("time (s)")
curves.legend(frameon=False, ncols=2)
figure.savefig(sys.argv[1], dpi=110)
