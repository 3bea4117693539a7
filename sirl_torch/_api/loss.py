"""`BellmanLoss`: the residual for one's own training loop."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sirl_torch._api.prepare import prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.checks import count, positive
from sirl_torch._base.errors import InputError
from sirl_torch._base.modules import evaluating
from sirl_torch._base.randomness import stream
from sirl_torch.core.windows import Windows
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.networks import as_given
from sirl_torch.problems.problem import Problem
from sirl_torch.sources.log import find_breaks
from sirl_torch.sources.signals import RandomSteps
from sirl_torch.sources.simulator import Simulator
from sirl_torch.sources.trajectories import Trajectories
from sirl_torch.sources.windows import (
    OPENING_DISCOUNT_FACTOR,
    collected_windows,
    cut_windows,
    data_rate,
    window_starts,
)

_LOG_STEPS = 8  # in a window of a log
_FALLING = 0.6  # of the training, over which the discount falls; the rest is at the problem's own
_LAST = 0.01  # of the first discount, below which it makes no difference


class BellmanLoss:
    """The residual on fixed data, as a plain differentiable loss for your own training loop.

    The loss has roots that destabilise. So give each step its discount from `discounts`, which
    starts where the right root is near zero weights. `assess` then judges the outcome.

    Networks act on deviations from the set point, and an actor also gives any disturbances. For
    several players, give a list of critics and a list of as many actors: the first is the policy,
    and the others learn what each input does to the other players' values. Where the plant is not
    affine or the cost not quadratic, each call runs trials on the plant, from the windows' first
    states.

    Args:
        problem: The problem.
        data: Trajectories of the whole state.
        window: In seconds, for a log. By default 8 samples.

    Examples:
        >>> loss = sirl.BellmanLoss(problem, sirl.collect(problem, episodes=50))
        >>> critic, actor = sirl.make_networks(problem, "mlp")
        >>> for discount in loss.discounts(3):
        ...     loss(critic, actor, discount=discount).backward()
    """

    def __init__(self, problem: Problem, data: Trajectories, *, window: float | None = None):
        check_supported(Request.of(problem, data, Verb.LOSS))
        if not data.whole_state:
            raise InputError("data", "holds outputs, and the residual needs the whole state")
        try:
            self.task, centred, _ = prepare(problem, data)
        except InputError as error:
            settled = problem.with_trim(problem.trim).changed(set_point_given=True)
            self.task, centred, _ = prepare(settled, data)
            warnings.warn(f"the set point and trim are taken as given ({error})", stacklevel=2)
        self.problem = self.task.problem.for_learners()
        self.windows = _windows(centred or data, window)
        self._checked: tuple[list[Any], ProblemActorCritic] | None = None

    def __len__(self) -> int:
        return self.windows.size

    def discounts(self, steps: int) -> list[float]:
        """One for each step of training. They fall from a safe one to the problem's own."""
        shares = [k / (_FALLING * steps) for k in range(count("steps", steps, most=10**8))]
        first = OPENING_DISCOUNT_FACTOR * data_rate(self.windows)
        return [self.task.discount + first * max(0.0, _LAST**share - _LAST) for share in shares]

    def residual(
        self, critic: Any, actor: Any, *, discount: float | None = None, rows: Any = None
    ) -> Tensor:
        """E for each window, or for those in `rows`, over the window's length: a cost rate."""
        windows = self.windows if rows is None else self.windows.select(rows)
        discount = self.task.discount if discount is None else discount
        model = self._model(critic, actor)
        with evaluating(model):
            if self.task.kind.advantage_is_measured:
                windows = self._measured(model, windows, discount)
            return model.residual(windows, discount) / windows.quadrature.sum(-1)

    def __call__(self, critic: Any, actor: Any, **options: Any) -> Tensor:
        """The mean square of `residual`."""
        return self.residual(critic, actor, **options).square().mean()

    def _model(self, critic: Any, actor: Any) -> ProblemActorCritic:
        """Networks are checked when they are first seen."""
        if self._checked is None or self._checked[0] != [critic, actor]:
            roles = {"critic": critic, "actor": actor}
            pair = (as_given(own, role, self.task.problem) for role, own in roles.items())
            self._checked = [critic, actor], self.task.actor_critic(*pair)
        return self._checked[1]

    @torch.no_grad()
    def _measured(self, model: ProblemActorCritic, windows: Windows, discount: float) -> Windows:
        task, x = replace(self.task, discount=discount), windows.states[:, 0]
        source = Simulator(task, RandomSteps(), None, 0)
        networks, sizes = (model.critic, model.actor), torch.ones_like(x[:, 0])
        return source.searched(x, networks, sizes, task.region, 1.0, stream(0, "loss"))


def _windows(data: Trajectories, window: float | None) -> Windows:
    if data.steps_per_window:
        return collected_windows(data)
    steps = _LOG_STEPS
    if window is not None:
        steps = max(1, round(positive("window", window) / float(data.steps().median())))
    starts = window_starts(find_breaks(data)[0], steps, max(1, steps // 2))
    if not len(starts):
        raise InputError("window", "is longer than the log's unbroken stretches; shorten it")
    return cut_windows(data, starts, steps, taper=True)
