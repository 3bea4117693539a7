"""A dry run of what learning will ask of the user's arguments, so that a mistake costs no step."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch

from sirl_torch._base.budget import Budget
from sirl_torch.algorithms.algorithm import FitOptions
from sirl_torch.algorithms.auto import learns_by_episodes, plan_episodes, plan_near_set_point
from sirl_torch.checks.check import Check, supported_checks
from sirl_torch.core.cost import QuadraticCost
from sirl_torch.identification.ode.identifier import identifier_of
from sirl_torch.nn.presets import Networks
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.networks import networks_to_learn
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.source import Source


@dataclass(frozen=True)
class Rehearsal:
    """The arguments of `learn_environment` that must suit the state and the route.

    Attributes:
        networks: As the user gave them. None leaves them to the route.
        options: They hold the algorithm and the model.
        checks: The user's.
        budget: The rig's account of plant time.
    """

    networks: Networks | None
    options: FitOptions
    checks: Sequence[Check]
    budget: Budget

    def networks_for(self, *, by_episodes: bool) -> Networks:
        if self.networks is not None:
            return self.networks
        return "mlp" if by_episodes else "quadratic"

    def before_first_step(self, problem: Problem, *, resumes: bool) -> ProblemActorCritic:
        """Raise an error unless the arguments suit some state and route that may turn up.

        The state may have fewer entries than the observation, on which `problem` is. The result is
        the networks of the first such case.
        """
        routes = [
            learns_by_episodes(self.options.model, starts_far, resumes=resumes)
            for starts_far in (False, True)
        ]
        errors = []
        for on_state in _possible_problems(problem):
            for by_episodes in dict.fromkeys(routes):
                try:
                    return self.on(on_state, by_episodes=by_episodes)
                except Exception as error:
                    # The user's own code may fail in any way on a size that it was not made for.
                    errors.append(error)
        raise errors[0]

    def on(self, problem: Problem, *, by_episodes: bool) -> ProblemActorCritic:
        """The networks for this problem and route. It raises what that route would raise."""
        task = ProblemTask.of(problem, budget=self.budget)
        asked = self.networks_for(by_episodes=by_episodes)
        networks = networks_to_learn(task, asked, self.options.seed)
        identifier_of(self.options.model, problem)
        supported_checks(self.checks, task)
        plan = plan_episodes if by_episodes else plan_near_set_point
        # A plain source says what a rig's steps are: noisy samples, with no restarts.
        plan(networks, Source(), self.options)
        return networks


def _possible_problems(problem: Problem) -> Iterator[Problem]:
    """The problem itself, and then a stand-in for each smaller number of states."""
    yield problem
    for n_states in reversed(range(1, problem.n_states)):
        yield Problem(
            None,
            QuadraticCost(torch.eye(n_states), problem.cost.R),
            input_limits=problem.input_limits,
            trim=problem.clip(problem.trim),
            dtype=problem.dtype_and_device.dtype,
            device=problem.dtype_and_device.device,
        )
