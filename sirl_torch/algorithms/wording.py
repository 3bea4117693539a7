"""How a result says by which method it was found."""

from sirl_torch.problems.task import ProblemTask

BY_FITTED_MODEL = "by way of a fitted model"


def describe_method(method: str, model_use: str, task: ProblemTask) -> str:
    """The words of `Result.method`: "name: how it works; which model it rests on".

    `model_use` says what the method fits to the plant or knows of it, and is empty if nothing.
    """
    if model_use:
        return f"{method}; {model_use}"
    designed_on_model = []
    if not task.region.bounds.equal(task.problem.centred_region.bounds):
        designed_on_model.append("the states' scales")
    if task.safety_filter is not None:
        designed_on_model.append("the safety filter")
    if task.problem.track:
        designed_on_model.append("the integral action")
    if not designed_on_model:
        return f"{method}; model-free"
    stages = " and ".join(designed_on_model)
    return f"{method}; model-free, but a fitted linear model gives {stages}"
