"""TensorBoard events, written while the run goes on."""

import math
import re
import struct
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.progress import Progress
from sirl_torch._base.writing import PathLike
from sirl_torch._runs.result import Result
from sirl_torch._runs.run import Callback, Run

_POINTS = 500  # on each curve, for one run
_MAPS = 8  # over a deep run
_MOST_CURVES = 64  # in each group

# TensorBoard sorts groups by name, and opens the first. Its axes are linear, so what spans decades
# is shown as a logarithm. Online steps are milliseconds, so those curves have names of their own.
_OVERVIEW = {
    "fit/training_residual": "log10 training residual",
    "fit/held_out_residual": "log10 held-out residual",
    "fit/conditioning": "log10 step conditioning",
    "fit/radius": "region reached",
    "fit/returning": "share of paths that return",
    "bellman/error": "log10 Bellman error",
    "excitation/beta1": "log10 weakest excitation",
    "error/policy": "log10 policy error",
}


def member_folder(folder: Path, member: int, members: int) -> Path:
    return folder if members == 1 else folder / f"{member:03d}"


def _tag(group: str, name: str) -> str:
    # A slash would start another group.
    return f"{group}/{name.replace('/', chr(0x2215))}"


class _Pair(nn.Module):
    def __init__(self, critic: nn.Module, actor: nn.Module) -> None:
        super().__init__()
        self.critic, self.actor = critic, actor

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.critic(x), self.actor(x)


