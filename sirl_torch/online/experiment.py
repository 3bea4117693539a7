"""Plant, exploration, episodes and law put together, a stretch of windows at a time."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.checks import (
    MAX_STEPS,
    MAX_STEPS_PER_WINDOW,
    as_tensor,
    check_array_size,
    positive,
    shaped,
)
from sirl_torch._base.errors import InputError
from sirl_torch._base.randomness import stream
from sirl_torch.core.exploration import Exploration
from sirl_torch.core.integration import Solver
from sirl_torch.core.laws import Law, as_rate
from sirl_torch.nn.structure import is_linear
from sirl_torch.online.episodes import Episodes, StateBound
from sirl_torch.online.flows import Carry, Drive, Flow, HeldFlow, Outcome
from sirl_torch.online.sliding import SlidingFlow
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.probe import probe, round_nicely

_FURTHEST = 1.4  # regions from the set point, where no extra exploration is left
_NEAREST = 0.1  # of the region; nearer the set point, the exploration grows no further
Advance = Callable[[Carry, Drive], tuple[Carry, tuple[Tensor, ...]]]


@dataclass(frozen=True)
class Member:
    """What may differ inside a batch. None keeps the run's own setting."""

    seed: int
    rate: Any = None
    amplitude: Any = None
    initial_state: Any = None


