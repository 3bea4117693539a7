"""One window of the closed loop under a tuning law, for B members with P plants each.

`Flow` is what the two forms of a law share. The held form is here, and the sliding form is in
`sliding`. Their class names and the keys of their carries are in stored runs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sirl_torch._compiler.scan import Arguments, Scan
from sirl_torch.core.closed_loop import ClosedLoop
from sirl_torch.core.integration import Solver
from sirl_torch.core.laws import LawState, Measurement
from sirl_torch.core.windows import Windows
from sirl_torch.online.episodes import StateBound
from sirl_torch.online.law_state import OF_THE_RUN, StateLog, as_entries, from_entries
from sirl_torch.online.member_laws import MemberLaws
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.sources.collection import ESCAPE
from sirl_torch.sources.windows import even_windows

# A carry is all that a run takes from one window to the next. Each entry has the members on its
# first axis. Beside the law's state and the entries of each flow, it holds these:
#     y             (B, P, ...): what is integrated. It starts with the state x.
#     outside       (B, P): whether the fallback is in control.
#     stage_memory  (B, P, ...): the memory of the user's stages, if they have any.
Carry = dict[str, Tensor]

# A flow keeps these tensors of each window, and later computes an `Outcome` from many at once.
WindowRecord = Sequence[Tensor]

# This gives dy/dt from the time in the window, in seconds, and y.
Field = Callable[[float, Tensor], Tensor]


class Drive(NamedTuple):
    """The signal that drives the closed loop over one window.

    It is the exploration e. Where the flow `holds_input`, it is the whole input u instead.

    Attributes:
        table: (B, steps, points, P, m). The points of a step are the times at which a fixed-step
            solver evaluates the field, and then the step's end.
        at: From any time in the window to (B, P, m), for an adaptive solver.
    """

    table: Tensor
    at: Callable[[float], Tensor] | None = None


class Outcome(NamedTuple):
    """The ends of K windows. With several critics, E and delta have that many rows for a plant."""

    states: Tensor  # These are (K, B, P, n).
    weights: Tensor  # These are (K, B, N).
    error: Tensor  # This is E, (K, B, P).
    regressor: Tensor  # This is delta, (K, B, P, N).
    reinforcement: Tensor  # This is rho, (K, B, P).
    law_state: Tensor  # This is what the flow's `state_log` keeps of it, (K, B, S).


class Flow(ABC):
    """The closed loop and a law, as a map from the carry of one window to that of the next.

    Args:
        networks: They give the task.
        laws: They change the weights.
        solver: Its steps are settled.
        window: T, in seconds.
        state_bound: Past it, its fallback takes over. None if there is no fallback.

    Attributes:
        holds_input: Whether the user's stages have memory. They then run once a window, in
            `sample_and_hold`, and the input stays constant until the next.
        law: That of the first member.
        state_log: What is logged of the law's state. `begin` sets it.
        step_scan: It repeats `step` over a window. An engine may put a faster one here.
    """

    state_log: StateLog

    def __init__(
        self,
        networks: ProblemActorCritic,
        laws: MemberLaws,
        solver: Solver,
        window: float,
        state_bound: StateBound | None,
    ) -> None:
        self.networks = networks
        self.task = networks.task
        self.laws = laws
        self.law = laws.first
        self.solver = solver
        self.window = window
        self.state_bound = state_bound
        self.step_size = window / solver.n_steps
        self.loop = ClosedLoop(networks, regressor=True)
        self.holds_input = self.task.stages_have_memory
        self.step_scan = Scan(self.step)

    # The carry.

    def begin(self, x: Tensor, weights: Tensor) -> Carry:
        """The first carry, from the states, (B, P, n), and the weights, (B, N)."""
        law_state = self.laws.start(self.networks, weights)
        self.state_log = StateLog(self.law, law_state, weights)
        carry = self._first_entries(x, weights, law_state)
        carry["outside"] = torch.zeros_like(x[..., 0], dtype=torch.bool)
        if self.holds_input:
            carry["stage_memory"] = self.task.first_memory(x)
        return carry

    def restart(self, carry: Carry, chosen: Tensor, x: Tensor) -> Carry:
        """The carry with the `chosen` plants, (B, P), at the states x and with no past."""
        restarted = self._restarted_entries(carry, x)
        if self.holds_input:
            restarted["stage_memory"] = self.task.first_memory(x)
        carry = dict(carry)
        for name, value in restarted.items():
            carry[name] = torch.where(broadcastable(chosen, value), value, carry[name]).contiguous()
        return carry

    def states(self, carry: Carry) -> Tensor:
        """x, (B, P, n)."""
        return carry["y"][..., : self.task.n_states]

    @abstractmethod
    def weights(self, carry: Carry) -> Tensor:
        """W, (B, N)."""

    @abstractmethod
    def _first_entries(self, x: Tensor, weights: Tensor, law_state: LawState) -> Carry:
        """The entries that the law and this form add to the first carry."""

    @abstractmethod
    def _restarted_entries(self, carry: Carry, x: Tensor) -> Carry:
        """The entries that a restart changes, as if all plants restarted at x."""

    # The input.

    def applied_input(self, x: Tensor, mu: Tensor, drive: Tensor, outside: Tensor) -> Tensor:
        """The input that reaches the plant at one instant, given the `Drive`'s value there."""
        if self.holds_input:
            return drive
        return self.task.apply(self._wanted_input(x, mu, drive, outside), x)

    def sample_and_hold(self, carry: Carry, e: Tensor) -> tuple[Tensor, Carry]:
        """Run the stages at a window's start. It gives u, (B, P, m), and their next memory."""
        x = self.states(carry)
        mu = self.policy(self.weights(carry), x)
        wanted = self._wanted_input(x, mu, e, carry["outside"])
        u, memory = self.task.apply_sample(wanted, x, carry["stage_memory"])
        return u, {**carry, "stage_memory": memory}

    def policy(self, weights: Tensor, x: Tensor) -> Tensor:
        """mu, within its limits, for the weights, (B, N), at the states x, (B, rows, n)."""
        return self.task.constrain(self.networks.policy(weights, x), x)

    def _wanted_input(self, x: Tensor, mu: Tensor, e: Tensor, outside: Tensor) -> Tensor:
        """u = mu + e, equation (17), or the fallback's input where the state is `outside`."""
        u = mu + e
        if self.state_bound is None:
            return u
        return torch.where(outside.unsqueeze(-1), self.state_bound.fallback_input(x, u), u)

    # One window.

    @abstractmethod
    def advance(self, carry: Carry, drive: Drive) -> tuple[Carry, WindowRecord]:
        """The carry one window later, and the record of that window."""

    @abstractmethod
    def outcome(self, records: WindowRecord) -> Outcome:
        """The outcome of K windows, from their records stacked along a first axis."""

    @abstractmethod
    def step(self, *args: Any, **kwargs: Any) -> list[Tensor]:
        """One step of a fixed-step solver, as the body of a `Scan`. Its first output is y."""

    @abstractmethod
    def step_arguments(self, carry: Carry, table: Tensor) -> Arguments:
        """The arguments with which `step_scan` runs one window under a `Drive`'s table."""

    def _adaptive_path(
        self, field: Callable[[float, Tensor, Tensor], Tensor], y: Tensor, drive: Drive
    ) -> Tensor:
        """A window's samples, (steps + 1, B, ...), of dy/dt = field(t, y, the drive at t)."""
        drive_at = drive.at
        if drive_at is None:
            raise TypeError("an adaptive solver needs the drive at any time")

        def of_all_members(t: float, y: Tensor) -> Tensor:
            return field(t, y, drive_at(t))

        path = self.solver.integrate(of_all_members, y, self.window)
        if len(y) == 1 or path[-1].isfinite().all():
            return path
        # One member that escapes makes the solver fail for all, so each is integrated alone.
        for member in range(len(y)):
            alone = partial(_of_one_member, of_all_members, member)
            path[:, member] = self.solver.integrate(alone, y.nan_to_num(), self.window)[:, member]
        return path


