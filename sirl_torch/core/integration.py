"""Integration over one window, by torchdiffeq."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint
from torchdiffeq._impl.odeint import SOLVERS

from sirl_torch._base.checks import MAX_STEPS_PER_WINDOW, count, positive
from sirl_torch._base.errors import choice

# Each fixed-step method with the largest step times decay rate at which it is stable.
_FIXED = {"euler": 2.0, "midpoint": 2.0, "heun2": 2.0, "heun3": 2.51, "rk4": 2.78}
_ADAPTIVE = ("dopri5", "dopri8", "bosh3", "adaptive_heun")
# A step's first and last stages look this fraction of a step inward, so that an input that
# switches between steps does not leak into its neighbour.
_INWARD = 1e-9


@dataclass(frozen=True, kw_only=True)
class Solver:
    """A torchdiffeq method, and the samples kept for each window: for a fixed step, the steps.

    With `steps=None` a run takes as many as its law and plant need, and at least 8.

    Args:
        method: rk4, euler, midpoint, heun2 or heun3; or adaptive: dopri5, dopri8, bosh3,
            adaptive_heun.
        steps: In each window.
        rtol: For an adaptive method.
        atol: Likewise.

    Examples:
        >>> solver = sirl.Solver(method="rk4", steps=16)
    """

    method: str = "rk4"
    steps: int | None = None
    rtol: float = 1e-8
    atol: float = 1e-10

    def __post_init__(self) -> None:
        choice("method", self.method, (*_FIXED, *_ADAPTIVE))
        if self.steps is not None:
            count("steps", self.steps, most=MAX_STEPS_PER_WINDOW)
        positive("rtol", self.rtol)
        positive("atol", self.atol)

    @property
    def n_steps(self) -> int:
        return self.steps or 8

    @property
    def adaptive(self) -> bool:
        return self.method in _ADAPTIVE

    @property
    def stability_limit(self) -> float:
        return _FIXED.get(self.method, float("inf"))

    @cached_property
    def _stepper(self) -> Any:
        return SOLVERS[self.method](func=None, y0=torch.empty(0), atol=0.0)

    @cached_property
    def stages(self) -> tuple[float, ...]:
        """Where in a step, from 0 to 1, the method evaluates the field."""
        times: list[float] = []

        def record(t: float, y: Tensor, perturb: Any = None) -> Tensor:
            times.append(float(t))
            return y

        if not self.adaptive:
            self._stepper._step_func(record, 0.0, 1.0, 1.0, torch.zeros(1))
        return tuple(times)

    def fractions(self, *, inward: bool) -> Tensor:
        """Times in a window, from 0 to 1, as (steps, stages + 1): the stages, then the step's end.

        An adaptive method has no fixed stages; only the start of each step is listed for it.
        """
        within = torch.tensor([*(self.stages or [0.0]), 1.0], dtype=torch.float64)
        within = within.clamp(_INWARD, 1 - _INWARD) if inward else within
        return (torch.arange(self.n_steps)[:, None] + within) / self.n_steps

    def step(
        self, field: Callable[..., Tensor], y: Tensor, size: float, drives: Iterable[Any]
    ) -> Tensor:
        """One fixed step of dy/dt = field(y, *drive), with one drive for each stage.

        This is the step that `odeint` takes. Calling it directly lets the drives be tabulated
        ahead, and lets the step be traced.
        """
        drive = iter(drives)

        def func(t: float, y: Tensor, perturb: Any = None) -> Tensor:
            return field(y, *next(drive))

        return y + self._stepper._step_func(func, 0.0, size, size, y)[0]

    def integrate(self, field: Callable[[float, Tensor], Tensor], y: Tensor, span: float) -> Tensor:
        """The samples of one window by the adaptive method; NaN if the solution escapes."""
        grid = torch.linspace(0, span, self.n_steps + 1, dtype=torch.float64, device=y.device)
        margin, own = _INWARD * span / self.n_steps, list[AssertionError]()

        def func(t: Tensor, y: Tensor) -> Tensor:
            try:
                return field(min(max(float(t.detach()), margin), span - margin), y)
            except AssertionError as error:
                own.append(error)
                raise

        # step_t keeps it from stepping past the window, where the delayed channels end. A first
        # step of torchdiffeq's choosing would carry a gradient that the inputs' timing does not.
        options = {"step_t": grid[-1:], "max_num_steps": 2000, "first_step": span / self.n_steps}
        try:
            return odeint(
                func, y, grid, method=self.method, rtol=self.rtol, atol=self.atol, options=options
            )
        except AssertionError:  # how torchdiffeq reports an underflowing step
            if own:
                raise
            return y.expand(len(grid), *y.shape) * torch.nan


def interpolation(fractions: Tensor, steps: int) -> Tensor:
    """The matrix, (len(fractions), steps + 1), that interpolates even samples of [0, 1].

    Lagrange polynomials on the six nearest samples are more accurate than any fixed-step method.
    """
    width, position = min(6, steps + 1), fractions.double() * steps
    first = (position.floor().long() - (width - 1) // 2).clamp(0, steps + 1 - width)
    nodes, own = torch.arange(width), torch.eye(width, dtype=torch.bool)
    ratios = ((position - first)[:, None, None] - nodes) / (nodes[:, None] - nodes + own)
    weights = torch.where(own, 1.0, ratios).prod(-1)
    return weights.new_zeros(len(fractions), steps + 1).scatter(1, first[:, None] + nodes, weights)
