"""The set point and trim of a problem that is known only by its log."""

from sirl_torch._base.errors import InputError
from sirl_torch.identification.linear.trim import trim_of_log
from sirl_torch.problems.problem import Problem
from sirl_torch.sources.trajectories import Trajectories


def at_operating_point(problem: Problem, data: Trajectories) -> tuple[Problem, list[str]]:
    """For a log alone: the problem with a trim, and a note if that was estimated."""
    if not problem.set_point_given:
        _check_log_passes_zero(problem, data)
    if problem.trim_given:
        return problem, []

    estimate = trim_of_log(problem, data.shifted(-problem.set_point, -problem.trim))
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
