"""The checks of games: each player's best reply, and the attenuation level of a zero-sum game."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from sirl_torch._base.checks import positive_or_none
from sirl_torch._base.randomness import stream
from sirl_torch.checks.check import Finding, whole_actor
from sirl_torch.checks.criteria import Criteria, criteria_or_default
from sirl_torch.checks.judgement import RICHER_NETWORKS, Judgement, Objection
from sirl_torch.checks.optimality import Optimality, OptimalityTest
from sirl_torch.checks.poles import LocalLoop
from sirl_torch.checks.policy_error import CorrectionTest
from sirl_torch.checks.requirement import Requirement
from sirl_torch.checks.stability import SHARE_FOR_ROLLOUTS, LoopEvidence, StabilityCheck
from sirl_torch.control.controller import Controller
from sirl_torch.problems.games.attenuation import least_level
from sirl_torch.problems.games.networks import Selected, members
from sirl_torch.problems.games.players import costs_of_players, faced_by
from sirl_torch.problems.general_cost import GeneralCost
from sirl_torch.problems.sampled.checks import optimality_of_held_inputs
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.probe import probe
from sirl_torch.sources.source import Source

# Several players.


class BestReplyTest(OptimalityTest):
    """At a Nash equilibrium, each player's policy is its best reply to those of the others.

    So each player is tested on a problem of its own, in which the others keep to their policies.
    Every measure is the worst over the players.
    """

    @torch.no_grad()
    def measure(
        self, task: ProblemTask, critic: nn.Module, actor: nn.Module, x: Tensor | None = None
    ) -> Optimality:
        test_player = self._in_continuous_time if task.period is None else self._with_period
        of_players = []
        for player, its_critic in enumerate(members(critic)):
            players_left = task.n_players - player
            its_task = task.spending(1 / players_left)
            of_players.append(test_player(its_task, player, its_critic, actor, x))
        return _worst_of(of_players)

    def _in_continuous_time(
        self, task: ProblemTask, player: int, critic: nn.Module, actor: nn.Module, x: Tensor | None
    ) -> Optimality:
        """The other players become part of the plant, which leaves the paper's problem."""
        faced_task, its_inputs = faced_by(task, player, actor)
        its_actor = Selected(actor, its_inputs.tolist())
        return self._with_same_numbers(CorrectionTest).measure(faced_task, critic, its_actor, x)

    def _with_period(
        self, task: ProblemTask, player: int, critic: nn.Module, actor: nn.Module, x: Tensor | None
    ) -> Optimality:
        """The others hold their inputs too, so they stay inputs, which the trials do not vary."""
        costs = costs_of_players(task.cost)
        its_task = task.changed(cost=GeneralCost(costs.rates[player], costs.R, quadratic=True))
        if x is None:
            x = task.region.sample(self.n_points, stream(0, "held out"))
        its_inputs = costs.owned[player] > 0
        return optimality_of_held_inputs(its_task, critic, actor, x, probe(task, actor), its_inputs)


def _worst_of(of_players: list[Optimality]) -> Optimality:
    """The worst of each measure. The residual by state is that of the player with the largest."""
    return replace(
        max(of_players, key=lambda player: player.residual),
        policy_error=max(player.policy_error for player in of_players),
        uncertainty=max(player.uncertainty for player in of_players),
        negativity=max(player.negativity for player in of_players),
        rising=max(player.rising for player in of_players),
    )


# A zero-sum game.

_HIGHER_LEVEL = "raise problem.attenuation, or set it to auto"


@dataclass(frozen=True)
class Attenuation(Requirement):
    """The attenuation levels of a zero-sum game. A lower level rejects disturbances better.

    Attributes:
        level: The one that was asked for.
        least: The least that any controller reaches near the set point.
        reached: The one that this controller reaches there.
        only_local: Whether state limits or a hold leave the level unproved further out.
        limit_reach: How far the worst disturbance takes the state toward a limit, which is at 1.
    """

    level: float
    least: float
    reached: float
    only_local: bool = False
    limit_reach: float | None = None

    def infeasible(self) -> Judgement | None:
        # An infinite least level means that nothing stabilises the plant, which is a worse fault.
        if not self.level < self.least < math.inf:
            return None
        reason = (
            f"the attenuation level {self.level:.6g} cannot be met: near the set point, no "
            f"controller does better than {self.least:.6g}"
        )
        return Judgement("not_stabilizing", reason, _HIGHER_LEVEL)

    def unmet(self, optimality: Optimality | None, criteria: Criteria) -> Judgement | None:
        failure = self.unmet_near_set_point(criteria)
        if failure is not None:
            return failure
        # Further out, the level is proved by a nonnegative critic that solves the game's equation.
        if self.only_local or _solves_the_game(optimality, criteria):
            return None
        return self._not_shown("the critic does not solve the game over the region")

    def unmet_near_set_point(self, criteria: Criteria) -> Judgement | None:
        """The verdict if the linearised loop does not meet the level, and otherwise None."""
        if self.reached <= criteria.attenuation * self.level:
            return None
        return self._not_shown(f"near the set point the controller reaches {self.reached:.6g}")

    def _not_shown(self, cause: str) -> Judgement:
        reason = f"the attenuation level {self.level:.6g} is not shown to be met: {cause}"
        return Judgement("not_stabilizing", reason, f"{RICHER_NETWORKS}; or {_HIGHER_LEVEL}")

    def achievement(self) -> str:
        words = f"meets the attenuation level {self.level:.6g}"
        return f"{words} near the set point" if self.only_local else words

    def objections(self) -> Iterator[Objection]:
        if self.limit_reach is not None and self.limit_reach > 1:
            yield Objection("the worst disturbance takes the state past a limit", _HIGHER_LEVEL)

    def measures(self) -> dict[str, float]:
        return {"least_attenuation": self.least, "attenuation_reached": self.reached}


