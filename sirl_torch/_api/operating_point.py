"""The set point and trim of a problem that is known only by its log."""

from sirl_torch._base.errors import InputError
from sirl_torch.checks.on_data import hides_state_from, shows_curvature
from sirl_torch.checks.on_log import survey_of
from sirl_torch.identification.linear.trim import TrimEstimate, trim_by_linear_models, trim_estimate
from sirl_torch.identification.ode.survey import Survey
from sirl_torch.problems.problem import Problem
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.log import Log
from sirl_torch.sources.trajectories import Trajectories

# A set point lies amid a log if it is within so many standard deviations of its mean.
_AMID = 2.0


def at_operating_point(problem: Problem, data: Trajectories) -> tuple[Problem, list[str]]:
    """For a log alone: the problem with a trim, and a note if that was estimated."""
    if not problem.set_point_given:
        _check_log_passes_zero(problem, data)
    if problem.trim_given:
        return problem, []

    estimate = _trim_of(
        Log(ProblemTask.of(problem), data.shifted(-problem.set_point, -problem.trim))
    )
    if not estimate.is_distinct and problem.allows(problem.trim):
        return problem, ["The trim is 0: the log's estimate does not differ from that."]

    shown = ", ".join(f"{value:.6g}" for value in estimate.trim[: problem.n_controls].tolist())
    if not estimate.is_allowed:
        raise InputError(
            "problem.set_point",
            f"by the log, holding it takes the input [{shown}], which is not inside the limits; "
            "choose another, or give problem.trim",
        )
    return problem.with_trim(estimate.trim), [f"The trim was estimated from the log as [{shown}]."]


def _trim_of(log: Log) -> TrimEstimate:
    """The trim by a fitted ODE where the log's linear models cannot be trusted with it."""
    survey = _survey_for_trim(log)
    if survey is None:
        return trim_by_linear_models(log)
    # Of several inputs that would do, the one nearest the log's mean is the best known.
    equilibrium = survey.equilibrium(survey.steps.inputs.mean(0))
    if equilibrium is None:
        return trim_by_linear_models(log)
    problem = log.task.problem
    trim = equilibrium.u.clone()
    trim[problem.n_controls :] = problem.trim[problem.n_controls :]
    return trim_estimate(problem, trim, is_distinct=survey.contradicts_trim)


def _survey_for_trim(log: Log) -> Survey | None:
    """A log's ODE, if the set point lies on its outskirts or the plant is not linear."""
    x = log.data.states
    if (x.mean(0).abs() > _AMID * x.std(0)).any():
        return survey_of(log)
    survey = survey_of(log) if shows_curvature(log.task, log.data) else None
    # Only an autoregression allows for a state that the log does not hold.
    if survey is None or hides_state_from(survey.ode, log.task, log.data):
        return None
    return survey


def _check_log_passes_zero(problem: Problem, data: Trajectories) -> None:
    """Raise `InputError` if a state keeps to one side of the default set point, which is zero."""
    lows, highs = data.states.aminmax(dim=0)
    spans = [
        f"{name} from {low:.6g} to {high:.6g}"
        for name, low, high in zip(problem.state_names, lows, highs, strict=True)
        if low > 0 or high < 0
    ]
    if spans:
        raise InputError(
            "problem.set_point",
            f"is not given, and the log never reaches zero: it has {', '.join(spans)}; give the "
            f"{problem.n_states} values to hold, as problem.set_point=[...]",
        )
