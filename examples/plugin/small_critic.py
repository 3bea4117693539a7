"""A critic of one's own, for networks.critic._target_."""

from torch import nn


class Critic(nn.Sequential):
    def __init__(self, width=8):
        super().__init__(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1))
