"""Windows whose advantage is measured on the plant, where it has no formula.

The advantage of an input is how far the Hamiltonian there lies above its minimum. So trials first
find the greedy input at each state. One window then runs under that input and one beside it, and
the difference of their Hamiltonians is the advantage. `MeasuredAdvantage` reads it from the window.
"""

import torch
from torch import Tensor

from sirl_torch._base.algebra import tiny
from sirl_torch._base.randomness import uniform
from sirl_torch.core.region import Region
from sirl_torch.core.windows import Windows
from sirl_torch.sources.collection import Policy
from sirl_torch.sources.greedy import Trials
from sirl_torch.sources.simulator import Simulator

# The exploration lies between once and twice this share of an input's size. It is never near zero,
# since the measured advantage is divided by its square.
_EXPLORATION = 0.25
# Where the limits let less than this share of an exploration through, it goes the other way.
_LEAST_PASSING = 0.25


def measured_windows(
    source: Simulator,
    starts: Tensor,
    critic: Policy,
    policy: Policy,
    sizes: Tensor,
    region: Region,
    share: float,
    generator: torch.Generator,
) -> Windows:
    """One window from each start, which explores around the greedy input and carries its advantage.

    It spends up to `Trials.count(m)` windows for each start. The advantage holds only for this
    critic.

    Args:
        source: It keeps the trajectories of these windows as its `data`.
        starts: (N, n).
        critic: V, by which an input is greedy.
        policy: The search starts from its input.
        sizes: (N,): a factor on the search and the exploration at each start.
        region: The plant's scales are measured over it.
        share: The windows shrink until all trials fit this share of the budget that is left.
        generator: For the exploration.
    """
    task = source.task.over(region)
    n_windows = len(starts) * Trials.count(task.n_inputs)
    scales, window = source.plan(task, policy, n_windows, share)
    trials = Trials(task, critic, policy, starts, scales, window)

    input_size = sizes[:, None] * task.natural_input().minimum(scales.amplitude)
    greedy_offset = trials.greedy(input_size)

    unit = uniform(generator, *input_size.shape).to(input_size)
    exploration = _EXPLORATION * input_size * (unit + unit.sign())
    exploration = _away_from_limits(trials, greedy_offset, exploration)

    greedy = trials.run(greedy_offset)
    explored = trials.run(greedy_offset + exploration)
    source.keep(trials.latest)
    return explored._replace(input_curvature=_relative_advantage(trials, greedy, explored))


def _away_from_limits(trials: Trials, greedy_offset: Tensor, exploration: Tensor) -> Tensor:
    """The exploration, (N, m), with its sign turned wherever a limit would block it."""
    task, x = trials.task, trials.x
    greedy_input = task.constrain(trials.policy(x), x) + greedy_offset
    passing = task.constrain(greedy_input + exploration, x) - greedy_input
    is_blocked = passing.abs() < _LEAST_PASSING * exploration.abs()
    return torch.where(is_blocked, -exploration, exploration)


def _relative_advantage(trials: Trials, greedy: Windows, explored: Windows) -> Tensor:
    """The advantage of each explored window, (N,), as a multiple of the paper's e'Re."""
    task = trials.task
    exploration_cost = task.cost.input_cost(explored.inputs - greedy.inputs)
    quadratic = trials.equation.integral(exploration_cost, explored, task.discount)
    measured = (trials.hamiltonian(explored) - trials.hamiltonian(greedy)).clamp_min(0)
    return (measured / quadratic.clamp_min(tiny(quadratic))).nan_to_num()
