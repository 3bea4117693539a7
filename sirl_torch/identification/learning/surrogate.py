"""A fitted ODE in the place of a plant. Logs, slow simulators and rigs all learn through this."""

from torch import Tensor

from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.checks.on_model import doubt_along, stability_on
from sirl_torch.checks.stability import Stability
from sirl_torch.control.controller import Controller
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.dead_time import measure_dead_time, with_inputs_delayed
from sirl_torch.identification.ode.equilibrium import Point, sizes_of
from sirl_torch.identification.ode.identifier import SparseTerms, identifier_of
from sirl_torch.identification.ode.model import FittedODE, prediction_error
from sirl_torch.identification.ode.source import FittedSimulator, centred_on
from sirl_torch.identification.ode.survey import MOST_STATES, Survey
from sirl_torch.problems.task import ProblemTask

# Two models are compared by their predictions of at most this many steps.
_COMPARED_STEPS = 1500


class Surrogate:
    """An ODE that is fitted to a plant's steps, and a simulator of it for the algorithms to run.

    Attributes:
        ode: The model, in the plant's own coordinates. Each `fit` changes it in place.
        simulator: It restarts anywhere, and costs no plant time.
        equilibrium: Where the model rests. It is the set point and the trim, unless the data show
            that the plant does not rest there.
    """

    def __init__(self, task: ProblemTask, options: FitOptions) -> None:
        self.task = task
        self.identifier = identifier_of(options.model, task.problem)
        self.ode = FittedODE(task.n_states, task.n_inputs)
        self.simulator = FittedSimulator(task, self.ode, options.seed)
        self.equilibrium = Point(task.problem.set_point, task.problem.trim)

    def fit(self, steps: Steps) -> None:
        """Fit the ODE to measured steps in the plant's own coordinates, with inputs as logged."""
        self.fit_at_rest(self.study(steps))

    def study(self, steps: Steps) -> Steps:
        """Find where the plant of these steps rests, and give them with the inputs that acted."""
        problem = self.task.problem
        given = Point(problem.set_point, problem.trim)
        self.equilibrium = given
        if problem.n_states > MOST_STATES:
            dead_time = measure_dead_time(steps, problem.region.angles)
            return with_inputs_delayed(steps, dead_time.shown)

        survey = Survey.of(problem, steps)
        shown = survey.equilibrium(problem.trim) if survey.contradicts_trim else None
        if shown is not None and self._agrees(survey.steps, shown, given):
            self.equilibrium = shown
        return survey.steps

    def _agrees(self, steps: Steps, shown: Point, given: Point) -> bool:
        """Whether the identifier agrees with the survey, whose terms may suit the plant less."""
        if isinstance(self.identifier, SparseTerms):
            return True
        compared = steps.thinned(_COMPARED_STEPS)

        def error_at(equilibrium: Point) -> float:
            ode = FittedODE(self.task.n_states, self.task.n_inputs)
            ode.refit(centred_on(self.task, equilibrium), compared, self.identifier)
            return prediction_error(compared, ode.predicted(compared), sizes_of(compared).x)

        return error_at(shown) < error_at(given)

    def fit_at_rest(self, steps: Steps) -> None:
        """Fit the ODE, at rest at the `equilibrium`, to steps whose inputs act at once."""
        self.ode.refit(centred_on(self.task, self.equilibrium), steps, self.identifier)
        self.simulator.rest_at(self.equilibrium)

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
        return stability_on(self.task, self.ode, controller, starts)

    def uncertainty(self, controller: Controller, stability: Stability) -> float | None:
        """The model's relative standard error along the rollouts of that test."""
        return doubt_along(self.task, self.ode, controller, stability)