def _solves_the_game(optimality: Optimality | None, criteria: Criteria) -> bool:
    if optimality is None:
        return False
    return optimality.residual <= criteria.residual and optimality.negativity <= criteria.negativity


class AttenuationCheck(StabilityCheck):
    """The verdict's test of the loop in a zero-sum game.

    The loop must be stable with no disturbance and under the worst one, and it must meet the level
    near the set point. Give one with other numbers in `checks=[...]`, as a further test. A failure
    makes the run `not_stabilizing`.

    Args:
        level: The attenuation level to meet. None stands for the problem's.
        n_starts: As for `StabilityCheck`.
        horizon: Likewise.
        criteria: Their `attenuation` is this check's tolerance. None stands for `Criteria()`,
            whatever the run's are.

    Examples:
        >>> game = sirl.make_problem("f16_zero_sum")
        >>> sirl.fit(game, checks=[sirl.AttenuationCheck(level=0.1)]).verdict
        'not_stabilizing'
    """

    def __init__(
        self,
        *,
        level: float | None = None,
        n_starts: int = 48,
        horizon: float = 60.0,
        criteria: Criteria | None = None,
    ) -> None:
        super().__init__(n_starts=n_starts, horizon=horizon)
        self.level = positive_or_none("level", level)
        self.criteria = criteria_or_default(criteria)

    def unsupported(self, task: ProblemTask) -> str | None:
        if task.attenuation is None:
            return "it is for a zero-sum game; set problem.attenuation, or leave it out"
        return super().unsupported(task)

    def __call__(
        self, task: ProblemTask, controller: Controller, critic: nn.Module, source: Source
    ) -> Finding:
        actor = whole_actor(task, controller, source)
        stability, levels = self.gather(task, controller, actor, policy_error=0.0)
        measures = stability.measures()
        if not isinstance(levels, Attenuation):
            return Finding(False, stability.reason, stability.advice, measures, "not_stabilizing")

        measures |= levels.measures()
        if not stability.stable:
            return Finding(False, stability.reason, stability.advice, measures, "not_stabilizing")
        failure = levels.infeasible() or levels.unmet_near_set_point(self.criteria)
        if failure is not None:
            return Finding(False, failure.reason, failure.advice, measures, failure.verdict)
        return Finding(True, measures=measures)

    def gather(
        self, task: ProblemTask, controller: Controller, actor: nn.Module, policy_error: float
    ) -> LoopEvidence:
        # There are two sets of rollouts, so the first gets half of the usual share.
        undisturbed = self.measure(task.spending(SHARE_FOR_ROLLOUTS / 2), controller, policy_error)
        if undisturbed.local is None:
            return LoopEvidence(undisturbed)
        levels = self._levels(task, controller, undisturbed.local)
        if not undisturbed.stable:
            return LoopEvidence(undisturbed, levels)

        both_sides = task.controller(actor, with_disturbances=True)
        disturbed = self.measure(
            task.spending(SHARE_FOR_ROLLOUTS), both_sides, keeping_limits=False
        )
        returns = disturbed.returns
        if returns is not None and undisturbed.returns is not None:
            # State limits are promised only with no disturbance, so each case keeps its own figure.
            levels = replace(levels, limit_reach=returns.limit_reach)
            returns = replace(returns, limit_reach=undisturbed.returns.limit_reach)
        reason = f"under the worst disturbance, {disturbed.reason}"
        stability = replace(
            disturbed, reason=reason, returns=returns, left_out=undisturbed.left_out
        )
        return LoopEvidence(stability, levels)

    def _levels(self, task: ProblemTask, controller: Controller, loop: LocalLoop) -> Attenuation:
        """The levels on the linearised plant."""
        reached = least_level(loop.model, task, loop.gain[: task.n_controls], controller.maps)
        return Attenuation(
            level=task.attenuation if self.level is None else self.level,
            least=min(least_level(loop.model, task), reached),
            reached=reached,
            only_local=task.state_limits is not None or task.period is not None,
        )
