"""The paper's delay differential equation. Shapes: B members, P plants for each, and N weights."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from sirl_torch._compiler.scan import Arguments, Scan
from sirl_torch.core.integration import Solver, interpolation
from sirl_torch.core.laws import Law
from sirl_torch.core.loop import LearningSystem
from sirl_torch.online.episodes import StateBound
from sirl_torch.online.flows import Carry, Drive, Flow, Outcome
from sirl_torch.problems.actor_critic import ProblemActorCritic


class SharedWeights(LearningSystem):
    """The core's system for P plants that feed one set of weights, so their flows are averaged."""

    def tuning(
        self,
        t: Tensor,
        weights: Tensor,
        law_state: Tensor,
        error: Tensor,
        regressor: Tensor,
        rate: Tensor,
    ) -> Tensor:
        n_plants, n_critics = weights.shape[1], self.channels.n_errors
        if n_critics > 1:
            error, regressor = self.rows(error, regressor)
            weights, law_state, rate = (
                v.repeat_interleave(n_critics, 1) for v in (weights, law_state, rate)
            )
        tuning = super().tuning(t, weights, law_state, error, regressor, rate)
        if tuning.shape[1] > 1:
            tuning = tuning.mean(1, keepdim=True).expand(-1, n_plants, -1)
        return tuning

    def rows(self, error: Tensor, regressor: Tensor) -> tuple[Tensor, Tensor]:
        """E, (B, rows, 1), and delta, (B, rows, N), with a row for each plant and critic."""
        return error.reshape(len(error), -1, 1), regressor.reshape(len(error), -1, self.sizes[2])


class SlidingFlow(Flow):
    """By the method of steps. y = [x, integrals, W, the law's flowing state].

    The marks of the window before are the delay line, which each stage interpolates.
    """

    _CHANGING = ("y", "start", "history", "gain", "count")

    def __init__(
        self,
        model: ProblemActorCritic,
        law: Law,
        solver: Solver,
        window: float,
        state_bound: StateBound | None,
    ):
        super().__init__(model, law, solver, window, state_bound)
        like, self.channels = self.task.dtype_and_device, self.loop.channels
        flowing = law.start(model, model.weights()[None]).get("flowing", like[None])
        self.system = SharedWeights(self.loop, law, solver, window, flowing.shape[-1])
        self.parts = self.system.sizes
        fractions = solver.fractions(inward=False)[:, :-1]
        matrix = interpolation(fractions.flatten(), solver.n_steps).to(like)
        self.lookups = matrix.unflatten(0, fractions.shape)[:, None, None]
        self.fractions = fractions.to(like)[:, None]

    def begin(self, x: Tensor, weights: Tensor) -> Carry:
        state = self.law.start(self.model, weights)
        tuned = torch.cat([weights, state.pop("flowing", weights[:, :0])], -1)
        return {
            **state,
            **self._at(x, tuned),
            "count": x.new_zeros(len(x), 1),  # of the windows so far
            "outside": torch.zeros_like(x[..., 0], dtype=torch.bool),
        }

    def _at(self, x: Tensor, tuned: Tensor) -> Carry:
        y = torch.cat([pad(x, (0, self.parts[1])), tuned[:, None].expand(-1, x.shape[1], -1)], -1)
        start = self.loop.mark(y)
        history = x.new_zeros(*x.shape[:2], self.solver.n_steps + 1, start.shape[-1])
        # The gain is the rate, or 0 until a whole window has passed since the plant's start.
        return {"y": y, "start": start, "history": history, "gain": x.new_zeros(*x.shape[:2], 1)}

    def restart(self, carry: Carry, chosen: Tensor, x: Tensor) -> Carry:
        fresh = self._at(x, carry["y"][:, 0, sum(self.parts[:2]) :])
        for name, value in fresh.items():
            mask = chosen.view(*chosen.shape, *[1] * (value.ndim - 2))
            fresh[name] = torch.where(mask, value, carry[name]).contiguous()
        return carry | fresh

    def field(
        self, y: Tensor, t: Tensor, e: Tensor, delayed: Tensor, gain: Tensor, outside: Tensor
    ) -> Tensor:
        return self.system.derivative(
            t, y, lambda x, mu: self.applied(x, mu, e, outside), delayed, gain
        )

    def weights(self, carry: Carry) -> Tensor:
        return carry["y"][:, 0].narrow(-1, sum(self.parts[:2]), self.parts[2])

    def step(self, y: Tensor, e: Tensor, *others: Tensor) -> list[Tensor]:
        lookup, times, history, gain, outside = others
        stages = zip(times[0], e.unbind(1), (lookup @ history).unbind(-2), strict=False)
        y = self.solver.step(self.field, y, self.size, [(*own, gain, outside) for own in stages])
        return [y, self.loop.mark(y)]

    def step_arguments(self, carry: Carry, rows: Tensor) -> Arguments:
        lookups = self.lookups.expand(-1, len(rows), -1, -1, -1)
        series = rows.transpose(0, 1), lookups, (carry["count"] + self.fractions) * self.window
        return [carry["y"]], series, [carry["history"], carry["gain"], carry["outside"]]

    def advance(self, carry: Carry, drive: Drive) -> tuple[Carry, tuple[Tensor, ...]]:
        history, gain, outside = carry["history"], carry["gain"], carry["outside"]
        if self.solver.adaptive:

            def field(t: float, y: Tensor) -> Tensor:
                fraction = torch.tensor([t / self.window], dtype=torch.float64)
                delayed = interpolation(fraction, self.solver.n_steps)[0].to(y) @ history
                now = carry["count"][0, 0] * self.window + t
                return self.field(y, now, drive.at(t), delayed, gain, outside)

            path = self.integrate(field, carry["y"])
            marks = self.loop.mark(path)
        else:
            path, later = self.steps(*self.step_arguments(carry, drive.rows))
            marks = torch.cat([carry["start"][None], later])
        # The integrals restart from zero in each window, so that they keep their precision.
        y = path[-1]
        history, restarted = self.system.rebased(marks, y)
        history = history.movedim(0, 2).contiguous()
        gain = self._rate(carry).view(-1, 1, 1).expand_as(gain).contiguous()
        changed = restarted, history.select(2, -1), history, gain, carry["count"] + 1
        return carry | dict(zip(self._CHANGING, changed, strict=True)), (y, marks[0], marks[-1])

    def _rate(self, carry: Carry) -> Tensor:
        return carry["rate"] if "rate" in carry else torch.ones_like(carry["count"][:, 0])

    def window_arguments(self, carry: Carry, table: Tensor) -> Arguments:
        return (
            [carry[name] for name in self._CHANGING],
            [table],
            [self._rate(carry), carry["outside"]],
        )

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
        x, _, weights, _ = y.split(self.parts, -1)
        measured = self.system.rows(
            *self.channels.measure(*(part.flatten(0, 1) for part in (last, first, weights)))
        )
        error, delta = (part.unflatten(0, y.shape[:2]) for part in measured)
        cost = (last - first)[..., self.parts[1] - 1]
        return Outcome(x, weights[:, :, 0], error[..., 0], delta, cost)
