"""The plan: from what is asked and what the source can do, to the routes to a controller."""

import math
from dataclasses import dataclass

from sirl_torch._base.errors import InputError
from sirl_torch.algorithms.algorithm import BatchSolver, FitOptions
from sirl_torch.algorithms.exact import ExactSolver
from sirl_torch.algorithms.growth import GrowthSolver
from sirl_torch.algorithms.optimizers.optimizers import LevenbergMarquardt
from sirl_torch.algorithms.superposition import SuperposingSolver
from sirl_torch.algorithms.value_iteration import ValueIterationSolver
from sirl_torch.core.laws import Law
from sirl_torch.nn.structure import is_linear
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.networks import is_large_quadratic
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.log import Log
from sirl_torch.sources.probe import probe
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.source import Collected, Source
from sirl_torch.sources.trajectories import Trajectories

_BY_MODEL = "by way of a fitted model"


@dataclass(frozen=True)
class Route:
    needs: set[str]  # features of the request
    method: str
    model_use: str = ""  # what it fits to the plant, or knows of it; empty if it is model-free
    solver: type[BatchSolver] | None = None  # of the Bellman equation; None designs on a model
    second: bool = False

    @property
    def on_ode(self) -> bool:
        return "ode" in self.needs

    def described(self, task: ProblemTask) -> str:
        """For `Result.method`."""
        stages = {
            "safety filter": task.safety_filter is not None,
            "integral action": task.problem.track,
        }
        fitted = " and the ".join(name for name, present in stages.items() if present)
        aside = f", but a fitted linear model gives the {fitted}" * bool(fitted)
        return f"{self.method}; {self.model_use or 'model-free' + aside}"


_EXACT = "the Bellman equation is solved exactly"
_DEEP = "descent on the Bellman residual over a growing region"
_GLOBAL = "the networks are regressed on Bellman backups over the whole region"
_BY_ODE = "by way of a fitted model, an ODE"
_ON_MODEL = "value iteration, on a model"
# The first route whose needs are met runs. If it finds nothing, the next one does. A `second`
# route also runs where those before it left the controller poor.
ROUTES = [
    Route({"log", "outputs"}, "identifier: LQG on a predictor of the outputs", _BY_MODEL),
    Route({"ode", "exact"}, f"fit, on a model: {_EXACT}", _BY_ODE, ExactSolver),
    Route({"ode", "global", "winds"}, f"{_ON_MODEL}: {_GLOBAL}", _BY_ODE, ValueIterationSolver),
    Route({"ode"}, f"fit, on a model: {_DEEP}", _BY_ODE, GrowthSolver),
    Route({"ode", "global"}, f"{_ON_MODEL}: {_GLOBAL}", _BY_ODE, ValueIterationSolver, second=True),
    Route({"log", "period"}, "identifier: the sampled LQR of a linear model", _BY_MODEL),
    Route(
        {"exact", "large quadratic"},
        "fit, by superposition: the Riccati equation of the windows' linear map",
        _BY_MODEL,
        SuperposingSolver,
    ),
    Route({"exact"}, f"fit: {_EXACT}", solver=ExactSolver),
    Route({"global", "winds"}, f"value iteration: {_GLOBAL}", solver=ValueIterationSolver),
    Route(set(), f"fit: {_DEEP}", solver=GrowthSolver),
    Route({"global"}, f"value iteration: {_GLOBAL}", solver=ValueIterationSolver, second=True),
]
# Linear controllers that are found on the way, and that compete with what was asked for.
LOCAL_SOLUTION = "fit, linear: the Bellman equation is solved near the set point"
GIVEN = Route(set(), "assess: the networks are judged as they were given", "nothing is learned")
FIRST_POLICY = Route(set(), "linear model and LQR: the policy that took the steps", _BY_MODEL)
# The plant time that a model-free deep fit needs, in times of the plant's fastest motion.
_FOR_GROWTH, _FOR_VALUE_ITERATION = 2e4, 3e5
_MOST_FOR_ODE = 8  # states; in more, an ODE's terms are too many to choose from unasked


def plan(
    features: set[str],
    model: ProblemActorCritic,
    options: FitOptions,
    refusal: InputError | None = None,
) -> list[Route]:
    """The routes of a fit, in the order in which to try them."""
    task = model.task
    # Value iteration has an optimiser of its own, so it yields to one that the user has tuned.
    own = options.optimizer
    usual = own is None or (
        type(own) is LevenbergMarquardt and vars(own) == vars(LevenbergMarquardt())
    )
    free = not (model.linear or task.is_game) and usual and options.continuation
    limited = task.input_limits is not None and bool(task.input_limits.isfinite().any())
    turns = any(task.region.scale[i] > math.pi / 2 for i in task.region.angles)
    winds = free and ((turns and limited) or "rig" in features)
    ode = "rig" in features or _takes_ode(features, model, options, refusal, winds=winds)
    holds = {
        "ode": ode,
        "exact": model.linear and options.optimizer is None and not task.kind.advantage_is_measured,
        "large quadratic": "log" not in features and is_large_quadratic(model),
        "global": free and (ode or not features & {"log", "collected"}),
        "winds": winds,
    }
    features = features | {name for name, yes in holds.items() if yes}
    routes = [route for route in ROUTES if route.needs <= features and route.on_ode == ode]
    if routes[0].solver is None:
        names = "optimizer", "rounds", "episodes", "window", "crease", "instruments"
        given = [name for name in names if getattr(options, name) is not None]
        for name in ["networks"] * (not is_linear(model.actor)) + given:
            raise InputError(
                name, "has no effect on a log with data.outputs or period; leave it out"
            )
    return routes


def _takes_ode(
    features: set[str],
    model: ProblemActorCritic,
    options: FitOptions,
    refusal: InputError | None,
    *,
    winds: bool,
) -> bool:
    """Unasked: where a deep fit has too little plant time, or a log must show a swing-up."""
    task, asked = model.task, options.model
    if asked is not None and asked != "none" and refusal is not None:
        raise refusal
    if asked is not None:
        return asked != "none"
    if refusal or model.linear or task.n_states > _MOST_FOR_ODE:
        return False
    if "log" in features:
        return winds and task.plant is None
    needed = _FOR_VALUE_ITERATION if winds else _FOR_GROWTH
    return task.budget.left < math.inf and task.budget.left * probe(task).speed < needed


def sources_of(task: ProblemTask, data: Trajectories | None, options: FitOptions) -> list[Source]:
    """The given data, and then the plant if it is to be run."""
    sources: list[Source] = []
    if data is not None:
        exact = data.steps_per_window and task.plant is not None
        sources.append(Collected(data) if exact else Log(task, data))
    if data is None or (options.rounds or 1) > 1:
        sources.append(Simulator(task, options.exploration, options.window, options.seed))
    return sources


def online_route(law: Law, model: ProblemActorCritic) -> Route:
    method = f"online, {type(law).__name__}: the weights are tuned while the plant runs"
    return Route(set(), method, law.model_use(model))
