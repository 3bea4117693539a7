"""Your own plant in plain Python: learn online, or collect and fit. No Hydra is involved."""

import torch

import sirl_torch as sirl


class Pendulum(sirl.Plant):
    """Upright at x1 = 0, where it is unstable."""

    def __init__(self):
        super().__init__(n_states=2, n_inputs=1)

    def drift(self, x):
        return torch.stack([x[..., 1], 4 * x[..., 0].sin() - 0.2 * x[..., 1]], -1)

    def input_gain(self, x):
        return x.new_tensor([[0.0], [2.0]]).expand(*x.shape[:-1], 2, 1)


problem = sirl.Problem(Pendulum(), region=[[-0.5, 0.5], [-1, 1]], state_names=["angle", "speed"])

online = sirl.learn(problem, episodes=sirl.Episodes(bound=1.0), duration=10)
print(online, end="\n\n")

batch = sirl.fit(problem, sirl.collect(problem), networks="polynomial")
print(batch)
