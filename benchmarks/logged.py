"""Logs as a rig would record them: held inputs, even samples, and noise on the states."""

import torch

import sirl_torch as sirl


def log_of(problem, *, episodes, rows, step=0.01, noise=0.0, amplitude=1.0, policy=None, seed=0):
    """Episodes from random states. `noise` is relative to each state's deviation."""
    generator = torch.Generator().manual_seed(seed)
    x, states, inputs = problem.region.sample(episodes, generator), [], []
    for row in range(rows):
        if row % 10 == 0:
            shape = episodes, problem.n_inputs
            e = amplitude * (2 * torch.rand(shape, generator=generator, dtype=x.dtype) - 1)
        u = e if policy is None else policy(x) + e
        states.append(x)
        inputs.append(u)
        a = problem.plant(x, u)
        b = problem.plant(x + step / 2 * a, u)
        c = problem.plant(x + step / 2 * b, u)
        x = x + step / 6 * (a + 2 * b + 2 * c + problem.plant(x + step * c, u))
    x, u = (torch.stack(part, 1).flatten(0, 1) for part in (states, inputs))
    x = x + noise * x.std(0) * torch.randn(x.shape, generator=generator, dtype=x.dtype)
    row = torch.arange(len(x))
    return sirl.Trajectories(step * (row % rows).double(), x, u, episodes=row // rows)
