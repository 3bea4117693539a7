"""The one place that chooses: which algorithm runs, whether on a fitted ODE, and whether another.

Every choice carries its reason in words, which the result repeats.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sirl_torch._base.errors import InputError, choice
from sirl_torch.algorithms.algorithm import Algorithm, FitOptions
from sirl_torch.algorithms.exact import ExactSolve
from sirl_torch.algorithms.growth import RegionGrowth
from sirl_torch.algorithms.linear_design import OutputFeedbackDesign, SampledDesign
from sirl_torch.algorithms.optimizers.optimizers import LevenbergMarquardt
from sirl_torch.algorithms.superposition import Superposition
from sirl_torch.algorithms.value_iteration import ValueIteration
from sirl_torch.algorithms.wording import BY_FITTED_MODEL, describe_method
from sirl_torch.identification.ode.model import FittedODE
from sirl_torch.identification.ode.source import FittedSimulator
from sirl_torch.nn.structure import is_linear
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.task import ProblemTask
from sirl_torch.reporting.candidates import Candidate
from sirl_torch.sources.log import Log
from sirl_torch.sources.probe import probe
from sirl_torch.sources.source import Source

if TYPE_CHECKING:
    from sirl_torch._api.request import Request

_BY_NAME: dict[str, type[Algorithm]] = {
    "exact": ExactSolve,
    "growth": RegionGrowth,
    "value_iteration": ValueIteration,
}

# A model-free deep fit needs this many times the time in which the fastest state crosses the
# region. With less plant time than that, it learns on a fitted ODE.
_CROSSINGS_FOR_GROWTH = 2e4
_CROSSINGS_FOR_VALUE_ITERATION = 3e5
# In more states than this, an ODE has too many possible terms to be fitted unasked.
_MOST_STATES_FOR_ODE = 8
# Where rollouts differ from V by this share of their cost, V is a wrong root in places.
_POOR_VALUE_GAP = 0.05


@dataclass(frozen=True)
class Choice:
    """An algorithm, and why it runs.

    One that is `second` runs only where the algorithms before it have left a poor controller. Any
    other runs only while none has found a controller at all.
    """

    algorithm: Algorithm
    reason: str
    second: bool = False

    def __str__(self) -> str:
        return f"{self.algorithm.name}, because {self.reason}"


@dataclass(frozen=True)
class Plan:
    """The algorithms to try, in order, and whether they solve on a fitted ODE."""

    choices: Sequence[Choice]
    on_fitted_ode: bool = False

    @property
    def first(self) -> Choice:
        return self.choices[0]

    def method(self, algorithm: Algorithm, task: ProblemTask) -> str:
        """`Result.method` for what this algorithm finds."""
        label = f"{algorithm.label}, on a model" if self.on_fitted_ode else algorithm.label
        words = f"{label}: {algorithm.description}"
        return describe_method(words, self._model_use(algorithm), task)

    def method_of_local_solution(self, algorithm: Algorithm, task: ProblemTask) -> str:
        """`Result.method` for the linear controller that this algorithm finds on its way."""
        words = "fit, linear: the Bellman equation is solved near the set point"
        return describe_method(words, self._model_use(algorithm), task)

    def _model_use(self, algorithm: Algorithm) -> str:
        return f"{BY_FITTED_MODEL}, an ODE" if self.on_fitted_ode else algorithm.model_use


def plan_fit(
    request: Request, networks: ProblemActorCritic, source: Source, options: FitOptions
) -> Plan:
    """The plan of a fit whose first round takes its trajectories from `source`."""
    task = networks.task
    named = named_algorithm(options.algorithm)
    if named is None:
        needs_global_search = _is_swing_up(task) and _may_iterate_on_value(networks, options)
    else:
        needs_global_search = isinstance(named, ValueIteration)

    why_ode = _reason_for_fitted_ode(request, networks, source, options, needs_global_search)
    if why_ode is None and isinstance(source, Log):
        design = _linear_design(task, source)
        if design is not None:
            _refuse_options_of_a_fit(networks, options)
            return Plan([design])

    why_global = None
    if needs_global_search:
        why_global = "inputs are limited and an angle turns past a quarter, as in a swing-up"
    return _plan(networks, source, options, why_global, why_ode)


def plan_episodes(networks: ProblemActorCritic, source: Source, options: FitOptions) -> Plan:
    """The plan for a rig that is learned by episodes. Only its first choice runs."""
    why_global = None
    if _may_iterate_on_value(networks, options):
        why_global = "the rig may start anywhere in the region"
    return _plan(networks, source, options, why_global, "a rig cannot restart at chosen states")


def plan_near_set_point(networks: ProblemActorCritic, source: Source, options: FitOptions) -> Plan:
    """The plan for the steps of a rig that starts near its set point, which are fitted as a log."""
    return _plan(networks, source, options, why_global=None, why_ode=None)


def learns_by_episodes(model: object, starts_far: bool, *, resumes: bool) -> bool:
    """Whether a rig is learned by episodes on a fitted ODE, and not near its set point.

    `model` is the user's argument, and `starts_far` what the rig's first steps have shown.
    """
    if resumes:
        return True
    if model is None:
        return starts_far
    return model != "none"


def named_algorithm(algorithm: Algorithm | str) -> Algorithm | None:
    """The algorithm that the user asks for, or None for "auto"."""
    if isinstance(algorithm, Algorithm):
        return algorithm
    if not isinstance(algorithm, str):
        raise InputError(
            "algorithm", f"got {algorithm!r}; give a name, or an instance of an Algorithm"
        )
    if choice("algorithm", algorithm, ["auto", *_BY_NAME]) == "auto":
        return None
    return _BY_NAME[algorithm]()


def _plan(
    networks: ProblemActorCritic,
    source: Source,
    options: FitOptions,
    why_global: str | None,
    why_ode: str | None,
) -> Plan:
    task = networks.task
    if why_ode is not None:
        # The algorithms will run on a model, so they are asked about one, though it is still empty.
        source = FittedSimulator(task, FittedODE(task.n_states, task.n_inputs), options.seed)

    named = named_algorithm(options.algorithm)
    if named is None:
        choices = _automatic_choices(networks, source, options, why_global)
    else:
        _refuse_unless_supported(named, networks, source, options)
        choices = [Choice(named, "it was asked for")]

    if why_ode is None:
        return Plan(choices)
    on_ode = [
        Choice(each.algorithm, f"{each.reason}; on a fitted ODE, because {why_ode}", each.second)
        for each in choices
    ]
    return Plan(on_ode, on_fitted_ode=True)


def _automatic_choices(
    networks: ProblemActorCritic, source: Source, options: FitOptions, why_global: str | None
) -> list[Choice]:
    """Every algorithm that suits, the most suitable first."""

    def supports(algorithm: Algorithm) -> bool:
        return algorithm.unsupported(networks.task, networks, source) is None

    choices = []
    if options.optimizer is None and supports(ExactSolve()):
        if not isinstance(source, FittedSimulator) and supports(Superposition()):
            choices.append(Choice(Superposition(), "the quadratic critic has very many terms"))
        choices.append(Choice(ExactSolve(), "the networks are linear in their weights"))

    can_iterate_on_value = _may_iterate_on_value(networks, options) and supports(ValueIteration())
    if can_iterate_on_value and why_global is not None:
        choices.append(Choice(ValueIteration(), why_global))

    choices.append(Choice(RegionGrowth(), _reason_for_growth(networks, options, choices)))

    if can_iterate_on_value and why_global is None:
        reason = "growth left starts that do not return, or a value that rollouts do not confirm"
        choices.append(Choice(ValueIteration(), reason, second=True))
    return choices


def _reason_for_growth(
    networks: ProblemActorCritic, options: FitOptions, earlier: Sequence[Choice]
) -> str:
    if earlier:
        return f"{earlier[-1].algorithm.name} found nothing"
    if options.optimizer is not None and not _is_usual_optimizer(options):
        return "it is the algorithm that takes an optimizer"
    if not networks.linear:
        return "the networks are not linear in their weights"
    if options.optimizer is not None:
        return "an optimizer was given in place of exact solves"
    return "the plant is not affine in u, or the cost is not quadratic in u"


def _is_swing_up(task: ProblemTask) -> bool:
    """Whether the best policy may first have to move away from the set point."""
    limits = task.input_limits
    has_limited_input = limits is not None and bool(limits.isfinite().any())
    angle_turns = any(task.region.scale[i] > math.pi / 2 for i in task.region.angles)
    return has_limited_input and angle_turns


def _may_iterate_on_value(networks: ProblemActorCritic, options: FitOptions) -> bool:
    """Whether value iteration may be chosen unasked, given a source that restarts."""
    if networks.linear or not networks.task.kind.has_one_objective:
        return False
    # Without continuation the user wants the networks' own weights refined, and not replaced.
    return options.continuation and _is_usual_optimizer(options)


def _is_usual_optimizer(options: FitOptions) -> bool:
    """Whether the optimizer leaves the choice open. One of another class asks for growth."""
    return options.optimizer is None or type(options.optimizer) is LevenbergMarquardt


def _reason_for_fitted_ode(
    request: Request,
    networks: ProblemActorCritic,
    source: Source,
    options: FitOptions,
    needs_global_search: bool,
) -> str | None:
    """Why the algorithms should solve on a fitted ODE, or None if they should not."""
    if options.model == "none":
        return None
    refusal = request.by_fitted_ode().refusal
    if options.model is not None:
        if refusal is not None:
            raise refusal
        return "a model was asked for"

    task = networks.task
    if refusal is not None or networks.linear or task.n_states > _MOST_STATES_FOR_ODE:
        return None
    if isinstance(source, Log):
        if needs_global_search and task.plant is None:
            return "a log cannot restart at chosen states"
        return None
    if task.budget.left == math.inf:
        return None
    crossings = task.budget.left * probe(task).speed
    needed = _CROSSINGS_FOR_VALUE_ITERATION if needs_global_search else _CROSSINGS_FOR_GROWTH
    return "duration is too short for a model-free deep fit" if crossings < needed else None


def _linear_design(task: ProblemTask, log: Log) -> Choice | None:
    """The design for a log on which the Bellman equation cannot be written, or None."""
    if not log.data.whole_state:
        return Choice(OutputFeedbackDesign(), "the log holds outputs, and not the whole state")
    if task.period is not None:
        return Choice(SampledDesign(), "a log's inputs were not held for the given period")
    return None


def _refuse_options_of_a_fit(networks: ProblemActorCritic, options: FitOptions) -> None:
    no_effect = "has no effect on a log with data.outputs or period; leave it out"
    if not is_linear(networks.actor):
        raise InputError("networks", no_effect)
    if options.algorithm != "auto":
        raise InputError("algorithm", no_effect)
    for name in ("optimizer", "rounds", "episodes", "window", "crease", "instruments"):
        if getattr(options, name) is not None:
            raise InputError(name, no_effect)


def _refuse_unless_supported(
    algorithm: Algorithm, networks: ProblemActorCritic, source: Source, options: FitOptions
) -> None:
    reason = algorithm.unsupported(networks.task, networks, source)
    if reason is not None:
        raise InputError(
            "algorithm", f"{algorithm.name} cannot solve this: {reason}; choose another, or auto"
        )
    if not algorithm.uses_optimizer and not _is_usual_optimizer(options):
        raise InputError("optimizer", f"has no effect on {algorithm.name}; leave it out")


# These choices depend on what has been found so far.


def should_run(next_choice: Choice, best: Candidate | None, options: FitOptions) -> bool:
    """Whether to run the next algorithm of a plan, given the best controller so far."""
    if best is None:
        return True
    # A user who gives the number of rounds has said how much work to do.
    return next_choice.second and options.rounds is None and _is_poor(best)


def _is_poor(best: Candidate) -> bool:
    """Whether the loop is stable near the set point, but lost or far from its value further out."""
    returns = best.evidence.returns
    if returns is None:
        return False
    if (~returns.returned & ~returns.undecided).any():
        return True
    optimality = best.evidence.optimality
    return optimality is not None and optimality.value_gap > _POOR_VALUE_GAP


def should_try_local_solution(
    candidates: Sequence[Candidate], task: ProblemTask, source: Source, options: FitOptions
) -> bool:
    """Whether an algorithm's networks are too poor for the region, so that an LQR may do better."""
    if not candidates or any(candidate.stands_in for candidate in candidates):
        return False
    # A user who names an algorithm wants to see what that one finds.
    if options.algorithm != "auto":
        return False
    if not (source.restarts and options.continuation and task.kind.has_one_objective):
        return False
    poor_verdicts = {"not_stabilizing"}
    if task.period is not None:
        # Under a hold, the misfit also spoils the curvature that is fitted with the weights.
        poor_verdicts.add("suboptimal")
    return all(candidate.judgement.verdict in poor_verdicts for candidate in candidates)
