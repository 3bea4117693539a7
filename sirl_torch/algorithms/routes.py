"""Running the routes of a plan."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sirl_torch._base.errors import InputError, TrialFailed
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.algorithms.auto import LOCAL_SOLUTION, Route
from sirl_torch.algorithms.linear_design import model_based_candidates
from sirl_torch.algorithms.rounds import Assess, candidate_of, model_free_candidates
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.reporting.candidates import Candidate, best_of
from sirl_torch.reporting.run import Run

_POOR = 0.05  # rollouts that differ from V by this share show that it is a wrong root in places


def planned_run(
    routes: Sequence[Route], model: ProblemActorCritic, seed: int, **watching: Any
) -> Run:
    if (solver := routes[0].solver) is not None:
        model = solver.suited(model, seed)
    return Run(model, method=routes[0].described(model.task), seeds=[seed], **watching)


def candidates_of(
    routes: Sequence[Route],
    run: Run,
    sources: Sequence[Any],
    options: FitOptions,
    assess: Assess = candidate_of,
) -> list[Candidate]:
    found, ran, asked = list[Candidate](), set[Any](), run.model
    for route in routes:
        second = (
            route.second and route.solver not in ran and not (options.rounds or run.interrupted)
        )
        if found and not (second and _is_poor(best_of(found))):
            continue
        ran.add(route.solver)
        try:
            own = _of_route(route, run, asked, sources, options, assess)
        except TrialFailed:  # the budget need not cover a second route
            if not found:
                raise
            continue
        local = replace(route, method=LOCAL_SOLUTION)
        found += [
            replace(c, method=(local if c.stands_in else route).described(asked.task)) for c in own
        ]
    if not found:
        raise InputError("data", "gave no window to learn from; record longer episodes")
    return found


def _of_route(
    route: Route,
    run: Run,
    asked: ProblemActorCritic,
    sources: Sequence[Any],
    options: FitOptions,
    assess: Assess,
) -> list[Candidate]:
    if route.solver is None:
        return list(model_based_candidates(sources[0]))
    if (model := route.solver.suited(asked, options.seed)) is not run.model:
        run.use(model)
    if route.on_ode:
        model = sources[0].task.actor_critic(model.critic, model.actor)
    return model_free_candidates(run, route.solver(model, options), sources, assess)


def _is_poor(best: Candidate) -> bool:
    """Whether the loop is stable near the set point, but lost or far from its value further out."""
    returns, found = best.evidence.returns, best.evidence.optimality
    if returns is None:
        return False
    lost = bool((~returns.returned & ~returns.undecided).any())
    return lost or (found is not None and found.value_gap > _POOR)
