"""What a user has asked for, as one typed value. It is checked before anything runs."""

import functools
import operator
from dataclasses import dataclass, replace
from enum import Enum, auto

from sirl_torch._base.checks import positive_or_none
from sirl_torch._base.errors import InputError
from sirl_torch.core.laws import Law
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.refusals import Feature, refusal_of
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.angles import check_region_in_radians
from sirl_torch.sources.trajectories import Trajectories


class Verb(Enum):
    """The public function or class that was called."""

    FIT = auto()
    ASSESS = auto()
    LEARN = auto()  # This also stands for `learn_batch`, `unroll` and `ClosedLoop`.
    LIVE = auto()
    ENVIRONMENT = auto()
    POLICY_ITERATION = auto()
    VALUE_ITERATION = auto()
    COLLECT = auto()
    LOSS = auto()


_FEATURE_OF_VERB = {
    Verb.ASSESS: Feature.ASSESS,
    Verb.LEARN: Feature.ONLINE,
    Verb.LIVE: Feature.LIVE,
    Verb.ENVIRONMENT: Feature.ENVIRONMENT,
    Verb.POLICY_ITERATION: Feature.POLICY_ITERATION,
    Verb.VALUE_ITERATION: Feature.VALUE_ITERATION,
}


@dataclass(frozen=True)
class Request:
    """A verb with the arguments that decide whether it can run, and by which route.

    Attributes:
        data: Trajectories that the user gave.
        period: Seconds for which the controller is to hold its input.
        law: The tuning law of an online run.
        on_fitted_ode: Whether the controller is learned on a fitted ODE.
    """

    problem: Problem
    data: Trajectories | None
    verb: Verb
    period: float | None = None
    law: Law | None = None
    on_fitted_ode: bool = False

    @classmethod
    def of(
        cls,
        problem: object,
        data: object,
        verb: Verb,
        *,
        period: float | None = None,
        law: Law | None = None,
    ) -> "Request":
        """From a user's arguments, whose types it checks."""
        period = positive_or_none("period", period)
        if not isinstance(problem, Problem):
            raise InputError(
                "problem", "give a Problem, such as Problem(plant) or make_problem(name)"
            )
        check_region_in_radians(problem)
        return cls(problem, _as_one(data), verb, period, law)

    def by_fitted_ode(self) -> "Request":
        return replace(self, on_fitted_ode=True)

    @property
    def has_collected_data(self) -> bool:
        """Whether the data are exact windows from `collect`, with the plant at hand."""
        if self.data is None or self.problem.plant is None:
            return False
        return self.data.steps_per_window is not None

    @property
    def has_log(self) -> bool:
        """Whether the data are measured samples."""
        return self.data is not None and not self.has_collected_data

    @property
    def has_outputs(self) -> bool:
        """Whether the data hold outputs, and not the whole state."""
        return self.data is not None and not self.data.whole_state

    @property
    def refusal(self) -> InputError | None:
        """The error that the table of refusals has for this request, or None."""
        features = self._problem_features() | self._data_features() | self._verb_features()
        return refusal_of(features)

    def _problem_features(self) -> set[Feature]:
        problem = self.problem
        # With an advantage of the user's, no trials have to search for the best input.
        needs_search = problem.advantage is None
        return _those_that_hold(
            {
                Feature.ZERO_SUM: problem.attenuation is not None,
                Feature.PLAYERS: problem.n_players > 1,
                Feature.STATE_LIMITS: problem.state_limits is not None,
                Feature.RATE_LIMITS: problem.rate_limits is not None,
                Feature.NON_AFFINE_PLANT: needs_search and not problem.affine,
                Feature.NON_QUADRATIC_COST: needs_search and not problem.cost.quadratic,
                Feature.OWN_ADVANTAGE: problem.advantage is not None,
                Feature.OWN_STAGES: len(problem.stages) > 0,
                Feature.STAGES_WITH_MEMORY: any(stage.has_memory for stage in problem.stages),
                Feature.LEAST_ATTENUATION: problem.attenuation == "auto",
                Feature.TRACKING: problem.track,
                Feature.EXOGENOUS: len(problem.exogenous) > 0,
            }
        )

    def _data_features(self) -> set[Feature]:
        if self.verb is Verb.LOSS:
            # The loss takes any samples, and only needs to know whether it can run trials.
            return _those_that_hold({Feature.LOG: self.problem.plant is None})
        has_cross_term = self.has_outputs and ProblemTask.of(self.problem).local_cost.N.any()
        has_disturbances = self.data is not None and self.data.n_disturbances > 0
        return _those_that_hold(
            {
                Feature.LOG: self.has_log,
                Feature.COLLECTED: self.has_collected_data,
                Feature.OUTPUTS: self.has_outputs,
                Feature.CROSS_TERM: bool(has_cross_term),
                Feature.LOGGED_DISTURBANCES: has_disturbances,
                Feature.FITTED_ODE: self.on_fitted_ode,
            }
        )

    def _verb_features(self) -> set[Feature]:
        could_have_period = self.verb in (Verb.FIT, Verb.ASSESS) and self.problem.plant is not None
        features = _those_that_hold(
            {
                Feature.PERIOD: self.period is not None,
                Feature.NO_PERIOD: could_have_period and self.period is None,
                Feature.ASSESS_ON_LOG: self.verb is Verb.ASSESS and self.has_log,
                Feature.COMPARED_LAW: self.law is not None and not self.law.handles_every_kind,
            }
        )
        if self.verb in _FEATURE_OF_VERB:
            features.add(_FEATURE_OF_VERB[self.verb])
        return features


def check_supported(request: Request) -> None:
    """Raise the error that the table of refusals has for a request, if it has one.

    It also refuses attenuation="auto" wherever nothing would search for the level.
    """
    refusal = request.refusal
    if refusal is not None:
        raise refusal
    # Collected data serve any level, so that `fit` can search on them.
    needs_level = request.verb not in (Verb.FIT, Verb.COLLECT)
    if needs_level and request.problem.attenuation == "auto":
        raise InputError(
            "problem.attenuation",
            "is auto, and only fit searches for a level; give a number, such as the "
            "result.attenuation of a fit",
        )


def _as_one(data: object) -> Trajectories | None:
    """The user's `data`, with a list of runs joined into one."""
    if data is None:
        return None
    runs: list = list(data) if isinstance(data, list | tuple) else [data]
    if not runs or not all(isinstance(run, Trajectories) for run in runs):
        raise InputError(
            "data", "give Trajectories, or a list of them, from collect, read_log or your arrays"
        )
    return functools.reduce(operator.add, runs)


def _those_that_hold(conditions: dict[Feature, bool]) -> set[Feature]:
    return {feature for feature, holds in conditions.items() if holds}
