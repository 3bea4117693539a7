"""Recomputing each window in the backward pass.

torch.utils.checkpoint either keeps the graph's nodes, which outweigh tensors this small, or does
not work with torch.autograd.grad.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch.online.experiment import Advance
from sirl_torch.online.flows import Carry, Drive, Flow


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
                retain_graph=True,  # a shared tensor may reach the window by way of others
            )
        )
        return None, None, *(next(found) if source.requires_grad else None for source in sources)


def _leaves(outputs: Iterable[Tensor]) -> list[Tensor]:
    """The tensors that would get gradients from these."""
    nodes: list[Any] = [output.grad_fn for output in outputs]
    seen = set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


def checkpointed(flow: Flow) -> Advance:
    """`flow.advance`, storing only what passes from one window to the next."""
    modules = nn.ModuleList([own for own in (flow.loop, flow.law) if isinstance(own, nn.Module)])
    shared: list[Tensor] = []

    def advance(carry: Carry, drive: Drive) -> tuple[Carry, tuple[Tensor, ...]]:
        names = list(carry)
        if not shared:  # a law or a plant may read tensors that are no module's
            detached = {name: value.detach() for name, value in carry.items()}
            found = _leaves(flow.advance(detached, Drive(drive.rows.detach(), drive.at))[1])
            own = (t for t in (*modules.parameters(), *modules.buffers()) if t.requires_grad)
            shared.extend(dict.fromkeys([*found, *(t for t in own if t.is_leaf)]))

        def window(table: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
            before = dict(zip(names, values, strict=True))
            later, record = flow.advance(before, Drive(table, drive.at))
            return *(later[name] for name in names), *record

        made = _Recomputed.apply(window, shared, *shared, drive.rows, *carry.values())
        return dict(zip(names, made, strict=False)), made[len(names) :]

    return advance
