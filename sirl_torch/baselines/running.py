"""One run of a classical method: its start, its iterations and its verdict."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares
from sirl_torch._base.checks import check_array_size, count, matrix
from sirl_torch._base.errors import choice
from sirl_torch.algorithms.wording import describe_method
from sirl_torch.baselines.knowledge import describe_knowledge
from sirl_torch.baselines.policy_iteration import (
    EPISODES_PER_WEIGHT,
    ClassicalMethod,
    ExploringIteration,
    IntegralIteration,
    ModelBasedIteration,
    RecursiveExploringIteration,
)
from sirl_torch.baselines.value_iteration import BianJiangValueIteration
from sirl_torch.checks.evidence import Evidence
from sirl_torch.checks.excitation import Excitation, of_samples
from sirl_torch.checks.gathering import on_plant
from sirl_torch.checks.stability import check_stability
from sirl_torch.core.exploration import Exploration
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Run

_METHODS: tuple[type[ClassicalMethod], ...] = (
    ModelBasedIteration,
    IntegralIteration,
    ExploringIteration,
    RecursiveExploringIteration,
    BianJiangValueIteration,
)
_FEWEST_EPISODES = 10
# The test of the first policy may take this share of the verdict's plant time.
_SHARE_FOR_START = 0.5


def make_method(
    name: str,
    networks: ProblemActorCritic,
    exploration: Exploration,
    *,
    episodes: int | None,
    window: float | None,
    seed: int,
) -> ClassicalMethod:
    """The method of this name, once it is seen that its regressors will fit into memory."""
    n_rows = EPISODES_PER_WEIGHT * networks.n_weights
    if episodes is not None:
        n_rows = count("episodes", episodes, least=_FEWEST_EPISODES)
    check_array_size("episodes", n_rows * networks.n_weights, "use fewer episodes or terms")
    by_name = {method.name: method for method in _METHODS}
    method = by_name[choice("method", name, by_name)]
    return method(networks, exploration, episodes=episodes, window=window, seed=seed)


def describe(method: ClassicalMethod) -> str:
    """The words of `Result.method`."""
    return describe_method(method.title, describe_knowledge(method.knows), method.task)


def first_weights(method: ClassicalMethod, initial_gain: Any) -> Tensor:
    """The networks' own weights, with the actor fitted to u = -initial_gain x if that is given."""
    networks = method.networks
    if initial_gain is None:
        return networks.weights()
    task = method.task
    x = method.states
    gain = matrix("initial_gain", initial_gain, task.n_inputs, task.n_states).to(x)
    _, actor_basis = networks.bases()
    critic_weights, _ = networks.weights().split(networks.sizes)
    actor_weights = least_squares(actor_basis(x), -x @ gain.T).flatten()
    return torch.cat([critic_weights, actor_weights])


def iterate_and_judge(
    method: ClassicalMethod, run: Run, weights: Tensor, iterations: int
) -> Result:
    """Iterate from these weights if the method can start there, and judge where it ends."""
    networks = method.networks
    verdict_task = replace(method.task, budget=run.verdict_budget)
    with run.started():
        evidence = _evidence_against_start(method, verdict_task, weights)
        if evidence is None:
            run.follow(method.iterate(weights, iterations), iterations)
            if run.latest is not None:
                (weights,) = run.latest.weights
            excitation = _excitation(method, weights)
            critic, actor = networks.networks(weights)
            evidence = on_plant(verdict_task, critic, actor, excitation)

    peak_state = None
    if method.windows is not None:
        peak_state = float(method.windows.states.abs().max())
    result = run.result(
        0,
        Candidate(networks.networks(weights), evidence),
        peak_state=peak_state,
        visited=method.states + method.task.problem.set_point,
    )
    run.finish([result])
    return result


def _evidence_against_start(
    method: ClassicalMethod, verdict_task: ProblemTask, weights: Tensor
) -> Evidence | None:
    """The evidence that the first policy is not admissible, if the method needs it to be."""
    task = method.task
    _, actor = method.networks.networks(weights)
    stability = check_stability(verdict_task.spending(_SHARE_FOR_START), task.controller(actor))
    # A quadratic cost grows twice as fast as the state, and stays finite under a larger discount.
    has_finite_cost = stability.stable is not False or task.discount > 2 * max(stability.growth, 0)
    if has_finite_cost or not method.needs_admissible_start:
        return None
    return Evidence(stability=stability).failing(
        f"the first policy is not admissible: {stability.reason}",
        "give a stabilising initial_gain, or use fit, which needs none",
    )


def _excitation(method: ClassicalMethod, weights: Tensor) -> Excitation:
    """What the data could show. A method that knows g counts as having explored every input."""
    windows = method.windows
    if not method.explores or windows is None:
        fully_explored = method.states.new_ones(method.task.n_inputs)
        return Excitation(method.task, method.states, fully_explored)
    first_states = windows.states[:, 0]
    first_inputs = windows.inputs[:, 0]
    return of_samples(method.networks, weights, windows, first_states, first_inputs)
