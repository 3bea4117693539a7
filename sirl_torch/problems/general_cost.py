"""A cost that is any function of state and input, with its dependence on the input measured."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch._base.formula import Scalar
from sirl_torch._base.modules import checked_call
from sirl_torch._base.randomness import stream, uniform
from sirl_torch.core.cost import Cost

Rate = Callable[[Tensor, Tensor], Tensor]


class GeneralCost(Cost):
    """Unless it is `quadratic` in the input, R only says how large an input is a costly one."""

    def __init__(self, rate: Rate, R: Tensor, *, quadratic: bool) -> None:
        super().__init__(None, R)
        self.rate, self.quadratic = rate, quadratic

    def state_cost(self, x: Tensor) -> Tensor:
        return self.rate(x, x.new_zeros(*x.shape[:-1], len(self.R)))

    def rest(self, x: Tensor, u: Tensor) -> Tensor:
        return self.rate(x, u) - self.input_cost(u) if self.quadratic else self.state_cost(x)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.rate(x, u)


def checked_rate(key: str, cost: Any, x: Tensor, n_inputs: int) -> Rate:
    """A formula or a function, checked at the states x, (N, n)."""
    if isinstance(cost, str):
        cost = Scalar(key, cost, x.shape[-1], n_inputs)
    if not callable(cost):
        raise InputError(key, f"got {cost!r}; give a formula in x1.. and u1.., or a function")
    checked_call(key, "cost(x, u)", cost, (1, len(x)), x[None], x.new_zeros(1, len(x), n_inputs))
    return cost


@torch.no_grad()
def input_weight(
    key: str, rate: Rate, x: Tensor, room: Tensor, own: Sequence[int]
) -> tuple[Tensor, bool]:
    """R for the inputs `own`, and whether the rate is quadratic in them, with that R everywhere.

    x, (N, n), are states of the region, and `room`, (m,), how far each input may go from the trim.
    """
    axes = torch.eye(len(room)).to(x)[list(own)]

    def at_origin(u: Tensor) -> Tensor:
        origin = x.new_zeros(*u.shape[:-1], x.shape[-1])
        return (rate(origin, u) + rate(origin, -u)) / 2

    typical = rate(x, x.new_zeros(len(x), len(room))).mean()
    typical = torch.where(typical > 0, typical, 1.0)
    levels = torch.logspace(-9, 9, 181).to(x)
    cheap = (at_origin(levels[:, None, None] * axes) <= typical).cumprod(0).sum(0)
    if bool(((cheap == len(levels)) & room[list(own)].isinf()).any()):
        raise InputError(key, "does not grow with every input; weigh each, or give input_limits")
    sizes = levels[(cheap - 1).clamp_min(0)].minimum(0.9 * room[list(own)])
    steps = sizes[:, None] * axes
    plus, minus = at_origin(steps[:, None] + steps), at_origin(steps[:, None] - steps)
    R = (plus - minus) / (4 * sizes.outer(sizes))

    generator = stream(0, "cost")
    base = 0.5 * sizes.min() * uniform(generator, len(x), len(room)).to(x)
    change = 0.5 * sizes * uniform(generator, len(x), len(sizes)).to(x)
    values = [rate(x, base + sign * change @ axes) for sign in (-1, 0, 1)]
    missed = values[0] + values[2] - 2 * values[1] - 2 * (change @ R * change).sum(-1)
    tolerance = torch.finfo(x.dtype).eps ** 0.6 * values[1].abs().max()
    if missed.abs().max() <= tolerance and torch.linalg.cholesky_ex(R).info == 0:
        return torch.where(R.abs() * sizes.outer(sizes) > tolerance, R, 0.0), True
    return (typical / sizes.square()).diag(), False
