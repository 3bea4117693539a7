"""Restarts, parallel plants and the state bound of an online run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import count, vector
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import checked_call
from sirl_torch.problems.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Episodes:
    """How the plant is run.

    `parallel` plants feed one set of weights. Each restarts at a random state of the region after
    `length` windows (None: never). `bound` limits the distance from the set point, for all states
    or for each, and is checked at the end of every window. Past it, the plant restarts; or, with a
    `fallback` policy, exploration stops and that policy acts until the state is within half of it.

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
        return self.length is not None or (self.bound is not None and self.fallback is None)


class StateBound:
    """The state bound and the fallback, in deviations from the problem's set point."""

    def __init__(self, problem: Problem, bound: Any, fallback: Callable[[Tensor], Tensor] | None):
        self.problem, self._fallback = problem, fallback
        self.bound = vector("bound", bound, problem.n_states, finite=False)
        if bool((self.bound <= 0).any()):
            raise InputError("bound", f"got {bound}; give positive distances from the set point")
        self.bound = self.bound.to(problem.dtype_and_device)
        if fallback is not None:
            x = problem.region.points(16)[None]
            checked_call("fallback", "it", fallback, (*x.shape[:-1], problem.n_inputs), x)

    def outside(self, x: Tensor, was_outside: Tensor) -> Tensor:
        """With hysteresis where a fallback acts, so that control does not chatter at the bound."""
        distance = (self.problem.region.wrap(x) / self.bound).abs().amax(-1)
        return ~(distance <= torch.where(was_outside, 0.5, 1.0))

    def fallback(self, x: Tensor) -> Tensor:
        if self._fallback is None:
            return x.new_zeros(*x.shape[:-1], self.problem.n_inputs)
        return torch.as_tensor(self._fallback(x + self.problem.set_point)) - self.problem.trim
