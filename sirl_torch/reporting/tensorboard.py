"""The callback that writes TensorBoard events while a run goes on.

TensorBoard and Matplotlib are slow to load, so each is imported only where it is needed.
"""

import functools
import itertools
import math
import re
import struct
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from sirl_torch._base.progress import Episode, Progress
from sirl_torch._base.writing import PathLike
from sirl_torch.reporting.callback import Callback
from sirl_torch.reporting.hparams import scores, write_row
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Run

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

# Settings by name: one mapping for all members of a run, or one for each member.
HParams = Mapping[str, object] | Sequence[Mapping[str, object]]
# Numbers to write at one step, each with its tag.
Scalars = list[tuple[str, float]]
# Numbers by row, member and tag.
Table = list[list[list[float]]]

# A curve of an online run has about this many points. The members of a batch share them.
_POINTS = 500
_FEWEST_POINTS = 20
# In a batch with more members than this, the rows of the metrics are thinned in proportion.
_MEMBERS_WITH_ALL_METRICS = 8
# An overlay shows at most this many curves. Of one series, twice as many are written, since the
# weights fill both the critic's overlay and the actor's.
_MOST_OVERLAID = 64
_MOST_OF_A_SERIES = 2 * _MOST_OVERLAID
# A deep run's weights and maps are written this many times after the first, on a grid of this size.
_SNAPSHOTS = 8
_SNAPSHOT_GRID = 31
# Events reach the disk after at most this many seconds.
_FLUSH_SECONDS = 2
# TensorBoard's histograms end at the first of these, and its 32-bit scalars near the second.
_LARGEST_IN_HISTOGRAM = 1e18
_LARGEST_SCALAR = 1e38

# A slash in a name would start another group, so a division sign takes its place. And an overlay
# stays blank if a tag holds a parenthesis.
_TAG_CHARACTERS = str.maketrans("/()", "\N{DIVISION SLASH}[]")


def warning_on_failure(method: Callable[..., None]) -> Callable[..., None]:
    """Turn a method's errors into one warning for each object, so that no run is lost to a plot."""
    has_warned = f"_warned_of_{method.__name__}"

    @functools.wraps(method)
    def attempt(self: object, *arguments: object) -> None:
        try:
            method(self, *arguments)
        except Exception as error:
            if not hasattr(self, has_warned):
                setattr(self, has_warned, True)
                warnings.warn(f"part of the run was not logged: {error!r}", stacklevel=2)

    return attempt


def member_folder(folder: Path, member: int, members: int) -> Path:
    """Where one of so many members writes: in the run's folder if alone, or else in 000, 001..."""
    return folder if members == 1 else folder / f"{member:03d}"


