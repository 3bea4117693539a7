"""`BellmanLoss`: the residual for one's own training loop."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sirl_torch._api.prepare import Prepared, prepare
from sirl_torch._api.request import Request, Verb, check_supported
from sirl_torch._base.checks import count, positive
from sirl_torch._base.errors import InputError
from sirl_torch._base.layers import update_spectral_norms
from sirl_torch._base.modules import evaluating
from sirl_torch._base.randomness import stream
from sirl_torch.core.windows import Windows
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.networks import as_given
from sirl_torch.problems.nonaffine.trials import measured_windows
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

# By default a window of a log has this many steps.
_LOG_STEPS = 8
# The added discount falls geometrically over this share of the training, to this share of its
# first value. That much is subtracted throughout, so the rest runs at the problem's own discount.
_FALLING_SHARE = 0.6
_FINAL_SHARE = 0.01
_MOST_TRAINING_STEPS = 10**8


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
        data: Trajectories of the whole state, or a list of them.
        window: In seconds, for a log. By default 8 samples.

    Attributes:
        notes: What the user should know of the data, such as spikes that were replaced.

    Examples:
        >>> loss = sirl.BellmanLoss(problem, sirl.collect(problem, episodes=50))
        >>> critic, actor = sirl.make_networks(problem, "mlp")
        >>> for discount in loss.discounts(3):
        ...     loss(critic, actor, discount=discount).backward()
    """

    def __init__(
        self,
        problem: Problem,
        data: Trajectories | Sequence[Trajectories],
        *,
        window: float | None = None,
    ):
        request = Request.of(problem, data, Verb.LOSS)
        check_supported(request)
        if request.data is None:
            raise InputError("data", "give Trajectories, from collect, read_log or your own arrays")
        data = request.data
        if not data.whole_state:
            raise InputError("data", "holds outputs, and the residual needs the whole state")
        prepared = _prepared_or_as_given(problem, data)
        self.task = prepared.task
        self.problem = self.task.problem.for_learners()
        data = prepared.data or data
        self.windows = _windows_of(data, window)
        self.notes = [*data.notes, *prepared.notes]
        # Networks are checked when they are first seen, and these remember the last pair.
        self._given: list[Any] = []
        self._networks: ProblemActorCritic | None = None

    def __len__(self) -> int:
        """The number of windows."""
        return self.windows.size

    def discounts(self, steps: int) -> list[float]:
        """A discount for each step of training. They fall from a safe one to the problem's own."""
        steps = count("steps", steps, most=_MOST_TRAINING_STEPS)
        opening_discount = OPENING_DISCOUNT_FACTOR * data_rate(self.windows)
        discounts = []
        for step in range(steps):
            progress = step / (_FALLING_SHARE * steps)
            share = max(0.0, _FINAL_SHARE**progress - _FINAL_SHARE)
            discounts.append(self.task.discount + opening_discount * share)
        return discounts

    def residual(
        self, critic: Any, actor: Any, *, discount: float | None = None, rows: Any = None
    ) -> Tensor:
        """E over the window's length, in the running cost's units, for all windows or `rows`."""
        windows = self.windows if rows is None else self.windows.select(rows)
        if discount is None:
            discount = self.task.discount
        networks = self._actor_critic(critic, actor)
        update_spectral_norms(networks, only_in_training=True)
        with evaluating(networks):
            if self.task.kind.advantage_is_measured:
                windows = self._with_measured_advantage(networks, windows, discount)
            return networks.residual(windows, discount) / windows.quadrature.sum(-1)

    def __call__(self, critic: Any, actor: Any, **options: Any) -> Tensor:
        """The mean square of `residual`."""
        return self.residual(critic, actor, **options).square().mean()

    def _actor_critic(self, critic: Any, actor: Any) -> ProblemActorCritic:
        """The user's networks themselves, as the task's equation needs them."""
        if self._networks is None or self._given != [critic, actor]:
            problem = self.task.problem
            self._networks = self.task.actor_critic(
                as_given(critic, "critic", problem), as_given(actor, "actor", problem)
            )
            self._given = [critic, actor]
        return self._networks

    @torch.no_grad()
    def _with_measured_advantage(
        self, networks: ProblemActorCritic, windows: Windows, discount: float
    ) -> Windows:
        """New windows from the same first states, in which trials have measured the advantage."""
        task = replace(self.task, discount=discount)
        simulator = Simulator(task, RandomSteps(), None, 0)
        starts = windows.states[:, 0]
        exploration_sizes = starts.new_ones(len(starts))
        share_of_budget = 1.0
        return measured_windows(
            simulator,
            starts,
            networks.critic,
            networks.actor,
            exploration_sizes,
            task.region,
            share_of_budget,
            stream(0, "loss"),
        )


def _prepared_or_as_given(problem: Problem, data: Trajectories) -> Prepared:
    """The prepared task. Where the data do not settle the operating point, it only warns."""
    try:
        return prepare(problem, data)
    except InputError as error:
        settled = problem.with_trim(problem.trim).changed(set_point_given=True)
        prepared = prepare(settled, data)
        warnings.warn(f"the set point and trim are taken as given ({error})", stacklevel=3)
        return prepared


def _windows_of(data: Trajectories, window: float | None) -> Windows:
    """The windows that `collect` ran, or else tapered ones of a log that overlap by half."""
    if data.steps_per_window:
        return collected_windows(data)
    steps = _LOG_STEPS
    if window is not None:
        sampling_period = float(data.steps().median())
        steps = max(1, round(positive("window", window) / sampling_period))
    begins_segment, _ = find_breaks(data)
    stride = max(1, steps // 2)
    starts = window_starts(begins_segment, steps, stride)
    if len(starts) == 0:
        raise InputError("window", "is longer than the log's unbroken stretches; shorten it")
    return cut_windows(data, starts, steps, taper=True)
