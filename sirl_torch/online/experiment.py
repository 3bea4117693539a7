"""An experiment: plant, exploration, episodes and law together, a stretch of windows at a time."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sirl_torch._base.checks import as_tensor, check_array_size, positive, shaped
from sirl_torch._base.randomness import stream
from sirl_torch.core.exploration import Exploration
from sirl_torch.core.integration import Solver
from sirl_torch.core.laws import Law, as_rate
from sirl_torch.nn.structure import is_linear
from sirl_torch.online.episodes import Episodes, StateBound, with_restarts_for_exogenous
from sirl_torch.online.flows import Carry, Drive, Flow, HeldFlow, Outcome, WindowRecord
from sirl_torch.online.law_state import learning_rates
from sirl_torch.online.member_laws import MemberLaws
from sirl_torch.online.settings import (
    Member,
    choose_solver,
    count_windows,
    default_window,
    laws_of_members,
    note_on_steps,
)
from sirl_torch.online.sliding import SlidingFlow
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.problems.task import ProblemTask
from sirl_torch.sources.probe import probe

# A stretch has twice as many regressors as there are weights, so that they can span the weights,
# but its number of windows stays between these two.
_SHORTEST_STRETCH = 40
_LONGEST_STRETCH = 200
# Stretches that are joined have at most this many windows together.
_JOINED_WINDOWS = 400
# The drive's table has at most this many points in a step: the four of rk4, and the step's end.
_MOST_POINTS = 5
# A boost of the exploration fades between the region's edge and this scaled distance, since the
# policy is not to be trusted outside the region.
_BOOST_ENDS_AT = 1.4
# The boost of an inert plant grows toward the set point, but no further within this distance.
_BOOST_PEAKS_AT = 0.1

# This is `Flow.advance`, or a function that stands in for it.
Advance = Callable[[Carry, Drive], tuple[Carry, WindowRecord]]


class Stretch(NamedTuple):
    """K windows that have run.

    Attributes:
        carry: After the last of them.
        outcome: Of each.
        exploration: (K, B, P, m): e at the end of each, or as it was sampled if the input is held.
        held_inputs: (K, B, P, m): the input over each, or None if it is not held.
    """

    carry: Carry
    outcome: Outcome
    exploration: Tensor
    held_inputs: Tensor | None = None


class Experiment:
    """The plant of the networks' task under a tuning law, for each member of a batch.

    It holds what stays the same in a run. All that changes is in the carry, which `begin` makes and
    `run_stretch` moves on. The arguments are those of `learn`, and `held_for`. Where the stages
    have memory, that function gives the task for an input that is held for so many seconds.

    Attributes:
        window: T, in seconds.
        n_windows: Of the whole run.
        stretch_length: In windows.
        flow: It runs one window.
        notes: What the user should know of these settings.
        offsets: (steps, points): the times in a window at which the exploration is tabulated.
        silenced: (B,): the members whose exploration is switched off, or None.
    """

    def __init__(
        self,
        networks: ProblemActorCritic,
        law: Law,
        exploration: Exploration,
        members: Sequence[Member],
        *,
        episodes: Episodes,
        window: float | None,
        duration: float | None,
        solver: Solver | None,
        held_for: Callable[[float], ProblemTask],
        stored_window: float | None = None,
    ) -> None:
        self.law = law
        self.members = members
        if networks.task.exogenous and all(member.initial_state is None for member in members):
            episodes = with_restarts_for_exogenous(episodes)
        self.episodes = episodes
        explorations = [_exploration_of(member, exploration) for member in members]
        lacks_amplitude = [signal.amplitude is None for signal in explorations]

        # A window or an amplitude that is left out comes from short trials on the plant.
        amplitude = networks.task.natural_input()
        plant_speed = 0.0
        if window is None or any(lacks_amplitude):
            scales = probe(networks.task)
            amplitude = scales.amplitude
            plant_speed = scales.speed
        if window is None:
            chosen = default_window(networks, law, scales.online_window, duration)
            # The choice may depend on the duration, which a resumed run changes.
            self.window = stored_window or chosen
        else:
            self.window = positive("window", window)

        # Stages with memory run once a window, and so does every controller that the run hands out.
        if networks.task.stages_have_memory:
            networks = held_for(self.window).actor_critic(networks.critic, networks.actor)
        self.networks = networks
        self.task = networks.task
        laws = laws_of_members(networks, law, members)
        self.laws = MemberLaws(laws, self.task.dtype_and_device)
        self.solver = choose_solver(
            solver,
            networks,
            self.laws,
            exploration,
            members,
            window=self.window,
            plant_speed=plant_speed,
        )
        self.notes = note_on_steps(solver, self.solver, networks, self.laws)
        self.n_windows = count_windows(networks, law, self.solver, self.window, duration)
        self.stretch_length = self._choose_stretch_length()

        self.state_bound = None
        if episodes.bound is not None:
            self.state_bound = StateBound(self.task.problem, episodes.bound, episodes.fallback)
        self.flow = self._make_flow()

        self._signals = [
            signal.signal(episodes.parallel, amplitude, self.window, member.seed)
            for signal, member in zip(explorations, members, strict=True)
        ]
        self.offsets = exploration.offsets(self.window * self.solver.fractions(inward=True))
        self.silenced: Tensor | None = None
        # An amplitude that the user has set is never changed.
        self._may_boost = all(lacks_amplitude)
        # Near the set point of an inert plant the inputs lose their effect. Unless restarts move
        # the state away from there, a stronger exploration must.
        self._is_inert = _is_inert(self.task)
        self._boosts_near_set_point = self._is_inert and self._may_boost and not episodes.restarts
        _warn_of_few_frequencies(networks, exploration, episodes)

    def _choose_stretch_length(self) -> int:
        n_weights = self.networks.n_weights
        n_plants = self.episodes.parallel
        length = min(max(_SHORTEST_STRETCH, 2 * n_weights // n_plants), _LONGEST_STRETCH)
        # A stretch keeps a regressor and a table of the drive for each window of each plant.
        for_a_window = max(n_weights, _MOST_POINTS * self.solver.n_steps * self.task.n_inputs)
        size = len(self.members) * n_plants * length * for_a_window
        check_array_size("episodes.parallel", size, "use fewer members, plants or steps")
        return length

    def _make_flow(self) -> Flow:
        # The sliding form learns only once a whole window lies behind it, so never in episodes of
        # one window.
        slides = self.laws.slide(self.networks) and self.episodes.length != 1
        form = SlidingFlow if slides else HeldFlow
        bound_with_fallback = None if self.episodes.fallback is None else self.state_bound
        return form(self.networks, self.laws, self.solver, self.window, bound_with_fallback)

    @property
    def acts_between_windows(self) -> bool:
        """Whether a run of a sliding law needs more than its flow between two windows."""
        watches_episodes = self.episodes.restarts or self.state_bound is not None
        return watches_episodes or self._boosts_near_set_point or self.flow.holds_input

    # The start.

    def begin(self, weights: Tensor) -> Carry:
        """The first carry, for the members' first weights, (B, N)."""
        (random_states,) = self._random_states("start", n_windows=1)
        x = torch.stack(list(map(self._first_states, self.members, random_states)))
        carry = self.flow.begin(x, weights)
        has_rates = any(member.rate is not None for member in self.members)
        if has_rates and learning_rates(carry) is not None:
            rates = [as_rate(member.rate).to(weights) for member in self.members]
            carry["rate"] = torch.stack(rates)
        return self._update_fallback(carry, was_outside=carry["outside"])

    def _first_states(self, member: Member, random_states: Tensor) -> Tensor:
        """Where one member's plants start, (P, n)."""
        task = self.task
        n_plants = self.episodes.parallel
        if member.initial_state is not None:
            given = as_tensor("initial_state", member.initial_state).to(random_states)
            shape = (n_plants, task.n_states) if given.ndim > 1 else (task.n_states,)
            shaped("initial_state", given, *shape)
            return (given - task.problem.set_point).expand_as(random_states)
        if self.episodes.length is not None or n_plants > 1:
            return random_states
        if not self._is_inert:
            return task.origin[None]
        # No input could move this plant off the set point, so it starts halfway to a corner.
        x = task.admissible(task.region.high[None] / 2)
        if self.state_bound is None:
            return x
        return x.minimum(self.state_bound.distances / 2)

    def _random_states(self, label: int | str, n_windows: int) -> Tensor:
        """States inside the region and the bound, (n_windows, B, P, n), from a labelled stream."""
        region = self.task.region
        n_plants = self.episodes.parallel
        by_member = [
            region.sample(n_windows * n_plants, stream(member.seed, f"restart/{label}"))
            for member in self.members
        ]
        x = torch.stack(by_member).unflatten(1, (n_windows, n_plants)).transpose(0, 1)
        x = self.task.admissible(x)
        if self.state_bound is None:
            return x
        return x * (self.state_bound.distances / region.scale).clamp_max(1)

    # A stretch of windows.

    def run_stretch(
        self, carry: Carry, first: int, advance: Advance | None = None, *, may_join: bool = False
    ) -> Stretch:
        """Run from the window numbered `first` to the end of its stretch, or of the whole run.

        With `may_join`, a single run whose windows are compiled goes on for some more stretches.
        """
        # The whole stretch is tabulated even where a run resumes inside it, so that the resumed
        # run repeats every rounding of an unbroken one.
        number, n_skipped = divmod(first, self.stretch_length)
        windows_before = first - n_skipped
        end = min(self.stretch_length, self.n_windows - windows_before)
        start_times = self._start_times(number)
        tables = self._tabulate_exploration(start_times)

        flow = self.flow
        if isinstance(flow, SlidingFlow) and flow.window_scan is not None:
            n_joined = _JOINED_WINDOWS // self.stretch_length
            if may_join and len(self.members) == 1 and self.episodes.parallel == 1:
                n_stretches = math.ceil(self.n_windows / self.stretch_length)
                later = range(number + 1, min(number + n_joined, n_stretches))
                further = [self._tabulate_exploration(self._start_times(each)) for each in later]
                tables = torch.cat([tables, *further])
            tables = tables[n_skipped : self.n_windows - windows_before]
            carry, outcome = flow.advance_many(flow.window_scan, carry, tables)
            return Stretch(carry, outcome, exploration=tables[:, :, -1, -1])

        advance = advance or flow.advance
        restart_states = None
        if self.episodes.restarts:
            restart_states = self._random_states(number, self.stretch_length)
        records = []
        explorations = []
        held_inputs = []
        for k in range(n_skipped, end):
            drive = self._exploration_drive(carry, tables[k], start_times[k : k + 1])
            if flow.holds_input:
                e = drive.table[:, 0, 0]
                u, carry = flow.sample_and_hold(carry, e)
                held_inputs.append(u)
                drive = _constant_drive(u, drive.table.shape)
            else:
                e = drive.table[:, -1, -1]
            explorations.append(e)

            carry, record = advance(carry, drive)
            records.append(record)

            was_outside = carry["outside"]
            if restart_states is not None:
                ended = self._episodes_that_end(carry, windows_done=windows_before + k + 1)
                if ended.is_meta or ended.any():
                    carry = flow.restart(carry, ended, restart_states[k])
                    was_outside = was_outside & ~ended
            carry = self._update_fallback(carry, was_outside)

        outcome = flow.outcome([torch.stack(parts) for parts in zip(*records, strict=True)])
        stacked_inputs = torch.stack(held_inputs) if flow.holds_input else None
        return Stretch(carry, outcome, torch.stack(explorations), stacked_inputs)

    def _start_times(self, number: int) -> Tensor:
        """Those of the windows in the stretch with this number."""
        in_stretch = torch.arange(self.stretch_length, dtype=torch.float64)
        return (number * self.stretch_length + in_stretch) * self.window

    def _episodes_that_end(self, carry: Carry, windows_done: int) -> Tensor:
        """The plants, (B, P), whose time is up, or which have passed a bound with no fallback."""
        length = self.episodes.length
        no_plant = torch.zeros_like(carry["outside"])
        if length is not None and windows_done % length == 0:
            return ~no_plant
        if self.state_bound is None or self.episodes.fallback is not None:
            return no_plant
        return self.state_bound.outside(self.flow.states(carry), was_outside=no_plant)

    def _update_fallback(self, carry: Carry, was_outside: Tensor) -> Carry:
        """The carry, with the plants marked that the fallback controls in the next window."""
        if self.state_bound is None or self.episodes.fallback is None:
            return carry
        return {**carry, "outside": self.state_bound.outside(self.flow.states(carry), was_outside)}

    # The exploration.

    def _exploration(self, start_times: Tensor, offsets: Tensor) -> Tensor:
        """e at each of the offsets from each start, (starts, offsets, B, P, m)."""
        e = torch.stack([signal(start_times, offsets) for signal in self._signals], 2)
        if self.silenced is None:
            return e
        return e * ~self.silenced[:, None, None]

    def _tabulate_exploration(self, start_times: Tensor) -> Tensor:
        """The table of a `Drive` for each window, (K, B, steps, points, P, m)."""
        e = self._exploration(start_times, self.offsets.flatten())
        return e.unflatten(1, self.offsets.shape).movedim(3, 1).contiguous()

    def _exploration_drive(self, carry: Carry, table: Tensor, start_time: Tensor) -> Drive:
        """The exploration over the window that starts at `start_time`, (1,), with any boost."""
        boost = self._boost(carry)

        def at(offset: float) -> Tensor:
            e = self._exploration(start_time, start_time.new_tensor([offset]))[0, 0]
            return e if boost is None else boost * e

        if boost is not None:
            table = table * boost[:, None, None]
        return Drive(table, at)

    def _boost(self, carry: Carry) -> Tensor | None:
        """The factor on an automatic amplitude, (B, P, 1), or None if there is none."""
        law_asks = self._may_boost and self.law.boosts_exploration and "boost" in carry
        if not (law_asks or self._boosts_near_set_point):
            return None
        boost = carry["boost"].view(-1, 1, 1) if law_asks else carry["y"].new_ones(1, 1, 1)
        distance = self.task.region.scaled_distance(self.flow.states(carry)).detach().unsqueeze(-1)
        if self._boosts_near_set_point:
            boost = boost / distance.clamp(_BOOST_PEAKS_AT, 1)
        fading = (_BOOST_ENDS_AT - distance) / (_BOOST_ENDS_AT - 1)
        return boost ** fading.clamp(0, 1).nan_to_num()


