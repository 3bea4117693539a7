"""The closed loop over one window. Shapes: B members, P plants for each, and N weights."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sirl_torch._bellman.linearised import paper_terms
from sirl_torch._bellman.model import Model
from sirl_torch._bellman.windows import even_windows
from sirl_torch._compiler.scan import Arguments, Scan
from sirl_torch._online.laws import Law
from sirl_torch._online.tuning import applied, at_once, measure
from sirl_torch._simulation.collection import ESCAPE
from sirl_torch._simulation.episodes import StateBound
from sirl_torch._simulation.solver import Solver, interpolation

# All that a run carries from one window to the next. The first axis of each entry is the member.
Carry = dict[str, Tensor]


class Drive(NamedTuple):
    """The exploration over one window."""

    rows: Tensor  # e at the stages and the end of each step: (B, steps, stages + 1, P, m)
    at: Any = None  # e at any offset, (B, P, m), for adaptive solvers


class Outcome(NamedTuple):
    """The ends of K windows; each entry starts with the axes (K, B)."""

    states: Tensor  # (K, B, P, n)
    weights: Tensor  # (K, B, N)
    error: Tensor  # (K, B, P)
    regressor: Tensor  # (K, B, P, N)
    reinforcement: Tensor  # (K, B, P): the paper's rho


class Flow:
    """What both forms share. `y` starts with the state, and `outside` marks fallback control."""

    def __init__(
        self, model: Model, law: Law, solver: Solver, window: float, state_bound: StateBound | None
    ):
        self.model, self.task, self.plant = model, model.task, model.task.simulator()
        self.law, self.solver, self.window, self.state_bound = law, solver, window, state_bound
        self.size = window / solver.n_steps
        # An engine may put a compiled twin here, or one for a whole stretch in `windows`.
        self.steps = Scan(self.step)
        self.windows: Scan | None = None

    def begin(self, x: Tensor, weights: Tensor) -> Carry:
        raise NotImplementedError

    def step(self, y: Tensor, e: Tensor, *others: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def step_arguments(self, carry: Carry, rows: Tensor) -> Arguments:
        """For `steps`, over one window."""
        raise NotImplementedError

    def advance(self, carry: Carry, drive: Drive) -> tuple[Carry, tuple[Tensor, ...]]:
        """The carry one window later, and the record that `outcome` reads."""
        raise NotImplementedError

    def outcome(self, *records: Tensor) -> Outcome:
        raise NotImplementedError

    def restart(self, carry: Carry, chosen: Tensor, x: Tensor) -> Carry:
        raise NotImplementedError

    def states(self, carry: Carry) -> Tensor:
        return carry["y"][..., : self.task.n_states]

    def applied(self, x: Tensor, mu: Tensor, e: Tensor, outside: Tensor) -> Tensor:
        return applied(self.task, self.state_bound, x, mu, e, outside)

    def integrate(self, field: Callable[[float, Tensor], Tensor], y: Tensor) -> Tensor:
        """An adaptive window. If it fails, each member goes alone, so that one spoils no other."""
        path = self.solver.integrate(field, y, self.window)
        if len(y) == 1 or path[-1].isfinite().all():
            return path
        for member, alone in enumerate(torch.eye(len(y), dtype=torch.bool, device=y.device)):

            def own(t: float, y: Tensor, alone: Tensor = alone) -> Tensor:
                return torch.where(alone[:, None, None], field(t, y), 0.0)

            path[:, member] = self.solver.integrate(own, y.nan_to_num(), self.window)[:, member]
        return path


class SlidingFlow(Flow):
    """The paper's delay differential equation, by the method of steps.

    y = [x, integrals, W]. The channels are [phi_c - gamma int phi_c, int 2 phi_a (x) R e, int r],
    so that [delta, rho] is the channels now less the channels one window ago. Those are
    interpolated, rather than the state: their weighted sum is constant at the optimum, so
    interpolation adds no bias there.
    """

    _CHANGING = ("y", "start", "history", "gain")

    def __init__(
        self, model: Model, law: Law, solver: Solver, window: float, state_bound: StateBound | None
    ):
        super().__init__(model, law, solver, window, state_bound)
        like, size = self.task.like, model.n_weights
        self.critic_basis, self.actor_basis = model.bases()
        self.parts = [self.task.n_states, size + 1, size]
        fractions = solver.fractions(inward=False)[:, :-1]
        matrix = interpolation(fractions.flatten(), solver.n_steps).to(like)
        self.lookups = matrix.unflatten(0, fractions.shape)[:, None, None]
        self.clear = torch.cat([like.new_full([n], i != 1) for i, n in enumerate(self.parts)])

    def begin(self, x: Tensor, weights: Tensor) -> Carry:
        integrals = x.new_zeros(*x.shape[:2], self.parts[1])
        y = torch.cat([x, integrals, weights[:, None].expand(-1, x.shape[1], -1)], -1)
        return {
            **self.law.start(self.model, weights),
            "y": y,
            "start": self.channels(y),
            "history": x.new_zeros(*x.shape[:2], self.solver.n_steps + 1, self.parts[1]),
            # The rate, or 0 until a whole window has passed since the plant's start.
            "gain": x.new_zeros(*x.shape[:2], 1),
            "outside": torch.zeros_like(x[..., 0], dtype=torch.bool),
        }

    def channels(self, y: Tensor) -> Tensor:
        x, integrals, _ = y.split_with_sizes(self.parts, -1)
        return self._channels(self.critic_basis(x), integrals)

    def _channels(self, features: Tensor, integrals: Tensor) -> Tensor:
        return integrals + torch.constant_pad_nd(features, (0, self.model.sizes[1] + 1))

    @staticmethod
    def measure(change: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """E = W' delta + rho, and delta."""
        delta, rho = change.split_with_sizes([change.shape[-1] - 1, 1], -1)
        return (weights * delta).sum(-1, keepdim=True) + rho, delta

    def field(self, y: Tensor, e: Tensor, delayed: Tensor, gain: Tensor, outside: Tensor) -> Tensor:
        task = self.task
        x, integrals, weights = y.split_with_sizes(self.parts, -1)
        phi_c, phi_a = self.critic_basis(x), self.actor_basis(x).unsqueeze(-1)
        mu = task.constrain((phi_a * self.model.actor_matrix(weights)).sum(-2), x)
        u = self.applied(x, mu, e, outside)
        reinforcement, slope = paper_terms(task, task.cost.rest(x, u), mu, u)
        error, delta = self.measure(self._channels(phi_c, integrals) - delayed, weights)
        tuning = self.law.flow(gain, error, delta)
        if y.shape[1] > 1:
            tuning = tuning.mean(1, keepdim=True).expand_as(weights)
        decay = phi_c * -task.discount if task.discount else torch.zeros_like(phi_c)
        actor_channels = (phi_a * slope.unsqueeze(-2)).flatten(-2)
        return torch.cat(
            [self.plant(x, u), decay, actor_channels, reinforcement.unsqueeze(-1), tuning], -1
        )

    def step(self, y: Tensor, e: Tensor, *others: Tensor) -> list[Tensor]:
        lookup, history, gain, outside = others
        delayed = (lookup @ history).unbind(-2)
        drives = [(*stage, gain, outside) for stage in zip(e.unbind(1), delayed, strict=False)]
        y = self.solver.step(self.field, y, self.size, drives)
        return [y, self.channels(y)]

    def step_arguments(self, carry: Carry, rows: Tensor) -> Arguments:
        series = rows.transpose(0, 1), self.lookups.expand(-1, len(rows), -1, -1, -1)
        return [carry["y"]], series, [carry["history"], carry["gain"], carry["outside"]]

    def advance(self, carry: Carry, drive: Drive) -> tuple[Carry, tuple[Tensor, ...]]:
        history, gain, outside = carry["history"], carry["gain"], carry["outside"]
        if self.solver.adaptive:

            def field(t: float, y: Tensor) -> Tensor:
                lookup = interpolation(
                    torch.tensor([t / self.window], dtype=torch.float64), self.solver.n_steps
                )
                return self.field(y, drive.at(t), lookup[0].to(y) @ history, gain, outside)

            path = self.integrate(field, carry["y"])
            samples = self.channels(path)
        else:
            path, later = self.steps(*self.step_arguments(carry, drive.rows))
            samples = torch.cat([carry["start"][None], later])
        # The integrals restart from zero in each window, so that they keep their precision.
        y = path[-1]
        history = samples.movedim(0, 2) - y.narrow(-1, *self.parts[:2]).unsqueeze(2)
        gain = carry["rate"].view(-1, 1, 1).expand_as(gain).contiguous()
        changed = y * self.clear, history.select(2, -1), history.contiguous(), gain
        return carry | dict(zip(self._CHANGING, changed, strict=True)), (y, samples[0], samples[-1])

    def window_arguments(self, carry: Carry, table: Tensor) -> Arguments:
        return [carry[name] for name in self._CHANGING], [table], [carry["rate"], carry["outside"]]

    def window_of(self, *tensors: Tensor) -> list[Tensor]:
        """`advance` as the body of a scan, for a fixed step."""
        carry = dict(zip((*self._CHANGING, "rows", "rate", "outside"), tensors, strict=True))
        carry, record = self.advance(carry, Drive(carry["rows"]))
        return [*(carry[name] for name in self._CHANGING), *record]

    def advance_all(self, carry: Carry, table: Tensor) -> tuple[Carry, Sequence[Tensor]]:
        scan = self.windows or Scan(self.window_of)
        outputs, size = scan(*self.window_arguments(carry, table)), len(self._CHANGING)
        later = {name: rows[-1] for name, rows in zip(self._CHANGING, outputs, strict=False)}
        return carry | later, outputs[size:]

    def outcome(self, *records: Tensor) -> Outcome:
        y, first, last = records
        x, _, weights = y.split(self.parts, -1)
        error, delta = self.measure(last - first, weights)
        return Outcome(x, weights[:, :, 0], error[..., 0], delta, (last - first)[..., -1])

    def restart(self, carry: Carry, chosen: Tensor, x: Tensor) -> Carry:
        fresh, carry = self.begin(x, carry["y"][:, 0, -self.parts[2] :]), dict(carry)
        for name in self._CHANGING:
            mask = chosen.view(*chosen.shape, *[1] * (fresh[name].ndim - 2))
            carry[name] = torch.where(mask, fresh[name], carry[name]).contiguous()
        return carry


