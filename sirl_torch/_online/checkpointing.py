"""Recomputing each window in the backward pass.

torch.utils.checkpoint either keeps the graph's nodes, which outweigh tensors this small, or does
not work with torch.autograd.grad.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sirl_torch._online.experiment import Advance
from sirl_torch._online.flows import Carry, Drive, Flow


class _Recomputed(torch.autograd.Function):
    """`function(*inputs)`, which also reads the tensors `shared`."""

    @staticmethod
    def forward(
        ctx: Any, function: Callable[..., Any], shared: list[Tensor], *tensors: Tensor
    ) -> Any:
        inputs = tensors[len(shared) :]
        ctx.function, ctx.shared = function, shared
        ctx.save_for_backward(*inputs)
        return tuple(output.clone() for output in function(*inputs))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *slopes: Tensor) -> Any:
        inputs = [t.detach().requires_grad_(t.is_floating_point()) for t in ctx.saved_tensors]
        with torch.enable_grad():
            outputs = ctx.function(*inputs)
        pairs = [(o, slope) for o, slope in zip(outputs, slopes, strict=True) if o.requires_grad]
        sources = [*ctx.shared, *inputs]
        found = iter(
            torch.autograd.grad(
                [output for output, _ in pairs],
                [source for source in sources if source.requires_grad],
                [slope for _, slope in pairs],
                allow_unused=True,
            )
        )
        return None, None, *(next(found) if source.requires_grad else None for source in sources)


def checkpointed(flow: Flow) -> Advance:
    """`flow.advance`, storing only what passes from one window to the next."""
    modules = torch.nn.ModuleList([flow.model, flow.plant, flow.task.cost])
    shared = [t for t in (*modules.parameters(), *modules.buffers()) if t.requires_grad]

    def advance(carry: Carry, drive: Drive) -> tuple[Carry, tuple[Tensor, ...]]:
        names = list(carry)

        def window(table: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
            before = dict(zip(names, values, strict=True))
            later, record = flow.advance(before, Drive(table, drive.at))
            return *(later[name] for name in names), *record

        made = _Recomputed.apply(window, shared, *shared, drive.rows, *carry.values())
        return dict(zip(names, made, strict=False)), made[len(names) :]

    return advance
