"""Restarts, parallel plants and the state bound of an online run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import count, vector
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import checked_call
from sirl_torch.problems.problem import Problem

# A fallback keeps control until the state is within this share of the bound. Without that
# hysteresis, control would chatter between the fallback and the actor.
_RETURN_SHARE = 0.5
# Exogenous states are drawn anew after this many windows, which take a state across the region.
_LENGTH_WITH_EXOGENOUS = 10


@dataclass(frozen=True, kw_only=True)
class Episodes:
    """How the plant is run.

    `parallel` plants feed one set of weights. Each restarts at a random state of the region after
    `length` windows (None: never). `bound` limits the distance from the set point, for all states
    or for each, and is checked at the end of every window. Past it, the plant restarts; or, with a
    `fallback` policy, exploration stops and that policy acts until the state is within half of it.

    Only a restart changes what exogenous states do. So with those, and with no `initial_state`,
    `length=None` stands for 10 windows.

    Args:
        length: Windows between restarts.
        parallel: Plants that feed one set of weights.
        bound: One distance, or (n,).
        fallback: A policy from (..., n) to (..., m).

    Examples:
        >>> episodes = sirl.Episodes(length=4, parallel=16)
    """

    length: int | None = None
    parallel: int = 1
    bound: Any = None
    fallback: Callable[[Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        count("parallel", self.parallel, most=1_000_000)
        if self.length is not None:
            count("length", self.length)
        if self.fallback is not None and (self.bound is None or not callable(self.fallback)):
            raise InputError("fallback", "give a function of the state, and a `bound` for it")

    @property
    def restarts(self) -> bool:
        """Whether a plant is ever restarted, after `length` windows or at the bound."""
        restarts_at_bound = self.bound is not None and self.fallback is None
        return self.length is not None or restarts_at_bound


def with_restarts_for_exogenous(episodes: Episodes) -> Episodes:
    """The episodes with a length. No exploration moves exogenous states off the set point."""
    if episodes.length is not None:
        return episodes
    return replace(episodes, length=_LENGTH_WITH_EXOGENOUS)


class StateBound:
    """The checked `bound` and `fallback` of a run, for states in deviations from the set point."""

    def __init__(
        self, problem: Problem, bound: Any, fallback: Callable[[Tensor], Tensor] | None
    ) -> None:
        distances = vector("bound", bound, problem.n_states, finite=False)
        if bool((distances <= 0).any()):
            raise InputError("bound", f"got {bound}; give positive distances from the set point")
        if fallback is not None:
            x = problem.region.points(16)[None]
            checked_call("fallback", "it", fallback, (*x.shape[:-1], problem.n_inputs), x)
        self.problem = problem
        self.distances = distances.to(problem.dtype_and_device)
        self.fallback = fallback

    def outside(self, x: Tensor, was_outside: Tensor) -> Tensor:
        """Whether each state, (..., n), is past the bound, or has not come well back from it."""
        share_of_bound = (self.problem.region.wrap(x) / self.distances).abs().amax(-1)
        # The test is negated so that NaN counts as outside.
        return ~(share_of_bound <= torch.where(was_outside, _RETURN_SHARE, 1.0))

    def fallback_input(self, x: Tensor, otherwise: Tensor) -> Tensor:
        """The fallback's input at the states x, or `otherwise` if there is no fallback."""
        if self.fallback is None:
            return otherwise
        u = torch.as_tensor(self.fallback(x + self.problem.set_point)) - self.problem.trim
        return u.to(otherwise)
