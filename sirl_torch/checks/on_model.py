"""The tests of a controller that was learned on a fitted ODE: how far that model can be trusted."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sirl_torch.checks.stability import Stability, check_stability
from sirl_torch.control.controller import Controller
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.identification.ode.source import FittedSimulator, on_model
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.rollout import feedback_of

# The model's uncertainty is measured at about this many states along the controller's paths.
_STATES_ALONG_PATHS = 500
# This quantile of it counts, since a brief pass through unknown states does little harm.
_UNCERTAINTY_QUANTILE = 0.9


class Trial(NamedTuple):
    """An episode on the plant under the controller.

    Attributes:
        start: Its first state, in the plant's own coordinates.
        seconds: How long it lasted.
        cost: Over that time.
        outcome: "returned", "lost", or "cut short" if it ended under way and the model would
            return.
    """

    start: list[float]
    seconds: float
    cost: float
    outcome: str


@dataclass(frozen=True)
class ModelTests:
    """What speaks for and against a fitted ODE.

    Attributes:
        prediction_error: On steps that the model had not seen, over the states' sizes.
        doubt: The model's relative uncertainty along the controller's paths.
        ensemble_agrees: Whether the loop is also stable on every member of the model's ensemble.
        trials: Those of this controller. None stands for a log, which allows none.
    """

    prediction_error: float
    doubt: float | None = None
    ensemble_agrees: bool | None = None
    trials: tuple[Trial, ...] | None = None

    def with_outcome(self, outcome: str) -> list[Trial]:
        """The trials that ended in this way."""
        return [trial for trial in self.trials or () if trial.outcome == outcome]

    def measures(self) -> dict[str, Any]:
        """Its entries of `Result.evidence`."""
        measures: dict[str, Any] = {"prediction_error": self.prediction_error}
        if self.doubt is not None:
            measures["model_doubt"] = self.doubt
        if self.trials is not None:
            measures["trials"] = [trial._asdict() for trial in self.trials]
        return measures


def doubt_along(
    source: FittedSimulator, controller: Controller, stability: Stability
) -> float | None:
    """The model's relative uncertainty along the rollouts that returned, or None if none did."""
    if stability.returns is None:
        return None
    x = stability.returns.visited(_STATES_ALONG_PATHS)
    if len(x) == 0:
        return None
    u = feedback_of(source.task, controller)(x)
    return float(torch.quantile(source.doubt(x, u), _UNCERTAINTY_QUANTILE))


def ensemble_agrees(
    task: ProblemTask, ode: FittedODE, controller: Controller, starts: Tensor
) -> bool:
    """Whether the loop returns from the deviations `starts` on each model of a part of the data."""
    # The first member was fitted to all the data, and is the model itself.
    for member in ode.members[1:]:
        model = FittedODE(ode.n_states, ode.n_inputs, [member])
        if not check_stability(on_model(task, model), controller, starts=starts).stable:
            return False
    return True
