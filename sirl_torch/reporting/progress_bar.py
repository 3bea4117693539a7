"""A progress bar, shown only on a terminal."""

from typing import TYPE_CHECKING

from sirl_torch._base.progress import Episode, Progress
from sirl_torch.reporting.callback import Callback
from sirl_torch.reporting.result import Method, Result
from sirl_torch.reporting.run import Run

if TYPE_CHECKING:
    from tqdm import tqdm

# A full bar has this many ticks.
_TICKS = 1000
_LAYOUT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


class ProgressBar(Callback):
    """Shows the share of the run that is done, and the latest residual or episode.

    Examples:
        >>> result = sirl.fit(problem, callbacks=[sirl.ProgressBar()])
    """

    bar: "tqdm"
    # This describes the latest episode on a rig, and is empty until there has been one.
    episode: str

    def on_start(self, run: Run) -> None:
        from tqdm import tqdm

        self.episode = ""
        name = Method(run.method).name
        # With disable=None, tqdm shows nothing unless it writes to a terminal.
        self.bar = tqdm(total=_TICKS, desc=name, bar_format=_LAYOUT, disable=None, leave=False)

    def on_progress(self, run: Run, progress: Progress) -> None:
        if self.bar.disable:
            return
        if self.episode:
            # On a rig the bar shows the plant's budget, so the solver's progress goes beside it.
            self.bar.set_postfix_str(f"{self.episode}; solving, {progress.fraction:.0%}")
            return
        status = _online_status(progress) if run.online else _batch_status(progress)
        self.bar.set_postfix_str(status, refresh=False)
        new_round_began = _TICKS * progress.fraction < self.bar.n
        if new_round_began:
            self.bar.reset()
        self._move_to(min(1.0, progress.fraction))

    def on_episode(self, run: Run, episode: Episode) -> None:
        self.episode = (
            f"episode {episode.number} {episode.outcome} at {episode.plant_seconds:.3g} s"
        )
        self.bar.set_postfix_str(self.episode, refresh=False)
        self._move_to(episode.fraction)

    def on_finish(self, run: Run, results: list[Result]) -> None:
        self.bar.close()

    def on_error(self, run: Run, error: BaseException) -> None:
        self.bar.close()

    def _move_to(self, fraction: float) -> None:
        self.bar.update(int(_TICKS * fraction) - self.bar.n)


def _online_status(progress: Progress) -> str:
    """The plant time, and the mean size of the Bellman error since the last report."""
    error = progress.series["bellman_error"].abs().nanmean()
    return f"t = {progress.position[-1]:.4g} s, Bellman error {error:.1e}"


def _batch_status(progress: Progress) -> str:
    """The residual and the discount of the run's first member."""
    residual = progress.metrics["fit/training_residual"][0]
    discount = progress.metrics["fit/discount"][0]
    return f"residual {residual:.1e}, discount {discount:.2g}"
