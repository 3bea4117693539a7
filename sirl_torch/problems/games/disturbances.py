"""Disturbances, as further inputs that follow the controller's own."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import as_tensor, shaped
from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import Program
from sirl_torch._base.modules import checked_call
from sirl_torch.core.cost import Cost
from sirl_torch.core.plant import LinearPlant, Plant


class DisturbedPlant(Plant):
    """dx/dt of `plant`, plus k(x) d."""

    def __init__(self, plant: Plant, k: Callable[[Tensor], Tensor], size: int) -> None:
        super().__init__(plant.n_states, plant.n_inputs + size)
        self.plant, self.k = plant, k

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        own, d = u.tensor_split([self.plant.n_inputs], -1)
        return self.plant(x, own) + (self.k(x) * d.unsqueeze(-2)).sum(-1)


class _Rows:
    def __init__(self, rows: Any, n_states: int) -> None:
        listed = isinstance(rows, list | tuple) and len(rows) == n_states
        rows = [r if isinstance(r, list | tuple) else [r] for r in rows] if listed else []
        if len({len(row) for row in rows}) != 1:
            raise InputError("k", f"give {n_states} rows, with one formula for each disturbance")
        self.program = Program("k", [entry for row in rows for entry in row], n_states)

    def __call__(self, x: Tensor) -> Tensor:
        return self.program(x).unflatten(-1, (x.shape[-1], -1))


def disturbed(plant: Plant | None, D: Any, k: Any, x: Tensor) -> Plant:
    """The plant with the gain D, or k as formulas or a function, checked at the states x."""
    if plant is None:
        raise InputError("D" if k is None else "k", "needs a plant; a log has data.disturbances")
    if D is not None and k is not None:
        raise InputError("D", "and k are both the disturbance's gain; set one to null")
    if D is not None:
        D = as_tensor("D", D).to(x)
        D = shaped("D", D[:, None] if D.ndim == 1 else D, plant.n_states, None)
        if type(plant) is LinearPlant:
            return LinearPlant(plant.A, torch.cat([plant.B, D], 1))
        k = D.tolist()
    k = k if callable(k) else _Rows(k, plant.n_states)
    size = getattr(k(x), "shape", (1,))[-1]
    checked_call("k", "k(x)", k, (1, *x.shape, size), x[None])
    return DisturbedPlant(plant, k, size)


class DisturbedCost(Cost):
    """`cost` less d' diag(weights) d for a `hostile` d; else the weights are only scales."""

    def __init__(self, cost: Cost, weights: Tensor, *, hostile: bool) -> None:
        super().__init__(None, torch.block_diag(cost.R, weights.diag()))
        self.cost, self.hostile, self.quadratic = cost, hostile, cost.quadratic
        sign = -1 if hostile else 1
        self.register_buffer("signed", torch.block_diag(cost.R, sign * weights.diag()))

    @property
    def curvature(self) -> Tensor:
        return self.get_buffer("signed")

    def state_cost(self, x: Tensor) -> Tensor:
        return self.cost.state_cost(x)

    def rest(self, x: Tensor, u: Tensor) -> Tensor:
        return self.cost.rest(x, u[..., : len(self.cost.R)])