class Experiment:
    """The plant of the model's task under a tuning law, for each member of a batch."""

    def __init__(
        self,
        model: ProblemActorCritic,
        law: Law,
        exploration: Exploration,
        members: Sequence[Member],
        *,
        episodes: Episodes,
        window: float | None,
        duration: float | None,
        solver: Solver | None,
    ) -> None:
        self.model, self.law, self.members, self.episodes = model, law, members, episodes
        task = self.task = model.task
        explorations = [
            exploration if m.amplitude is None else exploration.with_amplitude(m.amplitude)
            for m in members
        ]
        automatic, speed = task.natural_input(), 0.0
        if window is None or any(signal.amplitude is None for signal in explorations):
            scales = probe(task)
            automatic, speed = scales.amplitude, scales.speed
        self.window = scales.online_window if window is None else positive("window", window)
        if window is None and duration is not None and not model.linear:
            self.window = min(
                self.window, round_nicely(positive("duration", duration) / law.fewest_windows)
            )
        least = exploration.steps_needed(self.window)
        if task.safety_filter is not None:  # the filter is the fastest part of the loop
            least = max(least, math.ceil(float(task.safety_filter.rate) * self.window))
        self.solver = self._checked_solver(solver, speed, least)
        self.n_windows = self._count_windows(duration)
        # Long enough for the regressors of one stretch to span the weights.
        self.stretch = min(max(40, 2 * model.n_weights // episodes.parallel), 200)
        width = max(model.n_weights, 5 * self.solver.n_steps * task.n_inputs)
        size = len(members) * episodes.parallel * self.stretch * width
        check_array_size("episodes.parallel", size, "use fewer members, plants or steps")

        self.state_bound = None
        if episodes.bound is not None:
            self.state_bound = StateBound(task.problem, episodes.bound, episodes.fallback)
        form = SlidingFlow if law.slides(model) else HeldFlow
        state_bound = self.state_bound if episodes.fallback else None
        self.flow: Flow = form(model, law, self.solver, self.window, state_bound)
        self.signals = [
            signal.signal(episodes.parallel, automatic, self.window, member.seed)
            for signal, member in zip(explorations, members, strict=True)
        ]
        self.offsets = exploration.offsets(self.window * self.solver.fractions(inward=True))
        self.may_boost = all(signal.amplitude is None for signal in explorations)
        # If the inputs have no effect at the set point, a state that nears it stays there.
        self.inert = _is_inert(task)
        self.compensates = self.inert and self.may_boost and not episodes.restarts
        self.silenced: Tensor | None = None  # members whose exploration is switched off
        _warn_of_few_frequencies(model, exploration, episodes)

    def begin(self, weights: Tensor) -> Carry:
        task, plants = self.task, self.episodes.parallel
        x = self._restart_states("start", 1)[0]
        starts = []
        for member, drawn in zip(self.members, x, strict=True):
            if member.initial_state is None:
                starts.append(drawn if self.episodes.length or plants > 1 else self._lone_start())
                continue
            given = as_tensor("initial_state", member.initial_state).to(drawn)
            shaped("initial_state", given, *[plants] * (given.ndim > 1), task.n_states)
            starts.append((given - task.problem.set_point).expand_as(drawn))
        carry = self.flow.begin(torch.stack(starts), weights)
        if self.flow.holds_input:
            carry["stage_memory"] = task.first_memory(self.flow.states(carry))
        if any(member.rate is not None for member in self.members):
            if "rate" not in carry:
                raise InputError("rates", f"the {type(self.law).__name__} law has no rate")
            carry["rate"] = torch.stack([as_rate(m.rate).to(weights) for m in self.members])
        if self.episodes.fallback is not None and self.state_bound is not None:
            carry["outside"] = self.state_bound.outside(self.flow.states(carry), carry["outside"])
        return carry

    def _lone_start(self) -> Tensor:
        """The set point, (1, n); or toward a corner, if no input could move the plant off it."""
        if not self.inert:
            return self.task.origin[None]
        x = self.task.admissible(self.task.region.high[None] / 2)
        return x if self.state_bound is None else x.minimum(self.state_bound.bound / 2)

    def _boost(self, carry: Carry) -> Any:
        """The factor on an automatic amplitude, (B, P, 1)."""
        # The law may ask for more, to cover the region.
        boost = carry["boost"].view(-1, 1, 1) if "boost" in carry else carry["y"].new_ones(1, 1, 1)
        reach = self.task.region.scaled_distance(self.flow.states(carry)).detach().unsqueeze(-1)
        boost = boost / reach.clamp(_NEAREST, 1) if self.compensates else boost
        # Outside the region the policy is not to be trusted, so the extra exploration stops there.
        return boost ** ((_FURTHEST - reach) / (_FURTHEST - 1)).clamp(0, 1).nan_to_num()

    def exploration(self, starts: Tensor, offsets: Tensor) -> Tensor:
        """e, (K, J, B, P, m)."""
        values = torch.stack([signal(starts, offsets) for signal in self.signals], 2)
        return values if self.silenced is None else values * ~self.silenced[:, None, None]

    def run(
        self, carry: Carry, first: int, advance: Advance | None = None
    ) -> tuple[Carry, Outcome, Tensor]:
        """From window `first` to the end of its stretch. Also gives e at the windows' ends."""
        # Whole stretches are tabulated, so that a resumed run repeats every rounding.
        number, skipped = divmod(first, self.stretch)
        base = first - skipped
        starts = (base + torch.arange(self.stretch, dtype=torch.float64)) * self.window
        table = self.exploration(starts, self.offsets.flatten()).unflatten(1, self.offsets.shape)
        table, end = table.movedim(3, 1).contiguous(), min(self.stretch, self.n_windows - base)
        if isinstance(self.flow, SlidingFlow) and self.flow.windows is not None:
            carry, ends = self.flow.advance_all(carry, table[skipped:end])
            return carry, self.flow.outcome(*ends), table[skipped:end, :, -1, -1]
        fresh = self._restart_states(number, self.stretch) if self.episodes.restarts else None
        self.held_inputs: list[Tensor] = []
        advance, records = advance or self.flow.advance, []
        for k in range(skipped, end):
            boost: Any = 1.0
            if self.compensates or (self.may_boost and "boost" in carry):
                boost = self._boost(carry)
                table[k] *= boost[:, None, None]

            def at(offset: float, k: int = k, boost: Any = boost) -> Tensor:
                return (
                    boost * self.exploration(starts[k : k + 1], starts.new_tensor([offset]))[0, 0]
                )

            drive = Drive(table[k], at)
            if self.flow.holds_input:
                u, carry = self.flow.held_input(carry, table[k][:, 0, 0])
                drive = Drive(u[:, None, None].expand_as(table[k]).contiguous(), lambda _, u=u: u)
                self.held_inputs.append(u)
            carry, record = advance(carry, drive)
            records.append(record)
            if fresh is not None or self.state_bound is not None:
                carry = self._end_episodes(carry, base + k + 1, None if fresh is None else fresh[k])
        outcome = self.flow.outcome(*map(torch.stack, zip(*records, strict=True)))
        return carry, outcome, table[skipped:end, :, -1, -1]

    def _end_episodes(self, carry: Carry, done: int, fresh: Tensor | None) -> Carry:
        episodes, ended = self.episodes, torch.zeros_like(carry["outside"])
        if episodes.length is not None and done % episodes.length == 0:
            ended = ~ended
        elif self.state_bound is not None and episodes.fallback is None:
            ended = self.state_bound.outside(self.flow.states(carry), ended)
        if fresh is not None and (ended.is_meta or ended.any()):
            carry = self.flow.restart(carry, ended, fresh)
            if self.flow.holds_input:
                carry["stage_memory"] = torch.where(ended[..., None], 0.0, carry["stage_memory"])
        if self.state_bound is not None and episodes.fallback is not None:
            outside = self.state_bound.outside(self.flow.states(carry), carry["outside"] & ~ended)
            carry = {**carry, "outside": outside}
        return carry

    def _restart_states(self, label: object, windows: int) -> Tensor:
        """(windows, B, P, n), inside the region and the bound."""
        region, plants = self.task.region, self.episodes.parallel
        drawn = [
            region.sample(windows * plants, stream(member.seed, f"restart/{label}"))
            for member in self.members
        ]
        x = torch.stack(drawn).unflatten(1, (windows, plants)).transpose(0, 1)
        x = self.task.admissible(x)
        return (
            x
            if self.state_bound is None
            else x * (self.state_bound.bound / region.scale).clamp_max(1)
        )

    def _checked_solver(self, solver: Solver | None, speed: float, least: int) -> Solver:
        rates = [as_rate(member.rate) for member in self.members if member.rate is not None]
        decay = 0.0
        if self.law.slides(self.model):
            weights = self.model.weights().detach()
            decay = self.window * self.law.fastest_decay(weights, max(rates, default=None))
        solver = solver or Solver()
        if solver.steps is None:
            needed = max(0 if solver.adaptive else decay, 4 * math.ceil(speed * self.window))
            if needed > MAX_STEPS_PER_WINDOW:
                raise InputError("law.rate", "needs too many steps; lower it, or set law.form=held")
            return replace(solver, steps=max(self._usual.usual_steps, math.ceil(needed), least))
        if decay / solver.n_steps > solver.stability_limit:
            raise InputError(
                "solver.steps",
                f"{solver.n_steps} steps in a window are too coarse for this law.rate; use at "
                f"least {math.ceil(decay / solver.stability_limit)}, lower the rate, or set "
                "law.form=held",
            )
        return solver

    @property
    def _usual(self) -> Law:
        """A law's own habits are for exact solves."""
        return self.law if self.model.linear else Law()

    def _count_windows(self, duration: float | None) -> int:
        if duration is None:
            return self._usual.usual_windows
        windows = positive("duration", duration) / self.window
        if windows * self.solver.n_steps > MAX_STEPS:
            raise InputError(
                "duration",
                f"needs more than {MAX_STEPS:,} steps; shorten it or lengthen the window",
            )
        if windows < 1 - 1e-9:
            raise InputError("duration", f"is shorter than the window, {self.window}; lengthen it")
        return math.floor(windows + 1e-6)


def _warn_of_few_frequencies(
    model: ProblemActorCritic, exploration: Exploration, episodes: Episodes
) -> None:
    # Only for the networks of a linear problem, on one trajectory, is there such a condition.
    linear = is_linear(model.actor) and not episodes.restarts
    frequencies = exploration.frequency_count * model.task.n_inputs * episodes.parallel
    if linear and frequencies < model.n_weights:
        warnings.warn(
            f"exploration has {frequencies} frequencies for {model.n_weights} weights, too few to "
            "excite a linear problem persistently; raise exploration.count",
            stacklevel=2,
        )


def _is_inert(task: ProblemTask) -> bool:
    """Whether no input moves the plant from the set point."""
    inputs = task.clip(task.natural_input().diag())
    pushed = task.simulator()(task.origin.expand(len(inputs), -1), inputs)
    return not (pushed.is_meta or pushed.any())
