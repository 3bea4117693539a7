"""TensorBoard events, written while the run goes on."""

import functools
import re
import struct
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from sirl_torch._base.progress import Episode, Progress
from sirl_torch._base.writing import PathLike
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Callback, Run

_POINTS = 500  # on each curve, for one run
_MAPS = 8  # over a deep run
_MOST_CURVES = 64  # in each group

_LARGEST = 1e18  # TensorBoard's histograms end here
_NAMED_SERIES = {"bellman_error": ["bellman/error"], "regressor": []}


def warning_on_failure(method: Callable[..., None]) -> Callable[..., None]:
    """What was learned must not be lost to a plot."""

    @functools.wraps(method)
    def attempt(self: Any, *arguments: Any) -> None:
        try:
            method(self, *arguments)
        except Exception as error:
            failed = vars(self).setdefault("_failed", set())
            if method not in failed:
                failed.add(method)
                warnings.warn(f"part of the run was not logged: {error!r}", stacklevel=2)

    return attempt


def member_folder(folder: Path, member: int, members: int) -> Path:
    return folder if members == 1 else folder / f"{member:03d}"


def _tag(group: str, name: str) -> str:
    # A slash would start another group, and an overlay stays blank if a tag holds a parenthesis.
    return f"{group}/{name.translate(str.maketrans('/()', chr(0x2215) + '[]'))}"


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

    records = True

    def __init__(self, folder: PathLike, *, hparams: Any = None) -> None:
        self.folder, self.hparams = Path(folder), hparams or {}
        self.writers: list[Any] = []

    @warning_on_failure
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
            "exploration": [_tag("exploration", name) for name in problem.input_names],
            **_NAMED_SERIES,
        }
        self.points = max(20, _POINTS // members)
        self.done, self.written, self.maps_drawn, self.flushed = 0.0, 0, 0, 0.0
        groups = {
            group: [t for tags in self.tags.values() for t in tags if t.startswith(group)]
            for group in (f"{kind}critic/", f"{kind}actor/", "states/", "inputs/")
        }
        charts = {
            group[:-1]: [
                "Multiline",
                [re.escape(t) + "$" for t in tags[:_MOST_CURVES]],
            ]
            for group, tags in groups.items()
            if tags and (run.online or group.startswith(kind))
        }
        charts["errors"] = ["Multiline", ["error/", "fit/.*residual"]]
        if not run.online:
            charts["closed-loop cost"] = ["Multiline", ["rounds/.*closed_loop_cost"]]
        for writer in self.writers:
            writer.add_custom_scalars({"overlays": charts})
        if not run.model.linear and members == 1:
            self._add_graph(run)

    @warning_on_failure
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
            own = self.tags.get(name, [])[: 2 * _MOST_CURVES]
            tags += own
            columns.append(
                values[picked].reshape(len(picked), len(self.writers), -1)[..., : len(own)]
            )
        table = torch.cat(columns, -1).tolist() if columns else [[[] for _ in self.writers]]
        metrics = torch.stack(list(progress.metrics.values()), -1).tolist()
        names = [n if run.online else re.sub("^error/", "fit_error/", n) for n in progress.metrics]
        for member, writer in enumerate(self.writers):
            for step, row in zip(steps, table, strict=True):
                pairs = list(zip(tags, row[member], strict=True))
                if step == steps[-1]:
                    pairs += zip(names, metrics[member], strict=True)
                _add_scalars(writer, pairs, step)
        if not run.model.linear and len(self.writers) == 1:
            self._add_deep(run, progress, steps[-1])
        if time.monotonic() > self.flushed + 2:
            self.flushed = time.monotonic()
            for writer in self.writers:
                writer.flush()

    @warning_on_failure
    def on_round(self, run: Run, measures: dict[str, float]) -> None:
        pairs = [(f"rounds/{name}", value) for name, value in measures.items()]
        # Costs compare only over the same starts.
        if measures.get("returning") == 1 == measures.get("linear_returning"):
            ratio = measures["closed_loop_cost"] / measures["linear_closed_loop_cost"]
            pairs.append(("rounds/cost over the linear controller's", ratio))
        _add_scalars(self.writers[0], pairs, run.iterations)

    @warning_on_failure
    def on_episode(self, run: Run, episode: Episode) -> None:
        from sirl_torch.reporting import figures

        step = round(1000 * episode.plant_seconds)
        rate = episode.cost / max(float(episode.times[-1]), 1e-30)
        pairs = [("episodes/cost", episode.cost), ("episodes/mean cost rate", rate)]
        if episode.prediction_error is not None:
            pairs.append(("episodes/prediction error", episode.prediction_error))
            image = figures.png(figures.prediction(run.problem, episode))
            self.add_figures(0, {"prediction_of_next_episode": image}, step)
        _add_scalars(self.writers[0], pairs, step)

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
        self._add_results(results)
        self.close()

    @warning_on_failure
    def _add_results(self, results: list[Result]) -> None:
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

    def on_error(self, run: Run, error: BaseException) -> None:
        self.close()

    @warning_on_failure
    def close(self) -> None:
        for writer in self.writers:
            writer.close()

    @warning_on_failure
    def _add_deep(self, run: Run, progress: Progress, step: int) -> None:
        from sirl_torch.reporting import figures

        mark = int(progress.fraction * _MAPS) + 1
        if mark == self.maps_drawn:
            return
        self.maps_drawn, weights, model, problem = mark, progress.weights[0], run.model, run.problem
        for role in ("critic", "actor"):
            for name, values in model.parameters_of(role, weights).items():
                values = values.nan_to_num(0.0).clamp(-_LARGEST, _LARGEST)
                self.writers[0].add_histogram(_tag(role, name), values, step, max_bins=40)
        x = figures.plane(problem, 31)
        deviation = x - problem.set_point
        policy = problem.trim + model.task.constrain(model.policy(weights, deviation), deviation)
        image = figures.png(figures.maps(problem, x, model.value(weights, deviation), policy))
        self.add_figures(0, {"maps_over_time": image}, step)

    @warning_on_failure
    def _add_graph(self, run: Run) -> None:
        pair = _Pair(*run.model.networks(run.model.weights()))
        try:
            with warnings.catch_warnings(action="ignore"):
                self.writers[0].add_graph(pair, run.model.task.region.points(16))
        except RuntimeError as error:  # a user's module need not be traceable
            self.writers[0].add_text("graph", f"The networks could not be traced: {error}")


def _add_scalars(writer: Any, pairs: list[tuple[str, float]], step: int) -> None:
    """One event for all tags, which costs a tenth of one event for each."""
    from tensorboard.compat.proto.summary_pb2 import Summary

    summary = Summary()
    for tag, value in pairs:
        if abs(value) < 1e38:  # events hold 32-bit floats, and a diverged member's rows are NaN
            summary.value.add(tag=tag, simple_value=value)
    writer.file_writer.add_summary(summary, step)
