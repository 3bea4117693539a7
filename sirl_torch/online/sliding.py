"""The sliding form of a law: the delay differential equation of `core/loop.py`, for a batch.

The equation itself is the core's `LearningSystem.derivative`. The core keeps the delay line and the
time in that module. Here they are entries of the carry, so that a window is a pure function of
tensors, which can be compiled, stored, or computed again for a gradient.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sirl_torch._compiler.scan import Arguments, Scan
from sirl_torch.core.integration import Solver, interpolation
from sirl_torch.core.laws import LawState
from sirl_torch.core.loop import LearningSystem
from sirl_torch.core.readings import PresentNetworks
from sirl_torch.online.episodes import StateBound
from sirl_torch.online.flows import Carry, Drive, Flow, Outcome, WindowRecord
from sirl_torch.online.law_state import learning_rates
from sirl_torch.online.member_laws import MemberLaws, with_attribute
from sirl_torch.problems.actor_critic import ProblemActorCritic

# These entries of the carry change in each window:
#     y        (B, P, ...): [x, the channels' integrals, W, the law's own state].
#     start    (B, P, mark): the mark at the window's start.
#     history  (B, P, steps + 1, mark): the delay line, which holds the marks of the window before.
#     gain     (B, P, 1): the learning rate, or zero until a plant has run one whole window.
#     count    (B, 1): the number of windows so far.
_CHANGING = ("y", "start", "history", "gain", "count")


class SharedWeights(LearningSystem):
    """The core's system for P plants that feed one set of weights.

    Each plant's y has a copy of W. The copies stay equal, since all follow the mean of the flows.
    """

    def tuning(
        self,
        t: Tensor,
        weights: Tensor,
        law_state: Tensor,
        error: Tensor,
        regressor: Tensor,
        rate: Tensor,
        **readings: Any,
    ) -> Tensor:
        n_plants = weights.shape[1]
        n_critics = self.channels.n_errors
        if n_critics > 1:
            error, regressor = self.as_rows(error, regressor)
            weights = weights.repeat_interleave(n_critics, 1)
            law_state = law_state.repeat_interleave(n_critics, 1)
            rate = rate.repeat_interleave(n_critics, 1)
            if readings:
                readings = self._for_each_row(readings, weights)
        tuning = super().tuning(t, weights, law_state, error, regressor, rate, **readings)
        if n_plants * n_critics == 1:
            return tuning
        return tuning.mean(1, keepdim=True).expand(-1, n_plants, -1)

    def _for_each_row(self, readings: dict[str, Any], weights: Tensor) -> dict[str, Any]:
        """The readings of each plant, repeated for each of its critics."""
        repeated = dict(readings)
        for name in readings.keys() & {"x", "u"}:
            repeated[name] = readings[name].repeat_interleave(self.channels.n_errors, 1)
        if "networks" in readings:
            repeated["networks"] = PresentNetworks(self.loop.networks, weights)
        return repeated

    def as_rows(self, error: Tensor, regressor: Tensor) -> tuple[Tensor, Tensor]:
        """E as (B, rows, 1) and delta as (B, rows, N), with a row for each plant and critic."""
        n_members = len(error)
        n_weights = self.loop.networks.n_weights
        return error.reshape(n_members, -1, 1), regressor.reshape(n_members, -1, n_weights)


class SlidingFlow(Flow):
    """The sliding form: W flows at every instant, by the window that ends at that instant.

    Attributes:
        window_scan: Where an engine has compiled `window_body`, it runs many windows in one call.
    """

    def __init__(
        self,
        networks: ProblemActorCritic,
        laws: MemberLaws,
        solver: Solver,
        window: float,
        state_bound: StateBound | None,
    ) -> None:
        super().__init__(networks, laws, solver, window, state_bound)
        law_state = self.law.start(networks, networks.weights()[None])
        n_law_states = law_state["flowing"].shape[-1] if "flowing" in law_state else 0
        self.system = SharedWeights(self.loop, self.law, solver, window, n_law_states)
        self.channels = self.loop.channels
        self.window_scan: Scan | None = None
        self._where_weights_start = self.task.n_states + self.channels.size

        # A fixed-step solver evaluates the field at the same points of every window. So their
        # places in the window, and the rows that interpolate the delay line there, are tabulated.
        fractions = solver.fractions(inward=False)[:, :-1]
        rows = interpolation(fractions.flatten(), solver.n_steps).to(self.task.dtype_and_device)
        self._interpolation = rows.unflatten(0, fractions.shape)[:, None, None]
        self._fractions = fractions.to(self.task.dtype_and_device)[:, None]

    # The carry.

    def weights(self, carry: Carry) -> Tensor:
        return carry["y"][:, 0].narrow(-1, self._where_weights_start, self.networks.n_weights)

    def _first_entries(self, x: Tensor, weights: Tensor, law_state: LawState) -> Carry:
        law_state = dict(law_state)
        tuned = weights
        if "flowing" in law_state:
            tuned = torch.cat([weights, law_state.pop("flowing")], -1)
        return {**law_state, **self._with_no_past(x, tuned), "count": x.new_zeros(len(x), 1)}

    def _restarted_entries(self, carry: Carry, x: Tensor) -> Carry:
        return self._with_no_past(x, tuned=carry["y"][:, 0, self._where_weights_start :])

    def _with_no_past(self, x: Tensor, tuned: Tensor) -> Carry:
        """The entries of plants that start at x. `tuned` is W and the law's state, (B, ...)."""
        n_members, n_plants, _ = x.shape
        for_each_plant = tuned[:, None].expand(-1, n_plants, -1)
        y = torch.cat([pad(x, (0, self.channels.size)), for_each_plant], -1)
        mark = self.loop.mark(y)
        return {
            "y": y,
            "start": mark,
            "history": x.new_zeros(n_members, n_plants, self.solver.n_steps + 1, mark.shape[-1]),
            "gain": x.new_zeros(n_members, n_plants, 1),
        }

    def _learning_rate(self, carry: Carry) -> Tensor:
        """(B,). A law that has no rate gets 1."""
        rates = learning_rates(carry)
        return torch.ones_like(carry["count"][:, 0]) if rates is None else rates

    # One window.

    def advance(self, carry: Carry, drive: Drive) -> tuple[Carry, WindowRecord]:
        """The record is y at the window's end, and the marks at both of its ends."""
        y, marks = self._integrate(carry, drive)
        delay_line, next_y = self.system.rebased(marks, y)
        delay_line = delay_line.movedim(0, 2).contiguous()
        gain = self._learning_rate(carry).view(-1, 1, 1).expand_as(carry["gain"])
        changed = {
            "y": next_y,
            "start": delay_line.select(2, -1),
            "history": delay_line,
            "gain": gain.contiguous(),
            "count": carry["count"] + 1,
        }
        return carry | changed, (y, marks[0], marks[-1])

    def outcome(self, records: WindowRecord) -> Outcome:
        y, first_mark, last_mark = records
        x, _, weights, law_state = y.split(self.system.sizes, -1)
        # The channels take one leading axis, so all windows are measured as one large batch.
        error, regressor = self.channels.measure(
            last_mark.flatten(0, 1), first_mark.flatten(0, 1), weights.flatten(0, 1)
        )
        error, regressor = self.system.as_rows(error, regressor)
        windows_and_members = y.shape[:2]
        flowing = {"flowing": law_state[:, :, 0].flatten(0, 1)} if law_state.numel() else {}
        logged = self.state_log.flat(flowing, windows_and_members.numel())
        return Outcome(
            states=x,
            weights=weights[:, :, 0],
            error=error.unflatten(0, windows_and_members)[..., 0],
            regressor=regressor.unflatten(0, windows_and_members),
            reinforcement=(last_mark - first_mark)[..., self.channels.size - 1],
            law_state=logged.unflatten(0, windows_and_members),
        )

    def _integrate(self, carry: Carry, drive: Drive) -> tuple[Tensor, Tensor]:
        """y at a window's end, and the marks at all its samples, (steps + 1, B, P, mark)."""
        if not self.solver.adaptive:
            path, marks = self.step_scan(*self.step_arguments(carry, drive.table))
            return path[-1], torch.cat([carry["start"][None], marks])

        def field(t: float, y: Tensor, drive_now: Tensor) -> Tensor:
            fraction = torch.tensor([t / self.window], dtype=torch.float64)
            delayed_mark = interpolation(fraction, self.solver.n_steps)[0].to(y) @ carry["history"]
            now = carry["count"][0, 0] * self.window + t
            fixed = (carry["gain"], carry["outside"], self.laws.numbers)
            return self._field(y, now, drive_now, delayed_mark, *fixed)

        path = self._adaptive_path(field, carry["y"], drive)
        return path[-1], self.loop.mark(path)

    def step(
        self,
        y: Tensor,
        drive: Tensor,
        interpolation_rows: Tensor,
        times: Tensor,
        delay_line: Tensor,
        gain: Tensor,
        outside: Tensor,
        law_numbers: Tensor,
    ) -> list[Tensor]:
        """y one step later, and its mark."""
        delayed_marks = (interpolation_rows @ delay_line).unbind(-2)
        # All members share their times. The drive's last point is the step's end, and is not used.
        points = zip(times[0], drive.unbind(1), delayed_marks, strict=False)
        at_each_point = [(*point, gain, outside, law_numbers) for point in points]
        y = self.solver.step(self._field, y, self.step_size, at_each_point)
        return [y, self.loop.mark(y)]

    def step_arguments(self, carry: Carry, table: Tensor) -> Arguments:
        interpolation_rows = self._interpolation.expand(-1, len(table), -1, -1, -1)
        times = (carry["count"] + self._fractions) * self.window
        for_each_step = [table.transpose(0, 1), interpolation_rows, times]
        law_numbers = carry.get("law_numbers", self.laws.numbers)
        fixed = [carry["history"], carry["gain"], carry["outside"], law_numbers]
        return [carry["y"]], for_each_step, fixed

    def _field(
        self,
        y: Tensor,
        t: Tensor,
        drive: Tensor,
        delayed_mark: Tensor,
        gain: Tensor,
        outside: Tensor,
        law_numbers: Tensor,
    ) -> Tensor:
        by_member = (y, drive, delayed_mark, gain, outside)
        if not self.laws.differ:
            return self._derivative(self.system, t, *by_member)
        derivatives = []
        for member, law in enumerate(self.laws.with_numbers(law_numbers)):
            system = with_attribute(self.system, "law", law)
            alone = [tensor[member : member + 1] for tensor in by_member]
            derivatives.append(self._derivative(system, t, *alone))
        return torch.cat(derivatives)

    def _derivative(
        self,
        system: SharedWeights,
        t: Tensor,
        y: Tensor,
        drive: Tensor,
        delayed_mark: Tensor,
        gain: Tensor,
        outside: Tensor,
    ) -> Tensor:
        def input_rule(x: Tensor, mu: Tensor) -> Tensor:
            return self.applied_input(x, mu, drive, outside)

        return system.derivative(t, y, input_rule, delayed_mark, gain)

    # Many windows in one call, for a fixed-step solver with nothing to do between windows.

    def window_body(self, *tensors: Tensor) -> list[Tensor]:
        """`advance` as the body of a `Scan`, on the tensors of `window_arguments`."""
        *changing, table, rate, outside, law_numbers = tensors
        carry = {**_named(changing), "rate": rate, "outside": outside, "law_numbers": law_numbers}
        carry, record = self.advance(carry, Drive(table))
        return [*(carry[name] for name in _CHANGING), *record]

    def window_arguments(self, carry: Carry, tables: Tensor) -> Arguments:
        """The arguments with which a scan of `window_body` runs a window for each of `tables`."""
        changing = [carry[name] for name in _CHANGING]
        fixed = [self._learning_rate(carry), carry["outside"], self.laws.numbers]
        return changing, [tables], fixed

    def advance_many(self, scan: Scan, carry: Carry, tables: Tensor) -> tuple[Carry, Outcome]:
        """The carry after K windows, and their outcome, by a scan of `window_body`."""
        outputs = scan(*self.window_arguments(carry, tables))
        after_last_window = [by_window[-1] for by_window in outputs[: len(_CHANGING)]]
        records = outputs[len(_CHANGING) :]
        return carry | _named(after_last_window), self.outcome(records)


def _named(changing: Sequence[Tensor]) -> Carry:
    return dict(zip(_CHANGING, changing, strict=True))
