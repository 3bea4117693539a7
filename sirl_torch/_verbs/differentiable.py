"""Gradients: of the residual, and through the whole of online learning."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import count, positive
from sirl_torch._base.errors import InputError
from sirl_torch._bellman.equation import BellmanEquation
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._bellman.windows import collected_windows, cut, window_starts
from sirl_torch._compiler.scan import stay_eager
from sirl_torch._networks.arrays import bare
from sirl_torch._networks.presets import Networks
from sirl_torch._online.checkpointing import checkpointed
from sirl_torch._online.experiment import Member
from sirl_torch._online.laws import Gradient, Law
from sirl_torch._online.replay import Replay
from sirl_torch._problems.problem import Problem
from sirl_torch._problems.task import Task
from sirl_torch._runs.prepare import adapted_to
from sirl_torch._runs.refusals import refuse_unless_possible
from sirl_torch._simulation.episodes import Episodes
from sirl_torch._simulation.solver import Solver
from sirl_torch._sources.log import find_breaks
from sirl_torch._verbs.learn import build_loop


class BellmanLoss:
    """The residual on fixed data, as a plain differentiable loss for your own training loop.

    `window` applies to logs, and defaults to 8 samples. The loss has roots that destabilise, so
    start at a large `discount` and lower it to the problem's own.

    Args:
        problem: The problem.
        data: Trajectories of the whole state.
        window: In seconds, for a log.

    Examples:
        >>> loss = sirl.BellmanLoss(problem, sirl.collect(problem, episodes=50))
        >>> loss(*sirl.make_networks(problem, "mlp"), discount=30.0).backward()
    """

    def __init__(self, problem: Problem, data: Trajectories, *, window: float | None = None):
        refuse_unless_possible({*problem.kinds, "loss"})
        task = Task.of(adapted_to(problem, data))
        self.problem, self.equation = task.problem.for_learners(), BellmanEquation.of(task)
        if not data.whole_state:
            raise InputError("data", "holds outputs, and the residual needs the whole state")
        data = data.shifted(-problem.set_point, -problem.trim)
        if data.steps_per_window:
            self.windows = collected_windows(data)
            return
        steps = 8
        if window is not None:
            steps = max(1, round(positive("window", window) / float(data.steps().median())))
        starts = window_starts(find_breaks(data)[0], steps, max(1, steps // 2))
        if not len(starts):
            raise InputError("window", "is longer than the log's unbroken stretches; shorten it")
        self.windows = cut(data, starts, steps, taper=True)

    def __len__(self) -> int:
        return self.windows.size

    def residual(
        self,
        critic: nn.Module,
        actor: nn.Module,
        *,
        discount: float | None = None,
        rows: Any = None,
    ) -> Tensor:
        """E for each window, or for those in `rows`, over the window's length: a cost rate."""
        windows = self.windows if rows is None else self.windows.select(rows)
        discount = self.problem.discount if discount is None else discount
        error = self.equation.residual(bare(critic), bare(actor), windows, discount)
        return error / windows.quadrature.sum(-1)

    def __call__(self, critic: nn.Module, actor: nn.Module, **options: Any) -> Tensor:
        """The mean square of `residual`."""
        return self.residual(critic, actor, **options).square().mean()


@dataclass(frozen=True)
class Unrolled:
    """An online run as tensors that carry gradients. K is the number of windows, P of plants."""

    weights: Tensor  # (n_weights,): the critic's, then the actor's, at the end
    states: Tensor  # (K, P, n), at the end of each window
    bellman_error: Tensor  # (K, P)
    cost: Tensor  # (K, P): the integral of S + mu'R mu over each window
    critic: Callable[[Tensor], Tensor]  # with the final weights
    actor: Callable[[Tensor], Tensor]


def unroll(
    problem: Problem,
    *,
    window: float,
    duration: float,
    networks: Networks = "quadratic",
    law: Law | None = None,
    exploration: Any = None,
    initial_state: Any = None,
    episodes: Episodes | None = None,
    solver: Solver | None = None,
    seed: int = 0,
    checkpoint: bool = True,
) -> Unrolled:
    """The run of `learn`, differentiable, with `Gradient` as its default law.

    Gradients reach the networks' first weights, their bases' parameters, the plant's, the law's
    rate, the exploration and the initial state. With `checkpoint`, each window is computed again
    in the backward pass instead of being stored.

    Args:
        problem: The problem.
        window: The paper's T, in seconds.
        duration: Seconds of plant time.
        networks: As for `learn`, but not copied.
        law: `Gradient` or `LeastSquares`.
        exploration: An `Exploration`, or any function of time.
        initial_state: (n,), or (plants, n). By default the set point, or random with restarts.
        episodes: Restarts, parallel plants and a bound on the state.
        solver: The integration method and its steps.
        seed: Fixes every random draw.
        checkpoint: Whether to save memory so.

    Returns:
        `weights` (n_weights,), `states` (windows, plants, n), `bellman_error` and `cost` (windows,
        plants), and the final `critic` and `actor`.

    Examples:
        >>> sirl.unroll(problem, window=0.05, duration=0.2).states.shape
        torch.Size([4, 1, 2])
    """
    if isinstance(law, Replay):
        raise InputError("law", "replay is not differentiable; use Gradient or LeastSquares")
    member = Member(count("seed", seed, least=0), initial_state=initial_state)
    options = law or Gradient(), exploration, window, duration, episodes, solver
    loop = build_loop(problem, networks, [member], *options, share=True)
    stay_eager("auto", "gradients are wanted")
    model: Model = loop.model
    advance = checkpointed(loop.flow) if checkpoint and not loop.solver.adaptive else None
    carry, outcomes = loop.begin(model.weights()[None]), []
    for first in range(0, loop.n_windows, loop.stretch):
        carry, outcome, _ = loop.run(carry, first, advance)
        outcomes.append(outcome)
    states, weights, error, _, cost = (
        torch.cat(parts)[:, 0] for parts in zip(*outcomes, strict=True)
    )
    if not states.is_meta and not (sound := (states.sum((1, 2)) + weights.sum(1)).isfinite()).all():
        seconds = loop.window * int(sound.cumprod(0).sum())
        warnings.warn(
            f"the run diverged after {seconds:.4g} s, so its values and gradients are NaN; shorten "
            "the duration, lower the rate or the amplitude, or set episodes.bound",
            stacklevel=2,
        )
    final, shift, own = weights[-1], problem.set_point, model.task
    return Unrolled(
        weights=final,
        states=states + shift,
        bellman_error=error,
        cost=cost,
        critic=lambda x: model.value(final, x - shift),
        actor=lambda x: problem.trim + own.constrain(model.policy(final, x - shift), x - shift),
    )
