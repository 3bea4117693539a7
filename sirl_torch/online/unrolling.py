"""An experiment as one differentiable function, for `unroll`.

A run has many small operations, and autograd's record of them all would fill the memory. So each
window can be *checkpointed*: only its carry is kept, and it runs again in the backward pass.
`torch.utils.checkpoint` does not serve here. It either keeps the graph's nodes, which outweigh
tensors this small, or does not work with `torch.autograd.grad`.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._compiler.scan import fall_back_to_eager
from sirl_torch.online.engines import DifferentiableEngine
from sirl_torch.online.experiment import Experiment
from sirl_torch.online.flows import Carry, Drive, Flow, Outcome, WindowRecord
from sirl_torch.online.sliding import SlidingFlow


@dataclass(frozen=True)
class Unrolled:
    """An online run of K windows and P plants, as tensors that carry gradients.

    Attributes:
        weights: (N,): the critic's and then the actor's, at the end.
        states: (K, P, n), at the end of each window.
        bellman_error: (K, P).
        regressor: (K, P, N).
        cost: (K, P): the integral of S + mu'R mu over each window.
        critic: V with the final weights, in the plant's own coordinates.
        actor: Likewise mu.
    """

    weights: Tensor
    states: Tensor
    bellman_error: Tensor
    regressor: Tensor
    cost: Tensor
    critic: Callable[[Tensor], Tensor]
    actor: Callable[[Tensor], Tensor]


def unroll_experiment(experiment: Experiment, *, checkpoint: bool, engine: str) -> Unrolled:
    """Run an experiment of one member to its end, and keep the gradients."""
    networks = experiment.networks
    task = experiment.task
    carry = experiment.begin(networks.weights()[None])
    if not checkpoint:
        engine = fall_back_to_eager(engine, "without checkpoints, gradients of any order are kept")
    engine = DifferentiableEngine(experiment, engine, carry, experiment.n_windows).name

    # A compiled step keeps no graph, and the sliding form does little else in a window.
    keeps_little = engine == "compiled" and isinstance(experiment.flow, SlidingFlow)
    advance = None
    if checkpoint and not keeps_little and not experiment.solver.adaptive:
        advance = _CheckpointedAdvance(experiment.flow)

    outcomes = []
    for first in range(0, experiment.n_windows, experiment.stretch_length):
        stretch = experiment.run_stretch(carry, first, advance)
        carry = stretch.carry
        outcomes.append(stretch.outcome)
    # The stretches are joined, and the axis of the members is dropped.
    outcome = Outcome(*(torch.cat(parts)[:, 0] for parts in zip(*outcomes, strict=True)))
    _warn_of_divergence(outcome, experiment.window)

    weights = outcome.weights[-1]
    set_point = task.problem.set_point

    def critic(x: Tensor) -> Tensor:
        return networks.value(weights, x - set_point)

    def actor(x: Tensor) -> Tensor:
        deviation = x - set_point
        return task.problem.trim + task.constrain(networks.policy(weights, deviation), deviation)

    return Unrolled(
        weights=weights,
        states=outcome.states + set_point,
        bellman_error=outcome.error,
        regressor=outcome.regressor,
        cost=outcome.reinforcement,
        critic=critic,
        actor=actor,
    )


def _warn_of_divergence(outcome: Outcome, window: float) -> None:
    if outcome.states.is_meta:
        return
    is_finite = (outcome.states.sum((1, 2)) + outcome.weights.sum(1)).isfinite()
    if is_finite.all():
        return
    seconds = window * int(is_finite.cumprod(0).sum())
    warnings.warn(
        f"the run diverged after {seconds:.4g} s, so its values and gradients are NaN; shorten "
        "the duration, lower the rate or the amplitude, or set episodes.bound",
        stacklevel=4,
    )


class _CheckpointedAdvance:
    """`flow.advance`, with only the carry and the drive kept for the backward pass."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        # Every window reads these tensors without being handed them, and they need gradients.
        self._shared: list[Tensor] = []

    def __call__(self, carry: Carry, drive: Drive) -> tuple[Carry, WindowRecord]:
        if not self._shared:
            self._shared = self._find_shared(carry, drive)
        names = list(carry)
        # A law may add entries to its state, so the names after the window are noted as it runs.
        next_names: list[str] = []

        def one_window(table: Tensor, *entries: Tensor) -> list[Tensor]:
            before = dict(zip(names, entries, strict=True))
            after, record = self.flow.advance(before, Drive(table))
            next_names[:] = after
            return [*after.values(), *record]

        shared = self._shared
        outputs = _Recomputed.apply(one_window, shared, *shared, drive.table, *carry.values())
        next_carry = dict(zip(next_names, outputs, strict=False))
        return next_carry, outputs[len(next_names) :]

    def _find_shared(self, carry: Carry, drive: Drive) -> list[Tensor]:
        flow = self.flow
        # A law or a plant may read tensors that belong to no module, and a trial window finds them.
        detached = {name: value.detach() for name, value in carry.items()}
        _, record = flow.advance(detached, Drive(drive.table.detach()))
        shared = _leaves(record)

        modules = nn.ModuleList([flow.loop])
        if isinstance(flow.law, nn.Module):
            modules.append(flow.law)
        for tensor in (*modules.parameters(), *modules.buffers()):
            if tensor.requires_grad and tensor.is_leaf:
                shared.append(tensor)
        return list(dict.fromkeys(shared))


class _Recomputed(torch.autograd.Function):
    """`function(*inputs)`, which keeps no graph, and runs again in the backward pass.

    The function also reads the tensors `shared`. Call it as `apply(function, shared, *shared,
    *inputs)`, since autograd gives gradients only to tensors that are arguments by themselves.
    """

    @staticmethod
    def forward(
        ctx: Any, function: Callable[..., Sequence[Tensor]], shared: list[Tensor], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        inputs = tensors[len(shared) :]
        ctx.function = function
        ctx.shared = shared
        ctx.save_for_backward(*inputs)
        return tuple(output.clone() for output in function(*inputs))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *output_gradients: Tensor) -> tuple[Tensor | None, ...]:
        inputs = [saved.detach() for saved in ctx.saved_tensors]
        for tensor in inputs:
            tensor.requires_grad_(tensor.is_floating_point())
        with torch.enable_grad():
            outputs = ctx.function(*inputs)

        differentiable = [i for i, output in enumerate(outputs) if output.requires_grad]
        arguments = [*ctx.shared, *inputs]
        gradients = torch.autograd.grad(
            [outputs[i] for i in differentiable],
            [argument for argument in arguments if argument.requires_grad],
            [output_gradients[i] for i in differentiable],
            allow_unused=True,
            # A shared tensor may reach the window by way of others, whose graph all windows need.
            retain_graph=True,
        )
        in_order = iter(gradients)
        for_tensors = [next(in_order) if tensor.requires_grad else None for tensor in arguments]
        # `function` and the list `shared` get no gradient.
        return None, None, *for_tensors


def _leaves(outputs: Iterable[Tensor]) -> list[Tensor]:
    """The tensors that would get gradients from these outputs."""
    to_visit: list[Any] = [output.grad_fn for output in outputs]
    visited = set()
    while to_visit:
        node = to_visit.pop()
        if node is not None and node not in visited:
            visited.add(node)
            to_visit.extend(earlier for earlier, _ in node.next_functions)
    return [node.variable for node in visited if hasattr(node, "variable")]
