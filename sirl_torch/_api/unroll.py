"""`unroll`: gradients through the whole of online learning."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sirl_torch._api.learn import build_loop
from sirl_torch._base.checks import count
from sirl_torch._base.errors import InputError
from sirl_torch._compiler.scan import fall_back_to_eager
from sirl_torch.core.gradient import Gradient
from sirl_torch.core.integration import Solver
from sirl_torch.core.laws import Law
from sirl_torch.nn.presets import Networks
from sirl_torch.online.checkpointing import checkpointed
from sirl_torch.online.episodes import Episodes
from sirl_torch.online.experiment import Member
from sirl_torch.online.replay import Replay
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.problem import Problem


@dataclass(frozen=True)
class Unrolled:
    """An online run as tensors that carry gradients. K is the number of windows, P of plants."""

    weights: Tensor  # (n_weights,): the critic's, then the actor's, at the end
    states: Tensor  # (K, P, n), at the end of each window
    bellman_error: Tensor  # (K, P)
    regressor: Tensor  # (K, P, n_weights)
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
    rate or parameters, the exploration and the initial state. With `checkpoint`, each window is
    computed again in the backward pass instead of being stored.

    Args:
        problem: The problem.
        window: The paper's T, in seconds.
        duration: Seconds of plant time.
        networks: As for `learn`. They are not changed.
        law: A `TuningFlow`, such as `Gradient`; or `LeastSquares`.
        exploration: An `Exploration`, or any function of time.
        initial_state: (n,), or (plants, n). By default the set point, or random with restarts.
        episodes: Restarts, parallel plants and a bound on the state.
        solver: The integration method and its steps.
        seed: Fixes every random draw.
        checkpoint: Whether to save memory so.

    Returns:
        `weights` (n_weights,), `states` (windows, plants, n), `bellman_error` and `cost` (windows,
        plants), `regressor` (windows, plants, n_weights), and the final `critic` and `actor`.

    Examples:
        >>> sirl.unroll(problem, window=0.05, duration=0.2).states.shape
        torch.Size([4, 1, 2])
    """
    if isinstance(law, Replay):
        raise InputError("law", "replay is not differentiable; use Gradient or LeastSquares")
    member = Member(count("seed", seed, least=0), initial_state=initial_state)
    options = law or Gradient(), exploration, window, duration, episodes, solver
    loop = build_loop(problem, networks, [member], *options, linked=True)
    fall_back_to_eager("auto", "gradients are wanted")
    model: ProblemActorCritic = loop.model
    advance = checkpointed(loop.flow) if checkpoint and not loop.solver.adaptive else None
    carry, outcomes = loop.begin(model.weights()[None]), []
    for first in range(0, loop.n_windows, loop.stretch):
        carry, outcome, _ = loop.run(carry, first, advance)
        outcomes.append(outcome)
    states, weights, error, regressor, cost = (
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
        regressor=regressor,
        cost=cost,
        critic=lambda x: model.value(final, x - shift),
        actor=lambda x: problem.trim + own.constrain(model.policy(final, x - shift), x - shift),
    )
