"""The run folder: config, events, figures, checkpoint and summary."""

import time
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from sirl_torch._base.errors import InputError
from sirl_torch._base.folders import CHECKPOINT, CONFIG, refuse_if_used
from sirl_torch._base.progress import Episode, Progress
from sirl_torch._base.writing import PathLike, atomic, write_text
from sirl_torch.reporting.checkpoint import save_checkpoint, save_summary
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Callback, Run
from sirl_torch.reporting.tensorboard import TensorBoard, member_folder, warning_on_failure

_MOST_DRAWN = 8  # members of a batch


class RunFolder(Callback):
    """Writes a run to `folder`, which `load` reads. It never writes over an earlier run.

    Each member of a batch gets a numbered folder inside. A checkpoint is also written `every` so
    many seconds. `figures=None` draws them for up to 8 members. `config` is stored as it is.
    `continuing` lets a resumed run finish in its own folder.

    Args:
        folder: Where to write.
        figures: Whether to draw them.
        every: Seconds between checkpoints.
        config: The text of config.yaml.
        hparams: Settings to compare runs by: one mapping, or one for each member.
        continuing: Whether the folder may hold this run's start.

    Examples:
        >>> result = sirl.fit(problem, callbacks=[sirl.RunFolder("runs/first", figures=False)])
    """

    records = True

    def __init__(
        self,
        folder: PathLike,
        *,
        figures: bool | None = None,
        every: float = 30.0,
        config: str | None = None,
        hparams: Any = None,
        continuing: bool = False,
    ) -> None:
        self.continuing = continuing
        self.folder, self.figures, self.every, self.config = Path(folder), figures, every, config
        self.events = TensorBoard(folder, hparams=hparams)
        self.lock = FileLock(self.folder / ".lock", timeout=0)

    def on_start(self, run: Run) -> None:
        self._claim()
        self._found = set(self.folder.rglob("*"))
        if self.config is not None:
            write_text(self.folder / CONFIG, self.config)
        self.events.on_start(run)
        self.saved = time.monotonic()

    def _claim(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self.lock.acquire()
        except Timeout:
            raise InputError(
                "folder", f"another run is writing to {self.folder}; choose a new one"
            ) from None
        except OSError as error:
            raise InputError("folder", f"cannot be written ({error}); choose another") from error
        try:
            if not self.continuing:
                refuse_if_used(self.folder, "folder")
        except InputError:
            self.lock.release()
            raise

    def on_progress(self, run: Run, progress: Progress) -> None:
        self.events.on_progress(run, progress)
        if time.monotonic() > self.saved + self.every:
            for member in range(len(run.seeds)):
                save_checkpoint(run.unfinished(member), self._own(run, member))
            self.saved = time.monotonic()

    def on_round(self, run: Run, measures: dict[str, float]) -> None:
        self.events.on_round(run, measures)

    def on_episode(self, run: Run, episode: Episode) -> None:
        save_checkpoint(run.unfinished(0), self.folder)  # plant time cannot be had again
        self.events.on_episode(run, episode)

    def on_finish(self, run: Run, results: list[Result]) -> None:
        try:
            # The results come first, so that nothing learned depends on drawing a figure.
            for member, result in enumerate(results):
                save_checkpoint(result, self._own(run, member))
                save_summary(result, self._own(run, member))
            if self.figures or (self.figures is None and len(results) <= _MOST_DRAWN):
                for member, result in enumerate(results):
                    self._draw(run, member, result)
            self.events.on_finish(run, results)
        finally:
            self._release()

    def on_error(self, run: Run, error: BaseException) -> None:
        """Bad input that shows only after the start leaves the folder as it was."""
        self._release()
        if isinstance(error, InputError) and not any(self.folder.rglob(CHECKPOINT)):
            for path in sorted(set(self.folder.rglob("*")) - self._found, reverse=True):
                path.rmdir() if path.is_dir() else path.unlink()

    def _release(self) -> None:
        self.events.close()
        self.lock.release()
        Path(self.lock.lock_file).unlink(missing_ok=True)

    @warning_on_failure
    def _draw(self, run: Run, member: int, result: Result) -> None:
        from sirl_torch.reporting.figures import draw

        images = draw(result, run.problem)
        for name, data in images.items():
            with atomic(self._own(run, member) / "figures" / f"{name}.png") as scratch:
                scratch.write_bytes(data)
        self.events.add_figures(member, images)

    def _own(self, run: Run, member: int) -> Path:
        return member_folder(self.folder, member, len(run.seeds))
