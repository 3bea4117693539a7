"""Did a path return to the set point? There is one rule for each kind of recorded path.

- `returns_of` judges rollouts on a simulator. They have no noise, and last as long as is needed.
- `came_to_rest` judges an episode on a rig, which is noisy and may end at any time.
- `stayed_away` judges a short trial of a linear controller, and can only speak against it.

All of them measure by `Region.scaled_distance`, which is 0 at the set point and 1 on the edge.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sirl_torch._base.algebra import least_squares
from sirl_torch.checks.criteria import Criteria
from sirl_torch.checks.judgement import Objection
from sirl_torch.core.region import Region
from sirl_torch.problems.limits import limit_fraction
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.rollout import Rollout

# Rollouts on a simulator.

# A rollout ends once it is within this distance of the set point.
SETTLED = 0.02
# An approach to the set point can be told only after this many time constants of the loop.
_FEWEST_TIME_CONSTANTS = 4
# The middle and the late part of a rollout begin at these shares of its time.
_MIDDLE_PART = 0.35
_LATE_PART = 0.7
# A path has stopped beside the set point if it ends within the first distance, moves by no more
# than the second in its late part, and is left with less than this share of its first distance.
_BESIDE = 0.3
_STANDSTILL = 0.05
_LEFT_IF_STOPPED = 0.7
# A path is approaching if its late part stays within this share of its earlier distance.
_LEFT_IF_APPROACHING = 0.8
# A path that starts at the set point costs nothing, and a logarithm needs a positive cost.
_LEAST_COST = 1e-30
# A verdict says where the paths end for so many states, which are the furthest off.
_MOST_NAMED_STATES = 2


@dataclass(frozen=True)
class Returns:
    """N rollouts, and which of them returned.

    Attributes:
        paths: The rollouts.
        returned: (N,).
        undecided: (N,): too stiff to follow to any end, or out of plant time.
        from_inside: (N,): which began inside the region, and not on its edge or at a given state.
        rest_distance: The furthest from the set point that a path stops, and counts as returned.
        ends: By the name of each state, the furthest from the set point that it is at the end of
            a path that returns, in the plant's units. The furthest for their size come first.
        limit_reach: The furthest that any path goes toward a state limit, where 1 is on the limit.
    """

    paths: Rollout
    returned: Tensor
    undecided: Tensor
    from_inside: Tensor
    rest_distance: float
    ends: Mapping[str, float]
    limit_reach: float | None = None

    @property
    def share(self) -> float:
        """The share of the paths that return."""
        return float(self.returned.double().mean())

    @property
    def costs(self) -> Tensor:
        """The whole cost from each start, (N,)."""
        return self.paths.cost

    @property
    def cost(self) -> float:
        """The geometric mean of the cost over the paths that return, so that each counts alike.

        Those from inside are left out where there are others. All sound controllers do about
        equally well there, which would hide their differences.
        """
        counted = self.returned & ~self.from_inside
        if not counted.any():
            counted = self.returned
        costs = self.costs[counted].clamp_min(_LEAST_COST)
        return float(costs.log().mean().exp())

    def words(self) -> str:
        """A clause for a verdict's reason."""
        named = list(self.ends.items())[:_MOST_NAMED_STATES]
        distances = " and ".join(f"{distance:.2g} in {name}" for name, distance in named)
        n_returned = int(self.returned.sum())
        return f"{n_returned} of {len(self.returned)} starts returned, to within {distances}"

    def objection_to_rest(self) -> Objection:
        """The verdict's words, where `rest_distance` is too large."""
        return Objection(
            f"the state may stop {self.rest_distance:.0%} of the region off the set point",
            "friction or a dead zone does that; lower problem.R, or set problem.track=true",
        )

    def visited(self, size: int) -> Tensor:
        """At most `size` states along the paths that return, (..., n)."""
        states = self.paths.states[:, self.returned]
        # A path that has ended repeats its last row.
        has_moved = (states.diff(dim=0) != 0).any(-1)
        x = states[1:][has_moved]
        return x[:: 1 + len(x) // size]


def returns_of(
    task: ProblemTask,
    paths: Rollout,
    time_constant: float,
    full_duration: float,
    from_inside: Tensor | None = None,
) -> Returns:
    """Which of the rollouts returned.

    One has returned if it reached the set point. It also has if it stopped beside the set point,
    as friction makes it, or if it is still approaching, as a slow mode is.

    Args:
        task: It gives the region and the state limits.
        paths: The rollouts.
        time_constant: Of the loop near the set point, in seconds.
        full_duration: The seconds that the rollouts would have had with no limit on plant time.
        from_inside: (N,): which began inside the region. By default none did.
    """
    if from_inside is None:
        from_inside = torch.zeros_like(paths.rested)
    distance = task.region.scaled_distance(paths.states)
    # Friction may hold a start that is near the set point where it is.
    came_nearer = from_inside | (distance[-1] < _LEFT_IF_STOPPED * distance[0])
    stopped = came_nearer & _stands_beside(task.region, paths, distance)
    approaching = _is_approaching(paths, distance)

    nearly_back = ~paths.escaped & (stopped | (approaching & paths.finished))
    long_enough = paths.duration > _FEWEST_TIME_CONSTANTS * time_constant
    returned = paths.rested | (nearly_back & long_enough)

    out_of_time = ~paths.escaped & (paths.duration < full_duration)
    undecided = (~paths.finished | out_of_time) & ~returned

    stays_beside = stopped & ~approaching & ~paths.rested
    rest_distance = float((distance[-1] * stays_beside).max())

    limit_reach = None
    if task.state_limits is not None:
        limit_reach = float(limit_fraction(paths.states, task.state_limits).max())
    ends = _furthest_ends(task, paths, returned)
    return Returns(paths, returned, undecided, from_inside, rest_distance, ends, limit_reach)


def _furthest_ends(task: ProblemTask, paths: Rollout, returned: Tensor) -> dict[str, float]:
    deviations = task.region.wrap(paths.states[-1]).abs()
    furthest = torch.where(returned[:, None], deviations, 0.0).amax(0)
    order = (furthest / task.region.scale).argsort(descending=True, stable=True)
    return {task.problem.state_names[i]: float(furthest[i]) for i in order.tolist()}


def _stands_beside(region: Region, paths: Rollout, distance: Tensor) -> Tensor:
    """Which paths stand still beside the set point, (N,). `distance` is (T, N)."""
    from_last_state = ((paths.states - paths.states[-1]) / region.scale).abs().amax(-1)
    late_movement = _largest_within(from_last_state, _is_after(paths, _LATE_PART))
    is_beside = distance[-1] <= _BESIDE
    return is_beside & (late_movement <= _STANDSTILL)


def _is_approaching(paths: Rollout, distance: Tensor) -> Tensor:
    """Which paths are clearly nearer in their late part than in the middle and at first, (N,)."""
    late = _is_after(paths, _LATE_PART)
    middle = _is_after(paths, _MIDDLE_PART) & ~late
    earlier_distance = torch.minimum(_largest_within(distance, middle), distance[0])
    return _largest_within(distance, late) < _LEFT_IF_APPROACHING * earlier_distance


def _is_after(paths: Rollout, share: float) -> Tensor:
    """Which rows, (T, N), come after this share of their path's time."""
    return paths.times > share * paths.times[-1]


def _largest_within(distances: Tensor, rows: Tensor) -> Tensor:
    """For each path, the largest of the distances, (T, N), in the chosen rows."""
    return (distances * rows).amax(0)


# Episodes on a rig.

# The mean of this many last samples shows where an episode ended, in spite of noise.
_ARRIVAL_SAMPLES = 3
# Where no model can vouch for rest, it must last this many samples, and a quarter of the episode.
_FEWEST_SAMPLES_AT_REST = 20
# Noise and loads keep a plant moving at rest. A sample may lie further out by this many times the
# usual surprise in a sample, but at most twice as far as without them.
_SURPRISES = 4.0


def came_to_rest(region: Region, x: Tensor, prediction_error: float, criteria: Criteria) -> bool:
    """Whether an episode under a controller ended at rest at the set point.

    Args:
        region: It gives the distances.
        x: (T, n): the episode's states, as deviations and with their angles wrapped.
        prediction_error: Of the fitted model on this episode.
        criteria: They give `at_rest`, and the `prediction_error` up to which a model is trusted.
    """
    mean_limit = criteria.at_rest
    sample_limit = 2 * criteria.at_rest

    # Mere arrival shows rest only if the episode began elsewhere, and the model predicts it well.
    began_away = region.scaled_distance(x[0]) > sample_limit
    if began_away and prediction_error <= criteria.prediction_error:
        ending = x[-_ARRIVAL_SAMPLES:]
    elif len(x) > _FEWEST_SAMPLES_AT_REST:
        ending = x[-max(_FEWEST_SAMPLES_AT_REST, len(x) // 4) :]
        sample_limit += min(sample_limit, _SURPRISES * _usual_surprise(ending / region.scale))
    else:
        return False

    mean_is_near = region.scaled_distance(ending.mean(0)) < mean_limit
    all_are_near = region.scaled_distance(ending).max() < sample_limit
    return bool(mean_is_near and all_are_near)


def _usual_surprise(x: Tensor) -> float:
    """By how much a sample of x, (T, n), misses its prediction from the two before it.

    It is the median for the worst state. A drift or a steady oscillation holds no surprise.
    """
    surprises = []
    for state in x.T:
        past = torch.stack([state[1:-1], state[:-2], torch.ones_like(state[2:])], -1)
        present = state[2:, None]
        errors = present - past @ least_squares(past, present)
        surprises.append(float(errors.abs().median()))
    return max(surprises)


def final_offset(region: Region, x: Tensor) -> Tensor:
    """Where an episode ended, (n,), from its deviations, (T, n)."""
    # An angle may wrap between these samples, so the mean is taken about the last.
    from_last = region.wrap(x[-_ARRIVAL_SAMPLES:] - x[-1])
    return region.wrap(x[-1] + from_last.mean(0))


def stayed_away(region: Region, x: Tensor, angles: Sequence[int], far_angle: float) -> bool:
    """Whether an episode ended outside the region and further out than it began, or at a far angle.

    Args:
        region: It gives the distances.
        x: (T, n): the episode's states, as deviations.
        angles: The states that are angles.
        far_angle: In radians.
    """
    distance = region.scaled_distance(x)
    moved_out = distance[-1] > max(1.0, float(distance[0]))
    turned_away = (x[-1, list(angles)].abs() > far_angle).any()
    return bool(moved_out or turned_away)
