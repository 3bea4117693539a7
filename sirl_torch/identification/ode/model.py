"""A fitted ODE: a plant that stands in for one that cannot be restarted often enough."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torchdiffeq import odeint

from sirl_torch._base.algebra import rms, tiny
from sirl_torch._base.errors import InputError, choice
from sirl_torch._base.modules import checked_call
from sirl_torch._base.storable import Storable
from sirl_torch.core.plant import Plant
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.fitting import (
    FOLDS,
    MOST_STEPS,
    AtRest,
    module_ensemble,
    sparse_ensemble,
)
from sirl_torch.problems.problem import Problem

_FEWEST_STEPS = 20
_AHEAD = 0.3  # of the time that the states take to change by their own spread: a prediction's span
_MOST_AHEAD = 200  # steps, which bounds the work of predicting


class FittedODE(Plant, Storable):
    """dx/dt = model(x, u), for `torchdiffeq`, in the plant's own coordinates.

    The first of `members` was fitted to all data, and gives the rate. Each other one was fitted
    without a part of them, and their spread is the `doubt`.
    """

    usual_rate: Tensor

    def __init__(self, n_states: int, n_inputs: int, members: Sequence[nn.Module] = ()) -> None:
        super().__init__(n_states, n_inputs)
        self.register_buffer("usual_rate", torch.ones(n_states, dtype=torch.float64))
        self._take(members)

    def _take(self, members: Sequence[nn.Module]) -> None:
        self.members = nn.ModuleList(members)
        sizes = {"n_states": self.n_states, "n_inputs": self.n_inputs}
        self.arguments = {**sizes, "members": list(members)}

    @classmethod
    def around(cls, module: nn.Module, n_states: int, n_inputs: int) -> "FittedODE":
        """With room for the stored weights of a module of the user's."""
        centre = torch.zeros(n_states + n_inputs, dtype=torch.float64)
        members = [copy.deepcopy(AtRest(module, centre)) for _ in range(1 + FOLDS)]
        return cls(n_states, n_inputs, members)

    @property
    def module(self) -> nn.Module:
        """The user's module with its fitted parameters, or else the sum of terms."""
        return getattr(self.members[0], "module", self.members[0])

    def fit(self, problem: Problem, steps: Steps, own: nn.Module | None = None) -> "FittedODE":
        """In place. `own` is a module of the user's, and without one the terms are chosen."""
        if steps.size < _FEWEST_STEPS:
            raise InputError("data", f"a model needs {_FEWEST_STEPS} steps or more; record longer")
        steps = steps.clear_of_stops().thinned(MOST_STEPS)
        centre = torch.cat([problem.set_point, problem.trim])
        self.usual_rate = steps.usual_rate
        if own is None:
            self._take(sparse_ensemble(steps, centre, problem.region.angles))
        else:
            self._take(module_ensemble(steps, centre, own))
        return self

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        return self.members[0](x, u)

    def doubt(self, x: Tensor, u: Tensor) -> Tensor:
        """The standard error of the rate, over its usual size, for the worst state: (...)."""
        rates = torch.stack([member(x, u) for member in self.members])
        # Each member shares most of its data with the others, so the jackknife scales them up.
        variance = (FOLDS - 1) * rates[1:].var(0, correction=0) + (rates.mean(0) - rates[0]) ** 2
        return (variance.sqrt() / self.usual_rate).amax(-1)

    def predicted(self, steps: Steps) -> Tensor:
        """The state after each step, from the inputs and a measured state some steps earlier."""
        spread = steps.before.std(0) / rms(steps.after - steps.before, 0).clamp_min(
            tiny(steps.before)
        )
        ahead = int(min(max(_AHEAD * float(spread.nan_to_num().min()), 0), _MOST_AHEAD)) + 5
        rows = torch.arange(steps.size, device=steps.first.device)
        age = (rows - (rows * steps.first).cummax(0).values) % ahead
        found, span = steps.after.clone(), steps.seconds.new_tensor([0.0, 1.0])
        for k in range(int(age.max()) + 1):
            now = rows[age == k]
            x = (
                steps.before[now]
                if k == 0
                else found[now - 1] - steps.after[now - 1] + steps.before[now]
            )

            def field(t: Tensor, x: Tensor, now: Tensor = now) -> Tensor:
                return steps.seconds[now] * self(x, steps.inputs[now])

            found[now] = odeint(field, x, span, method="rk4")[-1]
        return found


def prediction_error(steps: Steps, predicted: Tensor, scale: Tensor) -> float:
    """The root mean square error of the worst state, over its `scale`."""
    return float((rms(predicted - steps.after, 0) / scale).max().nan_to_num(torch.inf))


def own_model(model: Any, problem: Problem) -> nn.Module | None:
    """The checked `model` option, if it is a module."""
    if not isinstance(model, nn.Module):
        if model is not None:
            choice("model", model, ("ode", "none"))
        return None
    x, own = problem.region.points(16), copy.deepcopy(model).to(problem.dtype_and_device).eval()
    checked_call("model", "its forward(x, u)", own, x.shape, x, problem.trim.expand(len(x), -1))
    return own
