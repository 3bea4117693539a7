"""A fitted ODE: a plant that stands in for one that cannot be restarted often enough."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torchdiffeq import odeint

from sirl_torch._base.algebra import rms, tiny
from sirl_torch._base.errors import InputError
from sirl_torch._base.layers import copy_of
from sirl_torch._base.storable import Storable
from sirl_torch.core.plant import Plant
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.fitting import AtRest
from sirl_torch.identification.ode.identifier import (
    Identifier,
    ModuleFit,
    SparseTerms,
)
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask

# No model is fitted to fewer steps than this.
FEWEST_STEPS = 20
# A prediction spans this share of the time in which the fastest state changes by its own spread.
_HORIZON_SHARE = 0.3
# That span is cut to this many steps, which bounds the work of predicting.
_LONGEST_HORIZON = 200
# These steps are added to it, so that even coarse samples test more than a single step.
_SHORTEST_HORIZON = 5


class FittedODE(Plant, Storable):
    """A plant that was fitted to data: dx/dt = model(x, u), in the plant's own coordinates.

    It is an ensemble. The first member was fitted to all data, and gives dx/dt. Each other one was
    fitted without a part of them, and their spread is the `uncertainty`. A result that was learned
    on one holds it as `model`.

    Args:
        n_states: n.
        n_inputs: m.
        members: Modules from (x, u) to dx/dt, as `Identifier.ensemble` gives them. Leave them out,
            and call `fit`.

    Attributes:
        usual_rate: (n,), the root mean square of each state's dx/dt in the data.

    Examples:
        >>> steps = sirl.Steps.of(sirl.collect(problem, episodes=100), angles=())
        >>> model = sirl.FittedODE(2, 1).fit(problem, steps)
        >>> x, u = torch.tensor([0.0, 0.5]).double(), torch.tensor([1.0]).double()
        >>> model(x, u).round(decimals=3).tolist()
        [0.5, 1.0]
        >>> bool(model.uncertainty(x, u) < 0.01)
        True
    """

    usual_rate: Tensor

    def __init__(self, n_states: int, n_inputs: int, members: Sequence[nn.Module] = ()) -> None:
        super().__init__(n_states, n_inputs)
        self.register_buffer("usual_rate", torch.ones(n_states, dtype=torch.float64))
        self._set_members(members)

    def _set_members(self, members: Sequence[nn.Module]) -> None:
        self.members = nn.ModuleList(members)
        self.arguments = {
            "n_states": self.n_states,
            "n_inputs": self.n_inputs,
            "members": list(members),
        }

    @property
    def module(self) -> nn.Module:
        """The user's module with its fitted parameters, or else the sum of terms."""
        first = self.members[0]
        return first.module if isinstance(first, AtRest) else first

    # Fitting.

    def refit(self, task: ProblemTask, steps: Steps, identifier: Identifier) -> "FittedODE":
        """Replace the members by an ensemble of these steps, in place, and return this model.

        The steps are in the plant's own coordinates. Those that end on an end stop are left out.
        """
        steps = usable_steps(steps, identifier.most_steps)
        self.usual_rate = steps.usual_rate
        self._set_members(identifier.ensemble(steps, task))
        return self

    def fit(
        self, problem: Problem, steps: Steps, own: Identifier | nn.Module | None = None
    ) -> "FittedODE":
        """`refit` for a problem. `own` is an identifier, a module to fit, or None for terms."""
        if own is None:
            identifier: Identifier = SparseTerms()
        elif isinstance(own, Identifier):
            identifier = own
        else:
            identifier = ModuleFit(own)
        return self.refit(ProblemTask.of(problem), steps, identifier)

    # Using the model.

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """dx/dt, (..., n), at states (..., n) and inputs that broadcast to (..., m)."""
        return self.members[0](x, u)

    def uncertainty(self, x: Tensor, u: Tensor) -> Tensor:
        """The standard error of dx/dt over its `usual_rate`, for the worst state: (...)."""
        return (self.standard_error(x, u) / self.usual_rate).amax(-1)

    def standard_error(self, x: Tensor, u: Tensor) -> Tensor:
        """The standard error of dx/dt, (..., n), by the spread of the ensemble."""
        rates = torch.stack([member(x, u) for member in self.members])
        without_a_fold = rates[1:]
        # The members share most of their data, so the jackknife scales their variance up.
        variance = (len(without_a_fold) - 1) * without_a_fold.var(0, correction=0)
        bias = rates.mean(0) - rates[0]
        return (variance + bias**2).sqrt()

    def doubt(self, x: Tensor, u: Tensor) -> Tensor:
        """Another name for `uncertainty`."""
        return self.uncertainty(x, u)

    def predicted(self, steps: Steps) -> Tensor:
        """The state after each step, (N, n), from the inputs and a measured state some steps back.

        The steps are cut into stretches. The model starts each from its measured first state, and
        all stretches are integrated side by side.
        """
        rows = torch.arange(steps.size, device=steps.first.device)
        episode_starts = (rows * steps.first).cummax(0).values
        place_in_stretch = (rows - episode_starts) % _horizon(steps)

        predicted = steps.after.clone()
        for place in range(int(place_in_stretch.max()) + 1):
            now = rows[place_in_stretch == place]
            x = steps.before[now]
            if place > 0:
                # Only the error is carried on, since an angle may be wrapped between two steps.
                error_so_far = predicted[now - 1] - steps.after[now - 1]
                x = error_so_far + x
            predicted[now] = self._step(x, steps.inputs[now], steps.seconds[now])
        return predicted

    def _step(self, x: Tensor, u: Tensor, seconds: Tensor) -> Tensor:
        """The states, (N, n), after each input was held for its own `seconds`, (N, 1)."""

        # Time is counted in steps, so that steps of different lengths share one call.
        def field(t: Tensor, x: Tensor) -> Tensor:
            return seconds * self(x, u)

        return odeint(field, x, seconds.new_tensor([0.0, 1.0]), method="rk4")[-1]

    # Loading a model that holds a user's code.

    @classmethod
    def around(cls, module: nn.Module, n_states: int, n_inputs: int) -> "FittedODE":
        """A model of copies of a user's module, into which stored weights can be loaded."""
        if not isinstance(module, nn.Module):
            raise InputError(
                "model",
                f"got {type(module).__name__}; give a module that is built like the fitted one",
            )
        centre = torch.zeros(n_states + n_inputs, dtype=torch.float64)
        members = [copy_of(AtRest(module, centre)) for _ in range(1 + Identifier.folds)]
        return cls(n_states, n_inputs, members)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """Torch's hook for loading. The stored ensemble may have another number of folds."""
        n_stored = 0
        while f"{prefix}members.{n_stored}.centre" in state:
            n_stored += 1
        if self.members and n_stored not in (0, len(self.members)):
            self._set_members([copy_of(self.members[0]) for _ in range(n_stored)])
        super()._load_from_state_dict(state, prefix, *others)


