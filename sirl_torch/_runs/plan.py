"""The plan: from what is asked and what the source can do, to the routes to a controller."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from sirl_torch._base.errors import InputError
from sirl_torch._baselines.knowledge import reading
from sirl_torch._baselines.policy_iteration import KNOWLEDGE
from sirl_torch._batch.deep import GrowthSolver
from sirl_torch._batch.exact import ExactSolver
from sirl_torch._batch.solver import BatchSolver, FitOptions
from sirl_torch._batch.superposition import SuperposingSolver, is_large_quadratic
from sirl_torch._batch.sweeps import MOST_STATES, SweepingSolver
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._networks.linear import is_linear
from sirl_torch._online.laws import Law
from sirl_torch._problems.problem import Problem
from sirl_torch._problems.task import Task
from sirl_torch._runs.candidates import Candidate
from sirl_torch._runs.model_based import model_based_candidates
from sirl_torch._runs.model_free import model_free_candidates
from sirl_torch._runs.run import Run
from sirl_torch._sources.log import Log
from sirl_torch._sources.simulator import Simulator
from sirl_torch._sources.source import Collected, Source

_BY_MODEL = "by way of a fitted model"


@dataclass(frozen=True)
class Route:
    needs: set[str]  # features of the request
    method: str
    model_use: str = ""  # what it fits to the plant, or knows of it; empty if it is model-free
    solver: type[BatchSolver] | None = None  # of the Bellman equation; None designs on a model

    def described(self, task: Task) -> str:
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
# The first route whose needs are met runs. If it finds nothing, the next one does.
ROUTES = [
    Route({"log", "outputs"}, "identifier: LQG on a predictor of the outputs", _BY_MODEL),
    Route({"log", "period"}, "identifier: the sampled LQR of a linear model", _BY_MODEL),
    Route({"fitted plant", "exact"}, f"fit, on a model: {_EXACT}", _BY_MODEL, ExactSolver),
    Route(
        {"fitted plant", "few states"},
        "value iteration, on a model: over a cloud of states",
        _BY_MODEL,
        SweepingSolver,
    ),
    Route({"fitted plant"}, f"fit, on a model: {_DEEP}", _BY_MODEL, GrowthSolver),
    Route(
        {"exact", "large quadratic"},
        "fit, by superposition: the Riccati equation of the windows' linear map",
        _BY_MODEL,
        SuperposingSolver,
    ),
    Route({"exact"}, f"fit: {_EXACT}", solver=ExactSolver),
    Route(set(), f"fit: {_DEEP}", solver=GrowthSolver),
]
# Linear controllers that are found on the way, and that compete with what was asked for.
LOCAL_SOLUTION = "fit, linear: the Bellman equation is solved near the set point"
GIVEN = Route(set(), "assess: the networks are judged as they were given", "nothing is learned")
FIRST_POLICY = Route(set(), "linear model and LQR: the policy that took the steps", _BY_MODEL)


def plan(features: set[str], model: Model, options: FitOptions) -> list[Route]:
    """The routes of a fit, in the order in which to try them."""
    task = model.task
    holds = {
        "exact": model.linear and options.optimizer is None and task.input_affine,
        "large quadratic": "log" not in features and is_large_quadratic(model),
        "few states": task.n_states <= MOST_STATES,
    }
    features = features | {name for name, yes in holds.items() if yes}
    routes = [route for route in ROUTES if route.needs <= features]
    if routes[0].solver is None:
        names = "optimizer", "rounds", "episodes", "window", "crease", "instruments"
        given = [name for name in names if getattr(options, name) is not None]
        for name in ["networks"] * (not is_linear(model.actor)) + given:
            raise InputError(
                name, "has no effect on a log with data.outputs or period; leave it out"
            )
    return routes


def candidates_of(
    routes: Sequence[Route], run: Run, sources: Sequence[Any], options: FitOptions
) -> list[Candidate]:
    for route in routes:
        if route.solver is None:
            found = list(model_based_candidates(sources[0]))
        else:
            found = model_free_candidates(run, route.solver(run.model, options), sources)
        local = replace(route, method=LOCAL_SOLUTION)
        if found:
            task = run.model.task
            return [
                replace(c, method=(local if c.stands_in else route).described(task)) for c in found
            ]
    raise InputError("data", "gave no window to learn from; record longer episodes")


def sources_of(task: Task, data: Trajectories | None, options: FitOptions) -> list[Source]:
    """The given data, and then the plant if it is to be run."""
    sources: list[Source] = []
    if data is not None:
        exact = data.steps_per_window and task.plant is not None
        sources.append(Collected(data) if exact else Log(task, data))
    if data is None or (options.rounds or 1) > 1:
        sources.append(Simulator(task, options.exploration, options.window, options.seed))
    return sources


def online_route(law: Law, model: Model) -> Route:
    method = f"online, {type(law).__name__}: the weights are tuned while the plant runs"
    return Route(set(), method, law.model_use(model))


def compared_route(method: str) -> Route:
    name = method if method == "value_iteration" else f"policy iteration, {method}"
    return Route(set(), name, reading(KNOWLEDGE[method]))


def features_of(problem: Any, data: Any = None, period: float | None = None) -> set[str]:
    if not isinstance(problem, Problem):
        raise InputError("problem", "give a Problem, such as Problem(plant) or make_problem(name)")
    if data is not None and not isinstance(data, Trajectories):
        raise InputError("data", "give Trajectories, from collect, read_log or your own arrays")
    simulated = problem.plant is not None
    collected = data is not None and simulated and bool(data.steps_per_window)
    outputs = data is not None and not data.whole_state
    holds = {
        "auto": problem.attenuation == "auto",
        "cross term": outputs and Task.of(problem).local_cost.N.any(),
        "track": problem.track,
        "period": period is not None,
        "no period": period is None and simulated,
        "log": data is not None and not collected,
        "outputs": outputs,
        "collected": collected,
    }
    return {*problem.kinds, *(name for name, yes in holds.items() if yes)}
