"""Tune the exploration by gradient descent through the learning itself, at fixed input energy."""

import torch

import sirl_torch as sirl

WINDOW, DURATION, STARTS = 0.1, 2.0, 16
problem = sirl.Problem(sirl.LinearPlant([[-0.5, 1.0], [-1.0, -0.5]], [[0.0], [1.0]]))
loss = sirl.BellmanLoss(problem, sirl.collect(problem, episodes=100))
frequencies = torch.linspace(1, 25, 9, dtype=torch.float64)
grid = torch.linspace(0, DURATION, 2001, dtype=torch.float64)


def residual_after_learning(shares, start):
    """The Bellman error over the region after a short run. It needs no known optimum."""

    def waves(t):
        return torch.sin(t[:, None] * frequencies) @ shares

    size = waves(grid).square().mean().sqrt()
    run = sirl.unroll(
        problem,
        law=sirl.Gradient(rate=60),
        exploration=lambda t: 3 * waves(t) / size,  # always 3 in root mean square
        initial_state=start,
        window=WINDOW,
        duration=DURATION,
        solver=sirl.Solver(steps=2),
    )
    return loss(run.critic, run.actor)


generator = torch.Generator().manual_seed(0)
flat = torch.ones_like(frequencies)
shares = flat.clone().requires_grad_()
optimizer = torch.optim.Adam([shares], lr=0.15)
for _ in range(40):
    optimizer.zero_grad()
    residual_after_learning(shares, problem.region.sample(1, generator)[0]).log().backward()
    optimizer.step()

with torch.no_grad():
    fresh = problem.region.sample(STARTS, generator)
    before, after = (
        torch.stack([residual_after_learning(own, x) for x in fresh]).mean().sqrt()
        for own in (flat, shares)
    )
print(f"shares of the frequencies: {shares.detach().numpy().round(2)}")
print(f"residual on {STARTS} fresh starts: {before:.3f} flat, {after:.3f} tuned")
print(f"gain at equal energy: {before / after:.1f} times")
