"""The record of a trial: an episode on a rig under the controller that is being judged."""

from sirl_torch.checks.on_model import Trial
from sirl_torch.checks.returns import final_offset
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.trajectories import Trajectories


def trial_of(task: ProblemTask, episode: Trajectories, outcome: str) -> Trial:
    """The trial of an episode, which is in deviations from the set point and the trim."""
    problem = task.problem
    x = task.region.wrap(episode.states)
    offset = final_offset(task.region, x)
    return Trial(
        start=(x[0] + problem.set_point).tolist(),
        seconds=float(episode.times[-1] - episode.times[0]),
        cost=cost_of(task, episode),
        outcome=outcome,
        offset=dict(zip(problem.state_names, offset.tolist(), strict=True)),
    )


def cost_of(task: ProblemTask, episode: Trajectories) -> float:
    """An episode's cost by the trapezoid rule, with each input held over its step."""
    x = task.region.wrap(episode.states)
    u = episode.inputs[:-1]
    mean_rates = (task.cost(x[:-1], u) + task.cost(x[1:], u)) / 2
    seconds = episode.times.diff().to(x)
    return float((mean_rates * seconds)[~episode.first[1:]].sum())
