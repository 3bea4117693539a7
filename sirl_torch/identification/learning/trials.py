"""The record of a trial: an episode on a rig under the controller that is being judged."""

from torch import Tensor

from sirl_torch.checks.on_model import Trial
from sirl_torch.checks.rest import loop_rest
from sirl_torch.checks.returns import final_offset
from sirl_torch.control.controller import Controller
from sirl_torch.core.region import Region
from sirl_torch.identification.ode.collocation import Steps
from sirl_torch.identification.ode.equilibrium import Point, sizes_of
from sirl_torch.identification.ode.survey import MOST_STATES, Survey
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.trajectories import Trajectories

# A standstill shows in the last quarter of an episode, if that has this many samples.
_FEWEST_SAMPLES = 10
# It is off the set point if a state's mean there is this many of its standard deviations.
_CLEARLY_OFF = 3.0
# A plant that stands further out in its region may be at another equilibrium, as a hanging pendulum
# is. That says nothing of the trim.
_FURTHEST_OFFSET = 0.5
# A model explains an offset if it misses it by less than this share.
_LARGEST_MISS = 0.5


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
        stood_beside=standing_offset(task.region, episode) is not None,
    )


def cost_of(task: ProblemTask, episode: Trajectories) -> float:
    """An episode's cost by the trapezoid rule, with each input held over its step."""
    x = task.region.wrap(episode.states)
    u = episode.inputs[:-1]
    mean_rates = (task.cost(x[:-1], u) + task.cost(x[1:], u)) / 2
    seconds = episode.times.diff().to(x)
    return float((mean_rates * seconds)[~episode.first[1:]].sum())


def standing_offset(region: Region, episode: Trajectories) -> Tensor | None:
    """The deviation, (n,), at which an episode came to stand beside the set point, if it did."""
    x = region.wrap(episode.states)
    ending = x[3 * len(x) // 4 :]
    if len(ending) < _FEWEST_SAMPLES:
        return None
    offset = ending.mean(0)
    is_off = (offset.abs() > _CLEARLY_OFF * ending.std(0)).any()
    is_beside = region.scaled_distance(ending).max() <= _FURTHEST_OFFSET
    return offset if is_off and is_beside else None


def equilibrium_behind(
    offset: Tensor, task: ProblemTask, controller: Controller, steps: Steps
) -> Point | None:
    """Where the plant rests, if a wrong trim explains the offset that this controller left.

    Steps that never reach the set point say little of the drift there. But if their survey also
    predicts where the loop stood, the trial has confirmed it. `steps` are in the plant's own
    coordinates.
    """
    problem, region = task.problem, task.region
    if problem.n_states > MOST_STATES:
        return None
    survey = Survey.of(problem, steps)
    predicted = loop_rest(task, survey.ode, controller, sizes_of(steps))
    if predicted is None:
        return None
    miss = region.scaled_distance(predicted.x - problem.set_point - offset)
    if not miss < _LARGEST_MISS * region.scaled_distance(offset):
        return None
    return survey.equilibrium(problem.trim)
