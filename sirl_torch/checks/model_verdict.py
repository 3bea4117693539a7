"""The part of `judge` for a controller that was learned on a fitted ODE.

The best on a model need not be the best on the plant, so the verdict is never `converged`.
"""

from sirl_torch.checks.criteria import CRITERIA
from sirl_torch.checks.judgement import Judgement
from sirl_torch.checks.on_model import ModelTests, Trial
from sirl_torch.checks.stability import Stability

_MORE_STEPS = "take more steps, and check that the inputs can bring the state back"
_WIDER_LOG = "record all the way to the set point, with larger random steps added to every input"
_MOST_NAMED = 2  # starts, in a verdict; the evidence holds them all


def judged_on_model(stability: Stability, tests: ModelTests) -> Judgement:
    return (_on_log if tests.trials is None else _on_trials)(stability, tests)


def _on_trials(stability: Stability, tests: ModelTests) -> Judgement:
    size, returned = len(tests.trials or ()), tests.with_outcome("returned")
    if lost := tests.with_outcome("lost"):
        reason = f"in {len(lost)} of {size} trials on the plant the state fell or stayed away"
        return Judgement("not_stabilizing", f"{reason}, from {_starts(lost)}", _MORE_STEPS)
    if not stability.stable:
        return Judgement("not_stabilizing", f"on the model, {stability.reason}", _MORE_STEPS)
    if not returned:
        return Judgement(
            "under_excited",
            "no trial on the plant lasted until the state was at rest; it returns on the model",
            "take more steps, or allow longer episodes",
        )
    rest = f", and {size - len(returned)} more ended under way" * (size > len(returned))
    return Judgement(
        "suboptimal",
        f"the state came to the set point in {len(returned)} trial{'s' * (len(returned) > 1)} on "
        f"the plant, from {_starts(returned)}{rest}; that it stays there is shown on the model "
        "alone, and it is not shown to be optimal",
    )


def _on_log(stability: Stability, tests: ModelTests) -> Judgement:
    if not tests.prediction_error <= CRITERIA.prediction_error:
        return Judgement(
            "under_excited",
            f"the model misses held-out trajectories by {tests.prediction_error:.0%} of a state",
            f"check that the log holds the whole state; {_WIDER_LOG}; or give a model of your own",
        )
    if not stability.stable:
        return Judgement("not_stabilizing", f"on the model, {stability.reason}", _WIDER_LOG)
    if tests.doubt is None or not tests.doubt <= CRITERIA.model_doubt:
        reason = "the controller's paths lead where the log leaves the model in doubt"
        return Judgement("under_excited", reason, _WIDER_LOG)
    if not tests.ensemble_agrees:
        reason = "the loop is stable on the model, but not on every model of a part of the log"
        return Judgement("under_excited", reason, _WIDER_LOG)
    return Judgement(
        "suboptimal",
        "from states of the log, the loop is stable on a model that predicts held-out trajectories "
        f"within {tests.prediction_error:.1%}, and on the models of parts of the log; it was not "
        "tried on the plant",
    )


def _starts(trials: list[Trial]) -> str:
    named = [str([float(f"{v:.2g}") for v in trial.start]) for trial in trials[:_MOST_NAMED]]
    return " and ".join(named + ["others"] * (len(trials) > _MOST_NAMED))
