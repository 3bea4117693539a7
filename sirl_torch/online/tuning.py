"""What every online loop does, simulated or live: choose the input, and learn from a window."""

from collections.abc import Generator

import torch
from torch import Tensor

from sirl_torch.core.laws import Measurement
from sirl_torch.core.windows import Windows
from sirl_torch.online.episodes import StateBound
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.task import ProblemTask


def applied(
    task: ProblemTask,
    state_bound: StateBound | None,
    x: Tensor,
    mu: Tensor,
    e: Tensor,
    outside: Tensor,
) -> Tensor:
    """Policy plus exploration, or the fallback where the state is `outside`."""
    return task.apply(wanted_input(state_bound, x, mu, e, outside), x)


def wanted_input(
    state_bound: StateBound | None, x: Tensor, mu: Tensor, e: Tensor, outside: Tensor
) -> Tensor:
    u = mu + e
    if state_bound is not None:
        u = torch.where(outside.unsqueeze(-1), state_bound.fallback(x).to(u), u)
    return u


def measure(
    model: ProblemActorCritic, weights: Tensor, windows: Windows, valid: Tensor, duration: float
) -> Generator[None, None, Measurement]:
    """The law's view of a window. It yields between the pieces of the work, for live loops."""
    residual = model.on(windows)
    yield
    error, regressor = residual.linearise(weights, model.task.discount)
    yield
    return Measurement(error, regressor, windows, valid, duration)


def at_once(work: Generator[None, None, Measurement]) -> Measurement:
    try:
        while True:
            next(work)
    except StopIteration as done:
        return done.value
