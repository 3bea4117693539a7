"""A fitted ODE in the place of a plant. Logs, slow simulators and rigs all learn through this."""

from torch import Tensor

from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.checks.on_model import doubt_along
from sirl_torch.checks.stability import Stability, check_stability
from sirl_torch.control.controller import Controller
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.identifier import identifier_of
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.identification.ode.source import FittedSimulator
from sirl_torch.problems.task import ProblemTask


class Surrogate:
    """An ODE that is fitted to a plant's steps, and a simulator of it for the algorithms to run.

    Attributes:
        ode: The model, in the plant's own coordinates. Each `fit` changes it in place.
        simulator: It restarts anywhere, and costs no plant time.
    """

    def __init__(self, task: ProblemTask, options: FitOptions) -> None:
        self.task = task
        self.identifier = identifier_of(options.model, task.problem)
        self.ode = FittedODE(task.n_states, task.n_inputs)
        self.simulator = FittedSimulator(task, self.ode, options.seed)

    def fit(self, steps: Steps) -> None:
        """Fit the ODE to steps in the plant's own coordinates."""
        self.ode.refit(self.task, steps, self.identifier)

    def learn_around(self, visited: Tensor, starts: Tensor) -> None:
        """Say where the data have been, and where the plant starts by itself. Both are deviations.

        The simulator draws its starts around these, since the model is best there.
        """
        self.simulator.data_states = visited
        self.simulator.plant_starts = starts

    def in_plant_coordinates(self, steps: Steps) -> Steps:
        """Steps in deviations, with the set point and the trim added."""
        problem = self.task.problem
        return steps._replace(
            before=steps.before + problem.set_point,
            after=steps.after + problem.set_point,
            inputs=steps.inputs + problem.trim,
        )

    def stability(self, controller: Controller, starts: Tensor) -> Stability:
        """The test of a controller on the model, by rollouts from these states."""
        return check_stability(self.simulator.task, controller, starts=starts)

    def uncertainty(self, controller: Controller, stability: Stability) -> float | None:
        """The model's relative standard error along the rollouts of that test."""
        return doubt_along(self.simulator, controller, stability)
