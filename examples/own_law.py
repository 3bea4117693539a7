"""A tuning law of one's own, whose rate is tuned by gradient descent through the learning."""

import torch

import sirl_torch as sirl


class Leaky(sirl.TuningFlow):
    """Normalised gradient descent with a leakage that fades."""

    def __init__(self, rate):
        super().__init__()
        self.log_rate = torch.nn.Parameter(torch.tensor(rate, dtype=torch.float64).log())

    def forward(self, t, weights, error, regressor):
        size = 1 + regressor.square().sum(-1, keepdim=True)
        return -self.log_rate.exp() * regressor * error / size - torch.exp(-5 * t) * weights


plant = sirl.LinearPlant([[-0.5, 1.0], [-1.0, -0.5]], [[0.0], [1.0]])
problem, law = sirl.Problem(plant), Leaky(rate=1.0)
loss = sirl.BellmanLoss(problem, sirl.collect(problem, episodes=100))
settings = {"window": 0.25, "duration": 8.0, "episodes": sirl.Episodes(length=5, parallel=8)}
optimizer = torch.optim.Adam(law.parameters(), lr=0.35)
for step in range(11):
    run = sirl.unroll(problem, law=law, solver=sirl.Solver(steps=4), **settings)
    residual = loss(run.critic, run.actor).sqrt()
    if step % 5 == 0:
        print(f"rate {law.log_rate.exp():.3g}, residual after learning: {residual:.4f}")
    optimizer.zero_grad()
    residual.log().backward()
    optimizer.step()
