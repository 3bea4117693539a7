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
from sirl_torch.core.tuning_flow import TuningFlow
from sirl_torch.online.member_laws import MemberLaws, with_attribute
from sirl_torch.online.replay import Replay
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.sources.probe import round_nicely

# The solver takes this many steps in the time of the plant's fastest motion.
_STEPS_FOR_FASTEST_MOTION = 4
# A run that is shorter than the window that suits its plant has this many, so that a law can act.
_WINDOWS_IN_A_BRIEF_RUN = 4


@dataclass(frozen=True)
class Member:
    """One run of a batch: all that may differ between them. None keeps the shared setting."""

    seed: int
    rate: Any = None
    amplitude: Any = None
    initial_state: Any = None
    law: Law | None = None


def batch_members(
    seeds: Sequence[int],
    rates: Sequence[float] | None,
    amplitudes: Sequence[Any] | None,
    initial_states: Sequence[Any] | None,
    laws: Sequence[Law] | None = None,
) -> list[Member]:
    """Member i takes entry i of each list. A list of one entry serves all members."""
    lists = {
        "seeds": _entries("seeds", seeds),
        "rates": _entries("rates", rates),
        "amplitudes": _entries("amplitudes", amplitudes),
        "initial_states": _entries("initial_states", initial_states),
        "laws": _entries("laws", laws),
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
        Member(count("seed", seed, least=0), *others)
        for seed, *others in zip(*lists.values(), strict=True)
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


def laws_of_members(networks: ProblemActorCritic, law: Law, members: Sequence[Member]) -> list[Law]:
    """The law of each member, where `law` is the shared one.

    A law whose state holds its rate gets a member's rate there. Any other gets it as its attribute.
    """
    laws = [member.law or law for member in members]
    if all(member.rate is None for member in members):
        return laws
    first_state = law.start(networks, networks.weights().detach()[None])
    if "rate" in first_state and first_state["rate"].shape == (1,):
        return laws
    if not hasattr(law, "rate"):
        raise InputError(
            "rates", f"the {type(law).__name__} law has no rate; give a list of laws in its place"
        )
    rates = [as_rate(member.rate) for member in members]
    return [with_attribute(each, "rate", rate) for each, rate in zip(laws, rates, strict=True)]


def default_window(
    networks: ProblemActorCritic, law: Law, suits_plant: float, duration: float | None
) -> float:
    """The window that suits the plant, or a shorter one if the run would get too few of those."""
    if duration is None:
        return suits_plant
    duration = positive("duration", duration)
    if not networks.linear:
        suits_plant = min(suits_plant, round_nicely(duration / law.fewest_windows))
    return suits_plant if suits_plant <= duration else duration / _WINDOWS_IN_A_BRIEF_RUN


def choose_solver(
    given: Solver | None,
    networks: ProblemActorCritic,
    laws: MemberLaws,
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
    stiffness = window * _fastest_decay(networks, laws, members) if laws.slide(networks) else 0.0
    law = laws.first
    # The advice names only settings that this law has.
    gain = "law.rate" if isinstance(law, Gradient) else "gain"
    to_hold = "set law.form=held" if isinstance(law, Gradient) else 'give it form="held"'

    if solver.steps is not None:
        is_unstable = stiffness / solver.steps > solver.stability_limit
        if is_unstable and _are_lipschitz(networks, laws):
            raise InputError(
                "solver.steps",
                f"{solver.steps} steps in a window are too coarse for this {gain}; use at least "
                f"{math.ceil(stiffness / solver.stability_limit)}, lower it, or {to_hold}",
            )
        return solver

    for_law = 0.0 if solver.adaptive else stiffness
    for_plant = _STEPS_FOR_FASTEST_MOTION * math.ceil(plant_speed * window)
    if max(for_law, for_plant) > MAX_STEPS_PER_WINDOW:
        key = "law.rate" if isinstance(law, Gradient) else "law"
        raise InputError(key, f"needs too many steps; lower its {gain}, or {to_hold}")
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


def _fastest_decay(
    networks: ProblemActorCritic, laws: MemberLaws, members: Sequence[Member]
) -> float:
    """That of the stiffest member, in 1/s."""
    rates = [as_rate(member.rate) for member in members if member.rate is not None]
    rate = max(rates, default=None)
    weights = networks.weights().detach()
    decays = []
    for law in laws.distinct:
        if isinstance(law, TuningFlow) and law.wanted_readings:
            decays.append(law.fastest_decay(weights, rate, networks))
        else:
            decays.append(law.fastest_decay(weights, rate))
    return max(decays)


def _are_lipschitz(networks: ProblemActorCritic, laws: MemberLaws) -> bool:
    weights = networks.weights().detach()
    flows = [law for law in laws.distinct if isinstance(law, TuningFlow)]
    # A subclass that writes `update` need not have a `forward`.
    written = [flow for flow in flows if type(flow).forward is not TuningFlow.forward]
    return all(flow.is_lipschitz(networks, weights) for flow in written)


def note_on_steps(
    given: Solver | None, chosen: Solver, networks: ProblemActorCritic, laws: MemberLaws
) -> list[str]:
    """A note if the steps were chosen for a law that no steps resolve, and otherwise none."""
    has_steps = given is not None and given.steps is not None
    if has_steps or chosen.adaptive or _are_lipschitz(networks, laws):
        return []
    return [
        "The law has no finite slope at E = 0, so the weights chatter there, and less so with more "
        f"steps. It took {chosen.n_steps} in a window; solver.steps sets them."
    ]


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
