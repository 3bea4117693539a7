"""The one place where measured data are made fit to learn from."""

from sirl_torch.problems.problem import Problem
from sirl_torch.sources.angles import on_nearest_turn
from sirl_torch.sources.spikes import without_spikes
from sirl_torch.sources.stale import without_stale_readings
from sirl_torch.sources.trajectories import Trajectories


def cleaned(data: Trajectories, problem: Problem) -> tuple[Trajectories, list[str]]:
    """The log with its angles on the set point's turn, and with no stale readings or spikes.

    The notes count what was changed. The user's own object is never changed, and exact data from
    `collect` pass as they are.
    """
    is_exact = data.steps_per_window is not None
    if is_exact or data.times.is_meta:
        return data, []
    # Angles come first, so that nothing is interpolated across a wrap. Repeats go before spikes,
    # since a stale spike lasts for many rows.
    data, on_angles = on_nearest_turn(data, problem)
    data, on_repeats = without_stale_readings(data, problem.state_names)
    data, on_spikes = without_spikes(data, problem.state_names)
    return data, [*on_angles, *on_repeats, *on_spikes]