class HeldFlow(Flow):
    """The weights stand still while the plant runs a window; then the law changes them. y = x."""

    _OWN = ("y", "weights", "outside")

    def begin(self, x: Tensor, weights: Tensor) -> Carry:
        outside = torch.zeros_like(x[..., 0], dtype=torch.bool)
        return {
            **self.law.start(self.model, weights),
            "y": x,
            "weights": weights,
            "outside": outside,
        }

    def field(self, x: Tensor, e: Tensor, weights: Tensor, outside: Tensor) -> Tensor:
        mu = self.task.constrain(self.model.policy(weights, x), x)
        return self.plant(x, self.applied(x, mu, e, outside))

    def step(self, y: Tensor, e: Tensor, *others: Tensor) -> list[Tensor]:
        return [self.solver.step(self.field, y, self.size, [(row, *others) for row in e.unbind(1)])]

    def step_arguments(self, carry: Carry, rows: Tensor) -> Arguments:
        return [carry["y"]], [rows.transpose(0, 1)], [carry["weights"], carry["outside"]]

    def advance(self, carry: Carry, drive: Drive) -> tuple[Carry, tuple[Tensor, ...]]:
        model, task = self.model, self.task
        y, weights, outside = (carry[name].contiguous() for name in self._OWN)
        if self.solver.adaptive:
            samples = self.integrate(lambda t, x: self.field(x, drive.at(t), weights, outside), y)
        else:
            samples = torch.cat([y[None], *self.steps(*self.step_arguments(carry, drive.rows))])
        valid = task.region.reach(samples[-1]) < ESCAPE
        x = torch.where(valid[..., None, None], samples.movedim(0, 2).contiguous(), 0.0)
        mu = task.constrain(model.policy(weights, x.flatten(1, 2)).unflatten(1, x.shape[1:3]), x)
        table, held = drive.rows.permute(2, 0, 3, 1, 4), outside.unsqueeze(-1)
        after = self.applied(x[:, :, :-1], mu[:, :, :-1], table[0], held)
        before = self.applied(x[:, :, 1:], mu[:, :, 1:], table[-1], held)
        windows = even_windows(x, after, before, x.new_tensor(self.window))
        measured = at_once(measure(model, weights, windows, valid, self.window))
        state = {name: value for name, value in carry.items() if name not in self._OWN}
        weights, state = self.law.update(model, weights, state, measured)
        cost = windows.integrate(task.cost(x, mu))
        record = samples[-1], weights, measured.error, measured.regressor, cost
        return {**state, "y": samples[-1], "weights": weights, "outside": outside}, record

    def outcome(self, *records: Tensor) -> Outcome:
        return Outcome(*records)

    def restart(self, carry: Carry, chosen: Tensor, x: Tensor) -> Carry:
        return {**carry, "y": torch.where(chosen.unsqueeze(-1), x, carry["y"])}
