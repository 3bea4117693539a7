"""A run's progress: a bar on a terminal or in a notebook, and a line now and then in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from sirl_torch._base.checks import flag
from sirl_torch._base.errors import InputError
from sirl_torch._base.progress import Episode, Progress
from sirl_torch.reporting.callback import Callback
from sirl_torch.reporting.result import Method, Result
from sirl_torch.reporting.run import Run

if TYPE_CHECKING:
    from tqdm import tqdm

# A full bar has this many ticks, and is drawn at most once in so many seconds.
_TICKS = 1000
_SECONDS_BETWEEN_DRAWINGS = 0.1
_LAYOUT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
# A log gets its first line after so many seconds, so that a short run leaves none. The pauses then
# double up to the longest, so that a long run does not fill the log.
_FIRST_PAUSE = 3.0
_LONGEST_PAUSE = 60.0


class ProgressBar(Callback):
    """Shows the share of the run that is done, and the latest residual or episode.

    It writes to standard error: a bar on a terminal or in a notebook, and otherwise a line now and
    then. The verbs add one unless they are given `progress=False`.

    Examples:
        >>> result = sirl.fit(problem, callbacks=[sirl.ProgressBar()])
    """

    # There is no bar in a log.
    bar: "tqdm | None" = None
    # This describes the latest episode on a rig, and is empty until there has been one.
    episode = ""
    # These are kept from run to run, since a search consists of many short runs.
    _next_time: float | None = None
    _pause = _FIRST_PAUSE

    def on_start(self, run: Run) -> None:
        self.episode = ""
        self._name = Method(run.method).name
        self.bar = None
        if _can_redraw():
            from tqdm import tqdm

            self.bar = tqdm(total=_TICKS, desc=self._name, bar_format=_LAYOUT, leave=False)
            self._next_time = time.monotonic()
        elif self._next_time is None:
            self._next_time = time.monotonic() + self._pause

    def on_progress(self, run: Run, progress: Progress) -> None:
        if self.episode:
            # On a rig the bar shows the plant's budget, so the solver's progress goes beside it.
            self._show(self._spent, lambda: f"{self.episode}; solving, {progress.fraction:.0%}")
            return
        status = _online_status if run.online else _batch_status
        self._show(progress.fraction, lambda: status(progress))

    def on_episode(self, run: Run, episode: Episode) -> None:
        self.episode = (
            f"episode {episode.number} {episode.outcome} at {episode.plant_seconds:.3g} s"
        )
        self._spent = episode.fraction
        self._show(self._spent, lambda: self.episode)

    def on_finish(self, run: Run, results: list[Result]) -> None:
        self._close()

    def on_error(self, run: Run, error: BaseException) -> None:
        self._close()

    def _show(self, fraction: float, status: Callable[[], str]) -> None:
        """Show this state if it is time to. Only then is its `status` put into words."""
        now = time.monotonic()
        if self._next_time is None or now < self._next_time:
            return
        fraction = min(1.0, fraction)
        if self.bar is None:
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            self._next_time = now + self._pause
            _write_line(f"{self._name} {fraction:.0%}: {status()}")
            return

        self._next_time = now + _SECONDS_BETWEEN_DRAWINGS
        ticks = int(_TICKS * fraction)
        new_round_began = ticks < self.bar.n
        if new_round_began:
            self.bar.reset()
        self.bar.n = ticks
        self.bar.set_postfix_str(status())

    def _close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def with_progress(callbacks: Sequence[Callback], progress: bool) -> list[Callback]:
    """A verb's callbacks, with a `ProgressBar` if `progress` asks for one and they have none."""
    if isinstance(callbacks, Callback):
        raise InputError("callbacks", "give a list of Callback objects")
    callbacks = list(callbacks)
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if flag("progress", progress) and not has_bar:
        callbacks.append(ProgressBar())
    return callbacks


def _can_redraw() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    # A notebook's stream is no terminal, but it understands a carriage return.
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        # A program with no console has no stream, or a closed one.
        return False


def _write_line(line: str) -> None:
    # No run is lost because its log cannot be written.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(line + "\n")
        sys.stderr.flush()


def _online_status(progress: Progress) -> str:
    """The plant time, and the mean size of the Bellman error since the last report."""
    error = progress.series["bellman_error"].abs().nanmean()
    return f"t = {progress.position[-1]:.4g} s, Bellman error {error:.1e}"


def _batch_status(progress: Progress) -> str:
    """The residual and the discount of the run's first member."""
    residual = progress.metrics["fit/training_residual"][0]
    discount = progress.metrics["fit/discount"][0]
    if not discount.isfinite():
        # A continuation has no solution to measure before its first discount.
        return "starting"
    return f"residual {residual:.1e}, discount {discount:.2g}"
