"""An input-convex critic, trained by one's own Adam loop, then assessed and exported."""

import torch
from torch import nn
from torch.nn.functional import softplus

import sirl_torch as sirl


class Convex(nn.Module):
    """Nonnegative sums of convex, rising functions of convex ones, which are 0 at the origin."""

    def __init__(self, width=16):
        super().__init__()
        self.first, self.skip = nn.Linear(2, width, bias=False), nn.Linear(2, width, bias=False)
        self.mixing = nn.Parameter(torch.randn(width, width) - 5)

    def forward(self, x):
        z = self.first(x).square() @ softplus(self.mixing)
        return (z + self.skip(x)).relu().square().mean(-1) + z.mean(-1)


torch.manual_seed(0)
problem, critic = sirl.make_problem("benchmark"), Convex().double()
actor = sirl.MLPActor(problem.region, hidden=[24, 24])
loss = sirl.BellmanLoss(problem, sirl.collect(problem, episodes=1000))
optimizer = torch.optim.Adam([*critic.parameters(), *actor.parameters()], lr=0.02)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 3000)
for discount in loss.discounts(3000):
    optimizer.zero_grad()
    loss(critic, actor, discount=discount).backward()
    optimizer.step()
    schedule.step()

result = sirl.assess(problem, critic, actor, callbacks=[sirl.RunFolder("runs/convex")])
print(result, f"relative policy error: {result.relative_policy_error:.4f}", sep="\n")
print("wrote", sirl.export(result, "runs/convex/controller.h"))
