"""The callback that writes a run's folder: config, events, figures, checkpoint and summary."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

from filelock import FileLock, Timeout

from sirl_torch._base.errors import InputError
from sirl_torch._base.folders import CHECKPOINT, CONFIG, refuse_if_used
from sirl_torch._base.progress import Episode, Progress
from sirl_torch._base.writing import PathLike, atomic, write_text
from sirl_torch.reporting.callback import Callback
from sirl_torch.reporting.checkpoint import save_checkpoint, save_summary
from sirl_torch.reporting.result import Result
from sirl_torch.reporting.run import Run
from sirl_torch.reporting.tensorboard import (
    HParams,
    TensorBoard,
    member_folder,
    warning_on_failure,
)

# By default a batch with more members than this gets no figures, since drawing them is slow.
_MOST_DRAWN_MEMBERS = 8


class RunFolder(Callback):
    """Writes a run to `folder`, which `load` reads. It never writes over an earlier run.

    Each member of a batch gets a numbered folder inside.

    Args:
        folder: Where to write.
        figures: Whether to draw them. None draws them for up to 8 members.
        every: Seconds between the checkpoints that are written while the run goes on.
        config: The text of config.yaml, which is stored as it is.
        hparams: Settings to compare runs by: one mapping, or one for each member.
        continuing: Whether the folder may hold this run's start, so that a resumed run can finish
            in its own folder.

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
        hparams: HParams | None = None,
        continuing: bool = False,
    ) -> None:
        self.folder = Path(folder)
        self.figures = figures
        self.every = every
        self.config = config
        self.continuing = continuing
        self.events = TensorBoard(folder, hparams=hparams)

    @cached_property
    def lock(self) -> FileLock:
        # It is made on first use, since a lock cannot be pickled for a pool of processes.
        return FileLock(self.folder / ".lock", timeout=0)

    @contextmanager
    def around_rig(self, run: Run) -> Iterator[None]:
        self._claim_folder()
        try:
            yield
        finally:
            self._release_folder()

    def on_steps(self, run: Run) -> None:
        # Steps are stored at once, because a rig's time cannot be had again.
        self._write_config()
        save_checkpoint(run.unfinished(0), self.folder)

    def on_start(self, run: Run) -> None:
        if not self.lock.is_locked:
            self._claim_folder()
        self._paths_at_start = set(self.folder.rglob("*"))
        self._write_config()
        self.events.on_start(run)
        self._last_checkpoint_time = time.monotonic()

    def on_progress(self, run: Run, progress: Progress) -> None:
        self.events.on_progress(run, progress)
        if time.monotonic() > self._last_checkpoint_time + self.every:
            for member in range(len(run.seeds)):
                save_checkpoint(run.unfinished(member), self._folder_of(run, member))
            self._last_checkpoint_time = time.monotonic()

    def on_round(self, run: Run, measures: dict[str, float]) -> None:
        self.events.on_round(run, measures)

    def on_episode(self, run: Run, episode: Episode) -> None:
        save_checkpoint(run.unfinished(0), self.folder)
        self.events.on_episode(run, episode)

    def on_finish(self, run: Run, results: list[Result]) -> None:
        draws_figures = self.figures
        if draws_figures is None:
            draws_figures = len(results) <= _MOST_DRAWN_MEMBERS
        try:
            # The results come first, so that nothing learned depends on drawing a figure.
            for member, result in enumerate(results):
                save_checkpoint(result, self._folder_of(run, member))
                save_summary(result, self._folder_of(run, member))
            if draws_figures:
                for member, result in enumerate(results):
                    self._save_figures(run, member, result)
            self.events.on_finish(run, results)
        finally:
            self._release_folder()

    def on_error(self, run: Run, error: BaseException) -> None:
        """Bad input that shows only after the start leaves the folder as it was."""
        self.events.on_error(run, error)
        self._release_folder()
        has_checkpoint = any(self.folder.rglob(CHECKPOINT))
        if isinstance(error, InputError) and not has_checkpoint:
            self._remove_what_was_written()

    def _claim_folder(self) -> None:
        """Make and lock the folder, unless another run holds it or has used it."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self.lock.acquire()
        except Timeout:
            raise InputError(
                "folder", f"another run is writing to {self.folder}; choose a new one"
            ) from None
        except OSError as error:
            raise InputError("folder", f"cannot be written ({error}); choose another") from error

        if self.continuing:
            return
        try:
            refuse_if_used(self.folder, "folder")
        except InputError:
            self.lock.release()
            raise

    def _write_config(self) -> None:
        if self.config is not None:
            write_text(self.folder / CONFIG, self.config)

    def _release_folder(self) -> None:
        if not self.lock.is_locked:
            return
        self.events.close()
        self.lock.release()
        Path(self.lock.lock_file).unlink(missing_ok=True)

    def _remove_what_was_written(self) -> None:
        new_paths = set(self.folder.rglob("*")) - self._paths_at_start
        # In reverse order, a folder comes after its files.
        for path in sorted(new_paths, reverse=True):
            if path.is_dir():
                path.rmdir()
            else:
                path.unlink()

    @warning_on_failure
    def _save_figures(self, run: Run, member: int, result: Result) -> None:
        """Write a member's figures as PNG files, and as events."""
        # Matplotlib is slow to load, so only a run that draws loads it.
        from sirl_torch.reporting.figures import draw

        images = draw(result, run.problem)
        for name, image in images.items():
            with atomic(self._folder_of(run, member) / "figures" / f"{name}.png") as scratch:
                scratch.write_bytes(image)
        self.events.add_figures(member, images)

    def _folder_of(self, run: Run, member: int) -> Path:
        return member_folder(self.folder, member, len(run.seeds))
