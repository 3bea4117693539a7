"""An online run: the closed loop, with a status and excitation levels for each member."""

from typing import Any

import torch
from torch import Tensor

from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import Progress, Report, deferred_interrupt
from sirl_torch.core.laws import normaliser
from sirl_torch.online.engines import Engine
from sirl_torch.online.experiment import Experiment
from sirl_torch.online.flows import Outcome
from sirl_torch.problems.limits import limit_fraction
from sirl_torch.sources.collection import ESCAPE

_MOST_TRACKED = 500  # weights, for the regressor's Gram matrix over the whole run
_MOST_RECORDED = 2000  # weights of all members, for the regressor in the history: 64 MB at the most


def excitation_levels(regressor: Tensor, duration: float) -> tuple[Tensor, Tensor]:
    """The paper's beta1 and beta2 from samples (B, rows, N) of the normalised regressor.

    They are the extreme eigenvalues of the integral of its outer product over `duration`.
    """
    rows, size = regressor.shape[1:]
    gram = regressor.mT @ regressor if rows >= size else regressor @ regressor.mT
    levels = torch.linalg.eigvalsh(gram * (duration / rows)).clamp_min(0)
    return levels[:, 0] * (rows >= size), levels[:, -1]


class OnlineRun:
    """`status` holds, for each member, the last sound weights and what the run has seen."""

    def __init__(self, loop: Experiment, weights: Tensor, engine: str) -> None:
        self.loop, self.wanted, self.index, self.interrupted = loop, engine, 0, False
        self.carry = loop.begin(weights)
        members, size = weights.shape
        tracked = size if loop.model.linear and size <= _MOST_TRACKED else 0
        self.status = {
            "weights": weights,
            "windows": torch.zeros(members, dtype=torch.long, device=weights.device),
            "alive": torch.ones(members, dtype=torch.bool, device=weights.device),
            "peak": loop.flow.states(self.carry).abs().amax(1),
            "explored": weights.new_zeros(members, loop.model.task.n_inputs, dtype=torch.bool),
            "gram": weights.new_zeros(members, tracked, tracked),
        }
        if loop.model.task.state_limits is not None:
            self.status["limit_reach"] = weights.new_zeros(members)

    def settings(self, member: int) -> dict[str, Any]:
        """What a resumed run must share with the stored one."""
        loop = self.loop
        return {
            "seed": loop.members[member].seed,
            "window": loop.window,
            "solver": f"{loop.solver.method}, {loop.solver.n_steps} steps",
            "law": f"{type(loop.law).__name__} ({type(loop.flow).__name__})",
            "weights": loop.model.n_weights,
            "episodes": f"{loop.episodes.parallel} plants, length {loop.episodes.length}",
        }

    def snapshot(self, member: int) -> dict[str, Any]:
        def own(entries: dict[str, Tensor]) -> dict[str, Tensor]:
            return {name: value[member : member + 1].clone() for name, value in entries.items()}

        return {
            "settings": self.settings(member),
            "engine": self.engine.name,
            "index": self.index,
            "carry": own(self.carry),
            "status": own(self.status),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        for key, value in self.settings(0).items():
            if value != snapshot["settings"][key]:
                raise InputError(
                    "resume",
                    f"the stored run has {key} = {snapshot['settings'][key]}, and this one "
                    f"{value}; resume with the same settings",
                )
        if not snapshot["status"]["alive"].all():
            raise InputError("resume", "that run diverged; start a new one with other settings")
        if snapshot["index"] > self.loop.n_windows:
            raise InputError("duration", "is shorter than the stored run already is; lengthen it")
        like = self.loop.model.task.dtype_and_device
        self.index = snapshot["index"]
        carry, self.status = (
            {k: v.to(like.device, copy=True) for k, v in snapshot[part].items()}
            for part in ("carry", "status")
        )
        if "count" in self.carry:  # formats 1 and 2 did not keep the time
            carry.setdefault("count", self.carry["count"] + self.index)
        self.carry = carry
        if self.wanted == "auto":  # the engines may round differently
            self.wanted = snapshot["engine"]

    def run(self, report: Report) -> None:
        loop = self.loop
        with deferred_interrupt() as pressed:
            while self.index < loop.n_windows and not self.interrupted:
                self.carry, outcome, e = loop.run(self.carry, self.index)
                progress = self._take_stock(outcome, e)
                stop = report(progress) or pressed.is_set()
                number = -(-self.index // loop.stretch)
                if number.bit_count() == 1 or self.index == loop.n_windows:  # ever more rarely
                    self.engine.compare(self.carry)
                self.interrupted = stop and self.index < loop.n_windows
                if loop.silenced is not None and loop.silenced.all():
                    break

    def choose_engine(self) -> None:
        self.engine = Engine(self.loop, self.wanted, self.carry, self.loop.n_windows - self.index)

    def _take_stock(self, outcome: Outcome, e: Tensor) -> Progress:
        loop, status, model = self.loop, self.status, self.loop.model
        size, members = outcome.error.shape[:2]
        sound = outcome.weights.isfinite().all(-1) & status["alive"]
        if loop.state_bound is None or not loop.episodes.restarts:
            sound &= (model.task.region.scaled_distance(outcome.states) < ESCAPE).all(-1)
        sound = sound.cumprod(0).bool()

        def masked(values: Tensor, fill: float) -> Tensor:
            return torch.where(sound.view(size, members, *[1] * (values.ndim - 2)), values, fill)

        done = sound.sum(0)
        weights = torch.cat([status["weights"][None], outcome.weights])
        normalised = masked(outcome.regressor / normaliser(outcome.regressor), 0.0).nan_to_num()
        normalised = normalised.transpose(0, 1).flatten(1, 2)
        self.status = {
            "weights": weights[done, torch.arange(members)],
            "windows": status["windows"] + done,
            "alive": sound[-1],
            "peak": status["peak"].fmax(masked(outcome.states.abs(), 0.0).amax((0, 2))),
            "explored": status["explored"] | (e != 0).any(2).any(0),
            "gram": status["gram"] + (normalised.mT @ normalised if status["gram"].numel() else 0),
        }
        if (limits := model.task.state_limits) is not None:
            reach = limit_fraction(outcome.states, limits).nan_to_num(0.0).amax((0, 2, 3))
            self.status["limit_reach"] = status["limit_reach"].maximum(reach)
        if not sound.is_meta and not sound[-1].all():
            self._park(~sound[-1])

        # The input is shown for the first plant, under the weights at each window's end.
        x = outcome.states[:, :, :1]
        nu = model.policy(outcome.weights.flatten(0, 1), x.flatten(0, 1)).unflatten(0, x.shape[:2])
        outside = torch.zeros_like(x[..., 0], dtype=torch.bool)
        outside = outside if loop.state_bound is None else loop.state_bound.outside(x, outside)
        u = loop.flow.applied(x, model.task.constrain(nu, x), e[:, :, :1], outside)
        if loop.flow.holds_input:
            u = torch.stack(loop.held_inputs)[:, :, :1]
        series = {"states": x[:, :, 0], "inputs": u[:, :, 0], "weights": outcome.weights}
        series["bellman_error"], series["exploration"] = outcome.error[..., 0], e[:, :, 0]
        if members * model.n_weights <= _MOST_RECORDED:
            series["regressor"] = outcome.regressor[:, :, 0]
        beta1, beta2 = excitation_levels(normalised, size * loop.window)
        first, self.index = self.index, self.index + size
        gradient = (outcome.regressor * outcome.error[..., None]).mean(2)
        means = {
            "norms/regressor": outcome.regressor.norm(dim=-1).mean(2),
            "norms/gradient": gradient.norm(dim=-1),
            "norms/update": weights.diff(dim=0).norm(dim=-1) / loop.window,
            "cost/running": model.task.cost(x, u)[..., 0],
        }
        return Progress(
            fraction=self.index / loop.n_windows,
            position=torch.arange(first + 1, self.index + 1, dtype=torch.float64) * loop.window,
            weights=self.status["weights"],
            series={name: masked(values, torch.nan) for name, values in series.items()},
            metrics={"excitation/beta1": beta1, "excitation/beta2": beta2}
            | {name: masked(values, torch.nan).mean(0) for name, values in means.items()},
            snapshot=self.snapshot,
        )

    def _park(self, failed: Tensor) -> None:
        """Rest diverged members at the origin, where they cost the others nothing."""
        self.loop.silenced = failed
        for name, value in self.carry.items():
            if value.is_floating_point() and name not in ("rate", "count", "time"):
                mask = failed.view(-1, *[1] * (value.ndim - 1))
                self.carry[name] = torch.where(mask, 0.0, value).contiguous()