class TensorBoard(Callback):
    """Writes events to `folder`, or to a numbered folder in it for each member of a batch.

    The step is milliseconds of plant time online, and the iteration otherwise.

    Args:
        folder: Where to write.
        hparams: Settings to compare runs by: one mapping, or one for each member. By default they
            are the result's `settings`.

    Examples:
        >>> result = sirl.fit(problem, callbacks=[sirl.TensorBoard("runs/events")])
    """

    records = True

    def __init__(self, folder: PathLike, *, hparams: HParams | None = None) -> None:
        self.folder = Path(folder)
        self.hparams = hparams or {}
        self.writers: list[SummaryWriter] = []

    @warning_on_failure
    def on_start(self, run: Run) -> None:
        from torch.utils.tensorboard import SummaryWriter

        n_members = len(run.seeds)
        # An absolute path cannot be taken for the address of a remote file system.
        root = self.folder.resolve()
        folders = [member_folder(root, member, n_members) for member in range(n_members)]
        self.writers = [
            SummaryWriter(str(folder), max_queue=1000, flush_secs=_FLUSH_SECONDS)
            for folder in folders
        ]
        self._tags = _tags_of_series(run)
        self._points_in_all = max(_FEWEST_POINTS, _POINTS // n_members)
        self._points_written = 0
        self._last_snapshot: int | None = None
        self._last_flush_time = -math.inf
        # A resumed run has the metrics of its start, and those have been written.
        self._metrics_written_to = run.metrics.last_position if run.metrics.seen else -math.inf

        overlays = _overlays(run, self._tags)
        for writer in self.writers:
            writer.add_custom_scalars({"overlays": overlays})
        if _is_single_deep_run(run):
            self._add_graph(run)

    @warning_on_failure
    def on_progress(self, run: Run, progress: Progress) -> None:
        rows = self._rows_to_write(run, progress)
        if rows:
            steps = _steps(run, progress.position[rows])
            self._add_series(progress, rows, steps)
            if _is_single_deep_run(run):
                self._add_snapshot(run, progress, steps[-1])

        is_flush_due = time.monotonic() > self._last_flush_time + _FLUSH_SECONDS
        # The metrics of an online run are much quicker to measure many at once.
        if is_flush_due or not run.online:
            self._add_metrics(run)
        if is_flush_due:
            self._last_flush_time = time.monotonic()
            for writer in self.writers:
                writer.flush()

    @warning_on_failure
    def on_round(self, run: Run, measures: dict[str, float]) -> None:
        scalars = [(f"rounds/{name}", value) for name, value in measures.items()]
        # Two costs compare only if both controllers bring the state back from every start.
        if measures.get("returning") == 1 and measures.get("linear_returning") == 1:
            ratio = measures["closed_loop_cost"] / measures["linear_closed_loop_cost"]
            scalars.append(("rounds/cost over the linear controller's", ratio))
        _add_scalars(self.writers[0], scalars, run.iterations)

    @warning_on_failure
    def on_episode(self, run: Run, episode: Episode) -> None:
        from sirl_torch.reporting import figures

        step = round(1000 * episode.plant_seconds)
        # An episode of one sample has no length, so the divisor is kept above zero.
        seconds = max(float(episode.times[-1]), 1e-30)
        scalars = [
            ("episodes/cost", episode.cost),
            ("episodes/mean cost rate", episode.cost / seconds),
        ]
        if episode.prediction_error is not None:
            scalars.append(("episodes/prediction error", episode.prediction_error))
            image = figures.png(figures.prediction(run.problem, episode))
            self.add_figures(0, {"prediction_of_next_episode": image}, step)
        _add_scalars(self.writers[0], scalars, step)

    def on_finish(self, run: Run, results: list[Result]) -> None:
        self._add_metrics(run)
        self._add_results(results)
        self.close()

    def on_error(self, run: Run, error: BaseException) -> None:
        self._add_metrics(run)
        self.close()

    @warning_on_failure
    def close(self) -> None:
        """Write what is still queued, and close the files."""
        for writer in self.writers:
            writer.close()

    def add_figures(self, member: int, figures: Mapping[str, bytes], step: int = 0) -> None:
        """Write PNG images, by name, among a member's events."""
        from tensorboard.compat.proto.summary_pb2 import Summary

        summary = Summary()
        for name, png in figures.items():
            # A PNG file gives its size in these bytes. The colour space 4 is RGBA.
            width, height = struct.unpack(">II", png[16:24])
            image = Summary.Image(
                width=width, height=height, colorspace=4, encoded_image_string=png
            )
            summary.value.add(tag=f"figures/{name}", image=image)
        _add_summary(self.writers[member], summary, step)

    # Curves.

    def _rows_to_write(self, run: Run, progress: Progress) -> list[int]:
        """Evenly spaced rows of the progress that end at its last, or none if no point is due."""
        points_due = 1
        if run.online:
            points_due = int(progress.fraction * self._points_in_all) - self._points_written
        if points_due <= 0 and progress.fraction < 1:
            return []
        self._points_written += points_due

        # The run's last row is written even if no point is due.
        n_points = max(1, points_due)
        n_rows = len(progress.position)
        spacing = max(1, n_rows // n_points)
        latest_first = range(n_rows - 1, -1, -spacing)
        return sorted(latest_first[:n_points])

    def _add_series(self, progress: Progress, rows: list[int], steps: list[int]) -> None:
        """Write these rows of the series at their steps."""
        tags, values = self._series_table(progress, rows)
        self._add_table(tags, values, steps)

    @warning_on_failure
    def _add_metrics(self, run: Run) -> None:
        """Write the rows of the run's metrics that have come since the last call."""
        run.metrics.catch_up()
        metrics = run.metrics.after(self._metrics_written_to)
        if not metrics:
            return
        positions = metrics.pop("position")
        self._metrics_written_to = float(positions[-1])

        spacing = math.ceil(len(self.writers) / _MEMBERS_WITH_ALL_METRICS)
        rows = sorted({*range(0, len(positions), spacing), len(positions) - 1})
        tags = [_metric_tag(run, name) for name in metrics]
        values = torch.stack(list(metrics.values()), -1)[rows].tolist()
        self._add_table(tags, values, _steps(run, positions[rows]))

    def _add_table(self, tags: list[str], values: Table, steps: list[int]) -> None:
        for step, row in zip(steps, values, strict=True):
            for writer, of_member in zip(self.writers, row, strict=True):
                _add_scalars(writer, list(zip(tags, of_member, strict=True)), step)

    def _series_table(self, progress: Progress, rows: list[int]) -> tuple[list[str], Table]:
        """The tags of all series, and their values by row, member and tag."""
        leading_shape = (len(rows), len(self.writers))
        all_tags = []
        columns = [progress.weights.new_empty(*leading_shape, 0)]
        for name, values in progress.series.items():
            if name.startswith("law/") and name not in self._tags:
                self._tags[name] = _tags_of_law_state(name, values.shape[2:])
            tags = self._tags.get(name, [])[:_MOST_OF_A_SERIES]
            if not tags:
                continue
            all_tags += tags
            entries = values[rows].reshape(*leading_shape, -1).to(progress.weights)
            columns.append(entries[..., : len(tags)])
        return all_tags, torch.cat(columns, -1).tolist()

    # Deep networks.

    @warning_on_failure
    def _add_graph(self, run: Run) -> None:
        networks = _CriticAndActor(*run.model.networks(run.model.weights()))
        try:
            with warnings.catch_warnings(action="ignore"):
                self.writers[0].add_graph(networks, run.model.task.region.points(16))
        except RuntimeError as error:
            # A user's module need not be traceable.
            self.writers[0].add_text("graph", f"The networks could not be traced: {error}")

    @warning_on_failure
    def _add_snapshot(self, run: Run, progress: Progress, step: int) -> None:
        """Write histograms of the weights and maps of both networks, if a snapshot is due."""
        snapshot = int(progress.fraction * _SNAPSHOTS)
        if snapshot == self._last_snapshot:
            return
        self._last_snapshot = snapshot

        weights = progress.weights[0]
        for role in ("critic", "actor"):
            for name, values in run.model.parameters_of(role, weights).items():
                finite = values.nan_to_num(0.0).clamp(-_LARGEST_IN_HISTOGRAM, _LARGEST_IN_HISTOGRAM)
                self.writers[0].add_histogram(_tag(role, name), finite, step, max_bins=40)
        self.add_figures(0, {"maps_over_time": _maps_image(run, weights)}, step)

    # The end of the run.

    @warning_on_failure
    def _add_results(self, results: list[Result]) -> None:
        """Write each member's scores, its summary as text, and its row of the HPARAMS table."""
        for member, (writer, result) in enumerate(zip(self.writers, results, strict=True)):
            _add_scalars(writer, scores(result), 0)
            # The text is indented, so that Markdown leaves the user's names alone.
            lines = [f"    {line}" for line in str(result).splitlines()]
            writer.add_text("summary", "\n".join(lines))
            # A TensorBoard that is running never goes back to a file once it has seen a later one.
            writer.flush()
            given = self.hparams if isinstance(self.hparams, Mapping) else self.hparams[member]
            write_row(Path(writer.get_logdir()), given, result)


class _CriticAndActor(nn.Module):
    """Both networks as one module, since a run's events hold only one graph."""

    def __init__(self, critic: nn.Module, actor: nn.Module) -> None:
        super().__init__()
        self.critic = critic
        self.actor = actor

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.critic(x), self.actor(x)


def _steps(run: Run, positions: Tensor) -> list[int]:
    """Milliseconds of plant time online, and iterations otherwise."""
    if run.online:
        positions = 1000 * positions
    return positions.round().long().tolist()


def _is_single_deep_run(run: Run) -> bool:
    return not run.model.linear and len(run.seeds) == 1


def _maps_image(run: Run, weights: Tensor) -> bytes:
    """The value and the policy under these weights, over the first two states, as a PNG image."""
    from sirl_torch.reporting import figures

    networks = run.model
    problem = run.problem
    x = figures.plane(problem, _SNAPSHOT_GRID)
    deviation = x - problem.set_point
    value = networks.value(weights, deviation)
    policy = networks.task.constrain(networks.policy(weights, deviation), deviation)
    return figures.png(figures.maps(problem, x, value, problem.trim + policy))


# Tags. Those of a fit's weights and errors begin with "fit_", since their steps are iterations and
# must not share a chart with the milliseconds of an online run.


def _tag(group: str, name: str) -> str:
    return f"{group}/{name.translate(_TAG_CHARACTERS)}"


def _metric_tag(run: Run, name: str) -> str:
    if not run.online and name.startswith(("error/", "diagnosis/")):
        return f"fit_{name}"
    return name


def _tags_of_series(run: Run) -> dict[str, list[str]]:
    """For each series of `Progress` that is written, the tags of its entries."""
    weight_tags = []
    for name in run.weight_names:
        role, term = name.split("/", 1)
        weight_tags.append(_tag(role if run.online else f"fit_{role}", term))
    return {
        "states": [_tag("states", name) for name in run.problem.state_names],
        "inputs": [_tag("inputs", name) for name in run.problem.input_names],
        "exploration": [_tag("exploration", name) for name in run.problem.input_names],
        "weights": weight_tags,
        "bellman_error": ["bellman/error"],
    }


def _tags_of_law_state(name: str, shape: torch.Size) -> list[str]:
    """The tags of the series "law/NAME", such as law/NAME[0,1] for an entry of a matrix."""
    tag = _tag("law", name.removeprefix("law/"))
    if shape.numel() == 1:
        return [tag]
    indices = itertools.islice(itertools.product(*map(range, shape)), _MOST_OF_A_SERIES)
    return [f"{tag}[{','.join(map(str, index))}]" for index in indices]


def _overlays(run: Run, tags_of_series: dict[str, list[str]]) -> dict[str, list[Any]]:
    """The charts that show several curves at once, by title, as `add_custom_scalars` takes them."""
    all_tags = [tag for tags in tags_of_series.values() for tag in tags]
    groups = ["critic", "actor", "states", "inputs"] if run.online else ["fit_critic", "fit_actor"]

    patterns_by_title = {}
    for group in groups:
        tags = [tag for tag in all_tags if tag.startswith(f"{group}/")]
        if tags:
            patterns_by_title[group] = [re.escape(tag) + "$" for tag in tags[:_MOST_OVERLAID]]
    patterns_by_title["errors"] = ["error/", "fit/.*residual", "diagnosis/residual"]
    if not run.online:
        patterns_by_title["closed-loop cost"] = ["rounds/.*closed_loop_cost"]
    return {title: ["Multiline", patterns] for title, patterns in patterns_by_title.items()}


# Events.


def _add_scalars(writer: "SummaryWriter", scalars: Scalars, step: int) -> None:
    """Write one event for all tags, which costs a tenth of one event for each."""
    from tensorboard.compat.proto.summary_pb2 import Summary

    summary = Summary()
    for tag, value in scalars:
        # This also leaves out NaN, which fills the rows of a member that has diverged.
        if abs(value) < _LARGEST_SCALAR:
            summary.value.add(tag=tag, simple_value=value)
    _add_summary(writer, summary, step)


def _add_summary(writer: "SummaryWriter", summary: object, step: int) -> None:
    # A writer has no file once it is closed.
    if writer.file_writer is None:
        raise ValueError("the event file is closed")
    writer.file_writer.add_summary(summary, step)
