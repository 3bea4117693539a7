"""The closed loop over one window. Shapes: B members, P plants for each, and N weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sirl_torch._compiler.scan import Arguments, Scan
from sirl_torch.core.closed_loop import ClosedLoop
from sirl_torch.core.integration import Solver
from sirl_torch.core.laws import Law
from sirl_torch.online.episodes import StateBound
from sirl_torch.online.tuning import applied, at_once, measure, wanted_input
from sirl_torch.problems.actor_critic import ProblemActorCritic
from sirl_torch.sources.collection import ESCAPE
from sirl_torch.sources.windows import even_windows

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
        self,
        model: ProblemActorCritic,
        law: Law,
        solver: Solver,
        window: float,
        state_bound: StateBound | None,
    ):
        self.model, self.task = model, model.task
        self.law, self.solver, self.window, self.state_bound = law, solver, window, state_bound
        self.size = window / solver.n_steps
        self.loop = ClosedLoop(model, regressor=True)
        self.holds_input = self.task.stages_have_memory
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

    def weights(self, carry: Carry) -> Tensor:
        """(B, N)."""
        return carry["weights"]

    def held_input(self, carry: Carry, e: Tensor) -> tuple[Tensor, Carry]:
        """For stages with memory: the input to hold over the next window, (B, P, m)."""
        x = self.states(carry)
        mu = self.task.constrain(self.model.policy(self.weights(carry), x), x)
        wanted = wanted_input(self.state_bound, x, mu, e, carry["outside"])
        u, memory = self.task.apply_sample(wanted, x, carry["stage_memory"])
        return u, {**carry, "stage_memory": memory}

    def states(self, carry: Carry) -> Tensor:
        return carry["y"][..., : self.task.n_states]

    def applied(self, x: Tensor, mu: Tensor, e: Tensor, outside: Tensor) -> Tensor:
        if self.holds_input:  # the table then holds the held input
            return e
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
        return self.loop.plant(x, self.applied(x, mu, e, outside))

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
        valid = task.region.scaled_distance(samples[-1]) < ESCAPE
        x = torch.where(valid[..., None, None], samples.movedim(0, 2).contiguous(), 0.0)
        mu = task.constrain(model.policy(weights, x.flatten(1, 2)).unflatten(1, x.shape[1:3]), x)
        table, held = drive.rows.permute(2, 0, 3, 1, 4), outside.unsqueeze(-1)
        after = self.applied(x[:, :, :-1], mu[:, :, :-1], table[0], held)
        before = self.applied(x[:, :, 1:], mu[:, :, 1:], table[-1], held)
        windows = even_windows(x, after, before, x.new_tensor(self.window))
        measured = at_once(measure(model, weights, windows, valid, self.window))
        state = {name: value for name, value in carry.items() if name not in self._OWN}
        stages = {name: state.pop(name) for name in ["stage_memory"] if name in state}
        weights, state = self.law.update(model, weights, state, measured)
        cost = windows.integrate(task.cost(x, mu))
        record = samples[-1], weights, measured.error, measured.regressor, cost
        return {**state, **stages, "y": samples[-1], "weights": weights, "outside": outside}, record

    def outcome(self, *records: Tensor) -> Outcome:
        return Outcome(*records)

    def restart(self, carry: Carry, chosen: Tensor, x: Tensor) -> Carry:
        return {**carry, "y": torch.where(chosen.unsqueeze(-1), x, carry["y"])}