def _exploration_of(member: Member, shared: Exploration) -> Exploration:
    if member.amplitude is None:
        return shared
    return shared.with_amplitude(member.amplitude)


def _constant_drive(u: Tensor, table_shape: torch.Size) -> Drive:
    """The drive that holds the input u, (B, P, m), over a whole window."""
    table = u[:, None, None].expand(table_shape).contiguous()
    return Drive(table, at=lambda offset: u)


def _is_inert(task: ProblemTask) -> bool:
    """Whether no input moves the plant from the set point."""
    each_input_alone = task.clip(task.natural_input().diag())
    at_set_point = task.origin.expand(task.n_inputs, -1)
    dx_dt = task.simulator()(at_set_point, each_input_alone)
    return not dx_dt.is_meta and not dx_dt.any()


def _warn_of_few_frequencies(
    networks: ProblemActorCritic, exploration: Exploration, episodes: Episodes
) -> None:
    # Counting frequencies says something only for a linear problem on one unbroken trajectory.
    if episodes.restarts or not is_linear(networks.actor):
        return
    n_frequencies = exploration.frequency_count * networks.task.n_inputs * episodes.parallel
    if n_frequencies < networks.n_weights:
        warnings.warn(
            f"exploration has {n_frequencies} frequencies for {networks.n_weights} weights, too "
            "few to excite a linear problem persistently; raise exploration.count",
            stacklevel=2,
        )
