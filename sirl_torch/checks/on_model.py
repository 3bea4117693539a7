"""Evidence on a controller that was learned on a fitted ODE."""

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

_ON_PATHS = 500  # states at which the doubt is measured
_MOST_OF_A_PATH = 0.9  # the quantile of the doubt that counts; a brief guess does little harm


class Trial(NamedTuple):
    """An episode on the plant under the controller."""

    start: list[float]  # in the plant's own coordinates
    seconds: float
    cost: float
    outcome: str  # returned, lost, or cut short: it ended under way, and the model would return


@dataclass(frozen=True)
class ModelTests:
    """`trials` is None for a log, which allows none."""

    prediction_error: float  # on steps that the model had not seen, over the states' sizes
    doubt: float | None = None  # along the controller's paths
    ensemble_agrees: bool | None = None  # whether every member's loop is stable too
    trials: tuple[Trial, ...] | None = None

    def with_outcome(self, outcome: str) -> list[Trial]:
        return [trial for trial in self.trials or () if trial.outcome == outcome]

    def measures(self) -> dict[str, Any]:
        found = {"prediction_error": self.prediction_error, "model_doubt": self.doubt}
        trials = None if self.trials is None else [trial._asdict() for trial in self.trials]
        return {k: v for k, v in (found | {"trials": trials}).items() if v is not None}


def doubt_along(source: FittedSimulator, controller: Controller, found: Stability) -> float | None:
    if found.returns is None or not len(x := found.returns.visited(_ON_PATHS)):
        return None
    u = feedback_of(source.task, controller)(x)
    return float(torch.quantile(source.doubt(x, u), _MOST_OF_A_PATH))


def ensemble_agrees(
    task: ProblemTask, ode: FittedODE, controller: Controller, starts: Tensor
) -> bool:
    models = (FittedODE(ode.n_states, ode.n_inputs, [member]) for member in ode.members[1:])
    return all(
        check_stability(on_model(task, model), controller, starts=starts).stable for model in models
    )
