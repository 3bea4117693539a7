"""The settings of an online run: a batch's members, and defaults for what a user leaves out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from sirl_torch._base.checks import MAX_STEPS, MAX_STEPS_PER_WINDOW, count, positive
from sirl_torch._base.errors import InputError
from sirl_torch.algorithms.optimizers.optimizers import MOST_FOR_DENSE
from sirl_torch.core.exploration import Exploration
from sirl_torch.core.gradient import Gradient
from sirl_torch.core.integration import Solver
from sirl_torch.core.laws import Law, as_rate
from sirl_torch.online.replay import Replay
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.sources.probe import round_nicely

# The solver takes this many steps in the time of the plant's fastest motion.
_STEPS_FOR_FASTEST_MOTION = 4


@dataclass(frozen=True)
class Member:
    """One run of a batch: all that may differ between them. None keeps the shared setting."""

    seed: int
    rate: Any = None
    amplitude: Any = None
    initial_state: Any = None


def batch_members(
    seeds: Sequence[int],
    rates: Sequence[float] | None,
    amplitudes: Sequence[Any] | None,
    initial_states: Sequence[Any] | None,
) -> list[Member]:
    """Member i takes entry i of each list. A list of one entry serves all members."""
    lists = {
        "seeds": _entries("seeds", seeds),
        "rates": _entries("rates", rates),
        "amplitudes": _entries("amplitudes", amplitudes),
        "initial_states": _entries("initial_states", initial_states),
    }
    n_members = max(len(entries) for entries in lists.values())
    for key, entries in lists.items():
        if len(entries) == 1:
            lists[key] = entries * n_members
        elif len(entries) != n_members:
            raise InputError(
                key, f"has {len(entries)} entries; give 1, or {n_members} like the others"
            )
    return [
        Member(count("seed", seed, least=0), rate, amplitude, initial_state)
        for seed, rate, amplitude, initial_state in zip(*lists.values(), strict=True)
    ]


def _entries(key: str, values: Sequence[Any] | None) -> list[Any]:
    if values is None:
        return [None]
    if not hasattr(values, "__len__") or len(values) == 0:
        raise InputError(key, f"got {values!r}; give a list with one entry for each member")
    return list(values)


def default_law(networks: ProblemActorCritic, members: Sequence[Member]) -> Law:
    """`Replay` where it can run, since it finds the solution that the paper's law only tracks."""
    if networks.linear:
        return Replay()
    # Replay has no learning rate, and its steps on deep networks solve dense systems.
    has_rates = any(member.rate is not None for member in members)
    if has_rates or networks.n_weights > MOST_FOR_DENSE:
        return Gradient()
    return Replay()


def default_window(
    networks: ProblemActorCritic, law: Law, suits_plant: float, duration: float | None
) -> float:
    """The window that suits the plant, or a shorter one if deep networks would get too few."""
    if duration is None or networks.linear:
        return suits_plant
    longest = round_nicely(positive("duration", duration) / law.fewest_windows)
    return min(suits_plant, longest)


def choose_solver(
    given: Solver | None,
    networks: ProblemActorCritic,
    law: Law,
    exploration: Exploration,
    members: Sequence[Member],
    *,
    window: float,
    plant_speed: float,
) -> Solver:
    """The given solver, with steps that resolve the law, the plant, the signal and the filter.

    Steps that the user has set are kept, unless the law would be unstable at them. `plant_speed` is
    the rate of the plant's fastest motion in 1/s, or zero if it was not measured.
    """
    solver = given or Solver()
    # This is the law's fastest decay rate times the window.
    stiffness = 0.0
    if law.slides(networks):
        rates = [as_rate(member.rate) for member in members if member.rate is not None]
        weights = networks.weights().detach()
        stiffness = window * law.fastest_decay(weights, max(rates, default=None))

    if solver.steps is not None:
        if stiffness / solver.steps > solver.stability_limit:
            raise InputError(
                "solver.steps",
                f"{solver.steps} steps in a window are too coarse for this law.rate; use at "
                f"least {math.ceil(stiffness / solver.stability_limit)}, lower the rate, or set "
                "law.form=held",
            )
        return solver

    for_law = 0.0 if solver.adaptive else stiffness
    for_plant = _STEPS_FOR_FASTEST_MOTION * math.ceil(plant_speed * window)
    if max(for_law, for_plant) > MAX_STEPS_PER_WINDOW:
        raise InputError("law.rate", "needs too many steps; lower it, or set law.form=held")
    needs = [
        _law_with_defaults(law, networks).usual_steps,
        math.ceil(for_law),
        for_plant,
        exploration.steps_needed(window),
    ]
    safety_filter = networks.task.safety_filter
    if safety_filter is not None:
        needs.append(math.ceil(float(safety_filter.rate) * window))
    return replace(solver, steps=max(needs))


def count_windows(
    networks: ProblemActorCritic, law: Law, solver: Solver, window: float, duration: float | None
) -> int:
    """The whole windows in `duration`, or without one, as many as the law usually needs."""
    if duration is None:
        return _law_with_defaults(law, networks).usual_windows
    n_windows = positive("duration", duration) / window
    if n_windows * solver.n_steps > MAX_STEPS:
        raise InputError(
            "duration", f"needs more than {MAX_STEPS:,} steps; shorten it or lengthen the window"
        )
    # The two small margins allow for rounding in the division.
    if n_windows < 1 - 1e-9:
        raise InputError("duration", f"is shorter than the window, {window}; lengthen it")
    return math.floor(n_windows + 1e-6)


def _law_with_defaults(law: Law, networks: ProblemActorCritic) -> Law:
    """A law's usual steps and windows suit its exact solves, so deep networks get the base's."""
    return law if networks.linear else Law()