class HeldFlow(Flow):
    """The held form: W stands still while the plant runs a window, and then the law changes it.

    Here y is just x, and the carry has W as "weights".
    """

    def weights(self, carry: Carry) -> Tensor:
        return carry["weights"]

    def _first_entries(self, x: Tensor, weights: Tensor, law_state: LawState) -> Carry:
        return {**as_entries(law_state), "y": x, "weights": weights}

    def _restarted_entries(self, carry: Carry, x: Tensor) -> Carry:
        return {"y": x}

    def advance(self, carry: Carry, drive: Drive) -> tuple[Carry, WindowRecord]:
        weights = carry["weights"].contiguous()
        path = self._run_plant(carry, drive)

        # The samples of an escaped plant are zeroed, so that the law reads nothing infinite.
        valid = self.task.region.scaled_distance(path[-1]) < ESCAPE
        x = torch.where(valid[..., None, None], path.movedim(0, 2).contiguous(), 0.0)
        actor_output = self.networks.policy(weights, x.flatten(1, 2)).unflatten(1, x.shape[1:3])
        mu = self.task.constrain(actor_output, x)
        windows = self._windows(x, mu, drive.table, carry["outside"])

        error, regressor = self.networks.on(windows).linearise(weights, self.task.discount)
        measured = Measurement(error, regressor, windows, valid, self.window)
        weights, law_state = self.laws.update(self.networks, weights, from_entries(carry), measured)

        unchanged = {name: carry[name] for name in carry if name in OF_THE_RUN}
        next_carry = {**as_entries(law_state), **unchanged, "y": path[-1], "weights": weights}
        reinforcement = windows.integrate(self.task.cost(x, mu))
        logged = self.state_log.flat(law_state, len(weights))
        return next_carry, Outcome(path[-1], weights, error, regressor, reinforcement, logged)

    def outcome(self, records: WindowRecord) -> Outcome:
        return Outcome(*records)

    def _run_plant(self, carry: Carry, drive: Drive) -> Tensor:
        """The states at the start of a window and after each step, (steps + 1, B, P, n)."""
        x = carry["y"].contiguous()
        if not self.solver.adaptive:
            (after_each_step,) = self.step_scan(*self.step_arguments(carry, drive.table))
            return torch.cat([x[None], after_each_step])

        def field(t: float, x: Tensor, drive_now: Tensor) -> Tensor:
            return self._field(x, drive_now, carry["weights"], carry["outside"])

        return self._adaptive_path(field, x, drive)

    def _windows(self, x: Tensor, mu: Tensor, table: Tensor, outside: Tensor) -> Windows:
        """The window of each plant, from x and mu at its samples, (B, P, steps + 1, ...)."""
        # The input may jump between two steps, so it is computed at both ends of each step.
        by_point = table.permute(2, 0, 3, 1, 4)
        outside = outside.unsqueeze(-1)
        at_starts = self.applied_input(x[:, :, :-1], mu[:, :, :-1], by_point[0], outside)
        at_ends = self.applied_input(x[:, :, 1:], mu[:, :, 1:], by_point[-1], outside)
        return even_windows(x, at_starts, at_ends, x.new_tensor(self.window))

    def step(self, x: Tensor, drive: Tensor, weights: Tensor, outside: Tensor) -> list[Tensor]:
        at_each_point = [(drive_now, weights, outside) for drive_now in drive.unbind(1)]
        return [self.solver.step(self._field, x, self.step_size, at_each_point)]

    def step_arguments(self, carry: Carry, table: Tensor) -> Arguments:
        return [carry["y"]], [table.transpose(0, 1)], [carry["weights"], carry["outside"]]

    def _field(self, x: Tensor, drive: Tensor, weights: Tensor, outside: Tensor) -> Tensor:
        u = self.applied_input(x, self.policy(weights, x), drive, outside)
        return self.loop.plant(x, u)


def broadcastable(mask: Tensor, values: Tensor) -> Tensor:
    """A mask over the leading axes of `values`, with an axis of length 1 for each further one."""
    n_further_axes = values.ndim - mask.ndim
    return mask.view(*mask.shape, *(1 for _ in range(n_further_axes)))


def _of_one_member(field: Field, member: int, t: float, y: Tensor) -> Tensor:
    """The field, with all other members standing still."""
    is_member = torch.arange(len(y), device=y.device) == member
    return torch.where(is_member[:, None, None], field(t, y), 0.0)