def usable_steps(steps: Steps, most: int) -> Steps:
    """The steps that a model is fitted to: about `most` at most, and none that end on a stop."""
    if steps.size < FEWEST_STEPS:
        raise InputError("data", f"a model needs {FEWEST_STEPS} steps or more; record longer")
    return steps.clear_of_stops().thinned(most)


def _horizon(steps: Steps) -> int:
    """How many steps a prediction spans."""
    change_in_a_step = rms(steps.after - steps.before, 0).clamp_min(tiny(steps.before))
    steps_per_spread = steps.before.std(0) / change_in_a_step
    fastest = float(steps_per_spread.nan_to_num().min())
    return _SHORTEST_HORIZON + int(min(_HORIZON_SHARE * fastest, _LONGEST_HORIZON))


def error_beyond_noise(ode: FittedODE, steps: Steps, scale: Tensor) -> float:
    """The model's `prediction_error` on these steps, less what the sensors' noise alone would give.

    White noise makes the errors of successive steps anticorrelated, by its variance. It enters a
    prediction twice: at the start, and in the reading that it is compared with.
    """
    step_errors = steps.residuals(ode) * steps.seconds
    products = (step_errors[:-1] * step_errors[1:])[~steps.first[1:]]
    noise_variance = (-products.mean(0)).nan_to_num().clamp_min(0)
    variance = (ode.predicted(steps) - steps.after).square().mean(0)
    errors = (variance - 2 * noise_variance).clamp_min(0).sqrt() / scale
    return float(errors.max().nan_to_num(torch.inf))


def prediction_error(steps: Steps, predicted: Tensor, scale: Tensor) -> float:
    """The root mean square error of the worst state, over its `scale`. NaN counts as infinite."""
    errors = rms(predicted - steps.after, 0) / scale
    return float(errors.max().nan_to_num(torch.inf))
