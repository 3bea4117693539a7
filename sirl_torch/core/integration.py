"""Integration over one window, by torchdiffeq.

`Solver.odeint` calls the public `odeint`. `Solver.step` takes one of the very same steps by
itself, for the fast paths outside the core, which tabulate their inputs ahead or compile the step.
"""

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

# For each fixed-step method, this is the largest step times decay rate at which it is stable.
_STABILITY_LIMITS = {"euler": 2.0, "midpoint": 2.0, "heun2": 2.0, "heun3": 2.51, "rk4": 2.78}
_ADAPTIVE_METHODS = ("dopri5", "dopri8", "bosh3", "adaptive_heun")
_USUAL_STEPS = 8
# An adaptive method that needs more steps than this between two samples has met an escape.
_MOST_ADAPTIVE_STEPS = 2000
# The exploration is read this share of a step inside the step's ends. A signal that switches
# exactly between two steps would otherwise leak into its neighbour.
_INWARD = 1e-9
# A polynomial through this many samples is more accurate than any of the fixed-step methods.
_INTERPOLATION_NODES = 6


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
        choice("method", self.method, (*_STABILITY_LIMITS, *_ADAPTIVE_METHODS))
        if self.steps is not None:
            count("steps", self.steps, most=MAX_STEPS_PER_WINDOW)
        positive("rtol", self.rtol)
        positive("atol", self.atol)

    @property
    def n_steps(self) -> int:
        return self.steps or _USUAL_STEPS

    @property
    def adaptive(self) -> bool:
        return self.method in _ADAPTIVE_METHODS

    @property
    def stability_limit(self) -> float:
        """The largest step times decay rate at which the method is stable."""
        return _STABILITY_LIMITS.get(self.method, float("inf"))

    def odeint(self, field: Callable[[Tensor, Tensor], Tensor], y: Tensor, span: float) -> Tensor:
        """The n_steps + 1 even samples of dy/dt = field(t, y), from t = 0 to `span`."""
        times = torch.linspace(0, span, self.n_steps + 1, dtype=torch.float64, device=y.device)
        if not self.adaptive:
            return odeint(field, y, times, method=self.method)
        options = {
            # This keeps the method from stepping past the window, where the delay line ends.
            "step_t": times[-1:],
            # A first step of torchdiffeq's choosing would carry a gradient that the inputs do not.
            "first_step": span / self.n_steps,
            "max_num_steps": _MOST_ADAPTIVE_STEPS,
        }
        return odeint(
            field, y, times, method=self.method, rtol=self.rtol, atol=self.atol, options=options
        )

    def inside(self, t: Tensor, span: float) -> float:
        """The time t of a window, moved off the window's ends, where an input may switch."""
        margin = _INWARD * span / self.n_steps
        return min(max(float(t.detach()), margin), span - margin)

    def integrate(self, field: Callable[[float, Tensor], Tensor], y: Tensor, span: float) -> Tensor:
        """The same as `odeint`, but NaN where an adaptive method fails because y escapes."""
        errors_of_field = []

        def guarded_field(t: Tensor, y: Tensor) -> Tensor:
            try:
                return field(self.inside(t, span), y)
            except AssertionError as error:
                errors_of_field.append(error)
                raise

        try:
            return self.odeint(guarded_field, y, span)
        except AssertionError:
            # torchdiffeq reports a step that underflows by an assertion. One that failed in the
            # user's own code must not pass for that.
            if errors_of_field:
                raise
            return y.expand(self.n_steps + 1, *y.shape) * torch.nan

    def step(
        self,
        field: Callable[..., Tensor],
        y: Tensor,
        size: float,
        drives: Iterable[Iterable[Tensor | float | None]],
    ) -> Tensor:
        """y after one fixed step of dy/dt = field(y, *drive).

        A step evaluates the field at several times, its Runge-Kutta stages. `drives` gives the
        field's further arguments, such as the exploration, for each of them in turn.
        """
        remaining = iter(drives)

        def at_next_drive(t: float, y: Tensor, perturb: object = None) -> Tensor:
            return field(y, *next(remaining))

        change, _ = self._stepper._step_func(at_next_drive, 0.0, size, size, y)
        return y + change

    @cached_property
    def stages(self) -> tuple[float, ...]:
        """The Runge-Kutta stages: where in a step, from 0 to 1, the field is evaluated."""
        times: list[float] = []

        def record_time(t: float, y: Tensor, perturb: object = None) -> Tensor:
            times.append(float(t))
            return y

        if not self.adaptive:
            self._stepper._step_func(record_time, 0.0, 1.0, 1.0, torch.zeros(1))
        return tuple(times)

    def fractions(self, *, inward: bool) -> Tensor:
        """Times in a window, from 0 to 1. Each step has a row: its Runge-Kutta stages and its end.

        An adaptive method has no fixed Runge-Kutta stages, so the start of the step stands for
        them. With `inward`, no time lies exactly on the end of a step.
        """
        runge_kutta_stages = self.stages or (0.0,)
        in_step = torch.tensor([*runge_kutta_stages, 1.0], dtype=torch.float64)
        if inward:
            in_step = in_step.clamp(_INWARD, 1 - _INWARD)
        return (torch.arange(self.n_steps)[:, None] + in_step) / self.n_steps

    @cached_property
    def _stepper(self) -> Any:
        """torchdiffeq's own object for the method. It has no public type."""
        return SOLVERS[self.method](func=None, y0=torch.empty(0), atol=0.0)


def interpolation(fractions: Tensor, steps: int) -> Tensor:
    """The matrix, (len(fractions), steps + 1), that interpolates even samples of [0, 1].

    Each row holds the Lagrange polynomials of the nearest samples, at one of the `fractions`.
    """
    n_nodes = min(_INTERPOLATION_NODES, steps + 1)
    position = fractions.double() * steps
    first_sample = position.floor().long() - (n_nodes - 1) // 2
    first_sample = first_sample.clamp(0, steps + 1 - n_nodes)

    # The polynomial of node i is the product over j != i of (position - j) / (i - j).
    nodes = torch.arange(n_nodes)
    is_same_node = torch.eye(n_nodes, dtype=torch.bool)
    numerators = (position - first_sample)[:, None, None] - nodes
    denominators = torch.where(is_same_node, 1, nodes[:, None] - nodes)
    weights = torch.where(is_same_node, 1.0, numerators / denominators).prod(-1)

    matrix = weights.new_zeros(len(fractions), steps + 1)
    return matrix.scatter(1, first_sample[:, None] + nodes, weights)
