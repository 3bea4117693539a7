"""A plant and a basis that the YAML files beside this one name by `_target_`."""

import torch

import sirl_torch as sirl


class VanDerPol(sirl.Plant):
    def __init__(self, damping):
        super().__init__(n_states=2, n_inputs=1)
        self.damping = damping

    def forward(self, x, u):
        position, speed = x.unbind(-1)
        force = self.damping * (1 - position**2) * speed - position + u[..., 0]
        return torch.stack([speed, force], -1)


class Homogeneous(sirl.Basis):
    """The monomials of some degrees only, since a symmetric plant has an even value."""

    def __init__(self, degrees):
        self.powers = [(degree - k, k) for degree in degrees for k in range(degree + 1)]
        super().__init__(2, ["*".join(["x1"] * i + ["x2"] * j) for i, j in self.powers])

    def forward(self, x):
        return torch.stack([x[..., 0] ** i * x[..., 1] ** j for i, j in self.powers], -1)
