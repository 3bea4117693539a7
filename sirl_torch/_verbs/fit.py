"""`fit`: off-policy batch learning."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from sirl_torch._base.errors import InputError
from sirl_torch._batch.optimizers import Optimizer
from sirl_torch._batch.rounds import FitOptions
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.trajectories import Trajectories
from sirl_torch._networks.presets import Networks, resolve_networks
from sirl_torch._problems.problem import Problem
from sirl_torch._problems.region import Region
from sirl_torch._simulation.exploration import RandomSteps, as_exploration
from sirl_torch._sources.log import Log
from sirl_torch._sources.simulator import Simulator
from sirl_torch._sources.source import Collected, Source
from sirl_torch._verbs.candidates import Candidate, best_of
from sirl_torch._verbs.result import Result
from sirl_torch._verbs.rounds import learned
from sirl_torch._verbs.run import Callback, Run, check_problem


@torch.no_grad()
def fit(
    problem: Problem,
    data: Trajectories | None = None,
    *,
    networks: Networks = "quadratic",
    optimizer: Optimizer | None = None,
    rounds: int | None = None,
    episodes: int | None = None,
    exploration: Any = None,
    window: float | None = None,
    duration: float | None = None,
    continuation: bool = True,
    crease: float | None = None,
    instruments: bool | None = None,
    seed: int = 0,
    callbacks: Sequence[Callback] = (),
) -> Result:
    """Learn from trajectories of any policy, with no stabilising start.

    Without `data`, it collects `episodes` from the plant, within `duration` seconds of plant time.
    Each further round collects under the policy so far and fits again. With `rounds=None` there is
    one round on given data, and otherwise up to three, for as long as they help.

    `optimizer` defaults to exact solves for networks that are linear in their weights, and to
    Levenberg-Marquardt otherwise. `continuation=False` starts at the problem's own discount, for
    networks that are already near the answer. `crease` (try 0.02) tolerates a crease in the value.
    On logs, `window` and `instruments` override what is chosen from the data.
    """
    options = FitOptions(
        optimizer=optimizer,
        rounds=rounds,
        episodes=episodes,
        exploration=as_exploration(exploration, RandomSteps()),
        window=window,
        duration=duration,
        continuation=continuation,
        crease=crease,
        instruments=instruments,
        seed=seed,
    )
    check_problem(problem)
    if data is not None:
        problem = adapted_to(problem, data)
    sources = sources_of(problem, data, options)
    run = fit_run(problem, networks, seed, callbacks)
    with run.started():
        best = best_of(list(learned(run, sources, options)))
    return conclude(run, best, sources)


def sources_of(problem: Problem, data: Trajectories | None, options: FitOptions) -> list[Source]:
    """The given data, and then the plant if it is to be run. All are in deviations."""
    own, sources = problem.for_learners(), list[Source]()
    if data is not None:
        data = data.shifted(-problem.set_point, -problem.trim)
        exact = data.steps_per_window and problem.plant is not None
        sources.append(Collected(data) if exact else Log(own, data))
    if data is None or (options.rounds or 1) > 1:
        budget = options.duration and options.duration - sum(s.seconds for s in sources)
        sources.append(
            Simulator(
                own, options.exploration, window=options.window, budget=budget, seed=options.seed
            )
        )
    return sources


def fit_run(problem: Problem, networks: Networks, seed: int, callbacks: Sequence[Callback]) -> Run:
    model = Model(problem.for_learners(), *resolve_networks(networks, problem, seed))
    return Run(problem, model, callbacks, method="fit", seeds=[seed])


def conclude(
    run: Run, best: Candidate, sources: Sequence[Source], seconds: float | None = None
) -> Result:
    """`seconds` is the plant time, where it is more than the sources'."""
    result = run.result(
        0,
        replace(best, notes=[*(note for s in sources for note in s.notes), *best.notes]),
        plant_seconds=seconds or sum(source.seconds for source in sources),
        peak_state=max(source.peak for source in sources),
        interrupted=run.interrupted,
    )
    run.finish([result])
    return result


def adapted_to(problem: Problem, data: Trajectories) -> Problem:
    """The problem with the data's names and, if it has neither plant nor region, their span."""
    if not isinstance(data, Trajectories):
        raise InputError("data", "give Trajectories, from collect, read_log or your own arrays")
    sizes = data.states.shape[1], data.inputs.shape[1]
    if sizes != (problem.n_states, problem.n_inputs):
        raise InputError(
            "data",
            f"has {sizes[0]} states and {sizes[1]} inputs, and the problem {problem.n_states} and "
            f"{problem.n_inputs}; check the columns, Q and R",
        )
    problem = copy.copy(problem)
    if data.state_names and problem.state_names == tuple(f"x{i + 1}" for i in range(sizes[0])):
        problem.state_names = tuple(data.state_names)
    if data.input_names and problem.input_names == tuple(f"u{i + 1}" for i in range(sizes[1])):
        problem.input_names = tuple(data.input_names)
    if problem.plant is None and not problem.region_given:
        low, high = (data.states.to(problem.like) - problem.set_point).aminmax(dim=0)
        low, high = low.clamp_max(0), high.clamp_min(0)
        margin = (low == high).to(low)  # a state that never moved
        bounds = torch.stack([low - margin, high + margin], -1) + problem.set_point[:, None]
        problem.region = Region(bounds)
    return problem