class TensorBoard(Callback):
    """Writes events to `folder`, or to a numbered folder in it for each member of a batch.

    The step is milliseconds of plant time online, and the iteration otherwise. `hparams` holds
    settings to compare runs by: one mapping, or one for each member.

    Args:
        folder: Where to write.
        hparams: Settings to compare runs by: one mapping, or one for each member.

    Examples:
        >>> result = sirl.fit(problem, callbacks=[sirl.TensorBoard("runs/events")])
    """

    def __init__(self, folder: PathLike, *, hparams: Any = None) -> None:
        self.folder, self.hparams = Path(folder), hparams or {}
        self.writers: list[Any] = []

    def on_start(self, run: Run) -> None:
        from torch.utils.tensorboard import SummaryWriter

        members, problem = len(run.seeds), run.problem
        # An absolute path cannot be taken for the address of a remote file system.
        folders = [member_folder(self.folder.resolve(), i, members) for i in range(members)]
        self.writers = [SummaryWriter(str(path), max_queue=1000, flush_secs=2) for path in folders]
        kind = "" if run.online else "fit_"
        self.tags = {
            "states": [_tag("states", name) for name in problem.state_names],
            "inputs": [_tag("inputs", name) for name in problem.input_names],
            "weights": [_tag(*f"{kind}{name}".split("/", 1)) for name in run.weight_names],
            "bellman_error": ["bellman/error"],
        }
        self.points = max(20, _POINTS // members)
        self.done, self.written, self.maps_drawn, self.flushed = 0.0, 0, 0, 0.0
        groups = {
            group: [t for tags in self.tags.values() for t in tags if t.startswith(group)]
            for group in (f"{kind}critic/", f"{kind}actor/", "states/", "inputs/")
        }
        # An overlay stays blank if a tag holds a parenthesis, so such a curve is written twice.
        self.twins = {
            tag: _tag("overlays", tag.replace("/", ": ").replace("(", "[").replace(")", "]"))
            for tags in groups.values()
            for tag in tags
            if "(" in tag
        }
        charts = {
            group[:-1]: [
                "Multiline",
                [re.escape(self.twins.get(t, t)) + "$" for t in tags[:_MOST_CURVES]],
            ]
            for group, tags in groups.items()
            if tags and (run.online or group.startswith(kind))
        }
        charts["errors"] = ["Multiline", ["0_.*/log10 .*(error|residual)"]]
        if not run.online:
            charts["closed-loop cost"] = ["Multiline", ["rounds/.*closed_loop_cost"]]
        for writer in self.writers:
            writer.add_custom_scalars({"overlays": charts})
        if not run.model.linear and members == 1:
            self._add_graph(run)

    def on_progress(self, run: Run, progress: Progress) -> None:
        rows = len(progress.position)
        due = int(progress.fraction * self.points) - self.written if run.online else 1
        if due <= 0 and progress.fraction < 1:
            return
        self.written += due
        picked = list(range(rows - 1, -1, -max(1, rows // max(1, due))))[: max(1, due)][::-1]
        steps = (progress.position[picked] * (1000 if run.online else 1)).round().long().tolist()
        tags, columns = [], []
        for name, values in progress.series.items():
            tags += self.tags[name][: 2 * _MOST_CURVES]
            columns.append(
                values[picked].reshape(len(picked), len(self.writers), -1)[..., : 2 * _MOST_CURVES]
            )
        table = torch.cat(columns, -1).tolist() if columns else [[[] for _ in self.writers]]
        metrics = torch.stack(list(progress.metrics.values()), -1).tolist()
        names = [n if run.online else n.replace("error/", "fit_error/") for n in progress.metrics]
        for member, writer in enumerate(self.writers):
            for step, row in zip(steps, table, strict=True):
                pairs = list(zip(tags, row[member], strict=True))
                pairs += [(self.twins[tag], value) for tag, value in pairs if tag in self.twins]
                if step == steps[-1]:
                    pairs += zip(names, metrics[member], strict=True)
                pairs += _overview(dict(pairs), online=run.online)
                _add_scalars(writer, pairs, step)
        if not run.model.linear and len(self.writers) == 1:
            self._add_deep(run, progress, steps[-1])
        if time.monotonic() > self.flushed + 2:
            self.flushed = time.monotonic()
            for writer in self.writers:
                writer.flush()

    def on_round(self, run: Run, measures: dict[str, float]) -> None:
        pairs = [(f"rounds/{name}", value) for name, value in measures.items()]
        # Costs compare only over the same starts.
        if measures.get("returning") == 1 == measures.get("linear_returning"):
            ratio = measures["closed_loop_cost"] / measures["linear_closed_loop_cost"]
            pairs.append(("0_fit/cost over the linear controller's", ratio))
        _add_scalars(self.writers[0], pairs, run.iterations)

    def add_figures(self, member: int, figures: Mapping[str, bytes], step: int = 0) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary

        summary = Summary()
        for name, data in figures.items():
            width, height = struct.unpack(">II", data[16:24])
            image = Summary.Image(
                width=width, height=height, colorspace=4, encoded_image_string=data
            )
            summary.value.add(tag=f"figures/{name}", image=image)
        self.writers[member].file_writer.add_summary(summary, step)

    def on_finish(self, run: Run, results: list[Result]) -> None:
        for member, (writer, result) in enumerate(zip(self.writers, results, strict=True)):
            given = self.hparams if isinstance(self.hparams, Mapping) else self.hparams[member]
            settings = {
                "seed": result.seed,
                "method": result.method,
                **given,
                "verdict": result.verdict,
            }
            plain = {
                k: v if isinstance(v, bool | int | float) else str(v) for k, v in settings.items()
            }
            measures = ("value_error", "policy_error", "plant_seconds", "wall_seconds")
            scores = {f"result/{name}": getattr(result, name) for name in measures}
            scores["result/held_out_residual"] = result.evidence.get("held_out_residual")
            known = {name: score for name, score in scores.items() if score is not None}
            writer.add_hparams(plain, known, run_name=".")
            # Indented, so that Markdown leaves the users' names alone.
            writer.add_text(
                "summary", "\n".join(f"    {line}" for line in str(result).splitlines())
            )
        self.close()

    def on_error(self, run: Run, error: BaseException) -> None:
        self.close()

    def close(self) -> None:
        for writer in self.writers:
            writer.close()

    def _add_deep(self, run: Run, progress: Progress, step: int) -> None:
        from sirl_torch._reporting import figures

        mark = int(progress.fraction * _MAPS) + 1
        if mark == self.maps_drawn:
            return
        self.maps_drawn, weights, model, problem = mark, progress.weights[0], run.model, run.problem
        for role in ("critic", "actor"):
            for name, values in model.parameters_of(role, weights).items():
                self.writers[0].add_histogram(_tag(role, name), values, step, bins="sturges")
        x = figures.plane(problem, 31)
        deviation = x - problem.set_point
        policy = problem.trim + model.task.constrain(model.policy(weights, deviation), deviation)
        image = figures.png(figures.maps(problem, x, model.value(weights, deviation), policy))
        self.add_figures(0, {"maps_over_time": image}, step)

    def _add_graph(self, run: Run) -> None:
        pair = _Pair(*run.model.networks(run.model.weights()))
        try:
            with warnings.catch_warnings(action="ignore"):
                self.writers[0].add_graph(pair, run.model.task.region.points(16))
        except RuntimeError as error:  # a user's module need not be traceable
            self.writers[0].add_text("graph", f"The networks could not be traced: {error}")


def _overview(values: dict[str, float], *, online: bool) -> list[tuple[str, float]]:
    pairs = []
    for tag, value in values.items():
        name = _OVERVIEW.get(tag.removeprefix("fit_"))
        if name is not None and (value or not name.startswith("log10")):
            shown = math.log10(abs(value)) if name.startswith("log10") else value
            pairs.append((f"0_{'online' if online else 'fit'}/{name}", shown))
    return pairs


def _add_scalars(writer: Any, pairs: list[tuple[str, float]], step: int) -> None:
    """One event for all tags, which costs a tenth of one event for each."""
    from tensorboard.compat.proto.summary_pb2 import Summary

    summary = Summary()
    for tag, value in pairs:
        if abs(value) < 1e38:  # events hold 32-bit floats, and a diverged member's rows are NaN
            summary.value.add(tag=tag, simple_value=value)
    writer.file_writer.add_summary(summary, step)
