"""The part of `judge` for a controller that was learned on a fitted ODE.

The best on a model need not be the best on the plant, so the verdict is never `converged`.
"""

from collections.abc import Sequence

from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.judgement import Judgement
from sirl_torch.checks.on_model import ModelTests, Trial
from sirl_torch.checks.stability import Stability

_MORE_STEPS = "take more steps, and check that the inputs can bring the state back"
_LONGER_TRIALS = "take more steps, or allow longer episodes"
_CHECK_TRIM = "the state stood still beside the set point, so check problem.trim"
_WIDER_LOG = "record all the way to the set point, with larger random steps added to every input"
# A verdict names the starts of this many trials. The evidence holds them all.
_MOST_NAMED_STARTS = 2


def judged_on_model(stability: Stability, tests: ModelTests, criteria: Criteria) -> Judgement:
    """The verdict, where `stability` is that of the loop around the model."""
    if tests.trials is None:
        return _without_trials(stability, tests, criteria)
    return _by_trials(stability, tests.trials)


def _by_trials(stability: Stability, trials: Sequence[Trial]) -> Judgement:
    """On a rig, the controller was tried on the plant. Those trials outrank the model."""
    outcomes = {trial.outcome for trial in trials}
    shown = describe_trials(trials)
    stood_beside = any(trial.stood_beside for trial in trials)
    advice = f"{_CHECK_TRIM}; or {_MORE_STEPS}" if stood_beside else _MORE_STEPS
    if "lost" in outcomes:
        return Judgement("not_stabilizing", shown, advice)
    if not stability.stable:
        reason = f"on the model, {stability.reason}; {shown}"
        return Judgement("not_stabilizing", reason, advice)
    if "returned" not in outcomes:
        reason = f"{shown}; the loop is stable on the model"
        return Judgement("under_excited", reason, _CHECK_TRIM if stood_beside else _LONGER_TRIALS)

    not_shown = "that it stays there is shown on the model alone, and it is not shown to be optimal"
    return Judgement("suboptimal", f"{shown}; {not_shown}")


def describe_trials(trials: Sequence[Trial]) -> str:
    """How many trials on a rig returned, where they began, and how near they ended."""
    if not trials:
        return "the controller had no trial on the plant"
    returned, cut_short, lost = (
        [trial for trial in trials if trial.outcome == outcome]
        for outcome in ("returned", "cut short", "lost")
    )
    noun = "trial" if len(trials) == 1 else "trials"
    words = f"{len(returned)} of {len(trials)} {noun} on the plant came to the set point"
    if returned:
        words += f", from {_starts(returned)}{_how_near(returned, ', and ended')}"
    if lost:
        words += f"; in {len(lost)} the state fell or stayed away, from {_starts(lost)}"
    if cut_short:
        words += f"; {len(cut_short)} ended before that{_how_near(cut_short, ',')}"
    return words


def _how_near(trials: list[Trial], opening: str) -> str:
    """Words on the furthest that each state ended from the set point, or none if it is unknown."""
    offsets = [trial.offset for trial in trials if trial.offset is not None]
    if len(offsets) < len(trials):
        return ""
    furthest = {name: max(abs(offset[name]) for offset in offsets) for name in offsets[0]}
    distances = ", ".join(f"{distance:.2g} in {name}" for name, distance in furthest.items())
    return f"{opening} within {distances}"


def _without_trials(stability: Stability, tests: ModelTests, criteria: Criteria) -> Judgement:
    """A log allows no trial, so all rests on how far its model can be trusted."""
    if not tests.prediction_error <= criteria.prediction_error:
        return Judgement(
            "under_excited",
            f"the model misses held-out trajectories by {tests.prediction_error:.0%} of a state",
            f"check that the log holds the whole state; {_WIDER_LOG}; or give a model of your own",
        )
    if stability.stable is False and tests.ensemble_agrees:
        advice = f"use other networks, check that the inputs suffice, or {_WIDER_LOG}"
        return Judgement("not_stabilizing", f"on a fitted ODE, {stability.reason}", advice)
    if not stability.stable:
        reason = f"the log cannot settle stability: on some of its models, {stability.reason}"
        return Judgement("under_excited", reason, _WIDER_LOG)
    if tests.doubt is None or not tests.doubt <= criteria.model_doubt:
        reason = "the controller's paths lead where the log leaves the model in doubt"
        return Judgement("under_excited", reason, _WIDER_LOG)
    if not tests.ensemble_agrees:
        reason = "the loop is stable on the model, but not on every model of a part of the log"
        return Judgement("under_excited", reason, _WIDER_LOG)
    return Judgement(
        "suboptimal",
        "from states of the log, the loop is stable on a model that predicts held-out trajectories "
        f"{tests.accuracy}, and on the models of parts of the log; it was not tried on the plant",
    )


def _starts(trials: list[Trial]) -> str:
    """The states from which the trials began, to two digits."""
    words = []
    for trial in trials[:_MOST_NAMED_STARTS]:
        rounded = [float(f"{state:.2g}") for state in trial.start]
        words.append(str(rounded))
    if len(trials) > _MOST_NAMED_STARTS:
        words.append("others")
    return " and ".join(words)
